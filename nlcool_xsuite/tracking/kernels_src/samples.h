// Where each chain reads its drive, which lets small cases share a block.
typedef struct { GPUGLMEM double const* of[CHAINS]; } Samples;

// The vector type of the fused kernels.
//
// A block is CHAINS vectors of LANES particles. A step of one vector waits on the last, so a
// core needs several independent chains to keep its multipliers busy, and they must all fit
// in its registers. On a GPU a block is one particle.

#include "xobjects/headers/common.h"

#if !defined(XO_CONTEXT_CPU)
    #define LANES 1
    #define CHAINS 1
#elif defined(__AVX512F__)
    #define LANES 8
    #define CHAINS 8
#elif defined(__AVX__)
    #define LANES 4
    #define CHAINS 6
#elif defined(__aarch64__)
    #define LANES 2
    #define CHAINS 12
#else
    #define LANES 2
    #define CHAINS 6
#endif

#ifdef XO_CONTEXT_CPU
    typedef double Vector __attribute__((vector_size(8 * LANES)));
    typedef int64_t Alarm __attribute__((vector_size(8 * LANES)));
    #define LANE(vector, lane) (vector)[lane]
    #define SPREAD(value) ((value) - (Vector) {0})
    #define UNROLLED _Pragma("GCC unroll 16")
    #define INLINED static inline __attribute__((always_inline))
    // Bit 62 of a double is set just when its size is 2 or more, or it is NaN. With the
    // aperture scaled to 2, an OR of the bits watches for losses and leaves the multipliers free.
    #define NO_ALARM ((Alarm) {0})
    #define ALARM(vector) ((Alarm) (vector))
    #define IS_RAISED(alarm, lane) ((alarm)[lane] >> 62 & 1)
#else
    typedef double Vector;
    typedef int Alarm;
    #define LANE(vector, lane) (vector)
    #define SPREAD(value) (value)
    #define UNROLLED
    #define INLINED GPUFUN
    #define NO_ALARM 0
    #define ALARM(vector) (!(fabs(vector) < 2))
    #define IS_RAISED(alarm, lane) (alarm)
#endif

// a * b + c, of vectors or numbers. Left to itself a compiler fuses some copies of a step and
// not others, and a particle's last bits would depend on its neighbours and on the chunking.
#if !defined(XO_CONTEXT_CPU)
    #define FUSED fma
#elif defined(__AVX512F__)
    #include <immintrin.h>
    #define FUSED _mm512_fmadd_pd
#elif defined(__AVX__) && defined(__FMA__)
    #include <immintrin.h>
    #define FUSED _mm256_fmadd_pd
#elif defined(__aarch64__)
    #include <arm_neon.h>
    #define FUSED(a, b, c) vfmaq_f64(c, a, b)
#else
    #define FUSED(a, b, c) ((a) * (b) + (c))
#endif
#define FMA(a, b, c) FUSED(SPREAD(a), SPREAD(b), SPREAD(c))

#define BLOCK (LANES * CHAINS)
#define EACH(chain) UNROLLED for (int chain = 0; chain < CHAINS; chain++)

// NUM_STATES coordinates of every particle. The first is the one held to the aperture.
typedef struct { Vector at[NUM_STATES][CHAINS]; } Block;

// Where each chain reads its drive, which lets small cases share a block.
typedef struct { GPUGLMEM double const* of[CHAINS]; } Samples;

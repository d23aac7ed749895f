// A polynomial kick and a rotation by the angle a, written as a recurrence in x alone:
//     x[n+1] = 2 cos(a) x[n] + sin(a) (kick[n] - k3 x[n]^2 - k4 x[n]^3) - x[n-1].
// The state is x[n] and x[n-1]. Without an octupole a step is two FMAs and one addition.

INLINED void one_step(Block* block, Samples const* kicks, int64_t n,
                      GPUGLMEM double const* power) {
    EACH(c) {
        Vector const x = block->at[0][c];
#if OCTUPOLE
        Vector const factor = FMA(x, FMA(x, power[2], power[1]), power[0]);
#else
        Vector const factor = FMA(x, power[1], power[0]);
#endif
        block->at[0][c] = FMA(x, factor, kicks->of[c][n] - block->at[1][c]);
        block->at[1][c] = x;
    }
}

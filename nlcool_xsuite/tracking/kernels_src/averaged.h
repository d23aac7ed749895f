// One turn of the averaged Hamiltonian in the rotating frame: half a kick, a twist, half a kick.
// The state is X and Y. A sample is half the twist at the origin, and the half kick.

INLINED void one_step(Block* block, Samples const* samples, int64_t n,
                      GPUGLMEM double const* twist) {
    EACH(c) {
        double const half_kick = samples->of[c][2 * n + 1];
        Vector const x = block->at[0][c], y = block->at[1][c] + half_kick;
        Vector const a = FMA(twist[0], FMA(x, x, y * y), samples->of[c][2 * n]);  // Half the angle.
        // Cayley's form is an exact rotation for any t, so the step is symplectic even though
        // the series for t = tan(a) is cut short.
        Vector const t = FMA(a * (a * a), FMA(a * a, 2 / 15.0, 1 / 3.0), a);
        Vector const sheared = FMA(-t, y, x);
        Vector const turned = FMA((t + t) / FMA(t, t, 1.0), sheared, y);
        block->at[0][c] = FMA(-t, turned, sheared);
        block->at[1][c] = turned + half_kick;
#if WATCHED  // A collimator cuts at an action, which a third state follows.
        block->at[WATCHED][c] = twist[1] * FMA(x, x, y * y);
#endif
    }
}

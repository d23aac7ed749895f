// One turn of the fast model, from the dipole round to the dipole. Every part is a shear or a
// rotation, so the turn is symplectic. kickmap.py holds the same map in NumPy.

enum { X, P, ZETA, DELTA, OWN_SHIFT };
enum { COS_TURN, SIN_TURN, COS_STAGE, SIN_STAGE, INVERSE_SIN_STAGE,
       CHROMA, SECOND_CHROMA, SLIP, RF_FOCUSING, POWERS };

INLINED void one_step(Block* block, Samples const* kicks, int64_t n, GPUGLMEM double const* k) {
    Vector x[CHAINS], last[CHAINS];
    EACH(c) {
        x[c] = block->at[X][c];
        last[c] = k[COS_STAGE] * x[c] - k[SIN_STAGE] * (block->at[P][c] + kicks->of[c][n]);
    }
    // Polynomial kicks, evenly spaced in phase, as in recurrence.h.
    UNROLLED for (int stage = 0; stage < STAGES; stage++) {
        GPUGLMEM double const* power = k + POWERS + stage * DEGREE;
        Vector factor[CHAINS];
        EACH(c) factor[c] = power[DEGREE - 2] + x[c] * power[DEGREE - 1];
        UNROLLED for (int order = DEGREE - 3; order >= 0; order--)
            EACH(c) factor[c] = power[order] + x[c] * factor[c];
        EACH(c) {
            Vector const next = x[c] * factor[c] - last[c];
            last[c] = x[c];
            x[c] = next;
        }
    }
    EACH(c) {
        // The particle's own small tune shift, as a leapfrog rotation.
        Vector const delta = block->at[DELTA][c];
        Vector const shear =
            block->at[OWN_SHIFT][c] + delta * (k[CHROMA] + delta * k[SECOND_CHROMA]);
        Vector p = (k[COS_STAGE] * x[c] - last[c]) * k[INVERSE_SIN_STAGE] - shear * x[c];
        Vector const shifted = x[c] + (shear + shear) * p;
        p -= shear * shifted;
        block->at[X][c] = k[COS_TURN] * shifted + k[SIN_TURN] * p;
        block->at[P][c] = k[COS_TURN] * p - k[SIN_TURN] * shifted;
        block->at[ZETA][c] += k[SLIP] * delta;
        block->at[DELTA][c] = delta + k[RF_FOCUSING] * block->at[ZETA][c];
    }
}

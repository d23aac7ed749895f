// One turn of the fast model, from the dipole round to the dipole. Every part is a shear or a
// rotation, so the turn is symplectic. kickmap.py holds the same map in NumPy.

enum { X, P, ZETA, DELTA, OWN_SHIFT };
enum { COS_TURN, SIN_TURN, COS_STAGE, SIN_STAGE, INVERSE_SIN_STAGE,
       CHROMA, SECOND_CHROMA, SLIP, RF_FOCUSING, POWERS };

INLINED void one_step(Block* block, Samples const* kicks, int64_t n, GPUGLMEM double const* k) {
    Vector x[CHAINS], last[CHAINS];
    EACH(c) {
        x[c] = block->at[X][c];
        last[c] = FMA(-k[SIN_STAGE], block->at[P][c] + kicks->of[c][n], k[COS_STAGE] * x[c]);
    }
    // Polynomial kicks, evenly spaced in phase, as in recurrence.h.
    UNROLLED for (int stage = 0; stage < STAGES; stage++) {
        GPUGLMEM double const* power = k + POWERS + stage * DEGREE;
        Vector factor[CHAINS];
        EACH(c) factor[c] = FMA(x[c], power[DEGREE - 1], power[DEGREE - 2]);
        UNROLLED for (int order = DEGREE - 3; order >= 0; order--)
            EACH(c) factor[c] = FMA(x[c], factor[c], power[order]);
        EACH(c) {
            Vector const next = FMA(x[c], factor[c], -last[c]);
            last[c] = x[c];
            x[c] = next;
        }
    }
    EACH(c) {
        // The particle's own small tune shift, as a leapfrog rotation.
        Vector const delta = block->at[DELTA][c];
        Vector const shear =
            FMA(delta, FMA(delta, k[SECOND_CHROMA], k[CHROMA]), block->at[OWN_SHIFT][c]);
        Vector p = FMA(-shear, x[c], FMA(k[COS_STAGE], x[c], -last[c]) * k[INVERSE_SIN_STAGE]);
        Vector const shifted = FMA(shear + shear, p, x[c]);
        p = FMA(-shear, shifted, p);
        block->at[X][c] = FMA(k[COS_TURN], shifted, k[SIN_TURN] * p);
        block->at[P][c] = FMA(-k[SIN_TURN], shifted, k[COS_TURN] * p);
        block->at[ZETA][c] = FMA(k[SLIP], delta, block->at[ZETA][c]);
        block->at[DELTA][c] = FMA(k[RF_FOCUSING], block->at[ZETA][c], delta);
    }
}

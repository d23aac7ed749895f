// A turn of one betatron mode about the closed orbit, for the element and the lattice kernel.
// It is the flow of H = 2 pi ((Q + Q' pzeta) J + det J J / 2), so it is symplectic.

#ifndef NLCOOL_TWIST_H
#define NLCOOL_TWIST_H

// The mode's two axes hold x, px, y, py and zeta. The orbit has pzeta in the last place.
typedef struct {
    double orbit[5], first[5], second[5];
    double tune, detuning, chromaticity, ripple, ripple_rate, ripple_phase, start_turn;
} Twist;

GPUFUN double nlcool_twist_tune(GPUGLMEM Twist const* k, int64_t turn) {
    return k->tune + k->ripple * nlcool_sin_cycles(k->ripple_rate * (turn - k->start_turn)
                                                   + k->ripple_phase);
}

// Returns the change of zeta.
GPUFUN double nlcool_twist_mode(Twist k, double tune, double pzeta,
                                double* x, double* px, double* y, double* py) {
    double const u = *x - k.orbit[0], pu = *px - k.orbit[1];
    double const v = *y - k.orbit[2], pv = *py - k.orbit[3], off = pzeta - k.orbit[4];
    double const a = u * k.second[1] - pu * k.second[0] + v * k.second[3] - pv * k.second[2]
        - off * k.second[4];
    double const b = pu * k.first[0] - u * k.first[1] + pv * k.first[2] - v * k.first[3]
        + off * k.first[4];
    double const action = 0.5 * (a * a + b * b);
    double const cycles = tune + k.detuning * action + k.chromaticity * off;
    double const c = nlcool_cos_cycles(cycles) - 1, s = nlcool_sin_cycles(cycles);
    double const da = c * a + s * b, db = c * b - s * a;
    *x += da * k.first[0] + db * k.second[0], *px += da * k.first[1] + db * k.second[1];
    *y += da * k.first[2] + db * k.second[2], *py += da * k.first[3] + db * k.second[3];
    return da * k.first[4] + db * k.second[4] + 6.283185307179586 * k.chromaticity * action;
}

#endif

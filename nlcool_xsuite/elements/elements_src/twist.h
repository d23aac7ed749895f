// A turn of both betatron modes about the closed orbit, for the element and the lattice kernel.
// With K the other mode's action, it is the flow of
// H = 2 pi ((Q + Q' pzeta) J + det J J / 2 + cross J K + other_det K K / 2), so it is symplectic.

#ifndef NLCOOL_TWIST_H
#define NLCOOL_TWIST_H

// Each mode's two axes hold x, px, y, py and zeta. The orbit has pzeta in the last place.
typedef struct {
    double orbit[5], first[2][5], second[2][5];
    double tune, detuning, cross_detuning, other_detuning, chromaticity;
    double ripple, ripple_rate, ripple_phase, start_turn;
} Twist;

GPUFUN double nlcool_twist_tune(GPUGLMEM Twist const* k, int64_t turn) {
    return k->tune + k->ripple * nlcool_sin_cycles(k->ripple_rate * (turn - k->start_turn)
                                                   + k->ripple_phase);
}

// Returns the change of zeta.
GPUFUN double nlcool_twist_modes(Twist k, double tune, double pzeta,
                                 double* x, double* px, double* y, double* py) {
    double const u = *x - k.orbit[0], pu = *px - k.orbit[1];
    double const v = *y - k.orbit[2], pv = *py - k.orbit[3], off = pzeta - k.orbit[4];
    double a[2], b[2], action[2];
    for (int m = 0; m < 2; m++) {
        a[m] = u * k.second[m][1] - pu * k.second[m][0] + v * k.second[m][3] - pv * k.second[m][2]
            - off * k.second[m][4];
        b[m] = pu * k.first[m][0] - u * k.first[m][1] + pv * k.first[m][2] - v * k.first[m][3]
            + off * k.first[m][4];
        action[m] = 0.5 * (a[m] * a[m] + b[m] * b[m]);
    }
    double const cycles[2] = {
        tune + k.detuning * action[0] + k.cross_detuning * action[1] + k.chromaticity * off,
        k.cross_detuning * action[0] + k.other_detuning * action[1]};
    double lead = 6.283185307179586 * k.chromaticity * action[0];
    for (int m = 0; m < 2; m++) {
        double const c = nlcool_cos_cycles(cycles[m]) - 1, s = nlcool_sin_cycles(cycles[m]);
        double const da = c * a[m] + s * b[m], db = c * b[m] - s * a[m];
        *x += da * k.first[m][0] + db * k.second[m][0];
        *px += da * k.first[m][1] + db * k.second[m][1];
        *y += da * k.first[m][2] + db * k.second[m][2];
        *py += da * k.first[m][3] + db * k.second[m][3];
        lead += da * k.first[m][4] + db * k.second[m][4];
    }
    return lead;
}

#endif

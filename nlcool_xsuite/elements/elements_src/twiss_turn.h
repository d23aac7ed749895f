// The turn of a ring that is given by its Twiss numbers, for the element and the lattice kernel.
// It is the flow of H = 2 pi (Q(delta) J + det J J / 2) - eta C delta^2 / 2, so it is symplectic.

#ifndef NLCOOL_TWISS_TURN_H
#define NLCOOL_TWISS_TURN_H

typedef struct { double tune, beta, detuning, chromaticity, second_chromaticity; } TwissPlane;
typedef struct { TwissPlane x, y; double cross_detuning, slip; } TwissTurn;

GPUFUN double nlcool_action(TwissPlane plane, double x, double px) {
    return 0.5 * (x * x * (1 / plane.beta) + plane.beta * px * px);
}

// Rotate one plane, and return its share of the change of zeta.
GPUFUN double nlcool_twist(TwissPlane plane, double sign, double action, double cross_shift,
                           double delta, double* x, double* px) {
    double const cycles = sign * (nlcool_fraction(plane.tune) + plane.detuning * action
        + cross_shift + delta * (plane.chromaticity + 0.5 * plane.second_chromaticity * delta));
    double const c = nlcool_cos_cycles(cycles), s = nlcool_sin_cycles(cycles), before = *x;
    *x = c * before + s * plane.beta * *px;
    *px = c * *px - s * (1 / plane.beta) * before;
    return 6.283185307179586 * action * (plane.chromaticity + plane.second_chromaticity * delta);
}

// Returns the change of zeta. `sign` is -1 to go backwards.
GPUFUN double nlcool_twiss_turn(TwissTurn ring, double sign, double delta,
                                double* x, double* px, double* y, double* py) {
    double const jx = nlcool_action(ring.x, *x, *px), jy = nlcool_action(ring.y, *y, *py);
    return sign * (nlcool_twist(ring.x, sign, jx, ring.cross_detuning * jy, delta, x, px)
        + nlcool_twist(ring.y, sign, jy, ring.cross_detuning * jx, delta, y, py)
        + ring.slip * delta);
}

// d(delta)/d(zeta) of the linear RF kick that gives the synchrotron tune `qs`.
GPUFUN double nlcool_rf_focusing(double qs, double slip) {
    double const chord = 2 * nlcool_sin_cycles(qs / 2);
    return slip == 0 ? 0 : -chord * chord / slip;
}

#endif

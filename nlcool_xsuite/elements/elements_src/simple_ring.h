#ifndef NLCOOL_SIMPLE_RING_H
#define NLCOOL_SIMPLE_RING_H

#include "xtrack/headers/track.h"

GPUFUN void SimpleRing_cavity(LocalParticle* part0, double focusing) {
    if (focusing == 0 || LocalParticle_check_track_flag(part0, XS_FLAG_KILL_CAVITY_KICK)) return;
    START_PER_PARTICLE_BLOCK(part0, part);
        LocalParticle_update_delta(
            part, LocalParticle_get_delta(part) + focusing * LocalParticle_get_zeta(part));
    END_PER_PARTICLE_BLOCK;
}

GPUFUN void SimpleRing_track_local_particle(SimpleRingData el, LocalParticle* part0) {
    double const sign = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1 : 1;
    double const circumference = SimpleRingData_get_length(el);
    TwissTurn const ring = {
        {SimpleRingData_get_qx(el), SimpleRingData_get_betx(el), SimpleRingData_get_det_xx(el),
         SimpleRingData_get_dqx(el), SimpleRingData_get_ddqx(el)},
        {SimpleRingData_get_qy(el), SimpleRingData_get_bety(el), SimpleRingData_get_det_yy(el),
         SimpleRingData_get_dqy(el), SimpleRingData_get_ddqy(el)},
        SimpleRingData_get_det_xy(el), -SimpleRingData_get_slip_factor(el) * circumference};
    // Half of the RF comes first and half last, which leaves the bucket upright in between turns.
    double const focusing = sign * nlcool_rf_focusing(SimpleRingData_get_qs(el), ring.slip) / 2;

    SimpleRing_cavity(part0, focusing);
    START_PER_PARTICLE_BLOCK(part0, part);
        double x = LocalParticle_get_x(part), px = LocalParticle_get_px(part);
        double y = LocalParticle_get_y(part), py = LocalParticle_get_py(part);
        LocalParticle_add_to_zeta(
            part, nlcool_twiss_turn(ring, sign, LocalParticle_get_delta(part), &x, &px, &y, &py));
        LocalParticle_set_x(part, x);
        LocalParticle_set_px(part, px);
        LocalParticle_set_y(part, y);
        LocalParticle_set_py(part, py);
        LocalParticle_add_to_s(part, sign * circumference);
    END_PER_PARTICLE_BLOCK;
    SimpleRing_cavity(part0, focusing);
}

#endif

#ifndef NLCOOL_TROMBONE_H
#define NLCOOL_TROMBONE_H

#include "xtrack/headers/track.h"

GPUFUN void Trombone_track_local_particle(TromboneData el, LocalParticle* part0) {
    GPUGLMEM Twist const* k = (GPUGLMEM Twist const*) TromboneData_getp1_numbers(el, 0);
    START_PER_PARTICLE_BLOCK(part0, part);
        double x = LocalParticle_get_x(part), px = LocalParticle_get_px(part);
        double y = LocalParticle_get_y(part), py = LocalParticle_get_py(part);
        double const tune = nlcool_twist_tune(k, LocalParticle_get_at_turn(part));
        LocalParticle_add_to_zeta(
            part, nlcool_twist_modes(*k, tune, LocalParticle_get_pzeta(part), &x, &px, &y, &py));
        LocalParticle_set_x(part, x);
        LocalParticle_set_px(part, px);
        LocalParticle_set_y(part, y);
        LocalParticle_set_py(part, py);
    END_PER_PARTICLE_BLOCK;
}

#endif

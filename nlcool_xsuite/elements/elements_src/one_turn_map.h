#ifndef NLCOOL_ONE_TURN_MAP_H
#define NLCOOL_ONE_TURN_MAP_H

#include "xtrack/headers/track.h"

// px - i py changes by -(k3 z^2 + k4 z^3), with z = x + i y.
GPUFUN void OneTurnMap_kick(LocalParticle* part, double k3, double k4) {
    double const x = LocalParticle_get_x(part), y = LocalParticle_get_y(part);
    double const chi = LocalParticle_get_chi(part), xx = x * x, yy = y * y;
    LocalParticle_add_to_px(part, -chi * (k3 * (xx - yy) + k4 * x * (xx - 3 * yy)));
    LocalParticle_add_to_py(part, chi * y * (2 * k3 * x + k4 * (3 * xx - yy)));
}

GPUFUN void OneTurnMap_track_local_particle(OneTurnMapData el, LocalParticle* part0) {
    int const backwards = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK);
    double const sign = backwards ? -1 : 1;
    double const k3 = sign * OneTurnMapData_get_sextupole(el);
    double const k4 = sign * OneTurnMapData_get_octupole(el);
    double const advance = sign * OneTurnMapData_get_length(el);
    double const angle_x = sign * 2 * PI * OneTurnMapData_get_tune_x(el);
    double const angle_y = sign * 2 * PI * OneTurnMapData_get_tune_y(el);
    double const cos_x = cos(angle_x), sin_x = sin(angle_x);
    double const cos_y = cos(angle_y), sin_y = sin(angle_y);

    START_PER_PARTICLE_BLOCK(part0, part);
        if (!backwards) OneTurnMap_kick(part, k3, k4);
        double const x = LocalParticle_get_x(part), px = LocalParticle_get_px(part);
        double const y = LocalParticle_get_y(part), py = LocalParticle_get_py(part);
        LocalParticle_set_x(part, cos_x * x + sin_x * px);
        LocalParticle_set_px(part, cos_x * px - sin_x * x);
        LocalParticle_set_y(part, cos_y * y + sin_y * py);
        LocalParticle_set_py(part, cos_y * py - sin_y * y);
        if (backwards) OneTurnMap_kick(part, k3, k4);
        LocalParticle_add_to_s(part, advance);
    END_PER_PARTICLE_BLOCK;
}

#endif

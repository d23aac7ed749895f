#ifndef NLCOOL_COOLING_DIPOLE_H
#define NLCOOL_COOLING_DIPOLE_H

#include "xtrack/headers/track.h"

// `vertical` is 0 or 1. A branch on it would keep most compilers from vectorising the loop.
GPUFUN void CoolingDipole_kick(LocalParticle* part, double vertical, double kick) {
    double const felt = LocalParticle_get_chi(part) * kick;
    LocalParticle_add_to_px(part, (1 - vertical) * felt);
    LocalParticle_add_to_py(part, vertical * felt);
}

GPUFUN void CoolingDipole_track_local_particle(CoolingDipoleData el, LocalParticle* part0) {
    if (!CoolingDipoleData_get_enabled(el)) return;

    GPUGLMEM DriveSegment const* table =
        (GPUGLMEM DriveSegment const*) CoolingDipoleData_getp1__segments(el, 0);
    int64_t const num_knots = CoolingDipoleData_get__num_knots(el);
    int64_t const start_turn = CoolingDipoleData_get_start_turn(el);
    double const vertical = CoolingDipoleData_get__vertical(el);
    double const sideband = CoolingDipoleData_get_sideband(el);
    double const delay_per_zeta = -1 / CoolingDipoleData_get_circumference(el);
    double const scale = CoolingDipoleData_get_scale(el)
        * (LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1 : 1);
    // The dipole switches half a turn from the reference's passage, so as not to cut a bunch.
    double const switch_on = -0.5, switch_off = table[num_knots - 1].start - 0.5;

    // On most turns the whole beam is within one segment, and the loop can be vectorised.
    // Twiss and the closed-orbit search track at negative turns, which get no kick.
    int64_t const first_turn = LocalParticle_get_at_turn(part0);
    double const turns = (double) (first_turn - start_turn);
    int64_t const row = nlcool_find_segment(table, num_knots, turns);
    DriveSegment const shared = table[row];
    double const end_of_shared = fmin(table[row + 1].start, switch_off);
    int64_t is_spread = first_turn < 0;
    START_PER_PARTICLE_BLOCK(part0, part);
        double const time = turns + LocalParticle_get_zeta(part) * delay_per_zeta;
        is_spread |= (LocalParticle_get_at_turn(part) != first_turn)
            | (time < shared.start) | (time >= end_of_shared);
    END_PER_PARTICLE_BLOCK;

    if (!is_spread) {
        START_PER_PARTICLE_BLOCK(part0, part);
            double const delay = LocalParticle_get_zeta(part) * delay_per_zeta;
            CoolingDipole_kick(part, vertical,
                               scale * nlcool_kick(shared, turns + delay, sideband * delay));
        END_PER_PARTICLE_BLOCK;
        return;
    }

    START_PER_PARTICLE_BLOCK(part0, part);
        int64_t const turn = LocalParticle_get_at_turn(part);
        double const delay = LocalParticle_get_zeta(part) * delay_per_zeta;
        double const time = (double) (turn - start_turn) + delay;
        if (turn >= 0 && time >= switch_on && time < switch_off) {
            DriveSegment const own = table[nlcool_find_segment(table, num_knots, time)];
            CoolingDipole_kick(part, vertical, scale * nlcool_kick(own, time, sideband * delay));
        }
    END_PER_PARTICLE_BLOCK;
}

#endif

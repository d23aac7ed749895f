#ifndef NLCOOL_COOLING_DIPOLE_H
#define NLCOOL_COOLING_DIPOLE_H

#include "xtrack/headers/track.h"

GPUFUN void CoolingDipole_track_local_particle(CoolingDipoleData el, LocalParticle* part0) {
    if (!CoolingDipoleData_get_enabled(el)) return;

    GPUGLMEM DriveSegment const* table =
        (GPUGLMEM DriveSegment const*) CoolingDipoleData_getp1__segments(el, 0);
    int64_t const num_knots = CoolingDipoleData_get__num_knots(el);
    int64_t const start_turn = CoolingDipoleData_get_start_turn(el);
    int64_t const vertical = CoolingDipoleData_get__vertical(el);
    double const sideband = CoolingDipoleData_get_sideband(el);
    double const delay_per_zeta = -1 / CoolingDipoleData_get_circumference(el);
    double const end_of_schedule = table[num_knots - 1].start;
    double const scale = CoolingDipoleData_get_scale(el)
        * (LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1 : 1);

    // Neighbours in the beam nearly always share a segment, and often the whole kick.
    DriveSegment segment = table[0];
    double end_of_segment = table[1].start;
    int64_t known_turn = -1;
    double known_zeta = 0, kick = 0;

    START_PER_PARTICLE_BLOCK(part0, part);
        int64_t const turn = LocalParticle_get_at_turn(part);
        double const zeta = LocalParticle_get_zeta(part);
        if (turn != known_turn || zeta != known_zeta) {
            double const delay = zeta * delay_per_zeta;
            double const time = (double) (turn - start_turn) + delay;
            known_turn = turn;
            known_zeta = zeta;
            kick = 0;
            // Twiss and the closed-orbit search track at negative turns.
            if (turn >= 0 && time >= 0 && time < end_of_schedule) {
                if (time < segment.start || time >= end_of_segment) {
                    int64_t const row = nlcool_find_segment(table, num_knots, time);
                    segment = table[row];
                    end_of_segment = table[row + 1].start;
                }
                kick = scale * nlcool_kick(segment, time, sideband * delay);
            }
        }
        if (vertical) LocalParticle_add_to_py(part, LocalParticle_get_chi(part) * kick);
        else LocalParticle_add_to_px(part, LocalParticle_get_chi(part) * kick);
    END_PER_PARTICLE_BLOCK;
}

#endif

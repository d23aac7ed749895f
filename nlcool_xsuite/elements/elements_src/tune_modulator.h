#ifndef NLCOOL_TUNE_MODULATOR_H
#define NLCOOL_TUNE_MODULATOR_H

#include "xtrack/headers/track.h"

GPUFUN void TuneModulator_track_local_particle(TuneModulatorData el, LocalParticle* part0) {
    GPUGLMEM DriveSegment const* table =
        (GPUGLMEM DriveSegment const*) TuneModulatorData_getp1_segments(el, 0);
    int64_t const num_knots = TuneModulatorData_len_segments(el) / 6;
    double const orbit = TuneModulatorData_get_orbit(el);
    START_PER_PARTICLE_BLOCK(part0, part);
        double const time = LocalParticle_get_at_turn(part) - TuneModulatorData_get_start_turn(el);
        double const strength = nlcool_amplitude(table, num_knots, time);
        if (TuneModulatorData_get_vertical(el))
            LocalParticle_add_to_py(part, -strength * (LocalParticle_get_y(part) - orbit));
        else
            LocalParticle_add_to_px(part, -strength * (LocalParticle_get_x(part) - orbit));
    END_PER_PARTICLE_BLOCK;
}

#endif

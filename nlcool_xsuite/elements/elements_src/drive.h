// The drive as a function of time, for the element and the fused kernels, on every context.

#ifndef NLCOOL_DRIVE_H
#define NLCOOL_DRIVE_H

#include "xobjects/headers/common.h"

// One row of Drive.segments. Time is in turns and phase in cycles. The last row marks the end.
typedef struct {
    double start;
    double phase, tune, half_chirp;
    double amplitude, amplitude_slope;
} DriveSegment;

// The Taylor series of sin(a), |a| <= pi/2, as two independent chains.
GPUFUN double nlcool_sine(double a) {
    double const a2 = a * a, a4 = a2 * a2;
    double const added = 1.0 + a4 * (1 / 120.0 + a4 * (1 / 362880.0
        + a4 * (1 / 6227020800.0 + a4 * (1 / 355687428096000.0))));
    double const taken = 1 / 6.0 + a4 * (1 / 5040.0 + a4 * (1 / 39916800.0
        + a4 * (1 / 1307674368000.0 + a4 * (1 / 121645100408832000.0))));
    return a * (added - a2 * taken);
}

// What is left of `cycles` after the nearest whole number.
GPUFUN double nlcool_fraction(double cycles) {
    double const rounder = 6755399441055744.0;  // 1.5 * 2^52: adding it rounds to a whole number.
    return cycles - ((cycles + rounder) - rounder);
}

// cos(2 pi cycles) to 1e-15. Unlike the C library's cosine it inlines and vectorises.
GPUFUN double nlcool_cos_cycles(double cycles) {
    return nlcool_sine(6.283185307179586 * (0.25 - fabs(nlcool_fraction(cycles))));
}

// Likewise the sine, which keeps its digits near zero.
GPUFUN double nlcool_sin_cycles(double cycles) {
    double const fraction = nlcool_fraction(cycles), size = fabs(fraction), rest = 0.5 - size;
    return nlcool_sine(copysign(6.283185307179586, fraction) * (size < rest ? size : rest));
}

// The row that holds `time`, or the nearest one.
GPUFUN int64_t nlcool_find_segment(GPUGLMEM DriveSegment const* table, int64_t num_knots,
                                   double time) {
    int64_t low = 0, high = num_knots - 1;
    while (high - low > 1) {
        int64_t const middle = (low + high) / 2;
        if (table[middle].start <= time) low = middle;
        else high = middle;
    }
    return low;
}

// The amplitude alone, which keeps its end values beyond the table.
GPUFUN double nlcool_amplitude(GPUGLMEM DriveSegment const* table, int64_t num_knots, double time) {
    double const within = fmin(fmax(time, table[0].start), table[num_knots - 1].start);
    DriveSegment const segment = table[nlcool_find_segment(table, num_knots, within)];
    return segment.amplitude + (within - segment.start) * segment.amplitude_slope;
}

GPUFUN double nlcool_kick(DriveSegment segment, double time, double carrier_cycles) {
    double const elapsed = time - segment.start;
    double const cycles = segment.phase + elapsed * (segment.tune + elapsed * segment.half_chirp);
    return (segment.amplitude + elapsed * segment.amplitude_slope)
        * nlcool_cos_cycles(cycles + carrier_cycles);
}

#endif

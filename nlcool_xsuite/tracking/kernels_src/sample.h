// Rows of kicks for the reduced models, on the host. Step n is at the time (n + lead) / rate.

static void sample_row(DriveSegment const* table, int64_t num_knots, int64_t first_step,
                       int64_t num_steps, double rate, double lead, double gain,
                       double* restrict kicks) {
    double const step_length = 1 / rate;
    for (int64_t n = 0; n < num_steps; n++) kicks[n] = 0;
    // One row early, so that rounding cannot give a step to different rows in different calls.
    int64_t row = nlcool_find_segment(table, num_knots, (first_step + lead) / rate - 1);
    for (; row < num_knots - 1; row++) {
        DriveSegment const segment = table[row];
        double const from = fmax(ceil(segment.start * rate - lead) - first_step, 0);
        double const to = fmin(ceil(table[row + 1].start * rate - lead) - first_step, num_steps);
        if (from >= num_steps) return;
        if (to <= from) continue;
        for (int n = (int) from; n < (int) to; n++)
            kicks[n] = gain * nlcool_kick(segment, (first_step + lead + n) * step_length, 0);
    }
}

// Drive d has the rows from bounds[d] to bounds[d + 1] of `tables`.
void sample_kicks(double const* tables, int64_t const* bounds, double const* gains,
                  int64_t num_drives, int64_t first_step, int64_t num_steps, double rate,
                  double lead, int64_t stride, double* kicks) {
    for (int64_t d = 0; d < num_drives; d++)
        sample_row((DriveSegment const*) tables + bounds[d], bounds[d + 1] - bounds[d],
                   first_step, num_steps, rate, lead, gains[d], kicks + d * stride);
}

// The integrals of the drive's tune, less `tune`, and of its amplitude. `*row` only ever rises.
static void integrate(DriveSegment const* table, int64_t num_knots, int64_t* row, double from,
                      double to, double tune, double* cycles, double* impulse) {
    double const end = table[num_knots - 1].start;
    *cycles = (table[num_knots - 1].tune - tune) * (to > end ? to - (from > end ? from : end) : 0);
    *impulse = 0;
    while (*row < num_knots - 2 && table[*row + 1].start <= from) ++*row;
    for (int64_t at = *row; at < num_knots - 1 && table[at].start < to; at++) {
        DriveSegment const segment = table[at];
        double const a = from > segment.start ? from : segment.start;
        double const b = to < table[at + 1].start ? to : table[at + 1].start;
        if (b <= a) continue;
        double const middle = 0.5 * (a + b) - segment.start;
        *cycles += (b - a) * (segment.tune - tune + 2 * segment.half_chirp * middle);
        *impulse += (b - a) * (segment.amplitude + segment.amplitude_slope * middle);
    }
}

// For resonant.h, whose steps last 1 / rate turns: the kicks of the turns nearest to the start of
// each step, and minus half the phase that the drive gains on `tune` during the step.
void sample_long_steps(double const* tables, int64_t const* bounds, double const* gains,
                       int64_t num_drives, int64_t first_step, int64_t num_steps, double rate,
                       double tune, int64_t stride, double* kicks) {
    double const half = 0.5 / rate;
    for (int64_t d = 0; d < num_drives; d++) {
        DriveSegment const* const table = (DriveSegment const*) tables + bounds[d];
        int64_t const num_knots = bounds[d + 1] - bounds[d];
        int64_t row = nlcool_find_segment(table, num_knots, (2 * first_step - 1) * half);
        double* const samples = kicks + d * stride;
        double early_cycles, late_cycles, early, late;
        integrate(table, num_knots, &row, (2 * first_step - 1) * half, 2 * first_step * half, tune,
                  &late_cycles, &late);
        for (int64_t n = 0; n < num_steps; n++) {
            double const start = 2 * (first_step + n) * half, before = late;
            integrate(table, num_knots, &row, start, start + half, tune, &early_cycles, &early);
            integrate(table, num_knots, &row, start + half, start + 2 * half, tune, &late_cycles,
                      &late);
            samples[2 * n] = gains[d] * (before + early);
            samples[2 * n + 1] = -3.141592653589793 * (early_cycles + late_cycles);
        }
    }
}

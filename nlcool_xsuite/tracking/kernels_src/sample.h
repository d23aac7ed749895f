// Rows of kicks for the fused kernels, on the host. Step n is at the time (n + lead) / rate.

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

// The resonant model under a damper with a limited kick, in place of a drive.

// `states` has a row for each of the model's states, and one of weights that add up to 1.
// `gain` is the share of the centroid that a step takes away, and `most` the furthest that is.
void damp(int64_t num_blocks, int64_t num_steps, double gain, double most,
          double const* coefficients, double* states) {
    int64_t const size = num_blocks * BLOCK;
    double const idle[2] = {0, 0};
    Samples rows;
    EACH(c) rows.of[c] = idle;
    Block blocks[num_blocks];
    Vector weights[num_blocks][CHAINS];
    for (int64_t i = 0; i < size; i++) {
        for (int row = 0; row < NUM_STATES; row++)
            STATE(blocks[i / BLOCK], row, i % BLOCK) = states[row * size + i];
        weights[i / BLOCK][i % BLOCK / LANES][i % LANES] = states[NUM_STATES * size + i];
    }
    Real kick[2] = {0, 0};
    for (int64_t n = 0; n < num_steps; n++) {
        Vector sums[2] = {0};
        for (int64_t b = 0; b < num_blocks; b++) {
            Block* const block = blocks + b;
            FOR(k, 0, 2) EACH(c) block->at[k][c] -= kick[k] * block->at[GAIN][c];
            one_step(block, &rows, 0, coefficients);
            FOR(k, 0, 2) EACH(c) sums[k] += weights[b][c] * block->at[GAIN][c] * block->at[k][c];
        }
        double x = 0, y = 0;
        for (int lane = 0; lane < LANES; lane++) x += sums[X][lane], y += sums[Y][lane];
        double const share = fmin(gain, most / (hypot(x, y) + 1e-300));
        kick[X] = share * x, kick[Y] = share * y;
    }
    for (int64_t i = 0; i < size; i++)
        FOR(k, 0, 2) states[k * size + i] = STATE(blocks[i / BLOCK], k, i % BLOCK);
}

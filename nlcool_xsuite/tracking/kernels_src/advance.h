// The loop that all reduced models share. The model supplies `one_step`.

#ifndef TILE
    #define TILE 512  // Steps between looks at the alarm. Fewer are better if losses are common.
#endif
#ifndef WATCHED
    #define WATCHED 0  // The coordinate that is held to the aperture.
#endif

// Take `count` steps, and say whether any particle touched the aperture on the way.
INLINED int take_steps(Block* stored, Samples const rows, int64_t first, int64_t count,
                       GPUGLMEM double const* coefficients) {
    Block block = *stored;
    Alarm alarm = NO_ALARM;
    int64_t n = first;
    // In pairs, so that a two-term recurrence swaps its terms without copying them.
    for (; n + 1 < first + count; n += 2) {
        one_step(&block, &rows, n, coefficients);
        EACH(c) alarm |= ALARM(block.at[WATCHED][c]);
        one_step(&block, &rows, n + 1, coefficients);
        EACH(c) alarm |= ALARM(block.at[WATCHED][c]);
    }
    if (n < first + count) {
        one_step(&block, &rows, n, coefficients);
        EACH(c) alarm |= ALARM(block.at[WATCHED][c]);
    }
    *stored = block;
    return is_raised(alarm);
}

GPUFUN int run(Block* block, Samples const* rows, int64_t first, int64_t count,
               GPUGLMEM double const* coefficients) {
    if (rows->of[0] != rows->of[CHAINS - 1])
        return take_steps(block, *rows, first, count, coefficients);
    // Shown that the whole block has one drive, the compiler loads each sample only once.
    Samples shared;
    EACH(c) shared.of[c] = rows->of[0];
    return take_steps(block, shared, first, count, coefficients);
}

// `states` is NUM_STATES rows of num_blocks * BLOCK particles. `lost_at` is ALIVE, or the step
// on which a particle was lost, whose state then stays as it was just after that step. Every
// GROUP particles read their drive from one offset into `samples`.
GPUKERN void advance_blocks(int64_t num_blocks, int64_t first_step, int64_t num_steps,
                            GPUGLMEM double const* coefficients, GPUGLMEM double const* samples,
                            GPUGLMEM int64_t const* offsets, GPUGLMEM double* states,
                            GPUGLMEM int64_t* lost_at) {
    VECTORIZE_OVER(index, num_blocks);
        int64_t const size = num_blocks * BLOCK;
        GPUGLMEM double* const state = states + index * BLOCK;
        GPUGLMEM int64_t* const lost = lost_at + index * BLOCK;
        Samples rows;
        Block block;
        EACH(c) rows.of[c] = samples + offsets[(index * BLOCK + c * LANES) / GROUP];
        for (int k = 0; k < NUM_STATES; k++)
            for (int i = 0; i < BLOCK; i++)
                STATE(block, k, i) = lost[i] == ALIVE ? state[k * size + i] : 0;

        for (int64_t tile = 0; tile < num_steps; tile += TILE) {
            int64_t const count = num_steps - tile < TILE ? num_steps - tile : TILE;
            Block const saved = block;
            if (!run(&block, &rows, tile, count, coefficients)) continue;
            // Replay the tile step by step, to find who was lost and when.
            block = saved;
            for (int64_t n = tile; n < tile + count; n++) {
                if (!run(&block, &rows, n, 1, coefficients)) continue;
                for (int i = 0; i < BLOCK; i++) {
                    if (fabs(STATE(block, WATCHED, i)) < 2) continue;
                    for (int k = 0; k < NUM_STATES; k++) {
                        if (lost[i] == ALIVE) state[k * size + i] = STATE(block, k, i);
                        STATE(block, k, i) = 0;  // Its lane idles at the origin.
                    }
                    if (lost[i] == ALIVE) lost[i] = first_step + n;
                }
            }
        }

        for (int k = 0; k < NUM_STATES; k++)
            for (int i = 0; i < BLOCK; i++)
                if (lost[i] == ALIVE) state[k * size + i] = STATE(block, k, i);
    END_VECTORIZE;
}

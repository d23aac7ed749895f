// The loop over turns, and the book-keeping of losses.

// Where a block's particles are stored. `place` counts two to a record: its drift, its operation.
typedef struct {
    GPUGLMEM double* state;
    GPUGLMEM int64_t* turn;
    GPUGLMEM int64_t* place;
    GPUGLMEM int64_t* strayed;  // The records that each has taken in place of maps.
    int64_t stride;
} Store;

// Store the particles that are outside the global aperture or, if it is given, outside this one.
APART void find_losses(Block* block, Store store, double limit, GPUGLMEM double const* aperture,
                       int64_t turn, int64_t place) {
    PARTICLES(i) {
        int const stays = aperture ? is_inside(aperture, OF(X), OF(Y))
            : limit > 1e300 || (fabs(OF(X)) <= limit && fabs(OF(Y)) <= limit);
        if (stays || store.turn[i] != ALIVE) continue;
        for (int k = 0; k < NUM_STATES; k++) store.state[k * store.stride + i] = OF(k);
        store.turn[i] = turn, store.place[i] = place;
    }
}

// The lane of a lost particle shadows a living one, so it raises no alarm of its own.
// Returns whether there is one.
APART int fill_lanes(Block* block, Store store) {
    int living = -1;
    PARTICLES(i) if (store.turn[i] == ALIVE) living = i;
    if (living >= 0) PARTICLES(i) if (store.turn[i] != ALIVE)
        for (int k = 0; k < NUM_STATES; k++) OF(k) = STATE(*block, k, living);
    return living >= 0;
}

// Go over a stretch again, a record at a time. The survivors keep the result of the quick pass,
// so their last bits do not depend on their neighbours.
APART void replay(Block* block, Lattice lattice, Store store, int64_t first, int64_t last,
                  int64_t turn) {
    for (int64_t at = first; at <= last; at++) {
        take_part(block, lattice, at, DRIFT_ALONE);
        if (lattice.records[WIDTH * at] != 0)
            find_losses(block, store, lattice.limit, 0, turn, 2 * at);
        if ((lattice.operations[at] & 255) == APERTURE)
            find_losses(block, store, 0, lattice.extra + (lattice.operations[at] >> 8), turn,
                        2 * at + 1);
        else if (at < last) take_part(block, lattice, at, KICK_ALONE);
    }
}

// From the record `*index` on to the next map or end. Returns whether any particle is left.
GPUFUN int take_elements(Block* block, Lattice lattice, Store store, int64_t* index, int64_t turn) {
    for (int64_t at = *index;; at++) {
        if (lattice.records[WIDTH * at] != 0 || (lattice.operations[at] & 255) < CAVITY) {
            Block before;
            FOR(k, X, DELTA) ALL(c) before.at[k][c] = block->at[k][c];
            int64_t const first = at;
            if (take_stretch(block, lattice, &at)) {
                FOR(k, DELTA, NUM_STATES) ALL(c) before.at[k][c] = block->at[k][c];
                replay(&before, lattice, store, first, at, turn);
                if (!fill_lanes(block, store)) return 0;
            }
        }
        int const code = lattice.operations[at] & 255;
        if (code == MAP || code == END) return *index = at, 1;
        take_rare(block, lattice, at, turn);
        if (code < EXACT_DRIFT) continue;  // The rest are thick, and meet the global aperture.
        int64_t is_out = 0;
        PARTICLES(i) is_out |= !(fabs(OF(X)) <= lattice.limit) | !(fabs(OF(Y)) <= lattice.limit);
        if (!is_out) continue;
        find_losses(block, store, lattice.limit, 0, turn, 2 * at + 1);
        if (!fill_lanes(block, store)) return 0;
    }
}

// A map's record is followed by the elements that it stands for, which have an end of their own.
// Strays take those, while the others wait beyond the map. Returns whether any particle is left.
#define WAITING (ALIVE - 1)
GPUFUN int take_turn(Block* block, Lattice lattice, Store store, int64_t turn) {
    Block waiting;
    int64_t resume = 0;  // While strays are under way, the record after their elements.
    for (int64_t at = 0;;) {
        int const is_running = take_elements(block, lattice, store, &at, turn);
        if (resume) {
            PARTICLES(i) if (store.turn[i] == WAITING) {
                for (int k = 0; k < NUM_STATES; k++) OF(k) = STATE(waiting, k, i);
                store.turn[i] = ALIVE;
            }
            if (!fill_lanes(block, store)) return 0;
            at = resume, resume = 0;
            continue;
        }
        if (!is_running || (lattice.operations[at] & 255) == END) return is_running;
        GPUGLMEM double const* const head = lattice.extra + (lattice.operations[at] >> 8);
        int64_t const skipped = (int64_t) lattice.records[WIDTH * at++ + 1];
        Strays strays;
        if (!take_map(block, (GPUGLMEM MapHead const*) head, &strays)) {
            at += skipped;
            continue;
        }
        waiting = *block, resume = at + skipped;
        PARTICLES(i) if (store.turn[i] == ALIVE) {
            if (IS_RAISED(strays.of[i / LANES], i % LANES)) store.strayed[i] += skipped;
            else store.turn[i] = WAITING;
        }
        fill_lanes(block, store);
    }
}

// `states` is NUM_STATES rows of num_blocks * BLOCK particles. `lost_turn` is ALIVE, or the turn
// of the loss. If `is_logged`, `log` gets all the states at the start of every turn.
GPUKERN void walk(int64_t num_blocks, int64_t first_turn, int64_t num_turns, int64_t is_logged,
                  double beta0, double charge_per_momentum, double limit,
                  GPUGLMEM int64_t const* operations, GPUGLMEM double const* records,
                  GPUGLMEM double const* extra, GPUGLMEM double* states,
                  GPUGLMEM int64_t* lost_turn, GPUGLMEM int64_t* lost_place,
                  GPUGLMEM int64_t* strayed, GPUGLMEM double* log) {
    VECTORIZE_OVER(index, num_blocks);
        Lattice const lattice = {operations, records, extra, beta0, charge_per_momentum, limit};
        int64_t const first = index * BLOCK, size = num_blocks * BLOCK;
        Store const store =
            {states + first, lost_turn + first, lost_place + first, strayed + first, size};
        Block held, *const block = &held;
        for (int k = 0; k < NUM_STATES; k++) PARTICLES(i) OF(k) = store.state[k * size + i];
        int is_running = fill_lanes(block, store);
        for (int64_t n = 0; n < num_turns && is_running; n++) {
            if (is_logged) for (int k = 0; k < NUM_STATES; k++)
                PARTICLES(i) log[(n * NUM_STATES + k) * size + first + i] = OF(k);
            is_running = take_turn(block, lattice, store, first_turn + n);
        }
        for (int k = 0; k < NUM_STATES; k++)
            PARTICLES(i) if (store.turn[i] == ALIVE) store.state[k * size + i] = OF(k);
    END_VECTORIZE;
}

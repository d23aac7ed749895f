// The resonant model as a pickup sees it: the centroid at every step, with the forces that follow
// the centroid, and with space charge averaged over the other plane.

// Beside the model's own states. The phasor turns a particle from its arrival to the reference's.
enum { WEIGHT, PHASOR_X, PHASOR_Y, ZETA, MOMENTUM, NUM_MORE };
enum { SLIP, SLIP_PHASE, COHERENT_TWIST, NODES_PER_X, NODES_PER_ZETA, FIELD };
enum { NODES = 64, SLICES = 8, TILE_STEPS = 64 };

typedef struct { Block own; Vector more[NUM_MORE][CHAINS]; } Watched;

#define GOLDEN_ANGLE 1.9416110387254664  // Of half a turn, since a direction has no sense.
#define KEPT(where, vector) ((Vector) ((where) & (Alarm) (vector)))

static inline Real clipped(Real value, Real most) {
    return value > 0 ? (value < most ? value : most) : 0;
}

// Projects the bunch on one direction, and kicks across it. Over many directions that is the mean.
static void repel(Watched* blocks, int64_t size, double angle, double const* forces) {
    Real const c = cos(angle), s = sin(angle), per_x = forces[NODES_PER_X];
    Real density[SLICES][NODES] = {0}, kicks[SLICES][NODES] = {0}, field[2 * NODES - 1];
    FOR(k, 0, 2 * NODES - 1) field[k] = forces[FIELD + k];
    for (int pass = 0; pass < 2; pass++) {
        for (Watched* b = blocks; b < blocks + size; b++) ALL(chain) FOR(lane, 0, LANES) {
            Real* const x = (Real*) &b->own.at[X][chain] + lane;
            Real* const y = (Real*) &b->own.at[Y][chain] + lane;
            Real const along = b->more[ZETA][chain][lane] * R(forces[NODES_PER_ZETA]);
            Real const u = clipped((*x * c + *y * s) * per_x + R(NODES - 1) / 2, R(NODES - 1.001));
            Real const v = clipped(along + R(SLICES - 1) / 2, R(SLICES - 1.001));
            int const i = u, j = v;
            Real const p = u - i, q = v - j, w = b->more[WEIGHT][chain][lane];
            if (pass) {
                Real const kick = (1 - q) * ((1 - p) * kicks[j][i] + p * kicks[j][i + 1])
                    + q * ((1 - p) * kicks[j + 1][i] + p * kicks[j + 1][i + 1]);
                *x += kick * s, *y -= kick * c;
            } else {
                density[j][i] += w * (1 - q) * (1 - p), density[j][i + 1] += w * (1 - q) * p;
                density[j + 1][i] += w * q * (1 - p), density[j + 1][i + 1] += w * q * p;
            }
        }
        if (!pass) FOR(j, 0, SLICES) FOR(from, 0, NODES) if (density[j][from] != 0)
            FOR(to, 0, NODES) kicks[j][to] += density[j][from] * field[NODES - 1 + to - from];
    }
}

// Adds a block's centroid, midway through its kick, and its weight to `sums`.
INLINED void look(Watched* b, Real half_kick, int slips, Vector sums[3], double* trace) {
    Vector own[3] = {0};
    EACH(c) {
        Alarm const is_kept = (Alarm) (b->own.at[LEVEL][c] < 2);
        Vector const w = b->more[WEIGHT][c] = KEPT(is_kept, b->more[WEIGHT][c]);
        FOR(k, 0, 2) b->own.at[k][c] = KEPT(is_kept, b->own.at[k][c]);
        Vector const x = b->own.at[X][c], y = b->own.at[Y][c] + half_kick;
        Vector const px = b->more[PHASOR_X][c], py = b->more[PHASOR_Y][c];
        Vector const seen[2] = {slips ? x * px - y * py : x, slips ? x * py + y * px : y};
        FOR(k, 0, 2) own[k] = FMA(w, seen[k], own[k]);
        own[2] += w;
        if (trace) FOR(lane, 0, LANES) FOR(k, 0, 2) trace[2 * (c * LANES + lane) + k] += seen[k][lane];
    }
    FOR(k, 0, 3) sums[k] += own[k];
}

// Through the next step.
INLINED void slip(Watched* b, double const* forces, double const* k) {
    EACH(c) {
#if MODULATED
        Vector const x = b->own.at[X][c], y = b->own.at[Y][c];
        b->more[MOMENTUM][c] = b->own.at[DELTA][c] - K(STEADY) * (x * x + y * y);
#endif
        b->more[ZETA][c] += R(forces[SLIP]) * b->more[MOMENTUM][c];
        Vector const a = R(forces[SLIP_PHASE]) * b->more[MOMENTUM][c], square = a * a;
        Vector const cosine = 1 - square * (R(0.5) - square * R(1 / 24.0));
        Vector const sine = a * (1 - square * R(1 / 6.0));
        Vector const px = b->more[PHASOR_X][c], py = b->more[PHASOR_Y][c];
        b->more[PHASOR_X][c] = px * cosine + py * sine;
        b->more[PHASOR_Y][c] = py * cosine - px * sine;
    }
}

static void add_up(Vector const sums[3], double* centroid) {
    double total[3] = {0, 0, 1e-30};
    FOR(k, 0, 3) FOR(lane, 0, LANES) total[k] += sums[k][lane];
    FOR(k, 0, 2) centroid[k] = total[k] / total[2];
}

// `samples` has a kick and a twist for each step, and `dampings` the share that the damper takes.
// `centroids` gets a complex number for each. With `num_traced` blocks, their particles' points
// are added up in the row of `traces` that `bins` names, if any. Unless the particles `interact`,
// or their arrival matters, each block takes many steps by itself.
void watch(int64_t num_blocks, int64_t num_steps, int64_t num_traced, int64_t interact,
           double const* coefficients, double const* forces, double const* samples,
           double const* dampings, int64_t const* bins, double* states, double* centroids,
           double* traces) {
    int64_t const size = num_blocks * BLOCK, tile = interact ? 1 : TILE_STEPS;
    Samples rows;
    EACH(c) rows.of[c] = samples;
    Watched blocks[num_blocks];
    for (int64_t b = 0; b < num_blocks; b++) FOR(k, 0, NUM_STATES + NUM_MORE) FOR(i, 0, BLOCK)
        ((Real*) (blocks + b))[k * BLOCK + i] = states[k * size + b * BLOCK + i];
    for (int64_t first = 0; first < num_steps; first += tile) {
        int64_t const count = num_steps - first < tile ? num_steps - first : tile;
        Vector sums[TILE_STEPS][3];
        FOR(n, 0, count) FOR(k, 0, 3) sums[n][k] = SPREAD(R(0));
        for (int64_t b = 0; b < num_blocks; b++) for (int64_t n = first; n < first + count; n++) {
            Real const half_kick = samples[2 * n] / 2;
            if (b < num_traced && bins[n] >= 0)
                look(blocks + b, half_kick, interact, sums[n - first],
                     traces + 2 * BLOCK * (bins[n] * num_traced + b));
            else if (interact) look(blocks + b, half_kick, 1, sums[0], 0);
            else look(blocks + b, half_kick, 0, sums[n - first], 0);
            if (!interact) one_step(&blocks[b].own, &rows, n, coefficients);
        }
        FOR(n, 0, count) add_up(sums[n], centroids + 2 * (first + n));
        if (!interact) continue;
        double const twist = forces[COHERENT_TWIST], left = 1 - dampings[first];
        double const re = left * cos(twist) - 1, im = left * sin(twist), *at = centroids + 2 * first;
        Real const back[2] = {re * at[0] - im * at[1], re * at[1] + im * at[0]};
        if (forces[NODES_PER_X] != 0) repel(blocks, num_blocks, GOLDEN_ANGLE * first, forces);
        for (Watched* b = blocks; b < blocks + num_blocks; b++) {
            EACH(c) {
                b->own.at[X][c] += back[0] * b->more[PHASOR_X][c] + back[1] * b->more[PHASOR_Y][c];
                b->own.at[Y][c] += back[1] * b->more[PHASOR_X][c] - back[0] * b->more[PHASOR_Y][c];
            }
            slip(b, forces, coefficients);
            one_step(&b->own, &rows, first, coefficients);
        }
    }
    for (int64_t b = 0; b < num_blocks; b++) FOR(k, 0, NUM_STATES + NUM_MORE) FOR(i, 0, BLOCK)
        states[k * size + b * BLOCK + i] = ((Real*) (blocks + b))[k * BLOCK + i];
}

// The field of a bunch of any shape, on a grid that follows it.
//
// The grid has NZ slices along the bunch, each of NX by NY nodes. A particle is shared between two
// slices, and by quadratic splines between three by three nodes of each.

#ifdef __AVX__
    #define WIDE 8
#else
    #define WIDE 4
#endif
typedef float Wide __attribute__((vector_size(4 * WIDE), aligned(4), may_alias));
typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
#define WAVES (2 * NY)
#define SIDE (2 * NX - 1)
#define FURTHEST 5.0f  // [rms]. Particles beyond this see the bunch as a line.
#define OWN for (int i = 0; i < count; i++)

// out[x][c] = sum over k of TERM(x, k, c), in as many sums at a time as the registers hold.
#define SUM_INTO(out, num_columns, num_terms, TERM) \
    for (int c = 0; c < num_columns; c += WIDE) for (int first = 0; first < NX; first += 8) { \
        Wide sums[8] = {0}; \
        for (int k = 0; k < num_terms; k++) for (int x = first, j = 0; j < 8; x++, j++) sums[j] += TERM; \
        for (int j = 0; j < 8; j++) FROM(out[first + j]) = sums[j]; \
    }
#define FROM(row) (*(Wide*) ((row) + c))

// In place, from charges to the potential. In Y the sum is by waves, and in X it is direct.
// Returns the slice's charge.
static float solve(float (*slice)[NY], float const* waves, float const (*green)[WAVES]) {
    float before[NX][WAVES] __attribute__((aligned(64))), after[NX][WAVES] __attribute__((aligned(64)));
    SUM_INTO(before, WAVES, NY, slice[x][k] * FROM(waves + k * WAVES))
    SUM_INTO(after, WAVES, NX, FROM(green[NX - 1 + x - k]) * FROM(before[k]))
    SUM_INTO(slice, NY, WAVES, after[x][k] * FROM(waves + (WAVES + k) * NY))
    float charge = 0;
    for (int x = 0; x < NX; x++) charge += before[x][0];
    return charge;
}

typedef struct { float mean, low, high; } Extent;

static Extent extent(int count, float const* values, float const* weights) {
    float sums[3][16] = {0}, low[16], high[16];
    for (int j = 0; j < 16; j++) low[j] = 1e30f, high[j] = -1e30f;
    for (int i = 0; i < count; i += 16) for (int j = 0; j < 16; j++) {
        float const w = weights[i + j], value = values[i + j];
        float const least = w > 0 ? value : 1e30f, most = w > 0 ? value : -1e30f;
        sums[0][j] += w, sums[1][j] += w * value, sums[2][j] += w * value * value;
        low[j] = least < low[j] ? least : low[j], high[j] = most > high[j] ? most : high[j];
    }
    for (int j = 1; j < 16; j++) {
        for (int k = 0; k < 3; k++) sums[k][0] += sums[k][j];
        low[0] = fminf(low[0], low[j]), high[0] = fmaxf(high[0], high[j]);
    }
    float const mean = sums[1][0] / sums[0][0];
    float const reach = FURTHEST * sqrtf(fmaxf(sums[2][0] / sums[0][0] - mean * mean, 0));
    return (Extent) {mean, fmaxf(low[0], mean - reach), fminf(high[0], mean + reach)};
}

// The weights of three nodes and their slopes, for a particle that is so far off the middle one.
static inline Four spline(float off) {
    return (Four) {0.125f, 0.75f, 0.125f} + off * ((Four) {-0.5f, 0, 0.5f} + off * (Four) {0.5f, -1, 0.5f});
}

static inline Four slopes(float off) { return (Four) {-0.5f, 0, 0.5f} + off * (Four) {1, -2, 1}; }

// Replace `xs` and `ys` by the field of a unit charge that has the bunch's shape at each particle's
// place `along` it. `spare` has room for five rows.
static void find_fields(int count, float* restrict xs, float* restrict ys, float const* along,
                        float const* weights, float* spare, float const* waves, float const* greens) {
    Extent const in_x = extent(count, xs, weights), in_y = extent(count, ys, weights);
    float const least_x = (in_x.high - in_x.low) / (NX - 2.2f) + 1e-12f;
    float const least_y = (in_y.high - in_y.low) / (NY - 2.2f) + 1e-12f;
    // Green's functions are known for cells whose shapes are a quarter of an octave apart.
    int const shape = fminf(fmaxf(ceilf(4 * log2f(least_y / least_x)), -SHAPES), SHAPES);
    float const aspect = exp2f(shape / 4.0f), per_x = 1 / fmaxf(least_x, least_y / aspect);
    float const per_y = per_x / aspect;
    float const x0 = (NX - 1) / 2.0f - per_x * (in_x.low + in_x.high) / 2;
    float const y0 = (NY - 1) / 2.0f - per_y * (in_y.low + in_y.high) / 2;
    float *const off_x = spare, *const off_y = spare + count, *const off_z = spare + 2 * count;
    int *const slices = (int*) (spare + 3 * count), *const corners = (int*) (spare + 4 * count);
    #pragma GCC ivdep
    OWN {
        float const x = x0 + per_x * xs[i], y = y0 + per_y * ys[i], z = along[i] * (NZ - 1);
        int const is_inside = (x > 0.5f) & (x < NX - 1.5f) & (y > 0.5f) & (y < NY - 1.5f);
        int const node_x = is_inside ? x + 0.5f : 0, node_y = is_inside ? y + 0.5f : 0, slice = z;
        off_x[i] = x - node_x, off_y[i] = y - node_y, off_z[i] = z - slice, slices[i] = slice;
        corners[i] = is_inside ? (slice * NX + node_x - 1) * NY + node_y - 1 : -1;
    }

    // Four nodes in Y are taken at a time, and the last has no weight.
    float grid[NZ * NX * NY + 1] __attribute__((aligned(64))) = {0}, charges[NZ] = {0};
    #define NODES(z, x) (*(Four*) (corner + ((z) * NX + (x)) * NY))
    OWN {
        float const ahead = weights[i] * off_z[i], behind = weights[i] - ahead;
        if (corners[i] < 0) {
            charges[slices[i]] += behind, charges[slices[i] + 1] += ahead;
            continue;
        }
        float* const corner = grid + corners[i];
        Four const a = spline(off_x[i]), b = spline(off_y[i]);
        for (int j = 0; j < 3; j++) NODES(0, j) += a[j] * (behind * b), NODES(1, j) += a[j] * (ahead * b);
    }
    for (int z = 0; z < NZ; z++)
        charges[z] += solve((void*) (grid + z * NX * NY), waves, (void*) (greens + (shape + SHAPES) * SIDE * WAVES));
    OWN {
        if (corners[i] < 0) {
            float const dx = xs[i] - in_x.mean, dy = ys[i] - in_y.mean;
            xs[i] = dx / (dx * dx + dy * dy), ys[i] = dy / (dx * dx + dy * dy);
            continue;
        }
        float* const corner = grid + corners[i];
        float const ahead = off_z[i], behind = 1 - ahead, *const own = charges + slices[i];
        Four const a = spline(off_x[i]), da = slopes(off_x[i]);
        Four by_x = {0}, by_y = {0};
        for (int j = 0; j < 3; j++) {
            Four const potential = behind * NODES(0, j) + ahead * NODES(1, j);
            by_x += da[j] * potential, by_y += a[j] * potential;
        }
        by_x *= spline(off_y[i]), by_y *= slopes(off_y[i]);
        float const per_charge = 1 / (behind * own[0] + ahead * own[1] + 1e-30f);
        xs[i] = (by_x[0] + by_x[1] + by_x[2]) * (per_x * per_charge);
        ys[i] = (by_y[0] + by_y[1] + by_y[2]) * (per_y * per_charge);
    }
}

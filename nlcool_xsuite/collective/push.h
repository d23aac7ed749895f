// One collective kick of one bunch: its space charge, its wakes and the damper.
//
// Each mode is projected on an angle, as if the bunch stood at some other place of the ring.
// X and Y are then the offsets in the driven plane and the other. The potential is found on a grid
// of NX by NY nodes that follows the bunch. A node is a vector over NZ places along the bunch.

typedef float Slices __attribute__((vector_size(4 * NZ)));
typedef int Truths __attribute__((vector_size(4 * NZ)));
#define SIDE (2 * NX - 1)
#define FURTHEST 5.0f  // [rms]. Particles beyond this see the bunch as a line.
#define OWN for (int i = 0; i < count; i++)

typedef struct {
    double into[4][7];    // From 1, x, px, y, py, zeta and pzeta to the modes' real and imaginary parts.
    double out_of[5][4];  // From a change of those to one of x, px, y, py and zeta.
    double pzeta, tail, per_metre;  // The bunch runs from 0 to 1 in (zeta - tail) * per_metre.
    double is_coasting, cycles_per_metre[2];
    double density;  // The strength of space charge, for the share of the bunch in a node.
    double has_wakes;
} Bunch;

typedef struct { double cycles[2], root_beta[2], dispersion[2], damping; } Place;

// Rows of the scratch array.
enum { U, V, COS_U, SIN_U, COS_V, SIN_V, X, Y, ALONG, WEIGHT, DU, DV, RE_U, IM_U, RE_V, IM_V };
#define ROW(name) (rows + (name) * count)

static inline Slices hat(float along) {
    Slices places;
    for (int k = 0; k < NZ; k++) places[k] = k;
    Slices const height = 1 - (Slices) ((Truths) (places - along * (NZ - 1)) & 0x7fffffff);
    return (Slices) ((Truths) height & (height > 0));
}

static inline float total(Slices v) {
    float half[4] = {0};
    for (int k = 0; k < NZ; k += 4) for (int j = 0; j < 4; j++) half[j] += v[k + j];
    return (half[0] + half[2]) + (half[1] + half[3]);
}

// out[r][c] = sum over k of matrix[r * per_row + k * per_term] in[k][c], eight rows at a time.
static inline __attribute__((always_inline)) void multiply(
    int num_rows, int num_terms, float const* matrix, int per_row, int per_term,
    Slices const* in, int in_step, Slices* out, int out_step) {
    for (int r = 0; r < num_rows; r += 8) {
        Slices sums[8] = {0};
        for (int k = 0; k < num_terms; k++)
            for (int j = 0; j < 8; j++)
                sums[j] += matrix[(r + j) * per_row + k * per_term] * in[k * in_step];
        for (int j = 0; j < 8; j++) out[(r + j) * out_step] = sums[j];
    }
}

// In place, from charges to the potential. In Y the sum is by waves, and in X it is direct.
static void solve(Slices grid[NX][NY], float const* waves, float const* green) {
    Slices before[2 * NY][NX], after[2 * NY][NX];
    for (int x = 0; x < NX; x++) multiply(2 * NY, NY, waves, NY, 1, grid[x], 1, &before[0][x], NX);
    for (int m = 0; m < 2 * NY; m++)
        multiply(NX, NX, green + m * SIDE + NX - 1, 1, -1, before[m], 1, after[m], 1);
    for (int x = 0; x < NX; x++) multiply(NY, 2 * NY, waves, 1, NY, &after[0][x], NX, grid[x], 1);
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

// A quadratic spline's three weights and their slopes. Returns its first node.
static inline int spline(float at, float weights[3], float slopes[3]) {
    int const nearest = (int) (at + 0.5f);
    float const off = at - nearest, left = 0.5f - off, right = 0.5f + off;
    weights[0] = 0.5f * left * left, weights[1] = 0.75f - off * off, weights[2] = 0.5f * right * right;
    slopes[0] = -left, slopes[1] = -2 * off, slopes[2] = right;
    return nearest - 1;
}

// Replace X and Y by the field of a unit charge that has the bunch's shape at each particle's place.
static void find_fields(int count, float* rows, float const* waves, float const* greens) {
    Extent const xs = extent(count, ROW(X), ROW(WEIGHT)), ys = extent(count, ROW(Y), ROW(WEIGHT));
    float const least_x = (xs.high - xs.low) / (NX - 2.2f) + 1e-12f;
    float const least_y = (ys.high - ys.low) / (NY - 2.2f) + 1e-12f;
    // Green's functions are known for cells whose shapes are a quarter of an octave apart.
    int const shape = fminf(fmaxf(ceilf(4 * log2f(least_y / least_x)), -SHAPES), SHAPES);
    float const aspect = exp2f(shape / 4.0f), per_x = 1 / fmaxf(least_x, least_y / aspect);
    float const per_y = per_x / aspect;
    float const x0 = (NX - 1) / 2.0f - per_x * (xs.low + xs.high) / 2;
    float const y0 = (NY - 1) / 2.0f - per_y * (ys.low + ys.high) / 2;
    Slices grid[NX][NY] = {0}, charges = {0};
    float a[3], da[3], b[3], db[3];
    OWN {
        float const x = x0 + per_x * ROW(X)[i], y = y0 + per_y * ROW(Y)[i];
        Slices const charge = ROW(WEIGHT)[i] * hat(ROW(ALONG)[i]);
        charges += charge;
        if (!(x > 0.5f && x < NX - 1.5f && y > 0.5f && y < NY - 1.5f)) continue;
        int const first_x = spline(x, a, da), first_y = spline(y, b, db);
        for (int j = 0; j < 3; j++) for (int k = 0; k < 3; k++)
            grid[first_x + j][first_y + k] += a[j] * (b[k] * charge);
    }
    solve(grid, waves, greens + (shape + SHAPES) * 2 * NY * SIDE);
    OWN {
        float const x = x0 + per_x * ROW(X)[i], y = y0 + per_y * ROW(Y)[i];
        if (!(x > 0.5f && x < NX - 1.5f && y > 0.5f && y < NY - 1.5f)) {
            float const dx = ROW(X)[i] - xs.mean, dy = ROW(Y)[i] - ys.mean;
            ROW(X)[i] = dx / (dx * dx + dy * dy), ROW(Y)[i] = dy / (dx * dx + dy * dy);
            continue;
        }
        int const first_x = spline(x, a, da), first_y = spline(y, b, db);
        Slices by_x = {0}, by_y = {0};
        for (int j = 0; j < 3; j++) {
            Slices const* const node = grid[first_x + j] + first_y;
            by_x += da[j] * (b[0] * node[0] + b[1] * node[1] + b[2] * node[2]);
            by_y += a[j] * (db[0] * node[0] + db[1] * node[1] + db[2] * node[2]);
        }
        Slices const share = hat(ROW(ALONG)[i]);
        float const per_charge = 1 / (total(share * charges) + 1e-30f);
        ROW(X)[i] = total(share * by_x) * per_x * per_charge;
        ROW(Y)[i] = total(share * by_y) * per_y * per_charge;
    }
}

static inline float at(float const* nodes, float along) {
    int const node = (int) (along * (NL - 1));
    return nodes[node] + (along * (NL - 1) - node) * (nodes[node + 1] - nodes[node]);
}

// `states` has rows of `stride` particles, of which `count`, a multiple of 16, are this bunch's.
// `wakes` has four rows by the lag in nodes: dipolar for each mode, and then quadrupolar.
void push(int64_t count, int64_t stride, double const* numbers, double const* place_numbers,
          double const* waves, double const* greens, double const* wakes, double const* weights,
          int64_t const* lost_turn, double* states, double* scratch) {
    Bunch const bunch = *(Bunch const*) numbers;
    Place const place = *(Place const*) place_numbers;
    float* restrict const rows = (float*) scratch;
    #pragma GCC ivdep
    OWN {
        int const counts = lost_turn[i] == ALIVE;
        double const zeta = states[4 * stride + i], pzeta = states[6 * stride + i];
        for (int k = 0; k < 4; k++) {
            double sum = bunch.into[k][0] + bunch.into[k][5] * zeta + bunch.into[k][6] * pzeta;
            for (int j = 0; j < 4; j++) sum += bunch.into[k][j + 1] * states[j * stride + i];
            ROW(RE_U + k)[i] = counts ? sum : 0;
        }
        double const along = counts ? (zeta - bunch.tail) * bunch.per_metre : 0;
        float const wrapped = bunch.is_coasting ? 0.5 + nlcool_fraction(along - 0.5) : along;
        ROW(ALONG)[i] = wrapped < 0 ? 0 : wrapped > 0.9999f ? 0.9999f : wrapped;
        ROW(WEIGHT)[i] = counts & (wrapped >= 0) & (wrapped <= 1) ? weights[i] : 0;
        ROW(X)[i] = counts ? pzeta - bunch.pzeta : 0;
        ROW(DU)[i] = ROW(DV)[i] = 0;
    }
    for (int k = 1; k >= 0; k--) {
        float *const cosines = ROW(COS_U + 2 * k), *const sines = ROW(SIN_U + 2 * k);
        float const cosine = nlcool_cos_cycles(place.cycles[k]), sine = nlcool_sin_cycles(place.cycles[k]);
        float const root_beta = place.root_beta[k], dispersion = place.dispersion[k];
        if (bunch.is_coasting) OWN {  // What is a turn ahead has turned by a tune more.
            double const cycles = place.cycles[k] + bunch.cycles_per_metre[k] * states[4 * stride + i];
            cosines[i] = nlcool_cos_cycles(cycles), sines[i] = nlcool_sin_cycles(cycles);
        } else OWN cosines[i] = cosine, sines[i] = sine;
        #pragma GCC ivdep
        OWN {
            ROW(U + k)[i] = cosines[i] * ROW(RE_U + 2 * k)[i] - sines[i] * ROW(IM_U + 2 * k)[i];
            ROW(X + k)[i] = root_beta * ROW(U + k)[i] + dispersion * ROW(X)[i];
        }
    }

    typedef float Moments __attribute__((vector_size(16)));
    Moments moments[NL] = {0};
    OWN {
        float const along = ROW(ALONG)[i] * (NL - 1);
        int const node = (int) along;
        Moments const own = ROW(WEIGHT)[i] * (Moments) {ROW(U)[i], ROW(V)[i], 1, 1};
        moments[node] += (node + 1 - along) * own, moments[node + 1] += (along - node) * own;
    }
    float charge = 0;
    for (int n = 0; n < NL; n++) charge += moments[n][2];
    if (!(charge > 0)) return;
    if (bunch.density) {
        float line[NL];
        for (int n = 0; n < NL; n++) {
            float const beside = (n ? moments[n - 1][2] : 0) + (n < NL - 1 ? moments[n + 1][2] : 0);
            line[n] = bunch.density * (bunch.is_coasting ? charge / (NL - 1) : moments[n][2] / 2 + beside / 4);
        }
        find_fields(count, rows, (float const*) waves, (float const*) greens);
        #pragma GCC ivdep
        OWN for (int k = 0; k < 2; k++)
            ROW(DU + k)[i] = (float) place.root_beta[k] * at(line, ROW(ALONG)[i]) * ROW(X + k)[i];
    }
    if (bunch.has_wakes) {
        Moments felt[NL] = {0}, by_lag[2 * NL - 1];
        for (int n = 0; n < 2 * NL - 1; n++) for (int k = 0; k < 4; k++) by_lag[n][k] = wakes[k * (2 * NL - 1) + n];
        for (int source = 0; source < NL; source++) for (int n = 0; n < NL; n++)
            felt[n] += by_lag[n - source + NL - 1] * moments[source];
        OWN {
            float const along = ROW(ALONG)[i] * (NL - 1);
            int const node = (int) along;
            Moments const own = felt[node] + (along - node) * (felt[node + 1] - felt[node]);
            ROW(DU)[i] += own[0] + own[2] * ROW(U)[i], ROW(DV)[i] += own[1] + own[3] * ROW(V)[i];
        }
    }
    double damped[4] = {0};
    if (place.damping) for (int k = 0; k < 4; k++)
        damped[k] = -place.damping * extent(count, ROW(RE_U + k), ROW(WEIGHT)).mean;
    #pragma GCC ivdep
    OWN {
        double const changes[4] = {
            damped[0] - ROW(DU)[i] * ROW(SIN_U)[i], damped[1] - ROW(DU)[i] * ROW(COS_U)[i],
            damped[2] - ROW(DV)[i] * ROW(SIN_V)[i], damped[3] - ROW(DV)[i] * ROW(COS_V)[i]};
        for (int j = 0; j < 5; j++) {
            double sum = 0;
            for (int k = 0; k < 4; k++) sum += bunch.out_of[j][k] * changes[k];
            states[j * stride + i] += lost_turn[i] == ALIVE ? sum : 0;
        }
    }
}

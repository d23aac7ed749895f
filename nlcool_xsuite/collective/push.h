// One collective kick of one bunch: its space charge, its wakes and the damper.
//
// Each mode is projected on an angle, as if the bunch stood at some other place of the ring.
// X and Y are then the offsets in the driven plane and the other.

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
enum { U, V, COS_U, SIN_U, COS_V, SIN_V, X, Y, ALONG, WEIGHT, DU, DV, RE_U, IM_U, RE_V, IM_V, SPARE };
#define ROW(name) (rows + (name) * count)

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

    Four moments[NL] = {0};
    OWN {
        float const along = ROW(ALONG)[i] * (NL - 1);
        int const node = (int) along;
        Four const own = ROW(WEIGHT)[i] * (Four) {ROW(U)[i], ROW(V)[i], 1, 1};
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
        find_fields(count, ROW(X), ROW(Y), ROW(ALONG), ROW(WEIGHT), ROW(SPARE), (float const*) waves,
                    (float const*) greens);
        #pragma GCC ivdep
        OWN for (int k = 0; k < 2; k++)
            ROW(DU + k)[i] = (float) place.root_beta[k] * at(line, ROW(ALONG)[i]) * ROW(X + k)[i];
    }
    if (bunch.has_wakes) {
        Four felt[NL] = {0}, by_lag[2 * NL - 1];
        for (int n = 0; n < 2 * NL - 1; n++) for (int k = 0; k < 4; k++) by_lag[n][k] = wakes[k * (2 * NL - 1) + n];
        for (int source = 0; source < NL; source++) for (int n = 0; n < NL; n++)
            felt[n] += by_lag[n - source + NL - 1] * moments[source];
        OWN {
            float const along = ROW(ALONG)[i] * (NL - 1);
            int const node = (int) along;
            Four const own = felt[node] + (along - node) * (felt[node + 1] - felt[node]);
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

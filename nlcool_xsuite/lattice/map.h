// A span of the lattice as one symplectic map. generating.py fits it, and writes these numbers.
//
// In normalised coordinates the span is F(q, P, pzeta), with p = P + dF/dq and Q = q + dF/dP.
// Its five derivatives are first summed over the powers of what is known, q and pzeta. That
// leaves small polynomials in P, in which the first equation is solved by Newton's method.

enum { BY_Q1, BY_Q2, BY_P1, BY_P2, BY_PZETA, NUM_SLOPES };
#define MOST_POWERS (MAP_ORDER * (MAP_ORDER + 1) * (MAP_ORDER + 2) / 6)
#define MOST_SUMS (MAP_ORDER * (MAP_ORDER + 1) / 2)
#define MOST_ITERATIONS 24
#define SETTLED 1e-10  // The step after that leaves only rounding. More would not be symplectic.

typedef struct {
    // From 1, four coordinates and pzeta to four coordinates and a step in zeta.
    double into[5][6], out_of[5][6];
    double bounds[3];  // They scale the two squared amplitudes and pzeta to 2 at the region's edge.
    int64_t num_powers, num_sums, num_rows;
    int64_t row_lengths[MAP_ORDER];  // The powers of P1 that go with each of P2, from the highest.
    int64_t factors[MOST_POWERS][2];
} MapHead;

typedef struct { int64_t power; double factor; } Term;  // Each sum begins with its constant, of power 0.
typedef struct { Vector of[CHAINS]; } Chains;
typedef struct { Vector of[NUM_SLOPES][CHAINS]; } Slopes;
typedef struct { Alarm of[CHAINS]; } Strays;

INLINED void transform(GPUGLMEM double const* rows, Vector z[5], Vector pzeta) {
    Vector sums[5];
    FOR(k, 0, 5) {
        sums[k] = FMA(rows[6 * k + 5], pzeta, rows[6 * k]);
        FOR(j, 0, 4) sums[k] = FMA(rows[6 * k + j + 1], z[j], sums[k]);
    }
    FOR(k, 0, 4) z[k] = sums[k];
    z[4] += sums[4];
}

// The slopes from `first` to `end` at these momenta, by Horner's rule in both.
INLINED void evaluate(GPUGLMEM MapHead const* head, Slopes const* sum, Vector p[2][CHAINS],
                      int first, int end, Slopes* found) {
    FOR(k, first, end) ALL(c) found->of[k][c] = SPREAD(0.0);
    for (int row = 0; row < head->num_rows; row++) {
        Slopes const* const last = sum + head->row_lengths[row];
        Slopes inner;
        FOR(k, first, end) ALL(c) inner.of[k][c] = sum->of[k][c];
        while (++sum != last) {
            FOR(k, first, end) ALL(c) inner.of[k][c] = FMA(inner.of[k][c], p[0][c], sum->of[k][c]);
        }
        FOR(k, first, end) ALL(c) found->of[k][c] = FMA(found->of[k][c], p[1][c], inner.of[k][c]);
    }
}

// Likewise for one slope, with its derivatives by the two momenta.
INLINED void differentiate(GPUGLMEM MapHead const* head, Slopes const* sum, Vector p[2][CHAINS],
                           int k, Chains found[3]) {
    FOR(j, 0, 3) ALL(c) found[j].of[c] = SPREAD(0.0);
    for (int row = 0; row < head->num_rows; row++) {
        Slopes const* const last = sum + head->row_lengths[row];
        Chains inner, rate;
        ALL(c) inner.of[c] = sum->of[k][c], rate.of[c] = SPREAD(0.0);
        while (++sum != last) ALL(c) {
            rate.of[c] = FMA(rate.of[c], p[0][c], inner.of[c]);
            inner.of[c] = FMA(inner.of[c], p[0][c], sum->of[k][c]);
        }
        ALL(c) {
            found[2].of[c] = FMA(found[2].of[c], p[1][c], found[0].of[c]);
            found[1].of[c] = FMA(found[1].of[c], p[1][c], rate.of[c]);
            found[0].of[c] = FMA(found[0].of[c], p[1][c], inner.of[c]);
        }
    }
}

// Move the particles that are within the fitted region. The strays stay as they are. Returns
// whether there are any.
APART int take_map(Block* block, GPUGLMEM MapHead const* head, Strays* strays) {
    Vector z[CHAINS][5], p[2][CHAINS];
    Chains powers[MOST_POWERS];
    ALL(c) {
        Vector const pzeta = block->at[PZETA][c];
        FOR(k, 0, 5) z[c][k] = block->at[k][c];
        transform(head->into[0], z[c], pzeta);
        strays->of[c] = EXCEEDS(head->bounds[0] * FMA(z[c][X], z[c][X], z[c][PX] * z[c][PX]), 2)
            | EXCEEDS(head->bounds[1] * FMA(z[c][Y], z[c][Y], z[c][PY] * z[c][PY]), 2)
            | EXCEEDS(head->bounds[2] * pzeta, 2);
        powers[0].of[c] = SPREAD(1.0), powers[3].of[c] = pzeta;
        powers[1].of[c] = z[c][X], powers[2].of[c] = z[c][Y];
        p[0][c] = z[c][PX], p[1][c] = z[c][PY];
    }
    for (int n = 4; n < head->num_powers; n++)
        ALL(c) powers[n].of[c] = powers[head->factors[n][0]].of[c] * powers[head->factors[n][1]].of[c];

    Slopes sums[MOST_SUMS], at;
    GPUGLMEM Term const* term = (GPUGLMEM Term const*) (head + 1);
    for (Chains* stored = (Chains*) sums; stored != (Chains*) (sums + head->num_sums); stored++) {
        Chains sum;
        ALL(c) sum.of[c] = SPREAD(term->factor);
        while ((++term)->power > 0) {
            ALL(c) sum.of[c] = FMA(term->factor, powers[term->power].of[c], sum.of[c]);
        }
        ALL(c) stored->of[c] = sum.of[c];
    }

    // One plain step comes so near that a single Jacobian serves from there on.
    evaluate(head, sums, p, BY_Q1, BY_P1, &at);
    ALL(c) p[0][c] = z[c][PX] - at.of[BY_Q1][c], p[1][c] = z[c][PY] - at.of[BY_Q2][c];
    Chains first[3], second[3];
    Vector inverse[2][2][CHAINS];
    differentiate(head, sums, p, BY_Q1, first);
    differentiate(head, sums, p, BY_Q2, second);
    ALL(c) {
        Vector const a = 1 + first[1].of[c], d = 1 + second[2].of[c];
        Vector const scale = 1 / FMA(a, d, -first[2].of[c] * second[1].of[c]);
        inverse[0][0][c] = scale * d, inverse[0][1][c] = -scale * first[2].of[c];
        inverse[1][1][c] = scale * a, inverse[1][0][c] = -scale * second[1].of[c];
        Vector const u = z[c][PX] - first[0].of[c] - p[0][c], v = z[c][PY] - second[0].of[c] - p[1][c];
        FOR(k, 0, 2) p[k][c] = FMA(inverse[k][0][c], u, FMA(inverse[k][1][c], v, p[k][c]));
    }
    // A particle that has settled repeats its last step, so its bits do not depend on its neighbours.
    Vector next[2][CHAINS];
    Alarm moves[CHAINS], any;
    int left = MOST_ITERATIONS;
    do {
        evaluate(head, sums, p, BY_Q1, BY_P1, &at);
        any = NO_ALARM;
        ALL(c) {
            Vector const u = z[c][PX] - at.of[BY_Q1][c] - p[0][c], v = z[c][PY] - at.of[BY_Q2][c] - p[1][c];
            FOR(k, 0, 2) next[k][c] = FMA(inverse[k][0][c], u, FMA(inverse[k][1][c], v, p[k][c]));
            moves[c] = EXCEEDS(next[0][c] - p[0][c], SETTLED) | EXCEEDS(next[1][c] - p[1][c], SETTLED);
            FOR(k, 0, 2) p[k][c] = CHOOSE(moves[c], next[k][c], p[k][c]);
            any |= moves[c] & ~strays->of[c];
        }
    } while (is_raised(any) && --left);

    evaluate(head, sums, next, BY_P1, NUM_SLOPES, &at);
    any = NO_ALARM;
    ALL(c) {
        z[c][X] += at.of[BY_P1][c], z[c][PX] = next[0][c];
        z[c][Y] += at.of[BY_P2][c], z[c][PY] = next[1][c];
        z[c][ZETA] += at.of[BY_PZETA][c];
        transform(head->out_of[0], z[c], block->at[PZETA][c]);
        any |= strays->of[c] |= moves[c];
        FOR(k, 0, 5) block->at[k][c] = CHOOSE(strays->of[c], block->at[k][c], z[c][k]);
    }
    return is_raised(any);
}

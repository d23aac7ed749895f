// The gradient of the resonant model's mean final action by every sample of its drive.
// A block is taken forwards by `one_step`, and its adjoint (px, py) backwards along that trail.

#define WEIGHT NUM_STATES  // The row after the model's own.

typedef struct { Vector x[CHAINS], y[CHAINS]; } Point;
typedef struct { Vector x[CHAINS], y[CHAINS], delta[CHAINS], last_delta[CHAINS]; } Adjoint;

INLINED double total(Vector v) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += v[lane];
    return sum;
}

// Undo the step from `from` to `to`. Returns the cost of passing the level `wall` in it.
INLINED Vector step_back(Block const* block, Point const* from, Point const* to, Adjoint* p,
                         Real sample, Real wall, Real stiffness, double const* k, Vector* slopes) {
    Vector cost = {0};
    EACH(c) {
        Vector const kick = sample * block->at[GAIN][c], before = from->y[c];
        Vector const bent = BENT ? K(STRENGTH_SLOPE) * kick : SPREAD(R(0)), e = 2 * bent * before;
        Vector const x = from->x[c] * (1 - e) * (1 + e * e);
        Vector const spread = 3 * x * x + before * before, y = before + kick + bent * spread;
        Vector const u = x * x + y * y, per_u = 1 / (u + R(1e-20));
        Vector const cosine = (to->x[c] * x + to->y[c] * y) * per_u;
        Vector const sine = (to->y[c] * x - to->x[c] * y) * per_u;
        Vector rate = {0};
        UNROLLED for (int power = BENT ? DEGREE : 0; power >= 2; power--)
            rate = (rate + R(power) * K(POWERS + power - 2)) * u;
        Vector const twist = 2 * (p->y[c] * to->x[c] - p->x[c] * to->y[c]);
        Vector const past = POSITIVE_PART(u * block->at[PER_CUT][c] - wall);
        Vector const pressure = stiffness * past;
        Vector outwards = 2 * twist * (rate + block->at[SLOPE][c])
                          + 4 * pressure * block->at[PER_CUT][c];
#if MODULATED
        // The action's own hold on delta is so weak that Q'' makes no difference to it.
        Vector const next = p->delta[c];
        Vector const swing = twist * K(CHROMA) + block->at[TWICE_COSINE][c] * next;
        outwards += 2 * K(STEADY) * (2 * next - swing);
        p->delta[c] = swing + p->last_delta[c], p->last_delta[c] = -next;
#endif
        Vector const py = cosine * p->y[c] - sine * p->x[c] + outwards * y;
        Vector const px = cosine * p->x[c] + sine * p->y[c] + outwards * x + 6 * bent * x * py;
        Vector const shear = BENT ? K(STRENGTH_SLOPE) * (spread * py - 2 * before * x * px) : bent;
        slopes[0] += block->at[GAIN][c] * (py + shear);
        slopes[1] += twist;
        p->x[c] = px * (1 - e);
        p->y[c] = py * (1 + e) - 2 * bent * x * px;
        cost += pressure * past;
    }
    return cost;
}

// `states` has a row for each of the model's states and one of weights, and `samples` and `slopes`
// a row for each drive. An adjoint that passes `most` is cut back, since the few particles that
// graze a separatrix would otherwise drown all the others.
void take_slopes(int64_t num_blocks, int64_t num_drives, int64_t num_steps, double wall,
                 double stiffness, double most, double const* coefficients,
                 double const* states, double const* samples, double* costs, double* slopes) {
    Point trail[num_steps + 1];
    Vector sums[2 * num_steps];
    for (int64_t d = 0; d < num_drives; d++, samples += 2 * num_steps, slopes += 2 * num_steps) {
        Vector cost = {0};
        Samples rows;
        EACH(c) rows.of[c] = samples;
        for (int64_t n = 0; n < 2 * num_steps; n++) sums[n] = cost;
        for (int64_t index = 0; index < num_blocks; index++) {
            Block block;
            Vector weight[CHAINS];
            for (int i = 0; i < BLOCK; i++) {
                double const* const own = states + index * BLOCK + i;
                for (int row = 0; row < NUM_STATES; row++)
                    STATE(block, row, i) = own[row * num_blocks * BLOCK];
                weight[i / LANES][i % LANES] = own[WEIGHT * num_blocks * BLOCK];
            }
            for (int64_t n = 0; n <= num_steps; n++) {
                EACH(c) trail[n].x[c] = block.at[X][c], trail[n].y[c] = block.at[Y][c];
                if (n < num_steps) one_step(&block, &rows, n, coefficients);
            }
            Adjoint p = {0};
            EACH(c) {
                Vector const x = block.at[X][c], y = block.at[Y][c];
                cost += weight[c] * (x * x + y * y);
                p.x[c] = 2 * weight[c] * x, p.y[c] = 2 * weight[c] * y;
            }
            for (int64_t n = num_steps - 1; n >= 0; n--) {
                cost += step_back(&block, trail + n, trail + n + 1, &p, samples[2 * n], wall,
                                  stiffness, coefficients, sums + 2 * n);
                if (n % 8) continue;
                EACH(c) {
                    Real const bound = most * most;
                    Vector const over = POSITIVE_PART(p.x[c] * p.x[c] + p.y[c] * p.y[c] - bound);
                    Vector const share = bound / (bound + over / 2);
                    p.x[c] *= share, p.y[c] *= share, p.delta[c] *= share, p.last_delta[c] *= share;
                }
            }
        }
        costs[d] = total(cost);
        for (int64_t n = 0; n < 2 * num_steps; n++) slopes[n] = total(sums[n]);
    }
}

// A thin lattice as a table of records, walked by particles that stay in vector registers.
//
// A record is a drift and then one operation; table.py writes them. The common operations are
// here, in the slopes x' = px / (1 + delta), which makes a drift cheapest. Those from CAVITY
// on end a stretch, and are in rare.h. Losses only raise an alarm here.

enum { X, PX, Y, PY, ZETA, DELTA, PZETA, RPP, RVV };

typedef struct {
    GPUGLMEM int64_t const* operations;  // The code in the low byte, an offset into `extra` above.
    GPUGLMEM double const* records;      // WIDTH numbers each: the drift's length, then the rest.
    GPUGLMEM double const* extra;
    double beta0, charge_per_momentum;
    double limit;                        // The global aperture.
} Lattice;

// px - i py changes by -(sum of c[n] (x + i y)^n), with c in pairs from the highest order down.
INLINED void multipole(GPUGLMEM double const* c, int order, Vector x, Vector y, Vector rpp,
                       Vector* xp, Vector* yp) {
    Vector real = SPREAD(c[0]), imaginary = SPREAD(c[1]);
    UNROLLED for (int n = 1; n <= order; n++) {
        Vector const next = FMA(real, x, FMA(-imaginary, y, c[2 * n]));
        imaginary = FMA(real, y, FMA(imaginary, x, c[2 * n + 1]));
        real = next;
    }
    *xp = FMA(-real, rpp, *xp);
    *yp = FMA(imaginary, rpp, *yp);
}

#define MULTIPOLE_OF(order) \
    EACH(c) multipole(extra, order, x[c], y[c], rpp[c], &xp[c], &yp[c])

// Take the records from `*index` to the first rare one, whose drift is the last thing done.
// With `parts` other than BOTH, take only that part of one record. Returns whether a particle
// came near an aperture.
enum { DRIFT_ALONE = 1, KICK_ALONE, BOTH };
INLINED int take_records(Block* block, Lattice lattice, int64_t* index, int parts) {
    Vector x[CHAINS], xp[CHAINS], y[CHAINS], yp[CHAINS], rpp[CHAINS], detour[CHAINS];
    EACH(c) {
        rpp[c] = block->at[RPP][c];
        x[c] = block->at[X][c], xp[c] = block->at[PX][c] * rpp[c];
        y[c] = block->at[Y][c], yp[c] = block->at[PY][c] * rpp[c];
        detour[c] = SPREAD(0.0);  // Twice the path beyond the reference's.
    }
    double const limit = lattice.limit < 2 ? lattice.limit : 2;
    double travelled = 0;
    Alarm alarm = NO_ALARM;
    int64_t at = *index;
    for (;; at++) {
        GPUGLMEM double const* const k = lattice.records + WIDTH * at;
        int64_t const operation = lattice.operations[at];
        GPUGLMEM double const* const extra = lattice.extra + (operation >> 8);
        if (parts != KICK_ALONE) {
            travelled += k[0];
            EACH(c) {
                x[c] = FMA(k[0], xp[c], x[c]);
                y[c] = FMA(k[0], yp[c], y[c]);
                detour[c] = FMA(k[0], FMA(xp[c], xp[c], yp[c] * yp[c]), detour[c]);
                alarm |= ALARM_PAST(x[c], limit) | ALARM_PAST(y[c], limit);
            }
        }
        if (parts == DRIFT_ALONE) break;
        int const code = operation & 255;
        if (code == QUADRUPOLE) {
            EACH(c) {
                Vector const strength = k[1] * rpp[c];
                xp[c] = FMA(-strength, x[c], xp[c]);
                yp[c] = FMA(strength, y[c], yp[c]);
            }
        } else if (code == EDGE) {
            EACH(c) {
                xp[c] = FMA(k[1] * rpp[c], x[c], xp[c]);
                yp[c] = FMA(k[2] * rpp[c], y[c], yp[c]);
            }
        } else if (code == BEND) {  // The angle, the dipole kick, and the weak focusing.
            EACH(c) {
                xp[c] = FMA(FMA(-k[3], x[c], -k[2]), rpp[c], xp[c] + k[1]);
                detour[c] = FMA(2 * k[1], x[c], detour[c]);
            }
        } else if (code == MULTIPOLE || code == CURVED_MULTIPOLE) {
            if (code == CURVED_MULTIPOLE) EACH(c) {  // As a bend, with h k1 in k[2].
                Vector const curving = FMA(0.5 * k[2], y[c] * y[c], FMA(-k[2], x[c], -k[3]) * x[c]);
                xp[c] = FMA(curving, rpp[c], xp[c] + k[1]);
                yp[c] = FMA(k[2] * x[c] * y[c], rpp[c], yp[c]);
                detour[c] = FMA(2 * k[1], x[c], detour[c]);
            }
            if (k[4] == 1) MULTIPOLE_OF(1);
            else if (k[4] == 2) MULTIPOLE_OF(2);
            else if (k[4] == 3) MULTIPOLE_OF(3);
            else MULTIPOLE_OF((int) k[4]);
        } else if (code == FRAME) {  // A shift, then a roll.
            EACH(c) {
                Vector const u = x[c] - k[1], v = y[c] - k[2], up = xp[c];
                x[c] = FMA(k[3], u, k[4] * v), y[c] = FMA(k[3], v, -k[4] * u);
                xp[c] = FMA(k[3], up, k[4] * yp[c]), yp[c] = FMA(k[3], yp[c], -k[4] * up);
            }
        } else if (code == APERTURE) {  // A box and an ellipse that fit inside it, scaled to 2.
            EACH(c) {
                Vector const u = x[c] - k[1], v = y[c] - k[2];
                alarm |= ALARM(k[3] * u) | ALARM(k[4] * v);
                alarm |= ALARM(FMA(k[5], u * u, k[6] * (v * v)));
            }
        } else if (code != NOTHING) {
            break;
        }
        if (parts == KICK_ALONE) break;
    }
    EACH(c) {
        Vector const momentum = 1 + block->at[DELTA][c];
        Vector const slowness = FMA(lattice.beta0 * lattice.beta0, block->at[PZETA][c], 1.0) * rpp[c];
        block->at[X][c] = x[c], block->at[PX][c] = xp[c] * momentum;
        block->at[Y][c] = y[c], block->at[PY][c] = yp[c] * momentum;
        block->at[ZETA][c] += travelled * (1 - slowness) - 0.5 * slowness * detour[c];
        alarm |= ALARM(x[c]) | ALARM(y[c]);  // NaN, which the other alarm lets pass.
    }
    *index = at;
    return is_raised(alarm);
}

APART int take_stretch(Block* block, Lattice lattice, int64_t* index) {
    return take_records(block, lattice, index, BOTH);
}

APART void take_part(Block* block, Lattice lattice, int64_t index, int part) {
    if (part == DRIFT_ALONE) take_records(block, lattice, &index, DRIFT_ALONE);
    else take_records(block, lattice, &index, KICK_ALONE);
}

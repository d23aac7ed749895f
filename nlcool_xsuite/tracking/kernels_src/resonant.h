// One long step of the resonant model: a kick, then a twist by the particle's own tune.
// X + iY has the true angle less the drive's phase, and u = X^2 + Y^2 is the true action.
// Unless the ring is BENT, its tune is linear in u and its tori are circles.

enum { X, Y, LEVEL, PER_CUT, SHIFT, SLOPE, GAIN, DELTA, LAST_DELTA, TWICE_COSINE };
enum { STRENGTH_SLOPE, OFFSET, OFFSET_SLOPE, EXPOSURE, CHROMA, SECOND_CHROMA, STEADY, POWERS };

#define K(index) ((Real) k[index])
#define R(number) ((Real) (number))

INLINED void one_step(Block* block, Samples const* samples, int64_t n, GPUGLMEM double const* k) {
    Vector x[CHAINS], y[CHAINS], a[CHAINS], top[CHAINS], bottom[CHAINS];
    // Symplectic Euler for H = kick X (1 + slope u). It divides by 1 + e, where e is so small
    // that four terms of the series reach the last bit of the search's precision.
    EACH(c) {
        Vector const kick = R(samples->of[c][2 * n]) * block->at[GAIN][c];
#if !BENT
        x[c] = block->at[X][c], y[c] = block->at[Y][c] + kick;
#else
        Vector const bent = K(STRENGTH_SLOPE) * kick, before = block->at[Y][c];
        Vector const e = (bent + bent) * before, once = FMA(-e, block->at[X][c], block->at[X][c]);
        x[c] = FMA(e * e, once, once);
        y[c] = FMA(bent, FMA(R(3) * x[c], x[c], before * before), before + kick);
#endif
    }
    // Half the angle of the twist.
    EACH(c) {
        Vector const u = FMA(x[c], x[c], y[c] * y[c]);
        Vector slope = block->at[SLOPE][c];
#if BENT
        Vector factor = SPREAD(K(POWERS + DEGREE - 2));
        UNROLLED for (int power = DEGREE - 3; power >= 0; power--)
            factor = FMA(u, factor, K(POWERS + power));
        slope = FMA(u, factor, slope);
#endif
        a[c] = FMA(u, slope, block->at[SHIFT][c] + R(samples->of[c][2 * n + 1]));
#if CUT
        // A jaw at the dipole sees the forced orbit, without the step's own error and with the
        // response to the kick's other rotating half. Both count for a drive far off resonance.
        Vector const kick = R(samples->of[c][2 * n]) * block->at[GAIN][c];
        Vector const seen_x = FMA(-kick, FMA(a[c], K(OFFSET_SLOPE), K(OFFSET)), x[c]);
        Vector const seen_y = FMA(kick, R(-0.5), y[c]);
        // An orbit that grazes the jaw touches it only on rare turns, so its exposure adds up.
        Vector const past = FMA(FMA(seen_x, seen_x, seen_y * seen_y), block->at[PER_CUT][c], R(-2));
        block->at[LEVEL][c] = FMA(POSITIVE_PART(past), K(EXPOSURE), block->at[LEVEL][c]);
#else
        block->at[LEVEL][c] = u * block->at[PER_CUT][c];
#endif
#if MODULATED
        // A wider orbit is longer, so delta swings about a value that follows the action.
        Vector const delta = block->at[DELTA][c], swing = FMA(u, -K(STEADY), delta);
        a[c] = FMA(swing, FMA(swing, K(SECOND_CHROMA), K(CHROMA)), a[c]);
        Vector const rest = FMA(u, 2 * K(STEADY), -block->at[LAST_DELTA][c]);
        block->at[DELTA][c] = FMA(block->at[TWICE_COSINE][c], swing, rest);
        block->at[LAST_DELTA][c] = delta;
#endif
    }
    // Pade's top / bottom for tan(a). Whatever they are, Cayley's form is an exact rotation.
    EACH(c) {
        Vector const square = a[c] * a[c];
        top[c] = a[c] * FMA(square, FMA(square, R(1 / 945.0), R(-1 / 9.0)), R(1));
        bottom[c] = FMA(square, FMA(square, R(1 / 63.0), R(-4 / 9.0)), R(1));
    }
    EACH(c) {
        Vector const scaled = (top[c] + top[c]) / FMA(top[c], top[c], bottom[c] * bottom[c]);
        Vector const sine = scaled * bottom[c], versine = scaled * top[c];
        block->at[X][c] = FMA(-sine, y[c], FMA(-versine, x[c], x[c]));
        block->at[Y][c] = FMA(sine, x[c], FMA(-versine, y[c], y[c]));
    }
}

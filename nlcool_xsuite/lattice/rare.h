// The operations that come only a few times a turn, in plain loops that compilers vectorise.

#define PARTICLES(i) for (int i = 0; i < BLOCK; i++)
#define OF(k) ((double*) block->at[k])[i]
#define CYCLE 6.283185307179586

INLINED void set_momentum(Block* block, int i, double beta0, double pzeta, double momentum) {
    OF(PZETA) = pzeta;
    OF(DELTA) = momentum - 1;
    double const energy = 1 + beta0 * (beta0 * pzeta), shared = 1 / (momentum * energy);
    OF(RPP) = shared * energy;
    OF(RVV) = shared * (momentum * momentum);
}

// The voltage, the phase in cycles, and the frequency as f / c and as cycles per metre.
APART void cavity(Block* block, Lattice lattice, GPUGLMEM double const* k) {
    double const beta0 = lattice.beta0, gain = k[1] * lattice.charge_per_momentum / beta0;
    double const phase = k[2], cycles_per_metre = k[3] / beta0 + k[4];
    PARTICLES(i) {
        double const pzeta =
            OF(PZETA) + gain * nlcool_sin_cycles(phase - cycles_per_metre * OF(ZETA));
        double const ptau = beta0 * pzeta;
        set_momentum(block, i, beta0, pzeta, sqrt(ptau * ptau + 2 * pzeta + 1));
    }
}

APART void exact_drift(Block* block, double distance) {
    PARTICLES(i) {
        double const momentum = 1 + OF(DELTA);
        double const time =
            distance / sqrt(momentum * momentum - OF(PX) * OF(PX) - OF(PY) * OF(PY));
        OF(X) += time * OF(PX);
        OF(Y) += time * OF(PY);
        OF(ZETA) += distance - time * momentum / OF(RVV);
    }
}

// A helix, in canonical momenta: the kinetic momentum turns by ks times the time of flight.
APART void solenoid(Block* block, double distance, double ks, double x0, double y0) {
    double const larmor = ks / 2;
    PARTICLES(i) {
        double const x = OF(X) - x0, y = OF(Y) - y0, momentum = 1 + OF(DELTA);
        double const u = OF(PX) + larmor * y, v = OF(PY) - larmor * x;
        double const time = distance / sqrt(momentum * momentum - u * u - v * v);
        double const c = nlcool_cos_cycles(larmor * time * (1 / CYCLE));
        double const s = nlcool_sin_cycles(larmor * time * (1 / CYCLE));
        double const chord_x = s * (1 / larmor) * (c * u + s * v);
        double const chord_y = s * (1 / larmor) * (c * v - s * u);
        OF(X) += chord_x, OF(PX) += larmor * chord_y;
        OF(Y) += chord_y, OF(PY) -= larmor * chord_x;
        OF(ZETA) += distance - time * momentum / OF(RVV);
    }
}

// The start turn, the scale, the sideband, the circumference, the plane and the number of knots.
APART void dipole(Block* block, GPUGLMEM double const* k, GPUGLMEM DriveSegment const* table,
                  int64_t turn) {
    int64_t const num_knots = (int64_t) k[6];
    double const turns = turn - k[1], scale = k[2], sideband = k[3], delay_per_zeta = -1 / k[4];
    double const switch_off = table[num_knots - 1].start - 0.5;
    int const kicked = k[5] != 0 ? PY : PX;
    int64_t is_on = 0;
    PARTICLES(i) {
        double const time = turns + OF(ZETA) * delay_per_zeta;
        is_on |= (time >= -0.5) & (time < switch_off);
    }
    if (!is_on || (num_knots == 2 && table[0].amplitude == 0 && table[0].amplitude_slope == 0)) return;
    int64_t const row = nlcool_find_segment(table, num_knots,
                                            turns + STATE(*block, ZETA, 0) * delay_per_zeta);
    DriveSegment const shared = table[row];
    double const end_of_shared = fmin(table[row + 1].start, switch_off);
    double kicks[BLOCK];
    int64_t is_spread = 0;
    PARTICLES(i) {
        double const delay = OF(ZETA) * delay_per_zeta, time = turns + delay;
        kicks[i] = nlcool_kick(shared, time, sideband * delay);
        is_spread |= (time < shared.start) | (time >= end_of_shared);
    }
    if (is_spread) PARTICLES(i) {
        double const delay = OF(ZETA) * delay_per_zeta, time = turns + delay;
        kicks[i] = 0;
        if (time >= -0.5 && time < switch_off)
            kicks[i] = nlcool_kick(table[nlcool_find_segment(table, num_knots, time)], time,
                                   sideband * delay);
    }
    PARTICLES(i) OF(kicked) += scale * kicks[i];
}

// The start turn, the orbit, the plane and the number of knots.
APART void modulator(Block* block, GPUGLMEM double const* k, GPUGLMEM DriveSegment const* table,
                     int64_t turn) {
    double const strength = nlcool_amplitude(table, (int64_t) k[4], turn - k[1]), orbit = k[2];
    int const position = k[3] != 0 ? Y : X;
    PARTICLES(i) OF(position + 1) -= strength * (OF(position) - orbit);
}

APART void trombone(Block* block, Twist k, double tune) {
    PARTICLES(i)
        OF(ZETA) += nlcool_twist_modes(k, tune, OF(PZETA), &OF(X), &OF(PX), &OF(Y), &OF(PY));
}

APART void linear_bucket(Block* block, double beta0, double focusing) {
    if (focusing != 0) PARTICLES(i) {
        double const delta = OF(DELTA) + focusing * OF(ZETA), squares = delta * (2 + delta);
        set_momentum(block, i, beta0, squares / (1 + sqrt(1 + beta0 * beta0 * squares)), 1 + delta);
        OF(DELTA) = delta;
    }
}

APART void simple_ring(Block* block, double beta0, double qs, TwissTurn ring) {
    double const focusing = nlcool_rf_focusing(qs, ring.slip) / 2;
    if (focusing != 0) PARTICLES(i) OF(DELTA) += focusing * OF(ZETA);  // The turn reads no more.
    PARTICLES(i) OF(ZETA) += nlcool_twiss_turn(ring, 1, OF(DELTA), &OF(X), &OF(PX), &OF(Y), &OF(PY));
    linear_bucket(block, beta0, focusing);
}

// The kicks k3 and k4 of a OneTurnMap, then the cosine and sine of each rotation.
APART void one_turn_map(Block* block, GPUGLMEM double const* k) {
    double const k3 = k[1], k4 = k[2], cos_x = k[3], sin_x = k[4], cos_y = k[5], sin_y = k[6];
    PARTICLES(i) {
        double const x = OF(X), y = OF(Y), xx = x * x, yy = y * y;
        double const px = OF(PX) - (k3 * (xx - yy) + k4 * x * (xx - 3 * yy));
        double const py = OF(PY) + y * (2 * k3 * x + k4 * (3 * xx - yy));
        OF(X) = cos_x * x + sin_x * px, OF(PX) = cos_x * px - sin_x * x;
        OF(Y) = cos_y * y + sin_y * py, OF(PY) = cos_y * py - sin_y * y;
    }
}

GPUFUN void take_rare(Block* block, Lattice lattice, int64_t index, int64_t turn) {
    GPUGLMEM double const* const k = lattice.records + WIDTH * index;
    GPUGLMEM double const* const extra = lattice.extra + (lattice.operations[index] >> 8);
    switch (lattice.operations[index] & 255) {
        case CAVITY: cavity(block, lattice, k); break;
        case DIPOLE: dipole(block, k, (GPUGLMEM DriveSegment const*) extra, turn); break;
        case MODULATOR: modulator(block, k, (GPUGLMEM DriveSegment const*) extra, turn); break;
        case TROMBONE:
            trombone(block, *(GPUGLMEM Twist const*) extra,
                     nlcool_twist_tune((GPUGLMEM Twist const*) extra, turn));
            break;
        case EXACT_DRIFT: exact_drift(block, k[1]); break;
        case SOLENOID: solenoid(block, k[1], k[2], k[3], k[4]); break;
        case ONE_TURN_MAP: one_turn_map(block, k); break;
        case SIMPLE_RING:
            simple_ring(block, lattice.beta0, k[1], *(GPUGLMEM TwissTurn const*) extra);
    }
}

// The shift, the roll's cosine and sine, a box, the half axes of its rounded corners, those of
// an ellipse as 1/a^2 and 1/b^2, and a polygon as its number of vertices and then each of them.
GPUFUN int is_inside(GPUGLMEM double const* a, double x, double y) {
    double const u = a[2] * (x - a[0]) + a[3] * (y - a[1]);
    double const v = a[2] * (y - a[1]) - a[3] * (x - a[0]);
    if (!(u >= a[4] && u <= a[5] && v >= a[6] && v <= a[7])) return 0;
    double const past_u = fmax(a[4] + a[8] - u, u - a[5] + a[8]) * a[9];
    double const past_v = fmax(a[6] + a[9] - v, v - a[7] + a[9]) * a[8];
    if (past_u > 0 && past_v > 0 && hypot(past_u, past_v) > a[8] * a[9]) return 0;
    if (u * u * a[10] + v * v * a[11] > 1) return 0;
    int const count = (int) a[12];
    int crossings = !count;
    for (int n = 0; n < count; n++) {
        GPUGLMEM double const* const p = a + 13 + 2 * n;
        GPUGLMEM double const* const q = a + 13 + 2 * ((n + 1) % count);
        if ((p[1] > v) != (q[1] > v))
            crossings += u < p[0] + (q[0] - p[0]) * (v - p[1]) / (q[1] - p[1]);
    }
    return crossings % 2;
}

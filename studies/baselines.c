// What the benchmark holds the fused kernels against.

#include <stdint.h>

// The map as one would write it: blocks of 64 particles, turns inside, no loss detection.
void plain_loop(int64_t size, int64_t turns, double c, double s, double k3, double const* kicks,
                double* all_x, double* all_p) {
    for (int64_t first = 0; first + 64 <= size; first += 64) {
        double x[64], p[64];
        for (int i = 0; i < 64; i++) x[i] = all_x[first + i], p[i] = all_p[first + i];
        for (int64_t turn = 0; turn < turns; turn++) {
            for (int i = 0; i < 64; i++) {
                double const kicked = p[i] + kicks[turn] - k3 * x[i] * x[i];
                p[i] = c * kicked - s * x[i];
                x[i] = c * x[i] + s * kicked;
            }
        }
        for (int i = 0; i < 64; i++) all_x[first + i] = x[i], all_p[first + i] = p[i];
    }
}

#if defined(__AVX512F__)
    #define LANES 8
#elif defined(__AVX__)
    #define LANES 4
#else
    #define LANES 2
#endif
typedef double Vector __attribute__((vector_size(8 * LANES)));

// 96 independent multiply-adds a round, and nothing else: the core's peak.
double fma_peak(int64_t rounds, double a, double b) {
    Vector v[12];
    for (int i = 0; i < 12; i++) v[i] = (Vector) {0} + i * b;
    for (int64_t round = 0; round < rounds * (8 / LANES); round++) {
        _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) v[i] = v[i] * a + b;
    }
    double sum = 0;
    for (int i = 0; i < 12; i++)
        for (int lane = 0; lane < LANES; lane++) sum += v[i][lane];
    return sum;
}

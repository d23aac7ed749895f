// The vector type of the fused kernels.
//
// A block is CHAINS vectors of LANES particles. A step of one vector waits on the last, so a
// core needs several independent chains to keep its multipliers busy, and they must all fit
// in its registers. On a GPU a block is one particle.
//
// A kernel may define SINGLE for single precision, and HEAVY if it holds many coordinates.
// WIDE is the number of chains in one whose numbers live in memory, and not in registers.

#include "xobjects/headers/common.h"

#ifdef SINGLE
    typedef float Real;
    typedef int Bits;
    #define INTRINSIC(name) name##_ps
    #define NEON_FMA vfmaq_f32
#else
    typedef double Real;
    typedef int64_t Bits;
    #define INTRINSIC(name) name##_pd
    #define NEON_FMA vfmaq_f64
#endif

#if !defined(XO_CONTEXT_CPU)
    #define BYTES sizeof(Real)
    #define MOST_CHAINS 1
    #define FEWEST_CHAINS 1
#elif defined(__AVX512F__)
    #define BYTES 64
    #define MOST_CHAINS 8
    #define FEWEST_CHAINS 4
#elif defined(__AVX__)
    #define BYTES 32
    #define MOST_CHAINS 6
    #define FEWEST_CHAINS 2
#elif defined(__aarch64__)
    #define BYTES 16
    #define MOST_CHAINS 12
    #define FEWEST_CHAINS 4
#else
    #define BYTES 16
    #define MOST_CHAINS 6
    #define FEWEST_CHAINS 2
#endif
#define LANES ((int) (BYTES / sizeof(Real)))
#if defined(WIDE) && defined(XO_CONTEXT_CPU)
    #define CHAINS WIDE
#elif defined(HEAVY)
    #define CHAINS FEWEST_CHAINS
#else
    #define CHAINS MOST_CHAINS
#endif

#ifdef XO_CONTEXT_CPU
    typedef Real Vector __attribute__((vector_size(BYTES)));
    typedef Bits Alarm __attribute__((vector_size(BYTES)));
    #define LANE(vector, lane) (vector)[lane]
    #define SPREAD(value) ((value) - (Vector) {0})
    #define POSITIVE_PART(vector) ((Vector) ((Alarm) (vector) & (Alarm) ((vector) > 0)))
    // Every bit is set in the lanes where the size is above the limit, or NaN.
    #define EXCEEDS(vector, limit) ((ALARM(vector) & INT64_MAX) > ALARM(SPREAD((Real) (limit))))
    #define CHOOSE(where, a, b) ((Vector) (((where) & (Alarm) (a)) | (~(where) & (Alarm) (b))))
    #define UNROLLED _Pragma("GCC unroll 16")
    #define INLINED static inline __attribute__((always_inline))
    #define APART static __attribute__((noinline))
    // The top bit of the exponent is set just when the size is 2 or more, or NaN. With the
    // aperture scaled to 2, an OR of the bits watches for losses and leaves the multipliers free.
    #define NO_ALARM ((Alarm) {0})
    #define ALARM(vector) ((Alarm) (vector))
    #define IS_RAISED(alarm, lane) ((alarm)[lane] >> (8 * sizeof(Real) - 2) & 1)
    // For any other limit below 2, adding to the bits does the scaling.
    #define ALARM_PAST(vector, limit) (ALARM(vector) + (ALARM(SPREAD(2.0)) - ALARM(SPREAD(limit))))
#else
    typedef Real Vector;
    typedef int Alarm;
    #define LANE(vector, lane) (vector)
    #define SPREAD(value) ((Real) (value))
    #define POSITIVE_PART(vector) ((vector) > 0 ? (vector) : 0)
    #define EXCEEDS(vector, limit) (!(fabs(vector) <= (limit)))
    #define CHOOSE(where, a, b) ((where) ? (a) : (b))
    #define UNROLLED
    #define INLINED GPUFUN
    #define APART GPUFUN
    #define NO_ALARM 0
    #define ALARM(vector) (!(fabs(vector) < 2))
    #define IS_RAISED(alarm, lane) (alarm)
    #define ALARM_PAST(vector, limit) (!(fabs(vector) < (limit)))
#endif

// a * b + c, of vectors or numbers. Left to itself a compiler fuses some copies of a step and
// not others, and a particle's last bits would depend on its neighbours and on the chunking.
#if !defined(XO_CONTEXT_CPU)
    #define FUSED fma
#elif defined(__AVX512F__)
    #include <immintrin.h>
    #define FUSED INTRINSIC(_mm512_fmadd)
#elif defined(__AVX__) && defined(__FMA__)
    #include <immintrin.h>
    #define FUSED INTRINSIC(_mm256_fmadd)
#elif defined(__aarch64__)
    #include <arm_neon.h>
    #define FUSED(a, b, c) NEON_FMA(c, a, b)
#else
    #define FUSED(a, b, c) ((a) * (b) + (c))
#endif
#define FMA(a, b, c) FUSED(SPREAD(a), SPREAD(b), SPREAD(c))

#define BLOCK (LANES * CHAINS)
#define EACH(chain) UNROLLED for (int chain = 0; chain < CHAINS; chain++)
// Compilers unroll these by themselves. GCC would hand the pragma on to a short loop around them.
#define FOR(k, first, end) for (int k = first; k < end; k++)
#define ALL(chain) FOR(chain, 0, CHAINS)

// NUM_STATES coordinates of every particle.
typedef struct { Vector at[NUM_STATES][CHAINS]; } Block;
#define STATE(block, k, i) LANE((block).at[k][(i) / LANES], (i) % LANES)

INLINED int is_raised(Alarm alarm) {
#if defined(XO_CONTEXT_CPU) && defined(__AVX2__) && defined(__FMA__) && !defined(__AVX512F__)
    return INTRINSIC(_mm256_movemask)((Vector) (alarm << 1)) != 0;
#else
    int raised = 0;
    for (int lane = 0; lane < LANES; lane++) raised |= IS_RAISED(alarm, lane);
    return raised;
#endif
}

#ifdef XO_CONTEXT_CPU
int64_t block_size(void) { return BLOCK; }
#endif

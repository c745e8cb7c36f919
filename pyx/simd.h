/* The vector type, and the few operations on it that Cython cannot spell. */
#ifndef FASTKF_SIMD_H
#define FASTKF_SIMD_H

#include <math.h>
#include <stddef.h>

/* Vector types are an extension of GCC and Clang. clang-cl has them, but no __GNUC__. */
#if defined(FK_SCALAR) || !(defined(__GNUC__) || defined(__clang__))
#define LANES 1
#define FK_INSTRUCTIONS "scalar"
#elif defined(__AVX512F__)
#define LANES 8
#define FK_INSTRUCTIONS "AVX-512"
#elif defined(__AVX2__)
#define LANES 4
#define FK_INSTRUCTIONS "AVX2 + FMA"
#elif defined(__aarch64__)
#define LANES 2
#define FK_INSTRUCTIONS "NEON"
#elif defined(__SSE2__)
#define LANES 2
#define FK_INSTRUCTIONS "SSE2"
#else
#define LANES 2
#define FK_INSTRUCTIONS "generic vectors"
#endif

/* The sums that a tile of a matrix product keeps in registers. Clang loads all of a step's
   factors before it uses any, so with twelve sums it spills and runs at half the speed. */
#if defined(__clang__) && defined(__x86_64__) && LANES < 8
#define TILE_SUMS 9
#else
#define TILE_SUMS 12
#endif

/* The rows and columns from which BLAS is quicker than the tiles. It chooses its instructions
   for itself, so it overtakes a build without AVX2 early. */
#if LANES == 1
#define BLAS_SIZE 9
#elif LANES == 2 && defined(__SSE2__)
#define BLAS_SIZE 20
#elif LANES == 4
#define BLAS_SIZE 240
#else
#define BLAS_SIZE 72
#endif

#ifdef FK_CHECKED
#define CHECKED 1
#else
#define CHECKED 0
#endif

/* `cdef inline` must really inline, or literal sizes would not specialise a kernel. */
#ifndef FK_CHECKED
#undef CYTHON_INLINE
#if defined(__GNUC__) || defined(__clang__)
#define CYTHON_INLINE inline __attribute__((always_inline))
#elif defined(_MSC_VER)
#define CYTHON_INLINE __forceinline
#else
#define CYTHON_INLINE inline
#endif
#endif
#define FK_INLINE static CYTHON_INLINE

#if LANES == 1

typedef double vec;
FK_INLINE vec load(const double *p) { return *p; }
FK_INLINE void store(double *p, vec x) { *p = x; }
FK_INLINE vec splat(double x) { return x; }
FK_INLINE vec gather(const double *p, ptrdiff_t step) { return *p; }
FK_INLINE double total(vec x) { return x; }
FK_INLINE vec magnitude(vec x) { return fabs(x); }
FK_INLINE vec zero_below(vec x, vec floor) { return fabs(x) < floor ? 0.0 : x; }
FK_INLINE void transpose(vec *rows) {}
FK_INLINE void prefetch(const double *p) {}

typedef long long lane_mask;
FK_INLINE lane_mask below(vec x, vec y) { return -(lane_mask)(x < y); }
FK_INLINE lane_mask equal(vec x, vec y) { return -(lane_mask)(x == y); }
FK_INLINE vec choose(lane_mask where, vec x, vec y) { return where ? x : y; }
FK_INLINE int in_lane(lane_mask where, ptrdiff_t lane) { return where != 0; }
FK_INLINE double lane_of(vec x, ptrdiff_t lane) { return x; }
FK_INLINE vec collect(const double **p, ptrdiff_t i) { return p[0][i]; }
FK_INLINE vec square_root(vec x) { return sqrt(x); }
FK_INLINE vec mantissa(vec x) { int power; return 2 * frexp(x, &power); }
FK_INLINE vec binary_exponent(vec x) { return logb(x); }

#else

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double fk_unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
typedef long long fk_bits __attribute__((vector_size(8 * LANES)));

FK_INLINE vec load(const double *p) { return *(const fk_unaligned *)p; }
FK_INLINE void store(double *p, vec x) { *(fk_unaligned *)p = x; }

FK_INLINE vec gather(const double *p, ptrdiff_t step) {
#if LANES == 2
    return (vec){p[0], p[step]};
#elif LANES == 4
    return (vec){p[0], p[step], p[2 * step], p[3 * step]};
#else
    return (vec){p[0],        p[step],     p[2 * step], p[3 * step],
                 p[4 * step], p[5 * step], p[6 * step], p[7 * step]};
#endif
}

FK_INLINE vec splat(double x) { return gather(&x, 0); }

FK_INLINE double total(vec x) {
#if LANES == 2
    return x[0] + x[1];
#else
    typedef double pair __attribute__((vector_size(16)));
    pair sum = (pair){x[0], x[1]} + (pair){x[2], x[3]};
#if LANES == 8
    sum += (pair){x[4], x[5]} + (pair){x[6], x[7]};
#endif
    return sum[0] + sum[1];
#endif
}

FK_INLINE vec magnitude(vec x) { return (vec)((fk_bits)x & ~(fk_bits)splat(-0.0)); }
FK_INLINE vec zero_below(vec x, vec floor) {
    return (vec)((fk_bits)x & ~(fk_bits)(magnitude(x) < floor));
}

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (fk_bits){__VA_ARGS__})
#endif

/* Lane i of the two results of swapping the off-diagonal blocks, of size s, of two rows. */
#define UPPER(i, s) ((i) & (s) ? (i) - (s) + LANES : (i))
#define LOWER(i, s) ((i) & (s) ? (i) + LANES : (i) + (s))
#if LANES == 2
#define EACH_LANE(f, s) f(0, s), f(1, s)
#elif LANES == 4
#define EACH_LANE(f, s) f(0, s), f(1, s), f(2, s), f(3, s)
#else
#define EACH_LANE(f, s) f(0, s), f(1, s), f(2, s), f(3, s), f(4, s), f(5, s), f(6, s), f(7, s)
#endif
#define SWAP_BLOCKS(rows, s)                                      \
    for (int i = 0; i < LANES; i++) {                             \
        if (i & s) continue;                                      \
        vec a = rows[i], b = rows[i + s];                         \
        rows[i] = SHUFFLE(a, b, EACH_LANE(UPPER, s));             \
        rows[i + s] = SHUFFLE(a, b, EACH_LANE(LOWER, s));         \
    }

FK_INLINE void transpose(vec *rows) {
    SWAP_BLOCKS(rows, 1)
#if LANES > 2
    SWAP_BLOCKS(rows, 2)
#endif
#if LANES > 4
    SWAP_BLOCKS(rows, 4)
#endif
}

FK_INLINE void prefetch(const double *p) { __builtin_prefetch(p); }

typedef fk_bits lane_mask;
FK_INLINE lane_mask below(vec x, vec y) { return (lane_mask)(x < y); }
FK_INLINE lane_mask equal(vec x, vec y) { return (lane_mask)(x == y); }
FK_INLINE vec choose(lane_mask where, vec x, vec y) {
    return (vec)((where & (fk_bits)x) | (~where & (fk_bits)y));
}
FK_INLINE int in_lane(lane_mask where, ptrdiff_t lane) { return where[lane] != 0; }
FK_INLINE double lane_of(vec x, ptrdiff_t lane) { return x[lane]; }

#define COLLECTED(lane, i) p[lane][i]
FK_INLINE vec collect(const double **p, ptrdiff_t i) { return (vec){EACH_LANE(COLLECTED, i)}; }

FK_INLINE vec square_root(vec x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = sqrt(x[lane]);
    return x;
}

FK_INLINE vec mantissa(vec x) {
    return (vec)(((fk_bits)x & 0xFFFFFFFFFFFFFLL) | (fk_bits)splat(1.0));
}

/* The exponent's bits become the last digits of 2^52: before AVX-512 nothing converts them. */
FK_INLINE vec binary_exponent(vec x) {
    typedef unsigned long long bits __attribute__((vector_size(8 * LANES)));
    return (vec)((bits)x >> 52 | (bits)splat(0x1p52)) - splat(0x1p52 + 1023);
}

#endif

FK_INLINE int in_any_lane(lane_mask where) {
    return total(choose(where, splat(1), splat(0))) != 0;
}

/* A variance that decays to zero would linger among the subnormal numbers, which x86 handles
   a hundred times more slowly. Kernels flush them and restore the caller's mode on return. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    return mode;
}
static inline unsigned keep_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode & ~_MM_FLUSH_ZERO_ON);
    return mode;
}
static inline void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned keep_subnormals(void) { return 0; }
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned mode) {}
#endif

#endif

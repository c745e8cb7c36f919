/* Which vector instructions the processor has and the operating system saves between threads.
   It asks cpuid itself, since __builtin_cpu_supports needs a library that clang-cl does not link. */
#ifndef FASTKF_CPU_H
#define FASTKF_CPU_H

#if defined(__x86_64__) && (defined(__GNUC__) || defined(__clang__))

typedef struct { unsigned a, b, c, d; } fk_registers;

static fk_registers cpuid(unsigned leaf) {
    fk_registers r;
    __asm__ volatile("cpuid" : "=a"(r.a), "=b"(r.b), "=c"(r.c), "=d"(r.d) : "a"(leaf), "c"(0));
    return r;
}

static unsigned saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

static int cpu_has_avx2(void) {
    const unsigned fma = 1u << 12, xgetbv = 1u << 27, avx = 1u << 28, avx2 = 1u << 5, ymm = 0x06;
    return cpuid(0).a >= 7 && has_all(cpuid(1).c, fma | xgetbv | avx) &&
           has_all(cpuid(7).b, avx2) && has_all(saved_registers(), ymm);
}

static int cpu_has_avx512(void) {
    const unsigned f = 1u << 16, dq = 1u << 17, vl = 1u << 31, zmm = 0xE0;
    return cpu_has_avx2() && has_all(cpuid(7).b, f | dq | vl) && has_all(saved_registers(), zmm);
}

#else

static int cpu_has_avx2(void) { return 0; }
static int cpu_has_avx512(void) { return 0; }

#endif
#endif

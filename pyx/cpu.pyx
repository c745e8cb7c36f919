"""What this binary was compiled for, and what the processor can run."""

from simd cimport INSTRUCTIONS, LANES


cdef extern from "cpu.h":
    bint cpu_has_avx2()
    bint cpu_has_avx512()

instructions = INSTRUCTIONS.decode()
lanes = LANES


def runnable_builds():
    """The tuned builds that this processor can run, slowest first."""
    if not cpu_has_avx2():
        return ["baseline"]
    return ["baseline", "avx2", "avx512"] if cpu_has_avx512() else ["baseline", "avx2"]

"""What this binary was compiled for, and what the processor can run."""

from simd cimport INSTRUCTIONS, LANES, cpu_has_avx2

instructions = INSTRUCTIONS.decode()
lanes = LANES


def runnable_builds():
    """The tuned builds that this processor can run, slowest first."""
    return ["baseline", "avx2"] if cpu_has_avx2() else ["baseline"]

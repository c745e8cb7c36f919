"""The natural logarithm of an array. NumPy's is vectorised only with AVX-512."""

cimport numpy as cnp
from buffers cimport floats
from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport log
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cnp.import_array()

cdef enum:
    BLOCK = 256


cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &x, 8)
    return bits


cdef inline double from_bits(uint64_t bits) noexcept nogil:
    cdef double x
    memcpy(&x, &bits, 8)
    return x


cdef inline double normal_log(double x) noexcept nogil:
    """With x = 2^k (1 + f) and s = f / (2 + f), log x = k log 2 + 2 (s + s^3/3 + s^5/5 + ...)."""
    # The offset moves the step between powers of two to the root of 2, so that |s| < 0.172.
    cdef uint64_t exponent = (bits_of(x) + (bits_of(1) - bits_of(0.7071067811865476))) >> 52
    cdef double f = from_bits(bits_of(x) + bits_of(1) - (exponent << 52)) - 1
    cdef double whole = 4503599627370496.0  # 2^52, whose last bit counts ones
    cdef double k = from_bits(bits_of(whole) | exponent) - (whole + 1023)
    cdef double s = f / (2 + f), z = s * s, w = z * z
    cdef double odd = 2. / 3 + w * (2. / 7 + w * (2. / 11 + w * (2. / 15 + w * (2. / 19))))
    cdef double even = 2. / 5 + w * (2. / 9 + w * (2. / 13 + w * (2. / 17 + w * (2. / 21))))
    # 2 s = f - s f, and f is exact. The first part of log 2 is short enough to multiply exactly.
    cdef double small = s * (f - (z * odd + w * even)) - k * 1.4286068203094173e-06
    return k * 0.693145751953125 + (f - small)


cdef void fill_block(double* out, const double* values, Py_ssize_t n) noexcept nogil:
    """The first loop has no branch, so the compiler vectorises it."""
    cdef double[BLOCK] results
    cdef uint64_t unusual = 0  # its top bit is set by a value that is not positive and normal
    cdef Py_ssize_t i
    for i in range(n):
        results[i] = normal_log(values[i])
        unusual |= bits_of(values[i]) - bits_of(DBL_MIN) | bits_of(DBL_MAX) - bits_of(values[i])
    for i in range(n if unusual >> 63 else 0):
        if not DBL_MIN <= values[i] <= DBL_MAX:
            results[i] = log(values[i])
    memcpy(out, results, n * sizeof(double))


def log_into(out, values):
    """Set and return out = log(values), to about an ulp. The two may be one array."""
    cdef Py_ssize_t n = out.size, block
    cdef const double* source = floats(values, n)
    cdef double* target = floats(out, n)
    if not out.flags.writeable:
        raise ValueError("the result is read-only")
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            fill_block(target + block * BLOCK, source + block * BLOCK,
                       min(<Py_ssize_t>BLOCK, n - block * BLOCK))
    return out

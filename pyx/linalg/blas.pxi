# Calls to SciPy's BLAS, which is loaded on first use so that small models never import SciPy.
# Matrices are stored by columns here.
#
# A call may start BLAS's threads, as after a fork, and they inherit the floating-point mode for
# life. So every call to SciPy runs with subnormal numbers kept.
#
# Needs arena.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t

from simd cimport keep_subnormals, restore_subnormals


cdef union Int:
    # SciPy's blas_int, whose width is known only at run time.
    int32_t narrow
    int64_t wide


ctypedef void (*Gemm)(const char*, const char*, Int*, Int*, Int*, double*, const double*, Int*,
                      const double*, Int*, double*, double*, Int*) noexcept nogil
ctypedef void (*Gemv)(const char*, Int*, Int*, double*, const double*, Int*, const double*, Int*,
                      double*, double*, Int*) noexcept nogil

cdef Gemm dgemm = NULL
cdef Gemv dgemv = NULL
cdef bint wide_integers = False


cdef inline Int to_blas(idx value) noexcept nogil:
    cdef Int result
    if wide_integers:
        result.wide = value
    else:
        result.narrow = <int32_t>value
    return result


cdef inline idx from_blas(Int value) noexcept nogil:
    return value.wide if wide_integers else value.narrow


cdef void* scipy_routine(str name, str arguments) except NULL:
    global wide_integers
    from fastkf._blas import find, has_wide_integers
    wide_integers = has_wide_integers()
    capsule = find(name, arguments)
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef int load_blas() except -1:
    global dgemm, dgemv
    if dgemm == NULL:
        dgemv = <Gemv>scipy_routine("dgemv", "ciiddididdi")
        dgemm = <Gemm>scipy_routine("dgemm", "cciiiddididdi")  # last: it says that both are there
    return 0


cdef void gemm(bint transpose_b, idx rows, idx columns, idx inner, double alpha, const double* a,
               idx lda, const double* b, idx ldb, double beta, double* c, idx ldc) noexcept nogil:
    """C = alpha A B + beta C"""
    cdef Int m = to_blas(rows), n = to_blas(columns), k = to_blas(inner)
    cdef Int a_step = to_blas(lda), b_step = to_blas(ldb), c_step = to_blas(ldc)
    cdef char form = b"T" if transpose_b else b"N"
    cdef unsigned mode = keep_subnormals()
    dgemm("N", &form, &m, &n, &k, &alpha, a, &a_step, b, &b_step, &beta, c, &c_step)
    restore_subnormals(mode)


cdef void gemv(idx rows, idx columns, double alpha, const double* a, idx lda, const double* x,
               idx step, double* y) noexcept nogil:
    """y += alpha A x, with the entries of x `step` apart."""
    cdef Int m = to_blas(rows), n = to_blas(columns), one = to_blas(1)
    cdef Int a_step = to_blas(lda), x_step = to_blas(step)
    cdef double beta = 1
    cdef unsigned mode = keep_subnormals()
    dgemv("N", &m, &n, &alpha, a, &a_step, x, &x_step, &beta, y, &one)
    restore_subnormals(mode)

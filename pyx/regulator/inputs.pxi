# Checks of the matrices that users pass.
#
# Needs arena and matrices.

from libc.math cimport fabs, isfinite, sqrt

from buffers cimport holds_doubles


cpdef tuple asymmetry(cnp.ndarray matrix, double tolerance):
    """Make a matrix exactly symmetric, or return a place where more than round-off prevents it."""
    cdef idx n = len(matrix), i, j
    cdef double* x = buffer_of(matrix, n * n)
    cdef double upper, lower, size, top = 0
    for i in range(n * n):
        top = max(top, fabs(x[i]))
    for i in range(n):
        for j in range(i):
            upper, lower = x[j * n + i], x[i * n + j]
            if upper != lower:
                size = max(sqrt(fabs(x[i * n + i])) * sqrt(fabs(x[j * n + j])), fabs(upper))
                if fabs(upper - lower) > tolerance * size + 16 * EPSILON * top:
                    return j, i
                x[j * n + i] = x[i * n + j] = 0.5 * upper + 0.5 * lower
    return None


cdef cnp.ndarray plain_matrix(value, idx rows, idx columns):
    """A copy of a finite float64 matrix of this shape; None for anything else."""
    if not (cnp.PyArray_CheckExact(value) and holds_doubles(<cnp.ndarray>value)
            and cnp.PyArray_ISBEHAVED_RO(value) and cnp.PyArray_NDIM(value) == 2
            and cnp.PyArray_DIM(value, 0) == rows and cnp.PyArray_DIM(value, 1) == columns):
        return None
    cdef cnp.ndarray matrix = cnp.PyArray_NewCopy(value, cnp.NPY_CORDER)
    cdef const double* x = <const double*>cnp.PyArray_DATA(matrix)
    cdef idx i
    for i in range(rows * columns):
        if not isfinite(x[i]):
            return None
    return matrix


def plain_problem(a, b, q, r, s, double tolerance):
    """Copies of A, B, Q, R and S if they need neither conversion nor complaint, and else None."""
    if not (cnp.PyArray_CheckExact(b) and cnp.PyArray_NDIM(b) == 2 and cnp.PyArray_SIZE(b) > 0):
        return None
    cdef idx n = cnp.PyArray_DIM(b, 0), m = cnp.PyArray_DIM(b, 1)
    a, b = plain_matrix(a, n, n), plain_matrix(b, n, m)
    q, r = plain_matrix(q, n, n), plain_matrix(r, m, m)
    if a is None or b is None or q is None or r is None:
        return None
    if s is not None:
        s = plain_matrix(s, n, m)
        if s is None:
            return None
    return None if asymmetry(q, tolerance) or asymmetry(r, tolerance) else (a, b, q, r, s)

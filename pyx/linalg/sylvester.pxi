# A Stein equation on its own: the series if that is accurate, and else the Schur method.
#
# Needs arena, vectors, lapack, matrices, stein and refinement.

from libc.math cimport INFINITY, isfinite, sqrt

from simd cimport flush_subnormals, padded, restore_subnormals

cdef double SAME_AS_ONE = 1e-14  # round-off in the matrices moves a simple root by about this


cdef double* balance_side(Arena arena, Side* side) except NULL nogil:
    """Replace the matrix by D matrix D^-1. Returns the diagonal of D, and then its inverse."""
    cdef idx n = side.size, ld = padded(n), j
    cdef double* matrix = new_matrix(arena, n, n)
    cdef double* units = arena.zeros(2 * ld)
    copy(matrix, side.matrix, n * ld)
    gebal(n, matrix, ld, units)
    for j in range(n):
        units[ld + j] = 1 / units[j]
    side.matrix = matrix
    return units


cdef double solve_and_refine(Arena arena, Stein* s, double* x, const double* c,
                             bint converges) except -1 nogil:
    """Starts from the sum of the series in x, if that converges."""
    cdef idx n = s.left.size, k = s.right.size
    cdef Refinement r
    cdef unsigned mode
    memset(&r, 0, sizeof(Refinement))
    allocate_refinement(&r, arena, max(n, k))
    r.error = INFINITY
    if converges:
        mode = flush_subnormals()
        refine_stein(&r, s, x, c)
        restore_subnormals(mode)
    if not r.error < DOUBLING_ERROR:
        switch_to_schur(s, arena)
        copy(x, c, n * padded(k))
        r.error = INFINITY
        if (pose_stein(s, s.left.matrix, s.right.matrix) and gap(s) > SAME_AS_ONE
                and solve_stein(s, x)):
            refine_stein(&r, s, x, c)
    return r.error


cdef double solve_accurately(Arena arena, Stein* s, const double* left, const double* right,
                             double* x, idx n, idx k) except -1 nogil:
    """Turn C into X = L'X M + C, and return its relative error; infinite if there is no X."""
    cdef double* known = new_matrix(arena, n, k)
    cdef unsigned mode
    cdef bint converges
    memset(s, 0, sizeof(Stein))
    copy(known, x, n * padded(k))
    allocate_stein(s, arena, n, k, left == right)
    if s.symmetric:
        transpose_into(s.work, known, n, n)
        add_scaled(s.work, -1, known, n * padded(n))
        s.symmetric = is_zero(s.work, n * padded(n))
    mode = flush_subnormals()
    converges = pose_stein(s, left, right) and solve_stein(s, x)
    restore_subnormals(mode)
    # The growth is in Frobenius norms, which overstate it by up to the size.
    if converges and EPSILON * s.growth < 0.01 * SMALL_ERROR * min(sqrt(n * k), 100):
        return EPSILON * s.growth
    if not isfinite(largest(left, n * padded(n)) + largest(right, k * padded(k))):
        return INFINITY
    load_lapack()
    # A residual has extra digits only if the entries of a column are alike in size.
    cdef double* rows = balance_side(arena, s.left)
    cdef double* columns = rows if left == right else balance_side(arena, s.right)
    rescale(known, rows + padded(n), columns + padded(k), n, k)
    rescale(x, rows + padded(n), columns + padded(k), n, k)
    cdef double error = solve_and_refine(arena, s, x, known, converges)
    rescale(x, rows, columns, n, k)
    return error if isfinite(largest(x, n * padded(k))) else INFINITY

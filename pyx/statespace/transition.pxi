# Applying a transition T to means (T x) and covariances (T P T').
#
# Needs arena, vectors, products and sparse.

from libc.math cimport fabs

from simd cimport padded

cdef double RIGHT_ANGLE = 1e-14  # radians off a multiple of one

cdef enum:
    GUARD = 8  # doubles: the widest vector


cdef struct Transition:
    double* transposed  # (periods, m, ld)
    idx step  # doubles from one period to the next; 0 if constant
    idx symmetry_mask  # covariances are made symmetric again when period & mask is 0
    Sparse* sparse  # NULL unless the zeros of T pay


cdef struct Moments:
    # A vector and a symmetric matrix that move through a transition together.
    double* mean
    double* spare_mean
    double* cov
    double* work  # lies between cov and spare_cov, matrix_span(m) from each
    double* spare_cov


cdef inline idx matrix_span(idx m) noexcept nogil:
    return padded(m) * padded(m) + GUARD


cdef double* guarded_zeros(Arena arena, idx count) except NULL nogil:
    """Memory that a sparse term may read, since its unused lanes can reach past either end."""
    return arena.zeros(count + 2 * GUARD) + GUARD


cdef int allocate_moments(Moments* x, Arena arena, idx m) except -1 nogil:
    x.mean = guarded_zeros(arena, padded(m))
    x.spare_mean = guarded_zeros(arena, padded(m))
    x.cov = guarded_zeros(arena, 3 * matrix_span(m) - GUARD)
    x.work = x.cov + matrix_span(m)
    x.spare_cov = x.work + matrix_span(m)
    return 0


cdef bint is_explosive(const Transition* op, double* x, double* y, idx m) noexcept nogil:
    """Whether eight steps multiply some state by more than 100, by power iteration."""
    cdef idx i, step
    cdef double earlier = 0, size = 0
    for i in range(m):
        x[i] = 1 / (i + 1.618)
    for step in range(32):
        advance_mean(op, 0, y, NULL, x, m, False)
        x, y = y, x
        if step % 8 == 7:
            earlier, size = size, 0
            for i in range(m):
                size += fabs(x[i])
    return not size <= 100 * earlier < 1e300


cdef void straighten_rotations(double* matrix, idx m) noexcept nogil:
    """In a block [[c, s], [-s, c]], take cos(pi / 2) or sin(pi) for the zero that it stands for.

    As 1e-16 it would be a true link, through which a diffuse state could be identified.
    """
    cdef idx ld = padded(m), j
    cdef double* block
    for j in range(m - 1):
        block = matrix + j * (ld + 1)
        if block[0] == block[ld + 1] and block[1] == -block[ld]:
            if fabs(block[0]) < RIGHT_ANGLE * fabs(block[1]):
                block[0] = block[ld + 1] = 0
            elif fabs(block[1]) < RIGHT_ANGLE * fabs(block[0]):
                block[1] = block[ld] = 0


cdef int build_transition(Transition* op, Arena arena, Factor matrix, idx periods,
                          idx m) except -1 nogil:
    cdef idx ld = padded(m), t, i, k
    op.transposed = arena.zeros(periods * m * ld)
    op.step = m * ld if periods > 1 else 0
    for t in range(periods):
        for k in range(m):
            for i in range(m):
                op.transposed[(t * m + k) * ld + i] = matrix.data[
                    t * m * m + i * matrix.row_step + k * matrix.column_step]
        straighten_rotations(op.transposed + t * m * ld, m)
    if periods == 1:
        if m > LARGEST_FIXED:
            op.sparse = build_sparse(arena, op.transposed, m)
        # No update damps the round-off that makes P asymmetric: it grows as T does.
        if not is_explosive(op, guarded_zeros(arena, ld), guarded_zeros(arena, ld), m):
            op.symmetry_mask = 7
    return 0


cdef inline void advance_mean(const Transition* op, idx t, double* out, const double* base,
                              const double* x, idx m, bint fixed) noexcept nogil:
    """out = base + T x; base may be NULL, and x must be guarded."""
    if not fixed and op.sparse:
        sparse_advance(op.sparse, out, base, x, m)
    else:
        times_row(out, base, x, op.transposed + t * op.step, m, fixed)


cdef void snapped_advance(const Transition* op, idx t, double* out, const double* x, idx m,
                          double tolerance) noexcept nogil:
    """out = T x, with exact zeros where the terms cancel; x must be guarded."""
    if op.sparse:
        sparse_snapped_advance(op.sparse, out, x, m, tolerance)
    else:
        snapped_combination(out, x, op.transposed + t * op.step, m, m, padded(m), tolerance)


cdef inline void step_mean(const Transition* op, idx t, Moments* x, const double* base, idx m,
                           bint fixed) noexcept nogil:
    """mean = base + T mean"""
    if fixed:  # the whole result is in registers before any of it is stored
        advance_mean(op, t, x.mean, base, x.mean, m, True)
    else:
        advance_mean(op, t, x.spare_mean, base, x.mean, m, False)
        x.mean, x.spare_mean = x.spare_mean, x.mean


cdef inline void step_cov(const Transition* op, idx t, Moments* x, const double* base, idx m,
                          bint fixed) noexcept nogil:
    """cov = base + T cov T'"""
    cdef const double* transposed = op.transposed + t * op.step
    cdef bint whole = fixed or op.sparse != NULL
    if not fixed and op.sparse:
        sparse_sandwich(op.sparse, x, base, m)
        x.cov, x.spare_cov = x.spare_cov, x.cov
    else:
        square_product(x.work, NULL, 1, by_columns(x.cov, padded(m)), transposed, m, fixed, False)
        square_product(x.cov, base, 1, by_columns(transposed, padded(m)), x.work, m, fixed, True)
    if m > 1 and (not whole or t & op.symmetry_mask == 0):
        if fixed:
            mirror_tiles(x.cov, m)
        else:
            mirror(x.cov, m)

# Iterative refinement: each correction solves a Stein equation in a residual of extra precision.
# The size of the last correction measures the error that remains.
#
# Needs arena, vectors, matrices, wide and stein.

from libc.math cimport INFINITY

from simd cimport padded

cdef enum:
    MOST_CORRECTIONS = 30

# A solution is refined unless its residual, and the error that may follow, are below these.
cdef double SMALL_RESIDUAL = 2e-14
cdef double SMALL_ERROR = 1e-11
# After refinement, the error above which doubling gives way, and the Schur method gives up.
cdef double DOUBLING_ERROR = 1e-9
cdef double SCHUR_ERROR = 1e-3
cdef double REFINED = 1e-13
cdef double VANISHED = 1e-9  # an entry that a correction shrinks this much is taken for zero


cdef struct Refinement:
    WideWork products
    Wide residual, first, second
    double* sizes  # scratch
    double error
    idx corrections


cdef int allocate_refinement(Refinement* r, Arena arena, idx size) except -1 nogil:
    if r.sizes != NULL:
        return 0
    allocate_wide_work(&r.products, arena, size)
    allocate_wide(&r.residual, arena, size)
    allocate_wide(&r.first, arena, size)
    allocate_wide(&r.second, arena, size)
    r.sizes = arena.zeros(2 * padded(size))
    return 0


cdef bint correct(Refinement* r, Stein* s, double* x, const double* floors) noexcept nogil:
    """Add to x the correction for r.residual, and say whether another is worth making."""
    cdef idx n = s.left.size, k = s.right.size
    cdef double before = r.error
    if s.symmetric:
        symmetrise(r.residual.high, s.work, n)
    if not solve_stein(s, r.residual.high):
        r.error = INFINITY
        return False
    snapped_add(x, 1, r.residual.high, n * padded(k), VANISHED)
    r.error = relative_size(r.residual.high, x, floors, n, k, r.sizes)
    r.corrections += 1
    if r.error < REFINED or r.error * s.growth < 1e-7:  # the next would be round-off
        return False
    return r.corrections < (MOST_CORRECTIONS if r.error < 0.7 * before else 5)


cdef void refine_stein(Refinement* r, Stein* s, double* x, const double* c) noexcept nogil:
    cdef idx n = s.left.size, k = s.right.size
    r.error, r.corrections = INFINITY, 0
    while True:
        set_wide(r.first, 1, NULL, k * padded(n))
        add_wide_product(&r.products, r.first, 1, narrow(x), narrow(<double*>s.left.matrix), n, k,
                         n)
        set_wide(r.residual, -1, x, n * padded(k))
        add_wide(r.residual, narrow(<double*>c), n * padded(k))
        add_wide_product(&r.products, r.residual, 1, r.first, narrow(<double*>s.right.matrix), k,
                         n, k)
        if not correct(r, s, x, NULL):
            return

# The doubling method. X - X0 solves Y = F'Y (I + G Y)^-1 F + H, where F, G and the residual H are
# those of X0. Each step doubles the horizon of the value iteration that starts from X0:
#
#   W = I + G H,    H += F'H W^-1 F,    G += F W^-1 G F',    F = F W^-1 F
#
# Needs arena, vectors, matrices, lu, balance and candidate.

from simd cimport padded

cdef enum:
    MOST_DOUBLINGS = 46

cdef double LARGEST_SPREAD = 1e7  # beyond it R is all but singular, and W would lose its digits


cdef struct Doubling:
    Lu w
    double* moved
    double* transposed


cdef int allocate_doubling(Doubling* d, Arena arena, idx n) except -1:
    d.moved, d.transposed = new_matrix(arena, n, n), new_matrix(arena, n, n)
    return allocate_lu(&d.w, arena, n)


cdef Outcome run_doubling(const Problem* p, Candidate* c, Doubling* d, double start) noexcept nogil:
    """From X0 = start I. Zero needs a regular R, and a cost on every unstable root."""
    cdef idx n = p.n, ld = padded(n), i, step
    cdef double size
    cdef double* f = c.closed
    cdef double* g = c.spread
    cdef double* h = c.residual
    clear(c.x, n * ld)
    for i in range(n):
        c.x[i * ld + i] = start
    if find_gain(p, c) != SOLVED:
        return SINGULAR_WEIGHT
    find_spread(p, c)
    if largest(g, n * ld) > LARGEST_SPREAD:
        return SINGULAR_WEIGHT
    find_residual(p, c)
    for step in range(MOST_DOUBLINGS):
        size = dot(f, f, n * ld)
        if not size < 1e200:
            break
        cross_product(d.w.upper, NULL, 1, g, h, n, n, n)
        for i in range(n):
            d.w.upper[i * ld + i] += 1
        if not eliminate(&d.w, n, 1) > 0:
            break
        solve_lu(&d.w, d.moved, f, n, n)
        cross_product(c.work, NULL, 1, h, d.moved, n, n, n)
        cross_product(h, h, 1, f, c.work, n, n, n, True)
        mirror(h, n)
        if size * size < EPSILON:
            add_scaled(c.x, 1, h, n * ld)
            return SOLVED
        transpose_into(d.transposed, f, n, n)
        cross_product(f, NULL, 1, d.transposed, d.moved, n, n, n)
        solve_lu(&d.w, d.moved, g, n, n)
        cross_product(c.work, NULL, 1, d.moved, d.transposed, n, n, n)
        cross_product(g, g, 1, d.transposed, c.work, n, n, n, True)
        mirror(g, n)
    return DIVERGED

# What follows from a proposed X, and the checks that make it the stabilising solution.
#
#   K = (R + B'X B)^-1 (B'X A + S'),    F = A - B K,    G = B (R + B'X B)^-1 B'
#   residual = F'X F - X + Q + K'R K - S K - K'S'
#
# In this form an error in K is of second order. Newton's step D solves D = F'D F + residual.
#
# Needs arena, vectors, matrices, lu, wide, stein, refinement and balance.

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from simd cimport padded

cdef double SINGULAR_PIVOT = 1e-14
cdef double NEAR_CIRCLE = 0.98


cpdef enum Outcome:
    SOLVED
    DIVERGED
    SINGULAR_WEIGHT  # R + B'X B
    UNSTABLE
    MARGINAL
    INACCURATE
    UNSPLIT  # the pencil does not have half its roots inside the circle


cdef struct Candidate:
    double* x
    double* gain
    double* closed
    double* residual
    double* spread  # G
    double* floors  # sqrt |Q[i, i]|: an X far below Q has cancelled, and is judged against Q
    Lu weight
    double pivot  # its smallest, in units that make the largest about one
    double* weight_units
    double* rows  # (m, n) scratch
    double* solved
    double* work  # (n, n) scratch
    double* sizes
    Stein stein


cdef int allocate_candidate(Candidate* c, Arena arena, idx n, idx m) except -1:
    c.x, c.closed = new_matrix(arena, n, n), new_matrix(arena, n, n)
    c.residual, c.spread = new_matrix(arena, n, n), new_matrix(arena, n, n)
    c.gain, c.work = new_matrix(arena, m, n), new_matrix(arena, n, n)
    c.rows, c.solved = new_matrix(arena, m, n), new_matrix(arena, m, n)
    c.floors, c.sizes = arena.zeros(padded(n)), arena.zeros(2 * padded(n))
    c.weight_units = arena.zeros(padded(m))
    allocate_lu(&c.weight, arena, m)
    return allocate_stein(&c.stein, arena, n, n, True)


cdef void divide_by_weight(const Problem* p, Candidate* c, double* out) noexcept nogil:
    """out = (R + B'X B)^-1 c.rows"""
    rescale(c.rows, c.weight_units, NULL, p.m, p.n)
    solve_lu(&c.weight, out, c.rows, p.m, p.n)
    rescale(out, c.weight_units, NULL, p.m, p.n)


cdef Outcome find_gain(const Problem* p, Candidate* c) noexcept nogil:
    cdef idx n = p.n, m = p.m, ld = padded(n), i, k
    cdef double size
    if not isfinite(largest(c.x, n * ld)):
        return DIVERGED
    for i in range(n):
        c.sizes[i] = fabs(c.x[i * ld + i])
        c.floors[i] = sqrt(fabs(p.q[i * ld + i]))
    for k in range(m):
        size = fabs(p.r[k * padded(m) + k])
        for i in range(n):
            size += p.bt[k * ld + i] * p.bt[k * ld + i] * c.sizes[i]
        c.weight_units[k] = 1 / power_of_two(sqrt(size))
    cross_product(c.solved, NULL, 1, p.b, c.x, n, m, n)
    plain_product(c.weight.upper, p.r, 1, c.solved, p.b, m, n, m)
    plain_product(c.rows, p.st, 1, c.solved, p.a, m, n, n)
    rescale(c.weight.upper, c.weight_units, c.weight_units, m, m)
    c.pivot = eliminate(&c.weight, m, 1)
    if not c.pivot > SINGULAR_PIVOT:
        return SINGULAR_WEIGHT
    divide_by_weight(p, c, c.gain)
    cross_product(c.closed, p.a, -1, p.bt, c.gain, m, n, n)
    return SOLVED


cdef void find_spread(const Problem* p, Candidate* c) noexcept nogil:
    copy(c.rows, p.bt, p.m * padded(p.n))
    divide_by_weight(p, c, c.solved)
    cross_product(c.spread, NULL, 1, p.bt, c.solved, p.m, p.n, p.n, True)
    mirror(c.spread, p.n)


cdef void find_residual(const Problem* p, Candidate* c, double own_weight=1) noexcept nogil:
    """With no weight on X itself, this is the value of one period earlier."""
    cdef idx n = p.n, m = p.m
    cross_product(c.work, NULL, 1, c.x, c.closed, n, n, n)
    cross_product(c.residual, p.q, 1, c.closed, c.work, n, n, n, True)
    cross_product(c.rows, p.st, -1, p.r, c.gain, m, m, n)
    cross_product(c.residual, c.residual, -1, c.gain, c.rows, m, n, n, True)
    cross_product(c.residual, c.residual, -1, p.st, c.gain, m, n, n, True)
    add_scaled(c.residual, -own_weight, c.x, n * padded(n))
    mirror(c.residual, n)


cdef void find_wide_residual(const Problem* p, Candidate* c, Refinement* r) noexcept nogil:
    cdef idx n = p.n, m = p.m, ld = padded(n)
    cdef WideWork* w = &r.products
    set_wide(r.first, 1, p.a, n * ld)
    add_wide_product(w, r.first, -1, narrow(p.bt), narrow(c.gain), m, n, n)
    set_wide(r.second, 1, NULL, n * ld)
    add_wide_product(w, r.second, 1, narrow(c.x), r.first, n, n, n)
    set_wide(r.residual, -1, c.x, n * ld)
    add_wide(r.residual, narrow(p.q), n * ld)
    add_wide_product(w, r.residual, 1, r.first, r.second, n, n, n)
    set_wide(r.first, -2, p.st, m * ld)  # the residual is made symmetric later
    add_wide_product(w, r.first, 1, narrow(p.r), narrow(c.gain), m, m, n)
    add_wide_product(w, r.residual, 1, narrow(c.gain), r.first, m, n, n)


cdef Outcome check_stability(const Problem* p, Candidate* c) noexcept nogil:
    """Find the gain, and pose the Stein equation of its closed loop."""
    cdef Outcome outcome = find_gain(p, c)
    if outcome != SOLVED:
        return outcome
    if not pose_stein(&c.stein, c.closed, c.closed):
        return DIVERGED
    if c.stein.schur:
        return SOLVED if spectral_radius(c.stein.left) < 1 else UNSTABLE
    return SOLVED if sum_series(&c.stein, NULL) else UNSTABLE


cdef Outcome refine(const Problem* p, Candidate* c, Refinement* r) noexcept nogil:
    """Newton's method, after check_stability()."""
    cdef Outcome outcome = SOLVED
    cdef bint more = True
    r.error, r.corrections = INFINITY, 0
    while more and outcome == SOLVED:
        find_wide_residual(p, c, r)
        more = correct(r, &c.stein, c.x, c.floors)
        outcome = check_stability(p, c)
    return outcome


cdef bint is_marginal(const Problem* p, Candidate* c) noexcept nogil:
    """Whether round-off in the costs could put a root of the closed loop on the unit circle.

    There the stable and unstable solutions meet. For a root d inside the circle, a change e of
    the cost moves d^2 by e G. In general that is trace(E H) ~ 1, for E = F'E F + e, H = F H F' + G.
    """
    cdef idx n = p.n, ld = padded(n), i
    cdef Stein* s = &c.stein
    cdef double* noise = c.residual
    cdef double reach
    if spectral_radius(s.left) < NEAR_CIRCLE if s.schur else s.squarings < 6:
        return False
    if s.schur and spectral_radius(s.left) > 1 - 16 * n * EPSILON:
        return True
    find_spread(p, c)
    clear(noise, n * ld)
    for i in range(n):
        noise[i * ld + i] = EPSILON * (fabs(c.x[i * ld + i]) + fabs(p.q[i * ld + i]))
    if largest(noise, n * ld) * largest(c.spread, n * ld) * n * n * s.growth * s.growth < 1e-3:
        return False
    transpose_into(c.work, c.closed, n, n)
    if not (solve_stein(s, noise) and pose_stein(s, c.work, c.work) and solve_stein(s, c.spread)):
        return True
    reach = fabs(dot(noise, c.spread, n * ld))
    return not reach < 0.02

# The search as another kernel sees it, which runs it on many series without Python.
#
# Needs arena, vectors, search, scales, quasi_newton, hessian and maximise.

from libc.math cimport INFINITY, sqrt

from interfaces cimport Maximiser

cdef double ROUGH_STEP = 1e-4  # a squared Newton step, in standard errors


cdef inline double hope(double gained, double rise) noexcept nogil:
    """The most that a search is thought able to add, from its latest gains and its next step."""
    if rise < 0.1:
        return 0.3 + 30 * rise
    return max(12 * sqrt(gained + rise), 4 * (gained + rise))


cdef int ascend(Maximiser* out, bint scaled, double rival, idx max_iter) except -1 nogil:
    cdef Search* s = <Search*>out.search
    cdef QuasiNewton* q = &s.quasi
    cdef bint stopped = False
    cdef double before, gain, last = INFINITY
    cdef idx j
    for j in range(s.n):
        s.idle[j] = False
    if not scaled:
        s.value = value_at(s, s.x)
        if s.value > -INFINITY:
            find_scales(s, False)
    reset_inverse(s, False, 0)
    begin_quasi_newton(s, not scaled)
    while s.n and not stopped and q.iterations < max_iter:
        before = q.here.value
        stopped = quasi_newton(s, 0, ROUGH_STEP, q.iterations + 1) or not q.here.value > before
        gain = q.here.value - before
        if q.here.value < rival and not stopped:
            stopped = q.here.value + hope(last + gain, find_step(s, 0, 0)) < rival
        last = gain
    copy(s.x, q.here.x, s.n)
    out.value = q.here.value
    return stopped or not s.n


cdef int maximise_fully(Maximiser* out, double noise, idx max_iter) except -1 nogil:
    cdef Search* s = <Search*>out.search
    cdef Curvature* c = &s.shape
    cdef Outcome outcome
    cdef idx free = 0, j
    s.noise = noise
    maximise(s, max_iter, &outcome, True)
    move_to_bounds(s, out.at_bound)
    if outcome.ending == KINK:  # these objectives are smooth
        outcome.ending = CONVERGED
    out.ending, out.converged = outcome.ending, outcome.ending == CONVERGED
    out.value = s.value
    for j in range(s.n):
        s.lists[free] = j
        free += not out.at_bound[j]
    if out.converged and free < s.n:
        out.converged = find_axes(s, s.lists, free)
        resolve_ridges(s)
    out.axis_count = c.count if out.converged and s.n else 0
    for j in range(out.axis_count):
        c.values[j] *= c.curved[j]
    return 0


cdef int offer_maximiser(Maximiser* out, Search* s, Arena arena) except -1:
    out.search, out.objective, out.x, out.scales = s, s.objective, s.x, s.scales
    out.at_bound, out.stride = arena.indices(s.n), s.ld
    out.axes, out.curvatures = s.shape.axes, s.shape.values
    out.ascend, out.maximise = ascend, maximise_fully
    return 0

# The search as another kernel sees it, which runs it on many series without Python.

from libc.math cimport INFINITY

from interfaces cimport Maximiser

# A rough search tightens its squared Newton step in stages, while it may yet beat its rival.
cdef double[3] STAGES = [1e-1, 1e-2, 1e-4]
cdef double[3] HOPE = [3, 0.5, 0]


cdef int ascend(Maximiser* out, bint scaled, double rival, idx max_iter) except -1 nogil:
    cdef Search* s = <Search*>out.search
    cdef bint stopped = True
    cdef idx j
    for j in range(s.n):
        s.idle[j] = False
    if not scaled:
        s.value = value_at(s, s.x)
        if s.value > -INFINITY:
            find_scales(s, False)
    reset_inverse(s, False, 0)
    begin_quasi_newton(s, not scaled)
    for j in range(3 if s.n else 0):
        stopped = quasi_newton(s, 0, STAGES[j], max_iter) or s.quasi.iterations < max_iter
        if s.quasi.here.value + HOPE[j] < rival:
            break
    copy(s.x, s.quasi.here.x, s.n)
    out.value = s.quasi.here.value
    out.iterations += s.quasi.iterations
    return stopped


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
    out.value, out.iterations = s.value, out.iterations + outcome.iterations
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

# The state of a maximisation, and its one way to the objective.
#
# Steps, slopes and curvatures are in units of the scales: each coordinate's conditional standard
# error. The Hessian's diagonal is then about minus one, whatever the units of the problem.
#
# Needs arena, lapack, products, lu and constraints.

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs

from interfaces cimport ROUGH, Accuracy, Barrier, Objective
from simd cimport LANES, load, padded, store

cdef double WORK_PER_POLL = 1e8  # multiplications between looks at Ctrl-C

cdef enum:
    EIGEN_WORK = 40  # doubles per row


cdef struct Iterate:
    double value, barrier
    double* x
    double* slope
    double* barrier_slope


cdef struct QuasiNewton:
    Iterate here, trial, kept
    double* inverse  # (n, ld) of minus the objective's Hessian, as BFGS has it
    double* step
    double* expected  # minus that Hessian times the step
    double* change
    double* moved
    double* barrier_information
    double* sides  # (2, barrier size, padded(1))
    Lu system
    double last_weight
    idx iterations
    bint cautious  # the first step is short, since `inverse` knows of no correlation yet


cdef struct Curvature:
    # The quadratic model at a point.
    double* information  # (n, ld) minus the Hessian, as first measured
    double* slope
    idx count  # of the axes
    double* axes  # (count, ld) of length one, between which there is no curvature
    double* values
    double* slopes  # along them
    idx* curved  # the other axes are flat
    idx* weak  # to be measured again


cdef struct Search:
    Objective* objective
    Barrier* barrier  # NULL if there is none
    void* constraints  # a Constraints
    void* poll  # a Python function that raises if the search is to stop
    double work  # since that was last called
    idx evaluations, iterations  # of all searches so far
    idx n, ld
    double* x
    double value
    double* scales
    idx* idle  # the coordinate has no effect, and its scale is arbitrary
    double hessian_step
    double noise  # in values, if the objective has measured it
    QuasiNewton quasi
    Curvature shape
    # Scratch
    double* trial
    double* vectors  # (6, ld)
    double* matrices  # (3, n, ld)
    double* eigen_work
    idx* lists  # (2, n)


cdef Iterate new_iterate(Arena arena, idx ld) except *:
    return Iterate(0, 0, arena.zeros(ld), arena.zeros(ld), arena.zeros(ld))


cdef int allocate_search(Search* s, Arena arena) except -1:
    cdef idx n = s.objective.size, ld = padded(max(n, 1)), size
    cdef QuasiNewton* q = &s.quasi
    cdef Curvature* c = &s.shape
    prepare_products(n)
    load_lapack()
    s.n, s.ld = n, ld
    s.x, s.scales, s.trial = arena.zeros(ld), arena.zeros(ld), arena.zeros(ld)
    s.idle, s.lists = arena.indices(n), arena.indices(2 * n)
    s.vectors, s.matrices = arena.zeros(6 * ld), arena.empty(3 * n * ld)
    s.eigen_work = arena.empty(EIGEN_WORK * ld)
    q.here, q.trial, q.kept = new_iterate(arena, ld), new_iterate(arena, ld), new_iterate(arena, ld)
    q.inverse, q.step, q.expected = arena.empty(n * ld), arena.zeros(ld), arena.zeros(ld)
    q.change, q.moved = arena.zeros(ld), arena.zeros(ld)
    c.information, c.axes = arena.zeros(n * ld), arena.zeros(n * ld)
    c.slope, c.values, c.slopes = arena.zeros(ld), arena.zeros(ld), arena.zeros(ld)
    c.curved, c.weak = arena.indices(n), arena.indices(n)
    if s.barrier != NULL:
        size = s.barrier.size
        q.barrier_information, q.sides = arena.zeros(size * size), arena.zeros(2 * size * padded(1))
        allocate_lu(&q.system, arena, size)
    return 0


cdef int poll(Search* s) except -1 with gil:
    s.work = 0
    PyErr_CheckSignals()
    (<object>s.poll)()
    return 0


cdef double evaluate(Search* s, const double* x, double* slope,
                     Accuracy accuracy) except? INFINITY nogil:
    """The objective, and unless `slope` is NULL its gradient in units of the scales."""
    s.work += s.objective.work * (1 if slope == NULL else 4)
    s.evaluations += 1
    if s.work > WORK_PER_POLL:
        poll(s)
    cdef double value = s.objective.evaluate(s.objective.data, x, slope, s.scales, accuracy)
    if slope != NULL:
        multiply_entries(slope, s.scales, s.n)
    return value


cdef inline double value_at(Search* s, const double* x) except? INFINITY nogil:
    if s.barrier != NULL and s.barrier.evaluate(s.barrier.data, x, NULL, NULL) == -INFINITY:
        return -INFINITY
    return evaluate(s, x, NULL, ROUGH)


cdef inline void multiply_entries(double* x, const double* y, idx n) noexcept nogil:
    cdef idx j
    for j from 0 <= j < n by LANES:
        store(x + j, load(x + j) * load(y + j))


cdef void move(const Search* s, double* out, const double* x, double length,
               const double* step) noexcept nogil:
    cdef idx j
    for j in range(s.n):
        out[j] = x[j] + s.scales[j] * (length * step[j])


cdef double value_along(Search* s, double length, const double* step) except? INFINITY nogil:
    """Leaves the point in s.trial."""
    move(s, s.trial, s.x, length, step)
    return value_at(s, s.trial)


cdef inline double max_step(const Search* s, idx j) noexcept nogil:
    return (<Constraints>s.constraints).max_step(j)


cdef inline double round_off(const Search* s) noexcept nogil:
    """A change of the objective that may mean nothing."""
    return 1e-9 + 1e-13 * fabs(s.value) + s.noise


cdef int best_along(Search* s, const double* step, int shortest, int longest) except -1 nogil:
    """Move to the highest of the step's multiples by +-4^power, if any is higher than x."""
    cdef double best = s.value + round_off(s), chosen = 0, length, reached
    cdef int side, power
    for side in range(1, -2, -2):
        for power in range(shortest, longest + 1):
            length = side * 4.0 ** power
            reached = value_along(s, length, step)
            if reached > best:
                best, chosen = reached, length
    if chosen != 0:
        move(s, s.x, s.x, chosen, step)
        s.value = best
    return 0

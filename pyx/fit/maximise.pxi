# Rounds of quasi-Newton steps, each followed by a test of the point that they reach.
#
# BFGS's own verdict is not used. A point has converged when the measured Hessian meets the
# second-order condition, and the Newton step is a negligible part of a standard error. Otherwise
# that Hessian begins another round.
#
# Needs arena, vectors, products, constraints, search, scales, quasi_newton and hessian.

from libc.math cimport INFINITY, fabs, sqrt

cpdef enum Ending:
    CONVERGED
    STALLED  # no step gains, yet the slope is not zero
    OUT_OF_ITERATIONS
    STILL_RISING
    FAR_BOUND  # a value is its bound plus a distance, and has the round-off of both
    KINK

# Squared Newton steps, in standard errors.
cdef double NEAR = 1e-3, ACCEPTABLE = 1e-6, CLOSE = 1e-8, SMALL_STEP = 1e-12, EXACT = 1e-15
# In standard errors: near enough to try the bound itself, and too near to tell from it.
cdef double NEAR_BOUND = 0.03, AT_BOUND = 1e-3
cdef double KINKED = 100  # a curvature so far above that of a whole scale
cdef double FARTHEST = 1e11  # in standard errors; beyond it, round-off is 0.1% of a Hessian's step

cdef double LAST_WEIGHT = 1e-8  # of a barrier: what each binding constraint costs the objective
cdef double SLIGHT = 1e-4  # beside a barrier, a curvature too slight to count

cdef enum:
    MOST_ROUNDS = 60
    WEIGHTS = 7  # each a tenth of the one before
    BARRIER_ROUND = 300  # iterations
    BARRIER_STALLS = 3


cdef struct Outcome:
    Ending ending
    idx culprit  # a coordinate
    idx iterations


cdef void reset_inverse(Search* s, bint measured, double least) noexcept nogil:
    """From the identity or the measured axes, with no curvature under `least` on a flat one."""
    cdef const Curvature* c = &s.shape
    cdef double* inverse = s.quasi.inverse
    cdef idx ld = s.ld, i, j
    clear(inverse, s.n * ld)
    for i in range(s.n):
        if measured:
            any_outer(inverse, 1 / (fabs(c.values[i]) if c.curved[i] else least), c.axes + i * ld,
                      c.axes + i * ld, s.n)
        else:
            inverse[i * ld + i] = 1
    for i in range(s.n):
        for j in range(s.n if s.idle[i] else 0):
            inverse[i * ld + j] = inverse[j * ld + i] = 0


cdef int polish(Search* s) except -2 nogil:
    """Newton steps from near a stationary point: whether they reach it; -1 beside a bad point."""
    cdef const Curvature* c = &s.shape
    cdef double last = INFINITY, distance, reached, least
    cdef bint settled = False
    cdef idx steps_left, i
    for steps_left in range(4, -1, -1):
        if not measure_shape(s):
            return -1
        distance = newton_distance(c, INFINITY)
        settled = newton_distance(c, 100 * FLAT) < ACCEPTABLE
        if not distance < min(NEAR, last / 2) or not steps_left:
            break
        reached = value_along(s, 1, newton_step(s))
        if reached < s.value - round_off(s):
            break
        copy(s.x, s.trial, s.n)
        s.value, last, least = reached, distance, 1
        for i in range(c.count):
            least = min(least, c.values[i])
        # Beside a curved ridge the Hessian is not yet singular, so a weak one is measured again.
        if distance < (CLOSE if least > WEAK else EXACT):
            break
    return settled


cdef int leave_saddle(Search* s) except -1 nogil:
    cdef const Curvature* c = &s.shape
    cdef idx lowest = -1, i
    for i in range(c.count):
        if c.curved[i] and c.values[i] < (c.values[lowest] if lowest >= 0 else 0.0):
            lowest = i
    if lowest < 0:
        return 0
    scale(s.quasi.step, 1 if c.values[lowest] < -FLAT else 1 / sqrt(-c.values[lowest]),
          c.axes + lowest * s.ld, s.n)
    return best_along(s, s.quasi.step, -3, 2)


cdef int slide_along_wall(Search* s) except -1 nogil:
    """Against rejected points, one coordinate at a time may still rise."""
    cdef idx j
    for j in range(s.n):
        if not s.idle[j]:
            clear(s.quasi.step, s.n)
            s.quasi.step[j] = 1
            best_along(s, s.quasi.step, -3, 2)
    return 0


cdef void find_flaw(const Search* s, Outcome* outcome) noexcept nogil:
    cdef idx j
    for j in range(s.n):
        if fabs(s.x[j] - (<Constraints>s.constraints).nearest_bound(j, s.x[j])) > (
                FARTHEST * s.scales[j]):
            outcome.ending, outcome.culprit = FAR_BOUND, j
            return
    for j in range(s.n if outcome.ending == CONVERGED else 0):
        if s.shape.information[j * (s.ld + 1)] > KINKED and not s.idle[j]:
            outcome.ending, outcome.culprit = KINK, j
            return


cdef int move_to_bounds(Search* s, idx* at_bound) except -1 nogil:
    """Put exactly on its bound each coordinate that has converged to it."""
    cdef double bound, distance, reached
    cdef idx j
    for j in range(s.n):
        bound = (<Constraints>s.constraints).nearest_bound(j, s.x[j])
        distance = INFINITY if s.idle[j] else fabs(s.x[j] - bound) / s.scales[j]
        at_bound[j] = distance < AT_BOUND
        if distance < NEAR_BOUND:
            copy(s.trial, s.x, s.n)
            s.trial[j] = bound
            reached = value_at(s, s.trial)
            if reached > s.value - 1e-9 - s.noise:
                s.x[j], s.value, at_bound[j] = bound, reached, True
    return 0


cdef int maximise(Search* s, idx max_iter, Outcome* outcome, bint near) except -1 nogil:
    """From s.x, for an objective whose scales are unknown. If `near`, Newton steps come first."""
    cdef const Curvature* c = &s.shape
    cdef QuasiNewton* q = &s.quasi
    cdef idx stalls = 0, number, i
    cdef int settled = -1
    cdef double before, stationary
    cdef bint fresh
    s.value = value_at(s, s.x)
    outcome[0] = Outcome(STILL_RISING if s.n else CONVERGED, -1, 0)
    for number in range(MOST_ROUNDS if s.n else 0):
        before = s.value
        if number or not near:
            fit_magnitudes(s)
            fresh = settled < 0 or s.value > before
            if fresh:
                find_scales(s, number > 0)
            reset_inverse(s, not fresh, FLAT)
            begin_quasi_newton(s, True)
            quasi_newton(s, 0, SMALL_STEP, min(40 + 8 * s.n, max_iter - outcome.iterations))
            outcome.iterations += max(q.iterations, 1)
            if q.here.value > s.value - round_off(s):
                copy(s.x, q.here.x, s.n)
                s.value = q.here.value
            if outcome.iterations >= max_iter and find_step(s, 0, 0) > 10 * NEAR:
                outcome.ending = OUT_OF_ITERATIONS  # and too far for Newton's steps
                break
        find_scales(s, True)
        settled = polish(s)
        if settled < 0:
            slide_along_wall(s)
        else:
            stationary = s.value
            leave_saddle(s)
            if settled and s.value == stationary:
                outcome.ending = CONVERGED
                break
            # Along a narrow ridge, round-off hides the slope from BFGS.
            for i in range(c.count):
                if c.curved[i] and fabs(c.values[i]) < FLAT:
                    best_along(s, newton_step(s), -3, 2)
                    break
        stalls = stalls + 1 if not s.value - before >= 1e-7 + s.noise else 0
        if outcome.iterations >= max_iter or stalls == 2:
            outcome.ending = OUT_OF_ITERATIONS if outcome.iterations >= max_iter else STALLED
            break
    find_flaw(s, outcome)
    return 0


cdef inline double barrier_weight(idx stage) noexcept nogil:
    return LAST_WEIGHT * 10.0 ** (WEIGHTS - 1 - stage)


cdef int normalise(Search* s, void* function) except -1 with gil:
    point = (<object>function)(write_vector(s.x, s.n))
    copy_values(s.x, buffer_of(point, s.n), s.n)
    return 0


cdef int maximise_inside(Search* s, idx max_iter, void* normaliser,
                         Outcome* outcome) except -1 nogil:
    """The interior-point method, from s.x with the scales given. Zero must lie well inside."""
    cdef Curvature* c = &s.shape
    cdef QuasiNewton* q = &s.quasi
    cdef double* own = s.matrices + s.n * s.ld
    cdef idx stage = 0, stalls = 0, i
    cdef double best = -INFINITY, distance
    cdef bint central
    outcome[0] = Outcome(STALLED, -1, 0)
    reset_inverse(s, False, 0)
    while outcome.iterations < max_iter and stalls < BARRIER_STALLS:
        begin_quasi_newton(s, False)
        for i in range(stage, WEIGHTS):
            if not quasi_newton(s, barrier_weight(i), 0.1 * barrier_weight(i),
                                min(<idx>BARRIER_ROUND, max_iter - outcome.iterations)):
                break
        outcome.iterations += max(q.iterations, 1)
        copy(s.x, q.here.x, s.n)
        normalise(s, normaliser)
        s.value = q.here.value
        stalls, best = stalls + (not s.value > best + 1e-6), max(best, s.value)
        central = q.iterations < BARRIER_ROUND
        if not find_hessian(s, central):
            break
        copy(own, c.information, s.n * s.ld)
        add_barrier(s, LAST_WEIGHT)
        if not find_axes(s, NULL, s.n):
            break
        mark_curved(c, SLIGHT)
        distance = newton_distance(c, SLIGHT)
        if c.values[0] > -SLIGHT and distance < ACCEPTABLE and central:
            outcome.ending = CONVERGED
            return 0
        stage = 0
        if c.values[0] > -SLIGHT:
            while stage < WEIGHTS - 1 and 0.1 * distance < barrier_weight(stage):
                stage += 1
        elif distance < 1e-2:
            best_along(s, c.axes, -4, 1)
        # Under a light barrier a search can only creep along the curved boundary. Back away.
        for i in range(s.barrier.size):
            s.x[i] *= 1 - 0.1 * barrier_weight(stage)
        copy(c.information, own, s.n * s.ld)
        find_axes(s, NULL, s.n)
        mark_curved(c, 10 * SLIGHT)
        reset_inverse(s, True, 10 * SLIGHT)
    if outcome.iterations >= max_iter:
        outcome.ending = OUT_OF_ITERATIONS
    s.value = value_at(s, s.x)
    return 0


cdef void mark_curved(Curvature* c, double least) noexcept nogil:
    cdef idx i
    for i in range(c.count):
        c.curved[i] = fabs(c.values[i]) > least

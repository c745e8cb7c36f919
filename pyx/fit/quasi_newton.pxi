# BFGS for the maximum of objective + weight * barrier (Nocedal and Wright, chapters 6 and 19).
#
# The barrier's Hessian is exact and the objective's is updated, so a small weight does not slow
# the search. The line search brackets a step that meets Wolfe's weak conditions.
#
# Needs arena, vectors, products, lu and search.

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from interfaces cimport ROUGH
from simd cimport padded

cdef enum:
    MOST_TRIALS = 40

cdef double FIRST_STEP = 2  # standard errors


cdef int visit(Search* s, Iterate* point) except -1 nogil:
    point.value, point.barrier = -INFINITY, 0
    if s.barrier != NULL:
        point.barrier = s.barrier.evaluate(s.barrier.data, point.x, point.barrier_slope, NULL)
        multiply_entries(point.barrier_slope, s.scales, s.n)
    if point.barrier > -INFINITY:
        point.value = evaluate(s, point.x, point.slope, ROUGH)
    return 0


cdef int begin_quasi_newton(Search* s, bint cautious) except -1 nogil:
    cdef QuasiNewton* q = &s.quasi
    q.iterations, q.last_weight, q.cautious = 0, 0, cautious
    copy(q.here.x, s.x, s.n)
    return visit(s, &q.here)


cdef void scaled_barrier_information(Search* s, const double* x, double* slope,
                                     double weight) noexcept nogil:
    cdef idx size = s.barrier.size, i, j
    cdef double* information = s.quasi.barrier_information
    s.barrier.evaluate(s.barrier.data, x, slope, information)
    for i in range(size):
        for j in range(size):
            information[i * size + j] *= weight * s.scales[i] * s.scales[j]


cdef void add_barrier_to_step(Search* s, double weight) noexcept nogil:
    """With the barrier's information W: (I + H W) p = H g in its coordinates; then H (g - W p)."""
    cdef QuasiNewton* q = &s.quasi
    cdef idx size = s.barrier.size, width = padded(size), gap = padded(1), i, j
    cdef const double* information = q.barrier_information
    cdef double* solved = q.sides + size * gap
    cdef double force
    scaled_barrier_information(s, q.here.x, NULL, weight)
    clear(q.system.upper, size * width)
    for i in range(size):
        q.sides[i * gap], q.system.upper[i * width + i] = q.step[i], 1
        for j in range(size * size):
            q.system.upper[i * width + j % size] += q.inverse[i * s.ld + j // size] * information[j]
    eliminate(&q.system, size, 0)
    solve_lu(&q.system, solved, q.sides, size, 1)
    for i in range(size):
        force = 0
        for j in range(size):
            force += information[i * size + j] * solved[j * gap]
        q.expected[i] -= force
        add_scaled(q.step, -force, q.inverse + i * s.ld, s.n)
    for i in range(size):
        q.step[i] = solved[i * gap]


cdef inline double slope_along(const Search* s, const Iterate* point, double weight) noexcept nogil:
    return (dot(point.slope, s.quasi.step, s.n)
            + weight * dot(point.barrier_slope, s.quasi.step, s.n))


cdef double find_step(Search* s, double weight, double hessian_weight) noexcept nogil:
    """The Newton step, and the slope along it."""
    cdef QuasiNewton* q = &s.quasi
    copy(q.expected, q.here.slope, s.n)
    add_scaled(q.expected, weight, q.here.barrier_slope, s.n)
    times_row(q.step, NULL, q.expected, q.inverse, s.n, False)
    if s.barrier != NULL:
        add_barrier_to_step(s, hessian_weight)
    return slope_along(s, &q.here, weight)


cdef double longest_length(const Search* s) noexcept nogil:
    """A longer step in a periodic coordinate would land anywhere."""
    cdef double longest = INFINITY
    cdef idx j
    for j in range(s.n):
        if fabs(s.quasi.step[j]) * s.scales[j] * longest > 2 * max_step(s, j):
            longest = 2 * max_step(s, j) / (fabs(s.quasi.step[j]) * s.scales[j])
    return longest


cdef double search_line(Search* s, double weight, double rise) except -1 nogil:
    """Leave in `kept` a higher point and return its length; 0 if there is none."""
    cdef QuasiNewton* q = &s.quasi
    cdef double longest = longest_length(s), low = 0, high = INFINITY, gain, slope
    cdef double length = min(1.0, longest), noise = 1e-14 * (fabs(q.here.value) + 100)
    cdef bint walled = False
    if q.cautious:
        length, q.cautious = min(length, FIRST_STEP / sqrt(rise)), False
    for _ in range(MOST_TRIALS):
        if s.barrier != NULL:  # a point right beside the boundary takes many steps to leave
            move(s, q.trial.x, q.here.x, 1.05 * length, q.step)
            if s.barrier.evaluate(s.barrier.data, q.trial.x, NULL, NULL) == -INFINITY:
                high, length, walled = length, 0.7 * length, True
                if length <= low:
                    break
                continue
        move(s, q.trial.x, q.here.x, length, q.step)
        visit(s, &q.trial)
        gain = q.trial.value - q.here.value + weight * (q.trial.barrier - q.here.barrier)
        slope = slope_along(s, &q.trial, weight)
        # Where the gain is lost in round-off, the slope still shows it (Hager and Zhang 2005).
        if gain >= 1e-4 * length * rise or fabs(gain) < noise and fabs(slope) < 0.9 * rise:
            low = length
            q.kept, q.trial = q.trial, q.kept
            if walled or slope < 0.9 * rise or length == longest:
                break
            length = min(3 * low, longest) if high == INFINITY else (low + high) / 2
        elif low > 0 or length * rise < 0.01 * noise:
            break
        else:  # the top of the parabola through the gain
            high = length
            length *= max(0.1, 0.5 / (1 - gain / (length * rise))) if isfinite(gain) else 0.1
    return low


cdef void update_inverse(Search* s, double length) noexcept nogil:
    """The BFGS update, with Powell's damping where the objective is not concave."""
    cdef QuasiNewton* q = &s.quasi
    cdef idx n = s.n
    scale(q.step, length, q.step, n)
    copy(q.change, q.here.slope, n)
    add_scaled(q.change, -1, q.kept.slope, n)
    cdef double old = length * dot(q.step, q.expected, n), new = dot(q.step, q.change, n), share
    if not old > 0:
        return
    if new < 0.1 * old:
        share = 0.9 * old / (old - new)
        scale(q.change, share, q.change, n)
        add_scaled(q.change, (1 - share) * length, q.expected, n)
        new = 0.1 * old
    times_row(q.moved, NULL, q.change, q.inverse, n, False)
    add_scaled(q.moved, -0.5 * (1 + dot(q.change, q.moved, n) / new), q.step, n)
    any_outer(q.inverse, -1 / new, q.step, q.moved, n)
    any_outer(q.inverse, -1 / new, q.moved, q.step, n)


cdef bint quasi_newton(Search* s, double weight, double tolerance, idx max_iter) except -1 nogil:
    """Go on until the squared Newton step is under `tolerance`, and say whether it is."""
    cdef QuasiNewton* q = &s.quasi
    cdef double rise, length
    # After a cut in the weight, the old Hessian gives the step along the central path.
    cdef double hessian_weight = max(weight, q.last_weight)
    q.last_weight = weight
    while q.here.value > -INFINITY and q.iterations < max_iter:
        rise = find_step(s, weight, hessian_weight)
        if hessian_weight == weight and 0 <= rise < tolerance:
            return True
        q.iterations, s.iterations = q.iterations + 1, s.iterations + 1
        length = search_line(s, weight, rise) if 0 < rise < INFINITY else 0.0
        if length > 0:
            update_inverse(s, length)
            q.here, q.kept = q.kept, q.here
        elif hessian_weight == weight:
            break
        hessian_weight = weight
    return False

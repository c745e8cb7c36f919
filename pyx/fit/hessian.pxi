# The Hessian, from central differences of the gradient, and its principal axes.
#
# Its steps are short, so its error can exceed the curvature along a narrow ridge, such as that of
# a constant, a year and its square. Those axes are measured again, with steps as long as the ridge.
#
# Needs arena, vectors, lapack, products, matrices, constraints, search and quasi_newton.

from libc.math cimport INFINITY, fabs, isfinite, sqrt

from interfaces cimport BESIDE, CENTRE, PRECISE

cdef double FLAT = 1e-6
cdef double WEAK = 1e-3
cdef double IDLE_ROUND_OFF = 1e-3  # in a derivative along a coordinate whose scale is unknown
cdef double LONGEST_RIDGE = 1e8  # beyond this, round-off bends even a flat direction
# Of a ridge's length: the step of its differences, and the part of its bend that is quadratic.
cdef double RIDGE_SHARE = 0.01, QUADRATIC = 0.03
cdef double DIFFERENCED_STEP = 1e-2  # for a gradient that is itself a difference

cdef enum:
    MOST_PASSES = 4


cdef bint find_hessian(Search* s, bint central) except -1 nogil:
    """Fill in the shape's slope and information at x. False beside a rejected point."""
    cdef Curvature* c = &s.shape
    cdef idx n = s.n, ld = s.ld, i, j
    cdef double* up = s.vectors
    cdef double* row
    cdef double step
    if evaluate(s, s.x, c.slope, CENTRE) == -INFINITY:
        return False
    cdef double share = DIFFERENCED_STEP if s.objective.differenced else s.hessian_step
    copy(s.trial, s.x, n)
    for j in range(n):
        row = c.information + j * ld
        step = (<Constraints>s.constraints).difference_step(j, s.x[j], s.scales[j], share)
        s.trial[j] = s.x[j] + step
        if evaluate(s, s.trial, up, BESIDE) == -INFINITY:
            return False
        s.trial[j] = s.x[j] - step
        if not central:  # only to precondition BFGS
            copy(row, c.slope, n)
        elif evaluate(s, s.trial, row, BESIDE) == -INFINITY:
            return False
        s.trial[j] = s.x[j]
        add_scaled(row, -1, up, n)
        scale(row, s.scales[j] / ((1 + central) * step), row, n)
    for i in range(n):
        for j in range(i):
            c.information[i * ld + j] = c.information[j * ld + i] = (
                c.information[i * ld + j] + c.information[j * ld + i]) / 2
    return isfinite(largest(c.information, n * ld))


cdef void add_barrier(Search* s, double weight) noexcept nogil:
    """It is all but rigid across a binding constraint, and supplies its curvature along it."""
    cdef idx size = s.barrier.size, i, j
    cdef double* slope = s.vectors
    scaled_barrier_information(s, s.x, slope, weight)
    for i in range(size):
        s.shape.slope[i] += weight * slope[i] * s.scales[i]
        for j in range(size):
            s.shape.information[i * s.ld + j] += s.quasi.barrier_information[i * size + j]


cdef bint find_axes(Search* s, const idx* free, idx count) noexcept nogil:
    """The information's eigenvectors within these coordinates, or within all for NULL."""
    cdef Curvature* c = &s.shape
    cdef idx ld = s.ld, i, j
    cdef double* within = s.matrices
    c.count = count
    if count == 0:
        return True
    for i in range(count):
        for j in range(count):
            within[i * ld + j] = c.information[
                free[i] * ld + free[j] if free != NULL else i * ld + j]
    cdef bint found = syev(count, within, ld, c.values, s.eigen_work, EIGEN_WORK * ld)
    clear(c.axes, count * ld)
    for i in range(count):
        for j in range(count):
            c.axes[i * ld + (free[j] if free != NULL else j)] = within[i * ld + j]
        c.slopes[i], c.curved[i] = dot(c.axes + i * ld, c.slope, s.n), fabs(c.values[i]) > FLAT
    return found


cdef double farthest(const Search* s) noexcept nogil:
    """The largest coordinate, in scales: its round-off limits every difference."""
    cdef double result = 0
    cdef idx j
    for j in range(s.n):
        result = max(result, fabs(s.x[j]) / s.scales[j])
    return result


cdef int resolve_ridges(Search* s) except -1 nogil:
    cdef Curvature* c = &s.shape
    cdef double noise = min(1e-10 * farthest(s), 1e-2), idle_part
    cdef idx i, j
    for i in range(c.count):
        idle_part = 0
        for j in range(s.n):
            idle_part += s.idle[j] * c.axes[i * s.ld + j] ** 2
        c.weak[i] = idle_part < 0.5 and fabs(c.values[i]) < max(WEAK, 1e3 * noise)
        if c.weak[i] and not fabs(c.values[i]) > 10 * noise:
            c.curved[i] = False
    for _ in range(MOST_PASSES):
        if not measure_ridges(s):
            break
    return 0


cdef bint measure_shape(Search* s) except -1 nogil:
    """False beside a rejected point."""
    cdef Curvature* c = &s.shape
    cdef idx i, j
    if not find_hessian(s, True):
        return False
    # Two idle coordinates may still matter together, as a and b do in a b at zero.
    for i in range(s.n):
        if s.idle[i] and fabs(c.slope[i]) < IDLE_ROUND_OFF:
            c.slope[i] = 0
        for j in range(s.n if s.idle[i] else 0):
            if fabs(c.information[i * s.ld + j]) < IDLE_ROUND_OFF:
                c.information[i * s.ld + j] = c.information[j * s.ld + i] = 0
    if not find_axes(s, NULL, s.n):
        return False
    resolve_ridges(s)
    return True


cdef double ridge_length(Search* s, const double* axis, double value) except -1 nogil:
    """The step along the axis that bends the objective by a quarter or more, if any does."""
    cdef double length = 1, longest = LONGEST_RIDGE
    cdef idx j
    for j in range(s.n):
        longest = min(longest, max_step(s, j) / s.scales[j] / max(fabs(axis[j]), 1e-100))
    while 2 * length <= longest and fabs(
            value_along(s, length, axis) + value_along(s, -length, axis) - 2 * value) < 0.25:
        length *= 2
    return length


cdef double difference_ridges(Search* s, const double* moves, idx count, double share, double value,
                              double* slopes, double* bends) except -1 nogil:
    """The slopes and minus the Hessian along the rows, and the largest error of the latter.

    Differences at three lengths give two of Richardson's extrapolations to compare.
    """
    cdef idx ld = s.ld, i, j, level
    cdef double* both = s.vectors
    cdef double* singles = s.vectors + 3 * ld  # (3, count)
    cdef double[3] bend, slope
    cdef double error = 0, h, up, down, fine
    for i in range(count):
        for j in range(i, -1, -1):
            copy(both, moves + i * ld, s.n)
            add_scaled(both, j != i, moves + j * ld, s.n)
            for level in range(3):
                h = share * (1 << level)
                up, down = value_along(s, h, both) - value, value_along(s, -h, both) - value
                bend[level], slope[level] = -(up + down) / (h * h), (up - down) / (2 * h)
                if i == j:
                    singles[level * ld + i] = bend[level]
                else:
                    bend[level] = (bend[level] - singles[level * ld + i]
                                   - singles[level * ld + j]) / 2
            if not isfinite(bend[0] + bend[1] + bend[2]):
                return INFINITY
            if i == j:
                slopes[i] = (4 * slope[0] - slope[1]) / 3
            fine = bends[i * ld + j] = bends[j * ld + i] = (4 * bend[0] - bend[1]) / 3
            error = max(error, fabs(fine - (4 * bend[1] - bend[2]) / 3))
    return error + 1e-9


cdef bint measure_ridges(Search* s) except -1 nogil:
    """Correct the weak axes, and unmark those that are now sure. Returns whether to go on."""
    cdef Curvature* c = &s.shape
    cdef idx n = s.n, ld = s.ld, count = 0, sure_count = 0, i, j, a
    cdef idx* weak = s.lists
    cdef idx* sure = s.lists + n
    for i in range(c.count):
        if c.weak[i]:
            weak[count], count = i, count + 1
        elif c.curved[i]:
            sure[sure_count], sure_count = i, sure_count + 1
    if count == 0:
        return False
    cdef double* moves = s.matrices
    cdef double* bends = moves + n * ld
    cdef double* cross = bends + n * ld
    cdef double* up = s.vectors
    cdef double* down = s.vectors + ld
    cdef double* slopes = s.vectors + 2 * ld
    cdef double* sizes = s.vectors + 3 * ld
    cdef double value = value_at(s, s.x), greatest = 0, overlap, norm
    cdef double share = min(max(RIDGE_SHARE, 1e-6 * sqrt(farthest(s))), 0.25)  # above round-off
    for i in range(count):
        scale(moves + i * ld, ridge_length(s, c.axes + weak[i] * ld, value), c.axes + weak[i] * ld,
              n)
    cdef double error = difference_ridges(s, moves, count, share, value, slopes, bends)
    if not isfinite(error):
        return False
    for i in range(count):
        move(s, s.trial, s.x, share, moves + i * ld)
        if evaluate(s, s.trial, up, PRECISE) == -INFINITY:
            return False
        move(s, s.trial, s.x, -share, moves + i * ld)
        if evaluate(s, s.trial, down, PRECISE) == -INFINITY:
            return False
        add_scaled(down, -1, up, n)
        for a in range(sure_count):
            cross[i * ld + a] = dot(down, c.axes + sure[a] * ld, n) / (2 * share)
        for j in range(count):
            greatest = max(greatest, fabs(bends[i * ld + j]))

    # Take out the part of each long axis that lies along the sure ones.
    for i in range(count):
        for a in range(sure_count):
            overlap = cross[i * ld + a] / c.values[sure[a]]
            add_scaled(moves + i * ld, -overlap, c.axes + sure[a] * ld, n)
            slopes[i] -= overlap * c.slopes[sure[a]]
            for j in range(count):
                bends[i * ld + j] -= overlap * cross[j * ld + a]
    if not syev(count, bends, ld, sizes, s.eigen_work, EIGEN_WORK * ld):
        return False
    cdef bint measured, going_on = greatest > max(QUADRATIC, 30 * error)
    cdef double* axis
    for i in range(count):
        a, axis = weak[i], c.axes + weak[i] * ld
        product(axis, NULL, 1, by_rows(bends + i * ld, 0), moves, 1, count, n)
        norm = sqrt(dot(axis, axis, n))
        scale(axis, 1 / norm, axis, n)
        c.values[a], c.slopes[a] = sizes[i] / (norm * norm), 0
        for j in range(count):
            c.slopes[a] += bends[i * ld + j] * slopes[j] / norm
        # A ridge that is level but not straight bends at the fourth power of a step along it.
        measured = fabs(sizes[i]) > 30 * error
        c.weak[a] = not (measured and fabs(sizes[i]) > QUADRATIC)
        c.curved[a] = not c.weak[a] or measured and fabs(c.values[a]) > FLAT
        going_on |= not c.weak[a]
    return going_on


cdef double newton_distance(const Curvature* c, double flat_curvature) noexcept nogil:
    """The squared Newton step, in standard errors."""
    cdef double result = 0
    cdef idx i
    for i in range(c.count):
        result += c.slopes[i] ** 2 / (fabs(c.values[i]) if c.curved[i] else flat_curvature)
    return result


cdef const double* newton_step(Search* s) noexcept nogil:
    cdef const Curvature* c = &s.shape
    cdef idx i
    clear(s.quasi.step, s.n)
    for i in range(c.count):
        if c.curved[i]:
            add_scaled(s.quasi.step, c.slopes[i] / fabs(c.values[i]), c.axes + i * s.ld, s.n)
    return s.quasi.step

# The size of each coordinate, found from the objective alone, so that units never matter.
#
# Needs arena, vectors, constraints and search.

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt

cdef enum:
    MOST_PROBES = 24
    MOST_SWEEPS = 50

cdef double MAGNITUDE_FACTOR = 4


cdef double value_with(Search* s, idx j, double step) except? INFINITY nogil:
    copy(s.trial, s.x, s.n)
    s.trial[j] += step
    return value_at(s, s.trial)


cdef double second_difference(Search* s, idx j, double h, double unit) except -1 nogil:
    """Its magnitude. Beside rejected points, the other side serves."""
    cdef double up = value_with(s, j, h), down = value_with(s, j, -h)
    if min(up, down) == -INFINITY < max(up, down):
        return fabs(value_with(s, j, 2 * h if up > down else -2 * h) - 2 * max(up, down)
                    + s.value) / unit
    return fabs(up + down - 2 * s.value) / unit


cdef double probe_scale(Search* s, idx j, double guess, double unit,
                        double slack) except -1 nogil:
    """The step whose second difference is `unit`, from one within a factor `slack` of that.

    NaN if no step has any effect.
    """
    cdef double h = guess, longest = max_step(s, j), low = 0, high = INFINITY, low_size = 0
    cdef double size, small, smaller
    for _ in range(MOST_PROBES):
        size = second_difference(s, j, h, unit)
        if 1 / slack <= size <= slack:
            # A huge step can move the objective by round-off alone, which is not quadratic.
            if not 1e-4 < h / guess < 1e4:
                small = second_difference(s, j, h / 1e3, unit)
                smaller = second_difference(s, j, h / 3e3, unit)
                if max(small, smaller) > 3e-5 * size:
                    if not fabs(9 * smaller - small) < 1e-3 * small:
                        return NAN
                    return min(h / 1e3 / sqrt(small), h)
            return min(h / sqrt(size), longest, high)
        if size < 1:
            low, low_size = h, size
        else:
            high = h
        if low == longest or high < 2 * low:
            break
        h *= min(max(1 / sqrt(size + 1e-300), 1e-3), 1e3) if isfinite(size) else 0.03
        h = min(h if low < h < high else sqrt(low * high), longest)
    if low < guess:
        return low if low else h
    # Cut short by the longest step or by rejected points: a small effect is still an effect.
    if low_size > 1e-10 and second_difference(s, j, low / 10, unit) < 0.05 * low_size:
        return low
    return NAN


cdef int find_scales(Search* s, bint again) except -1 nogil:
    """With `again`, the present scales are the first guess. Without, rough ones will do."""
    cdef double unit = max(1.0, 1e-6 * fabs(s.value))  # far from the maximum, round-off hides one
    cdef double size, guess, found
    cdef idx j
    for j in range(s.n):
        size = fabs(s.x[j])
        guess = min(0.1 * size if size else 0.1, max_step(s, j))
        found = probe_scale(s, j, s.scales[j] if again and not s.idle[j] else guess, unit,
                            10 if again else 40)
        s.idle[j] = isnan(found)
        found = min(max(size, 1.0), max_step(s, j)) if s.idle[j] else found / sqrt(unit)
        s.scales[j] = max(found, 1e-13 * size)
    return 0


cdef bint try_magnitude(Search* s, idx group, double factor) except -1 nogil:
    """Multiply a group's coordinates, or for -1 those of every group, if that clearly pays."""
    cdef const idx* groups = (<Constraints>s.constraints).groups
    cdef idx j
    for j in range(s.n):
        s.trial[j] = s.x[j] * (factor if groups[j] >= 0 and group in (-1, groups[j]) else 1.0)
    cdef double reached = value_at(s, s.trial)
    if not reached > s.value + max(2.0, 1e-6 * fabs(s.value)):
        return False
    copy(s.x, s.trial, s.n)
    s.value = reached
    return True


cdef int fit_magnitudes(Search* s) except -1 nogil:
    """Move standard deviations by whole factors, together and then singly.

    A gradient search crosses orders of magnitude slowly. A start of the right order is kept.
    """
    cdef idx count = (<Constraints>s.constraints).group_count, first = -(count > 1)
    cdef idx turns = count - first, settled = 0, turn, group
    cdef double before
    for turn in range(MOST_SWEEPS * turns):
        group, before = first + turn % turns, s.value
        while try_magnitude(s, group, MAGNITUDE_FACTOR):
            pass
        if s.value == before:
            while try_magnitude(s, group, 1 / MAGNITUDE_FACTOR):
                pass
        settled = settled + 1 if s.value == before else 1
        if settled == turns:
            break
    return 0

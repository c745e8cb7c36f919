# A rough search from each of several starts, and a full one from the highest point that they reach.
#
# Needs arena, recursion, form and likelihood.

from libc.math cimport INFINITY, fabs, rint, sin, sqrt
from libc.string cimport memcpy

from interfaces cimport ROUGH, Maximiser
from simd cimport LANES

cdef double GRID = 2.0 ** 28
cdef double FIRST_MARGIN = 1e-3  # over the number of observations

cdef enum:
    STALLED = 1  # these two are of fit.Ending
    STILL_RISING = 3
    MOST_NORMALISATIONS = 4


cdef struct Starts:
    # Each search begins at the best entries of its group.
    const double* entries
    const idx* groups  # (count + 1) the first row of each
    idx count


cdef bint choose_start(Problem* m, const Starts* starts, idx group, double* x) noexcept nogil:
    """False if no point of the group has a likelihood."""
    cdef idx first = starts.groups[group], stop = starts.groups[group + 1], chosen = -1, row, j
    cdef idx width = m.form.entry_count
    cdef idx batch = 1 if m.form.components else LANES  # the lanes share a pivot
    cdef double best = -INFINITY
    for row from first <= row < (stop if stop > first + 1 else first) by batch:
        restart_queue(m)
        for j in range(row, min(row + batch, stop)):
            find_coordinates(&m.form, x, starts.entries + j * width)
            enqueue(m, x)
        flush_queue(m)
        for j in range(m.done):
            if m.results[j] > best:
                best, chosen = m.results[j], row + j
    find_coordinates(&m.form, x, starts.entries + max(chosen, first) * width)
    return chosen >= 0 or stop == first + 1


cdef int explore(Problem* m, Maximiser* search, const Starts* starts, idx max_iter,
                 double* best_x) except -1 nogil:
    """Leave the highest point in the search; its value is minus infinity if there is none."""
    cdef idx k = m.form.size, pivot = 0, group, j
    cdef double best = -INFINITY
    cdef bint stopped
    choose_steps(m, 0)
    m.exploring = True
    m.form.margin = max(FIRST_MARGIN / m.series.count, LEAST_MARGIN)
    for group in range(starts.count):
        if not choose_start(m, starts, group, search.x):
            continue
        for _ in range(MOST_NORMALISATIONS):
            for j in range(k):  # a lag coefficient has about the information of n observations
                search.scales[j] = 1 / sqrt(m.series.count)
            stopped = search.ascend(search, not m.form.components, best, min(max_iter, 20 + 5 * k))
            if not normalise(&m.form, search.x, 0.05) and stopped:
                break
        if search.value > best + 1e-3:
            best, pivot = search.value, m.form.pivot
            memcpy(best_x, search.x, k * sizeof(double))
    memcpy(search.x, best_x, k * sizeof(double))
    search.value, m.form.pivot = best, pivot
    return 0


cdef bint narrow_margin(Problem* m, Maximiser* search) except -1 nogil:
    """Let an autoregression nearer the unit circle, if it is at the margin and clearly gains.

    Where its root cancels one of the moving average, the likelihood has only a supremum, at the end
    of an ever narrower ridge. A wide margin stops there at an ordinary maximum.
    """
    cdef double margin = m.form.margin
    cdef idx j, bound = 0
    for j in range(0 if m.form.components else m.form.size):
        bound += search.at_bound[j]
    if not bound:
        return False
    m.form.margin = margin / 2
    cdef bint gains = evaluate_problem(m, search.x, NULL, NULL, ROUGH) > search.value + 0.01
    m.form.margin = max(margin / 100, LEAST_MARGIN) if gains else margin
    if gains and margin == LEAST_MARGIN:
        search.ending, search.converged = STILL_RISING, False
    return gains and margin > LEAST_MARGIN


cdef int finish(Problem* m, Maximiser* search, idx max_iter) except -1 nogil:
    cdef double noise = min(measure_round_off(m, search.x), 1e-3)
    choose_steps(m, noise)
    return search.maximise(search, 2 * noise, max_iter)


cdef int widen_margin(Problem* m, Maximiser* search, idx max_iter, double* kept) except -1 nogil:
    """Stop sooner along such a ridge, if the search has stalled on it and little is lost."""
    cdef double margin = m.form.margin, value = search.value, nearest = 1
    cdef idx first = 0, part, j
    for part in range(0, 4, 2):
        for j in range(first, first + m.form.orders[part]):
            nearest = min(nearest, 1 - fabs(sin(search.x[j])))
        first += m.form.orders[part] + m.form.orders[part + 1]
    memcpy(kept, search.x, m.form.size * sizeof(double))
    for _ in range(3 if nearest * m.series.count < 1 else 0):
        m.form.margin = min(5 * m.form.margin, 0.1)
        finish(m, search, max_iter)
        if search.converged and search.value > value - 0.03:
            normalise(&m.form, search.x, 0)
            return 0
    memcpy(search.x, kept, m.form.size * sizeof(double))
    m.form.margin, search.ending, search.converged, search.axis_count = margin, STALLED, False, 0
    return 0


cdef int complete(Problem* m, Maximiser* search, idx max_iter, double* work) except -1 nogil:
    cdef idx attempt
    m.exploring = False
    for attempt in range(MOST_NORMALISATIONS + 3, -1, -1):
        finish(m, search, max_iter)
        if not attempt or not (normalise(&m.form, search.x, 1e-4 / m.series.count)
                               or narrow_margin(m, search)):
            break
    if search.ending == STALLED:
        widen_margin(m, search, max_iter, work)
    return 0


cdef int find_maximum(Problem* m, Maximiser* search, const Starts* starts, idx max_iter, bint rough,
                      Arena arena) except -1 nogil:
    """The search sees rounded data, so that a change of units cannot send it another way."""
    cdef Series* s = &m.series
    cdef double* exact = s.values
    cdef double* work = arena.empty(m.form.size)
    cdef idx j
    s.values = arena.empty(s.length * s.columns)
    for j in range(s.length * s.columns):
        s.values[j] = rint(exact[j] * GRID) / GRID
    explore(m, search, starts, max_iter, work)
    cdef bint finished = not rough and search.value > -INFINITY
    if finished:
        complete(m, search, max_iter, work)
    s.values = exact
    if finished and fabs(evaluate_problem(m, search.x, NULL, NULL, ROUGH) - search.value) > 1e-4:
        complete(m, search, max_iter, work)  # the innovations are tiny beside the data
    return 0

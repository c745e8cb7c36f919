# A rough search from each of several starts, and a full one from the highest point that they reach.

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from interfaces cimport Maximiser
from simd cimport LANES

cdef enum:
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


cdef int complete(Problem* m, Maximiser* search, idx max_iter) except -1 nogil:
    cdef idx attempt
    cdef double noise
    for attempt in range(MOST_NORMALISATIONS, -1, -1):
        noise = min(measure_round_off(m, search.x), 1e-3)
        choose_steps(m, noise)
        search.maximise(search, 2 * noise, max_iter)
        if not attempt or not normalise(&m.form, search.x, 1e-4 / m.series.count):
            break
    return 0

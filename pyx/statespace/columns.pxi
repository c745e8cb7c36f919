# The part of the state that is still diffuse, or nearly so, held as columns of a square root.
#
#   state = mean + N(0, P) + sum over j of d[j] column[j]
#
# The first `finite` of the d[j] are standard normal and the rest are diffuse, so Koopman's
# P_star is P + B B' and his P_inf is U U', for the finite columns B and the diffuse columns U.
# P is the covariance of the filter that knows d. It never holds a huge variance, and the
# columns change only by reflections and eliminations. So a variance that the data shrink
# loses half as many digits as in a covariance, and a direction leaves U exactly once.
#
# For the smoother, each column also carries its loadings on the d of the period's start and on
# the period's prediction errors given d. Column operations keep those up to date for free.
#
# A diffuse column can die out with a small root of T while its round-off follows a large one, and
# would then seem to be identified. So it carries a probe, which moves as that round-off does.
#
# Needs arena, vectors, products, transition, system and observations.

from libc.math cimport fabs, sqrt

from simd cimport LANES, below, choose, load, magnitude, padded, splat, store, vec

cdef double COLLAPSE_RATIO = 64  # B B' joins P once it is no more than this many times larger
cdef double PROBE_UNIT = 1e-14  # the round-off of a step, with room to spare


cdef struct Columns:
    idx count  # constant: a column that is used up becomes zero
    idx finite
    idx m
    idx kept  # a column's first values: the state, then the smoother's start coordinates and errors
    idx probe  # where that begins, after a column's share of each seed (start.pxi); 0 if none
    idx first_row  # of deferred_collapse.pxi
    idx width  # the values in use
    idx stride
    double* data  # (count + 2, stride): the columns, the current error's, and the mean's shift
    double* loadings  # (count + 1) of the current observation
    double* work  # (stride)
    double* slips  # (ld) unrelated numbers near PROBE_UNIT, which no pattern in a model cancels


cdef inline double* column(const Columns* c, idx j) noexcept nogil:
    return c.data + j * c.stride


cdef inline idx errors_offset(const Columns* c) noexcept nogil:
    return padded(c.m) + padded(c.count)


cdef int allocate_columns(Columns* c, Arena arena, const Model* s, bint writing,
                          bint smoothing) except -1 nogil:
    cdef idx j
    c.count, c.finite, c.m = s.columns, s.finite_columns, s.m
    c.kept = errors_offset(c) + padded(s.p) if smoothing else padded(s.m)
    cdef bint seeded = s.seeds != NULL and writing
    c.width = c.kept + seeded * padded(c.count)
    if c.finite < c.count and s.m > 1 and not (s.forward.sparse and s.forward.sparse.unit_entries):
        c.probe, c.slips = c.width, arena.zeros(padded(s.m))
        c.width += padded(s.m)
        for j in range(s.m):
            c.slips[j] = PROBE_UNIT * sqrt(0.5 + 0.618034 * j % 1) * (1 - 2 * (j % 3 == 1))
    c.first_row = c.width
    c.stride = c.first_row + (padded(2 * c.count + 1) if c.finite < c.count else 0)
    c.data = guarded_zeros(arena, (c.count + 2) * c.stride)
    c.loadings = arena.zeros(c.count + 1)
    c.work = arena.zeros(c.stride)
    for j in range(c.count):
        copy(column(c, j), s.start_columns + j * padded(s.m), s.m)
        if seeded:
            column(c, j)[c.kept + j] = s.seeds[j]
    return 0


cdef void swap_columns(Columns* c, idx j, idx k) noexcept nogil:
    if j != k:
        copy(c.work, column(c, j), c.width)
        copy(column(c, j), column(c, k), c.width)
        copy(column(c, k), c.work, c.width)
        c.loadings[j], c.loadings[k] = c.loadings[k], c.loadings[j]


cdef double concentrate(Columns* c, idx first, idx stop, double tolerance) noexcept nogil:
    """Reflect columns first..stop so that only the first has a loading, and return it.

    Reflecting about the largest loading keeps small columns accurate beside large ones.
    """
    cdef double* loadings = c.loadings
    cdef idx j, largest = first
    for j in range(first + 1, stop):
        if fabs(loadings[j]) > fabs(loadings[largest]):
            largest = j
    if stop <= first or loadings[largest] == 0:
        return 0
    swap_columns(c, first, largest)
    cdef double lead = loadings[first], norm = 1, inverse = 1 / lead
    for j in range(first + 1, stop):
        loadings[j] *= inverse
        norm += loadings[j] * loadings[j]
    norm = sqrt(norm)
    loadings[first] = 1
    snapped_combination(c.work, loadings + first, column(c, first), stop - first, c.width,
                        c.stride, tolerance)
    scale(c.work, 1 / norm, c.work, c.width)
    snapped_add(column(c, first), 1, c.work, c.width, tolerance)
    inverse = 1 / (1 + norm)
    for j in range(first + 1, stop):
        if loadings[j] != 0:
            snapped_add(column(c, j), -loadings[j] * inverse, column(c, first), c.width, tolerance)
            loadings[j] = 0
    copy(column(c, first), c.work, c.width)
    loadings[first] = norm * lead
    return loadings[first]


cdef void advance_probe(Columns* c, idx j, const Transition* op, idx t,
                        const double* earlier) noexcept nogil:
    """After column j has moved on from `earlier`. An exact zero has no round-off."""
    cdef double* probe = column(c, j) + c.probe
    cdef vec size
    cdef idx i
    advance_mean(op, t, c.work, NULL, probe, c.m, False)
    for i from 0 <= i < c.m by LANES:
        size = magnitude(load(column(c, j) + i))
        size = choose(below(splat(0), size), size + magnitude(load(earlier + i)), size)
        store(probe + i, load(c.work + i) + load(c.slips + i) * size)


cdef inline double probe_loading(const Columns* c, idx j, const double* z) noexcept nogil:
    return dot(z, column(c, j) + c.probe, c.m)


cdef void discount_probes(Columns* c, const double* z, const double* direction,
                          double loading) noexcept nogil:
    """Round-off along a direction that z is used to remove from the columns leaves with it."""
    cdef idx j
    for j in range(c.finite, c.count if c.probe and loading != 0 else 0):
        add_scaled(column(c, j) + c.probe, -probe_loading(c, j, z) / loading, direction, c.m)


cdef void observe_diffuse(Columns* c, double* gain, double tolerance) noexcept nogil:
    """Spend the observation on the first diffuse column, after concentrate() on those."""
    cdef idx j, spent = c.finite
    scale(gain, 1 / c.loadings[spent], column(c, spent), c.width)
    swap_columns(c, spent, c.count)
    c.finite += 1
    for j in range(c.finite):
        if c.loadings[j] != 0:
            snapped_add(column(c, j), -c.loadings[j], gain, c.width, tolerance)


cdef double observe_finite(Columns* c, double* gain, double tolerance) noexcept nogil:
    """Spend the observation on the finite columns and its own error. Returns sqrt(F)."""
    swap_columns(c, c.finite, c.count)  # puts the error beside the finite columns
    cdef double loading = concentrate(c, 0, c.finite + 1, tolerance)
    if loading == 0:
        clear(gain, c.width)
    else:
        scale(gain, 1 / loading, column(c, 0), c.width)
        copy(column(c, 0), column(c, c.finite), c.width)
    copy(column(c, c.finite), column(c, c.count), c.width)
    return fabs(loading)


cdef void grade_diffuse(Columns* c) noexcept nogil:
    """Triangularise the diffuse columns, leaving U U' as it is.

    Repeated products with T would otherwise turn them all towards its leading eigenvector,
    until the weaker directions could not be told from round-off.
    """
    cdef idx first, i, j, row
    cdef double largest
    for first in range(c.finite, c.count - 1):
        largest, row = 0, 0
        for j in range(first, c.count):
            for i in range(c.m):
                if fabs(column(c, j)[i]) > largest:
                    largest, row = fabs(column(c, j)[i]), i
        for j in range(first, c.count):
            c.loadings[j] = column(c, j)[row]
        largest = concentrate(c, first, c.count, CANCELLED)
        for j in range(first + 1, c.count if c.probe and largest != 0 else 0):
            add_scaled(column(c, j) + c.probe, -column(c, j)[c.probe + row] / largest,
                       column(c, first), c.m)


cdef idx live_diffuse(const Columns* c) noexcept nogil:
    """The number of diffuse columns that still reach the state."""
    cdef idx j, live = 0
    for j in range(c.finite, c.count):
        live += not is_zero(column(c, j), c.m)
    return live


cdef void mark_start(Columns* c) noexcept nogil:
    """Make the present d the coordinates of the period's start."""
    cdef idx ld = padded(c.m), j
    for j in range(c.count):
        clear(column(c, j) + ld, c.kept - ld)
        column(c, j)[ld + j] = 1
    clear(column(c, c.count + 1) + ld, c.kept - ld)


cdef void add_finite_columns(const Columns* c, double* out, const double* cov,
                             double* packed) noexcept nogil:
    """out = cov + B B'"""
    cdef idx ld = padded(c.m), j
    for j in range(c.finite):
        copy(packed + j * ld, column(c, j), c.m)
    product(out, cov, 1, by_columns(packed, ld), packed, c.m, c.finite, c.m, True)
    mirror(out, c.m)


cdef void subtract_seeds(double* out, const double* cov, const Columns* c, const double* diffuse,
                         idx stride, double* remains) noexcept nogil:
    """Take from cov what is left of the seeds along the diffuse columns: P_star has none."""
    cdef idx m = c.m, ld = padded(m), i, j
    clear(remains, c.count * ld)
    for j in range(c.finite, c.count):
        for i in range(c.count):
            add_scaled(remains + i * ld, column(c, j)[c.kept + i],
                       diffuse + (j - c.finite) * stride, m)
    product(out, cov, -1, by_columns(remains, ld), remains, m, c.count, m)


cdef void write_signal_cov(double* out, const Model* s, idx t, const double* cov,
                           const double* root, idx stride, idx count, double* work) noexcept nogil:
    """out = Z cov Z' + (Z B)(Z B)', for root = B'. Forming B B' first could cancel every digit."""
    cdef idx m = s.m, ld = padded(m), p = s.p, i, j, k
    cdef const double* z = at(s.design, t)
    for i in range(p):
        times_row(work, NULL, z + i * ld, cov, m, False)
        for k in range(count):
            add_scaled(work, dot(root + k * stride, z + i * ld, m), root + k * stride, m)
        for j in range(i + 1):
            out[i * p + j] = out[j * p + i] = dot(work, z + j * ld, m)


cdef void finite_variances(const Columns* c, double* variances) noexcept nogil:
    """The diagonal of B B'."""
    cdef idx i, j
    cdef vec part, squares
    for i from 0 <= i < c.m by LANES:
        squares = splat(0)
        for j in range(c.finite):
            part = load(column(c, j) + i)
            squares = squares + part * part
        store(variances + i, squares)


cdef bint can_collapse(const Columns* c, const Model* s, const double* cov,
                       bint late_enough) noexcept nogil:
    """Whether adding B B' to P now would cost no more than a few digits later on."""
    cdef idx m = c.m, ld = padded(m), i
    cdef double* variances = c.work
    cdef bint small = True
    finite_variances(c, variances)
    for i in range(m):
        small &= variances[i] <= COLLAPSE_RATIO * cov[i * ld + i]
    if small or not late_enough:
        return small
    # A state without shocks never passes that test. Once most of its variance is gone, it
    # is enough that B B' is modest as every series will see it.
    for i in range(s.p):
        if not dot(s.peak_design + i * ld, variances, m) <= COLLAPSE_RATIO * (
                s.least_error[i] + s.least_noise[i]):
            return False
    return True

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

from libc.math cimport copysign, fabs, sqrt

from simd cimport LANES, load, padded, splat, store, vec

cdef double FOLD_RATIO = 64  # B B' joins P once it is no more than this many times larger
cdef double FAINT = 1e-11  # of the best ratio of signal to noise


cdef struct Columns:
    idx count  # constant: a column that is used up becomes zero
    idx finite
    idx m
    idx width  # of a column: the state, then start coordinates and errors for the smoother
    double* data  # (count + 1, width); the extra column is the current error's
    double* loadings  # (count + 1) of the current observation
    double* work  # (width)


cdef inline double* column(const Columns* c, idx j) noexcept nogil:
    return c.data + j * c.width


cdef inline idx errors_offset(const Columns* c) noexcept nogil:
    return padded(c.m) + padded(c.count)


cdef int allocate_columns(Columns* c, Arena arena, const Model* s, bint smoothing) except -1:
    cdef idx j
    c.count, c.finite, c.m = s.columns, s.finite_columns, s.m
    c.width = errors_offset(c) + padded(s.p) if smoothing else padded(s.m)
    c.data = guarded_zeros(arena, (c.count + 1) * c.width)
    c.loadings = arena.zeros(c.count + 1)
    c.work = arena.zeros(c.width)
    for j in range(c.count):
        copy(column(c, j), s.start_columns + j * padded(s.m), s.m)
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
                        c.width, tolerance)
    scale(c.work, 1 / norm, c.work, c.width)
    snapped_add(column(c, first), 1, c.work, c.width, tolerance)
    inverse = 1 / (1 + norm)
    for j in range(first + 1, stop):
        if loadings[j] != 0:
            snapped_add(column(c, j), -loadings[j] * inverse, column(c, first), c.width, tolerance)
    copy(column(c, first), c.work, c.width)
    return copysign(norm * lead, lead)


cdef void ignore_faint_loadings(Columns* c, const double* best_signal,
                                double deviation) noexcept nogil:
    """Leave a diffuse column to the observations that see it incomparably better.

    Spending it on a loading such as sin(pi) would send the mean to 1e16, and the next
    observation would bring back only the round-off of that.
    """
    cdef idx i, j
    cdef double best
    for j in range(c.finite, c.count):
        if c.loadings[j] != 0:
            best = 0
            for i in range(c.m):
                best += fabs(column(c, j)[i]) * best_signal[i]
            if fabs(c.loadings[j]) < FAINT * best * deviation:
                c.loadings[j] = 0


cdef double observe_diffuse(Columns* c, double* gain, double tolerance) noexcept nogil:
    """Spend the observation on one diffuse column. Returns sqrt(F_inf); 0 if it meets none."""
    cdef idx j, spent = c.finite
    cdef double loading = concentrate(c, spent, c.count, CANCELLED)
    if loading == 0:
        return 0
    scale(gain, 1 / loading, column(c, spent), c.width)
    swap_columns(c, spent, c.count)
    c.finite += 1
    for j in range(c.finite):
        if c.loadings[j] != 0:
            snapped_add(column(c, j), -c.loadings[j], gain, c.width, tolerance)
    return fabs(loading)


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
        concentrate(c, first, c.count, CANCELLED)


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
        clear(column(c, j) + ld, c.width - ld)
        column(c, j)[ld + j] = 1


cdef void add_finite_columns(const Columns* c, double* out, const double* cov,
                             double* packed) noexcept nogil:
    """out = cov + B B'"""
    cdef idx ld = padded(c.m), j
    for j in range(c.finite):
        copy(packed + j * ld, column(c, j), c.m)
    product(out, cov, 1, by_columns(packed, ld), packed, c.m, c.finite, c.m, True)
    mirror(out, c.m)


cdef bint can_fold(const Columns* c, const Model* s, const double* cov,
                   bint late_enough) noexcept nogil:
    """Whether adding B B' to P now would cost no more than a few digits later on."""
    cdef idx m = c.m, ld = padded(m), i, j
    cdef double* variances = c.work
    cdef bint small = True
    cdef vec part, squares
    for i from 0 <= i < m by LANES:
        squares = splat(0)
        for j in range(c.finite):
            part = load(column(c, j) + i)
            squares = squares + part * part
        store(variances + i, squares)
    for i in range(m):
        small &= variances[i] <= FOLD_RATIO * cov[i * ld + i]
    if small or not late_enough:
        return small
    # A state without shocks never passes that test. Once most of its variance is gone, it
    # is enough that B B' is modest as every series will see it.
    for i in range(s.p):
        if not dot(s.peak_design + i * ld, variances, m) <= FOLD_RATIO * (
                s.least_error[i] + s.least_noise[i]):
            return False
    return True

# Observations that wait, because spending them now would identify a diffuse direction badly.
#
# The first days of a yearly cycle are collinear to far more digits than a double has. Spending
# them sends the mean and the columns to 1e30, and later data bring back only the round-off. So
# from the first such observation on, the filter acts as if it knew d, and keeps what each
# observation says of d as a row of a least-squares problem, after de Jong:
#
#   0 = shift[row] + sum over j of d[j] column[j][row] + N(0, 1)
#
# Reflections keep the rows few. They are spent once the result is well conditioned, or when the
# data end. Until then, output comes from spending them on a copy.
#
# Needs arena, vectors, observations, sums and columns.

from libc.math cimport fabs, log, sqrt

from simd cimport LANES, padded

cdef double PREMATURE = 3e3  # a deviation this far above the noise, as the series will see it
cdef double UNSEEN = 1e-9  # of a column's terms; solving for an unseen direction costs digits
cdef double RUNAWAY = 1e6  # growth of the columns, when the filter that knows d is unstable


cdef struct Deferred:
    bint open
    bint ever_open
    idx rows, capacity
    idx arrivals  # since spending was last considered
    double opening_size
    double* terms  # (count) the largest terms that went into a diffuse column's rows
    double* inverse_scales  # (count)
    double* bounds  # (first_row)
    double* gain  # (stride)
    Columns trial
    Sums trial_sums
    double trial_loglike  # as last reported


cdef int allocate_deferred(Deferred* q, Arena arena, const Columns* c) except -1 nogil:
    q.capacity = c.stride - c.first_row
    q.terms = arena.empty(padded(c.count))
    q.inverse_scales = arena.empty(c.count)
    q.bounds = arena.empty(c.first_row)
    q.gain = arena.empty(c.stride)
    q.trial = c[0]
    q.trial.data = arena.empty((c.count + 2) * c.stride)
    return 0


cdef inline double* rows_of(const Columns* c, idx j) noexcept nogil:
    return column(c, j) + c.first_row


cdef double visible_size(const Columns* c, const double* signal) noexcept nogil:
    cdef idx j
    cdef double size = 0
    for j in range(c.count):
        size += dot_of_magnitudes(column(c, j), signal, c.m)
    return size


cdef const double* find_term_sizes(const Columns* c, const double* z,
                                   const double* transposed) noexcept nogil:
    """|z|'(I + |T|), to size a loading's terms: a cycle's visible half may be passing zero."""
    cdef idx j
    clear(c.work, c.m)
    for j in range(c.m):
        c.work[j] = fabs(z[j]) + dot_of_magnitudes(z, transposed + j * padded(c.m), c.m)
    return c.work


cdef void ignore_unseen(Columns* c, const double* z, const double* transposed) noexcept nogil:
    """Hold a direction that the rows left unseen to the same standard afterwards."""
    cdef const double* sizes = find_term_sizes(c, z, transposed)
    cdef idx j
    for j in range(c.finite, c.count):
        if fabs(c.loadings[j]) < UNSEEN * dot_of_magnitudes(sizes, column(c, j), c.m):
            c.loadings[j] = 0


cdef bint is_premature(const Columns* c, const double* signal) noexcept nogil:
    """Whether the gain U l / l'l, for diffuse loadings l, would spread the error too far."""
    cdef idx j
    cdef double spread = c.loadings[c.count], largest = 0, squares = 0, size = 0, weight
    for j in range(c.finite, c.count):
        largest = max(largest, fabs(c.loadings[j]))
    if largest == 0:
        return False
    clear(c.work, c.m)
    for j in range(c.count):
        if j < c.finite:
            spread = max(spread, fabs(c.loadings[j]))
        elif c.loadings[j] != 0:
            weight = c.loadings[j] / largest
            squares += weight * weight
            add_scaled(c.work, weight, column(c, j), c.m)
    for j in range(c.m):
        size = max(size, fabs(c.work[j]) * signal[j])
    return size * spread > PREMATURE * squares * largest


cdef void open_deferred(Deferred* q, const Columns* c, const double* signal) noexcept nogil:
    q.open = q.ever_open = True
    q.arrivals = 0
    q.opening_size = visible_size(c, signal)
    clear(q.terms, c.count)


cdef void reflect_rows(Columns* c, idx pivot, idx row, idx rows) noexcept nogil:
    """Mix the rows from `row` on, so that column `pivot` is zero below it."""
    cdef idx start = row - row % LANES, length = rows - start, largest = row, i, j
    cdef double* x = rows_of(c, pivot)
    cdef double* normal = c.work
    cdef double* other
    for i in range(row + 1, rows):
        if fabs(x[i]) > fabs(x[largest]):
            largest = i
    for j in range(c.count + 2):
        other = rows_of(c, j)
        other[row], other[largest] = other[largest], other[row]
    cdef double lead = x[row]
    scale(normal, 1 / lead, x + start, length)
    for i in range(row - start):
        normal[i] = 0
    cdef double norm = sqrt(dot(normal, normal, length))
    normal[row - start] += norm
    cdef double factor = -1 / (norm * (1 + norm))
    for j in range(c.count + 2):
        other = rows_of(c, j) + start
        add_scaled(other, factor * dot(normal, other, length), normal, length)
    x[row] = -norm * lead
    for i in range(row + 1, rows):
        x[i] = 0


cdef idx eliminate_rows(Deferred* q, Columns* c, idx first, idx stop, idx row,
                        double tolerance) noexcept nogil:
    """Make columns first..stop triangular from `row` on, and return the row after the triangle.

    What is left of a column is dropped if it is under `tolerance` of the column's scale.
    """
    cdef idx pivot, i, j
    cdef double size, largest
    while row < q.rows:
        pivot, largest = -1, tolerance
        for j in range(first, stop):
            size = size_from(rows_of(c, j), row, q.rows) * q.inverse_scales[j]
            if size > largest:
                pivot, largest = j, size
        if pivot < 0:
            break
        reflect_rows(c, pivot, row, q.rows)
        row += 1
    for j in range(first, stop):
        for i in range(row, q.rows):
            rows_of(c, j)[i] = 0
    return row


cdef idx reduce_rows(Deferred* q, Columns* c, Sums* sums, double tolerance) noexcept nogil:
    """Reduce the rows to one per column at most, and return their number."""
    cdef double* shift = rows_of(c, c.count + 1)
    cdef double size
    cdef idx i, j
    for j in range(c.count):
        size = max(size_from(rows_of(c, j), 0, q.rows), q.terms[j] if j >= c.finite else 0.0)
        q.inverse_scales[j] = 1 / size if size > 0 else 0.0
    cdef idx rows = eliminate_rows(q, c, c.finite, c.count, 0, tolerance)
    rows = eliminate_rows(q, c, 0, c.finite, rows, 0)
    for i in range(rows, q.rows):
        sums.squares += shift[i] * shift[i]
        shift[i] = 0
    c.width = c.first_row + padded(rows)
    return rows


cdef void defer_entry(Deferred* q, Columns* c, Sums* sums, const double* z,
                      const double* transposed, double* gain, double tolerance) noexcept nogil:
    """Add the current observation as a row, and update the columns as if d were known."""
    cdef double inverse = 1 / c.loadings[c.count]
    cdef idx j
    if q.rows == q.capacity:
        q.rows = reduce_rows(q, c, sums, 0)
    if q.rows % LANES == 0:
        for j in range(c.count + 2):
            clear(column(c, j) + c.width, LANES)
        c.width += LANES
    scale(gain, inverse, column(c, c.count), c.width)
    gain[c.first_row + q.rows] = -inverse
    cdef const double* sizes = find_term_sizes(c, z, transposed)
    for j in range(c.finite, c.count if c.probe else 0):
        q.terms[j] = max(q.terms[j],
                         inverse / UNSEEN * dot_of_magnitudes(z, column(c, j) + c.probe, c.m))
    discount_probes(c, z, column(c, c.count), c.loadings[c.count])
    for j in range(c.count):
        if j >= c.finite:
            q.terms[j] = max(q.terms[j], inverse * dot_of_magnitudes(sizes, column(c, j), c.m))
        if c.loadings[j] != 0:
            snapped_add(column(c, j), -c.loadings[j], gain, c.width,
                        tolerance if j < c.finite else CANCELLED)
    q.rows += 1
    q.arrivals += 1


cdef void clean_diffuse(Deferred* q, const Columns* before) noexcept nogil:
    """Zero the round-off that solving for an unseen direction left in the other states."""
    cdef Columns* c = &q.trial
    cdef idx i, j
    cdef double size
    cdef double* x
    clear(q.bounds, c.first_row)
    for j in range(c.count):
        for i in range(c.first_row):
            q.bounds[i] = max(q.bounds[i], fabs(column(before, j)[i]) * q.inverse_scales[j])
    for j in range(c.finite, c.count):
        x, size = column(c, j), 0
        for i in range(c.first_row):
            if q.bounds[i] > 0:
                size = max(size, fabs(x[i]) / q.bounds[i])
        for i in range(c.first_row):
            if fabs(x[i]) < UNSEEN * size * q.bounds[i]:
                x[i] = 0


cdef void try_deferred(Deferred* q, const Columns* original, double tolerance) noexcept nogil:
    """Spend the rows on q.trial, whose shift then holds the change in the mean."""
    cdef Columns* c = &q.trial
    cdef double* shift = column(c, c.count + 1)
    cdef double innovation, loading
    cdef idx row, j
    c.finite, c.width = original.finite, original.width
    for j in range(c.count + 2):
        copy(column(c, j), column(original, j), c.width)
    q.trial_sums = Sums(0, 0, 1, 0)
    for row in range(reduce_rows(q, c, &q.trial_sums, UNSEEN) - 1, -1, -1):
        for j in range(c.count):
            c.loadings[j] = rows_of(c, j)[row]
        c.loadings[c.count] = 1
        clear(column(c, c.count), c.width)
        innovation = -shift[c.first_row + row]
        c.width = c.first_row + padded(row)
        loading = concentrate(c, c.finite, c.count, CANCELLED)
        if loading != 0:
            observe_diffuse(c, q.gain, tolerance)
            q.trial_sums.log_det += 2 * log(fabs(loading))
        else:
            loading = observe_finite(c, q.gain, tolerance)
            q.trial_sums.log_det += 2 * log(loading)
            q.trial_sums.squares += (innovation / loading) * (innovation / loading)
        add_scaled(shift, innovation, q.gain, c.width)
    if c.finite < c.count:
        clean_diffuse(q, original)


cdef bint is_collapse_due(const Deferred* q, const Columns* c, const double* signal) noexcept nogil:
    """Whether the trial is well conditioned, or waiting longer would do more harm."""
    cdef double* variances = c.work
    cdef bint modest = True
    cdef idx i
    finite_variances(&q.trial, variances)
    for i in range(c.m):
        modest &= sqrt(variances[i]) * signal[i] <= 0.1 * PREMATURE
    return modest or visible_size(c, signal) > RUNAWAY * q.opening_size


cdef void close_deferred(Deferred* q, Columns* c, double* mean, Sums* sums) noexcept nogil:
    """Adopt the trial."""
    cdef double* shift = column(c, c.count + 1)
    cdef idx j
    c.finite, c.width = q.trial.finite, c.first_row
    for j in range(c.count + 2):
        copy(column(c, j), column(&q.trial, j), c.first_row)
    add_scaled(mean, 1, shift, c.m)
    clear(shift, c.m)
    merge_sums(sums, &q.trial_sums)
    q.open, q.rows = False, 0

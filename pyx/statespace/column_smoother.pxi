# The backward pass through the periods in which the state was mean + x + A d (see columns.pxi).
#
# Given all the data,
#   E x = P r,   Var x = P - P N P,   Cov(x, d) = -P W,   Var d = S,
# where P is the covariance of the filter that knows d. S only ever changes by a congruence, so
# a variance that the data shrink by many orders keeps its digits.

from simd cimport padded


cdef struct ColumnSmoother:
    const Careful* forward
    idx count  # columns
    idx tail  # width of a column after its state part
    double* coefficients  # (tail) E d, and then the errors' means
    double* cov  # (count, padded(count)) S
    double* cross  # (count, ld) W'
    double* unknown  # (unidentified, padded(count)) the directions of d that stay diffuse
    idx unidentified
    double* diffuse  # output, (periods, unidentified, m); may be NULL
    idx diffuse_rows
    # Scratch
    double* state_part  # (count, ld) A'
    double* tail_part  # (count, tail)
    double* covariances  # (count, tail) of d with the start coordinates and the errors
    double* rows  # (count, ld)
    double* shift  # (width)
    double* lag_cross  # (m, ld)


cdef int allocate_column_smoother(ColumnSmoother* w, Arena arena, const Careful* k) except -1:
    cdef const Columns* c = &k.columns
    cdef idx ld = padded(c.m), count = c.count
    w.forward, w.count, w.tail = k, count, c.width - ld
    w.unidentified = count - c.finite
    w.coefficients = arena.zeros(w.tail)
    w.cov = arena.zeros(count * padded(count))
    w.cross = arena.zeros(count * ld)
    w.unknown = arena.zeros(w.unidentified * padded(count))
    w.state_part = arena.empty(count * ld)
    w.tail_part = arena.empty(count * w.tail)
    w.covariances = arena.empty(count * w.tail)
    w.rows = arena.empty(count * ld)
    w.shift = arena.empty(c.width)
    w.lag_cross = arena.empty(c.m * ld)
    return 0


cdef void unfold(ColumnSmoother* w, const Smoother* b) noexcept nogil:
    """Start from the r and N of the period in which A A' joined P."""
    cdef const Columns* c = &w.forward.columns
    cdef idx m = c.m, ld = padded(m), ldc = padded(c.count), i, j
    clear(w.coefficients, w.tail)
    for j in range(c.finite):
        w.coefficients[j] = dot(column(c, j), b.score.mean, m)
    if b.cov == NULL:
        return
    product(w.cross, NULL, 1, by_rows(c.data, c.width), b.score.cov, c.finite, m, m)
    for i in range(c.finite):
        for j in range(c.finite):
            w.cov[i * ldc + j] = (i == j) - dot(w.cross + i * ld, column(c, j), m)
    for i in range(w.unidentified):
        w.unknown[i * ldc + c.finite + i] = 1


cdef void write_split_cov(ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    """V = P - P N P - P W A' + A (S A' - W' P), after the transition from period t."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), count = w.count, ldc = padded(count), j
    if b.lag_cov != NULL:
        product(w.lag_cross, NULL, 1, by_columns(w.cross, ld), w.state_part, m, count, m)
    step_cov(&s.backward, t, &b.score, s.zeros, m, False)
    for j in range(count):
        copy(b.score.spare_mean, w.cross + j * ld, m)
        advance_mean(&s.backward, t, w.cross + j * ld, NULL, b.score.spare_mean, m, False)
    subtract_information(b, m, False)
    product(w.rows, NULL, -1, by_rows(w.cross, ld), b.packed, count, m, m)
    product(b.result, b.result, 1, by_columns(w.rows, ld), w.state_part, m, count, m, True)
    product(w.rows, w.rows, 1, by_rows(w.cov, ldc), w.state_part, count, count, m)
    product(b.result, b.result, 1, by_columns(w.state_part, ld), w.rows, m, count, m, True)
    write_covariance(b.cov + t * m * m, b.result, m, False)
    if b.lag_cov != NULL:
        write_lag_cov(b, t, w.lag_cross)
    for j in range(w.unidentified if t < w.diffuse_rows else 0):
        snapped_combination(b.row, w.unknown + j * ldc, w.state_part, count, m, ld, CANCELLED)
        copy_values(w.diffuse + (t * w.unidentified + j) * m, b.row, m)


cdef void retract_split_entry(ColumnSmoother* w, Smoother* b, const Entry* entry,
                              const double* gain, idx place) noexcept nogil:
    """Take N and W back through an entry whose error given d is e = constant + l'd.

      W = L'W - z (S l)' / F
      N = L'N L + z z' / F - z z' Var(e) / F^2 + (z c' + c z') / F,  with c = L'W l
    """
    cdef idx m = b.model.m, ld = padded(m), j
    cdef double* information = b.score.cov
    cdef double* row
    cdef double loading, covariance, share = 0
    retract_information(b, entry, gain, 1, m, False)
    clear(b.row, m)
    for j in range(w.count):
        row = w.cross + j * ld
        loading = w.tail_part[j * w.tail + place] * entry.precision
        covariance = w.covariances[j * w.tail + place] * entry.precision
        share += loading * covariance
        add_scaled(row, -dot(gain, row, m), entry.z, m)
        add_scaled(b.row, loading, row, m)
        add_scaled(row, -covariance, entry.z, m)
    add_scaled(b.row, -0.5 * share, entry.z, m)
    any_outer(information, 1, entry.z, b.row, m)
    any_outer(information, 1, b.row, entry.z, m)


cdef void return_to_start(ColumnSmoother* w, idx m) noexcept nogil:
    """Restate S, W and the unknown directions in the d of the period's start."""
    cdef idx ld = padded(m), count = w.count, ldc = padded(count), j
    cdef Factor change = by_columns(w.tail_part, w.tail)
    product(w.rows, NULL, 1, change, w.cross, count, count, m)
    copy(w.cross, w.rows, count * ld)
    for j in range(count):  # closes the rows up to stride ldc
        copy(w.covariances + j * ldc, w.covariances + j * w.tail, count)
    product(w.cov, NULL, 1, change, w.covariances, count, count, count)
    for j in range(w.unidentified):
        snapped_combination(w.shift, w.unknown + j * ldc, w.tail_part, count, count, w.tail,
                            CANCELLED)
        copy(w.unknown + j * ldc, w.shift, count)


cdef void smooth_split_period(ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), width = ld + w.tail, errors = padded(w.count), i
    cdef idx count = b.tape.counts[t]
    cdef const double* record = w.forward.records + t * w.forward.record_size
    cdef const double* columns = record + m * ld
    cdef const double* total_gains = columns + w.count * width
    b.unread -= count
    cdef const Entry* entries = b.tape.entries + b.unread
    cdef const double* gains = b.tape.gains + b.unread * ld
    if b.scores != NULL:
        write_step(b, t)
    step_mean(&s.backward, t, &b.score, NULL, m, False)
    product(w.shift, NULL, 1, by_rows(w.coefficients, 0), columns, 1, w.count, width)
    times_row(b.row, w.shift, b.score.mean, record, m, False)
    write_mean(b, t, b.row, m)
    copy(w.coefficients, w.shift + ld, w.tail)
    for i in range(count):
        add_scaled(w.coefficients, entries[i].value, total_gains + i * width + ld, w.tail)
    for i in range(count - 1, -1, -1):
        retract_score(b.score.mean, entries + i, w.coefficients[errors + i], gains + i * ld, m,
                      False)
    if b.cov == NULL:
        return
    copy(b.packed, record, m * ld)
    for i in range(w.count):
        copy(w.state_part + i * ld, columns + i * width, m)
        copy(w.tail_part + i * w.tail, columns + i * width + ld, w.tail)
    write_split_cov(w, b, t)
    product(w.covariances, NULL, 1, by_rows(w.cov, errors), w.tail_part, w.count, w.count, w.tail)
    for i in range(count - 1, -1, -1):
        retract_split_entry(w, b, entries + i, gains + i * ld, errors + i)
    return_to_start(w, m)


cdef void run_smoother(ColumnSmoother* w, Smoother* b, idx split_periods, idx stop) noexcept nogil:
    """Go back to period `stop`."""
    if b.t > split_periods:
        run_fast_smoother(b, max(stop, split_periods))
    while b.t > stop:
        if b.t == split_periods:
            unfold(w, b)
        b.t -= 1
        smooth_split_period(w, b, b.t)

# The backward pass through the periods in which the state was mean + x + A d (see columns.pxi).
#
# Given all the data,
#   E x = P r,   Var x = P - P N P,   Cov(x, d) = -P W,   Var d = S'S,
# where P is the covariance of the filter that knows d. The root S is only ever multiplied, so a
# variance that the data shrink by many orders keeps its digits.
#
# Needs arena, vectors, products, ldl, transition, system, observations, update, columns,
# deferred_collapse, augmented_filter, smoother and repair.

from libc.math cimport fabs, sqrt

from simd cimport padded


cdef struct ColumnSmoother:
    const Augmented* forward
    idx count  # columns
    idx tail  # width of a column after its state part
    double* coefficients  # (tail) E d, and then the errors' means
    double* root  # (count, padded(count)) S
    double* cross  # (count, ld) W'
    double* unknown  # (unidentified, padded(count)) the directions of d that stay diffuse
    idx unidentified
    idx start_rows  # of two outputs:
    double* diffuse  # (start_rows, unidentified, m); may be NULL
    double* signal_cov  # (start_rows, p, p)
    const double* error  # (count) added to E d in the last split period; may be NULL
    # Scratch
    double* directions  # (unidentified, ld) in the state
    double* state_part  # (count, ld) A'
    double* spread  # (count, width) S times the columns
    double* state_spread  # (count, ld) S A'
    double* covariances  # (padded(count)) of d with an error
    double* rows  # (count, ld)
    double* shift  # (width)
    Ldl factor


cdef int allocate_column_smoother(ColumnSmoother* w, Arena arena,
                                  const Augmented* k) except -1 nogil:
    cdef const Columns* c = &k.columns
    cdef idx ld = padded(c.m), count = c.count
    w.forward, w.count, w.tail = k, count, c.kept - ld
    w.unidentified = count - c.finite
    w.coefficients = arena.zeros(w.tail)
    w.root = arena.zeros(count * padded(count))
    w.cross = arena.zeros(count * ld)
    w.unknown = arena.zeros(w.unidentified * padded(count))
    w.directions = arena.empty(w.unidentified * ld)
    w.state_part = arena.empty(count * ld)
    w.spread = arena.empty(count * c.kept)
    w.state_spread = arena.empty(count * ld)
    w.covariances = arena.empty(padded(count))
    w.rows = arena.empty(count * ld)
    w.shift = arena.empty(c.kept)
    return allocate_ldl(&w.factor, arena, count)


cdef void undo_collapse(ColumnSmoother* w, const Smoother* b, bint with_cov) noexcept nogil:
    """Start from the r and N of the period in which A A' joined P."""
    cdef const Columns* c = &w.forward.columns
    cdef idx m = c.m, ld = padded(m), ldc = padded(c.count), i, j
    clear(w.coefficients, w.tail)
    for j in range(c.finite):
        w.coefficients[j] = dot(column(c, j), b.score.mean, m)
        if w.error != NULL:
            w.coefficients[j] += w.error[j]
    if not with_cov:
        return
    product(w.cross, NULL, 1, by_rows(c.data, c.stride), b.score.cov, c.finite, m, m)
    for i in range(c.finite):
        for j in range(c.finite):
            w.spread[i * ldc + j] = (i == j) - dot(w.cross + i * ld, column(c, j), m)
    factorise_all(&w.factor, w.spread, ldc, c.finite)
    for i in range(c.finite):
        write_root_row(&w.factor, i, c.finite, w.root + i * ldc)
    for i in range(w.unidentified):
        w.unknown[i * ldc + c.finite + i] = 1


cdef void shift_coefficients(ColumnSmoother* w, const double* columns, idx m) noexcept nogil:
    """Put mean + A E d in w.shift, and restate E d in the coordinates of the period's start."""
    cdef idx width = padded(m) + w.tail
    product(w.shift, columns + w.count * width, 1, by_rows(w.coefficients, 0), columns, 1, w.count,
            width)
    copy(w.coefficients, w.shift + padded(m), w.tail)


cdef void spread_columns(ColumnSmoother* w, const double* columns, idx m) noexcept nogil:
    cdef idx ld = padded(m), width = ld + w.tail, j
    product(w.spread, NULL, 1, by_rows(w.root, padded(w.count)), columns, w.count, w.count, width)
    for j in range(w.count):
        copy(w.state_part + j * ld, columns + j * width, m)
        copy(w.state_spread + j * ld, w.spread + j * width, m)


cdef void step_cross(ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    """W = T'W"""
    cdef idx m = b.model.m, j
    for j in range(w.count):
        copy(b.score.spare_mean, w.cross + j * padded(m), m)
        advance_mean(&b.model.backward, t, w.cross + j * padded(m), NULL, b.score.spare_mean, m,
                     False)


cdef bint root_has_cancelled(ColumnSmoother* w, const Smoother* b, idx t) noexcept nogil:
    """Whether a deviation is lost among the terms of S A', as it is beside a state's backcast
    that grows by 1e16."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), count = w.count, i, j
    cdef double* sizes = w.covariances
    cdef double terms, variance
    clear(sizes, count)
    for i in range(count):
        for j in range(count):
            sizes[j] = max(sizes[j], fabs(w.root[i * padded(count) + j]))
    for i in range(m):
        terms, variance = 0, b.cov[t * m * m + i * (m + 1)] + s.negligible[i]
        for j in range(count):
            terms += sizes[j] * fabs(w.state_part[j * ld + i])
        if terms > TOO_SHARP * sqrt(variance) and (s.negligible[i] > 0 or not s.exact):
            return True
    return False


cdef void write_split_cov(ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    """V = P - P N P - P W A' - A W' P + A S'S A', after the transition from period t."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), count = w.count, ldc = padded(count), j
    subtract_information(b, t, m, False)
    if b.lag_cov != NULL:
        product(b.weighted, b.weighted, 1, by_columns(w.cross, ld), w.state_part, m, count, m)
    step_cross(w, b, t)
    product(w.rows, NULL, -1, by_rows(w.cross, ld), b.packed, count, m, m)
    product(b.result, b.result, 1, by_columns(w.rows, ld), w.state_part, m, count, m, True)
    product(b.result, b.result, 1, by_columns(w.state_part, ld), w.rows, m, count, m, True)
    for j in range(w.unidentified):
        snapped_combination(w.directions + j * ld, w.unknown + j * ldc, w.state_part, count, m, ld,
                            UNSEEN)
        if t < w.start_rows and w.diffuse != NULL:
            copy_values(w.diffuse + (t * w.unidentified + j) * m, w.directions + j * ld, m)
    if w.unidentified and s.seeds != NULL:
        subtract_seeds(b.result, b.result, &w.forward.columns, w.directions, ld, w.rows)
    if t < w.start_rows:
        mirror(b.result, m)
        write_signal_cov(w.signal_cov + t * s.p * s.p, s, t, b.result, w.state_spread, ld, count,
                         b.row)
    product(b.result, b.result, 1, by_columns(w.state_spread, ld), w.state_spread, m, count, m,
            True)
    write_covariance(b.cov + t * m * m, b.result, m, False)
    if b.lag_cov != NULL:
        write_lag_cov(b, t)
    if t < w.forward.diffuse_periods and root_has_cancelled(w, b, t):
        b.repair.failed_period = t
    if has_shrunk(b, t, SUSPECT, m) and repair(b, t) and t < w.start_rows:
        pack(b.result, b.cov + t * m * m, m, m)
        write_signal_cov(w.signal_cov + t * s.p * s.p, s, t, b.result, NULL, 0, 0, b.row)


cdef void retract_split_entry(ColumnSmoother* w, Smoother* b, const Entry* entry,
                              const double* gain, const double* columns,
                              idx place) noexcept nogil:
    """Take N and W back through an entry whose error given d is e = constant + l'd.

      W = L'W - z (S'S l)' / F
      N = L'N L + z z' / F - z z' Var(e) / F^2 + (z c' + c z') / F,  with c = L'W l
    """
    cdef idx m = b.model.m, ld = padded(m), width = ld + w.tail, j
    cdef double* information = b.score.cov
    cdef double* row
    cdef double spread, overlap, share = 0, variance = entry.precision
    if b.errors != NULL:
        times_row(b.row, NULL, gain, information, m, False)
        variance += dot(b.row, gain, m)
    retract_information(b, entry, gain, 1, m, False)
    product(w.covariances, NULL, entry.precision, by_columns(w.spread + place, width), w.root, 1,
            w.count, w.count)
    clear(b.row, m)
    for j in range(w.count):
        row = w.cross + j * ld
        spread = w.spread[j * width + place] * entry.precision
        share += spread * spread
        overlap = dot(gain, row, m)
        variance -= 2 * overlap * columns[j * width + place] * entry.precision
        add_scaled(row, -overlap, entry.z, m)
        add_scaled(b.row, columns[j * width + place] * entry.precision, row, m)
        add_scaled(row, -w.covariances[j], entry.z, m)
    if b.errors != NULL:  # it is the weight of z z' in the new N
        b.error_variances[b.t * b.model.p + entry.series] = variance - share
    add_scaled(b.row, -0.5 * share, entry.z, m)
    any_outer(information, 1, entry.z, b.row, m)
    any_outer(information, 1, b.row, entry.z, m)


cdef void return_to_start(ColumnSmoother* w, const double* columns, idx m) noexcept nogil:
    """Restate S, W and the unknown directions in the d of the period's start."""
    cdef idx ld = padded(m), width = ld + w.tail, count = w.count, ldc = padded(count), j
    product(w.rows, NULL, 1, by_columns(columns + ld, width), w.cross, count, count, m)
    copy(w.cross, w.rows, count * ld)
    for j in range(count):
        copy(w.root + j * ldc, w.spread + j * width + ld, count)
    for j in range(w.unidentified):
        snapped_combination(w.shift, w.unknown + j * ldc, columns + ld, count, count, width,
                            UNSEEN)
        copy(w.unknown + j * ldc, w.shift, count)


cdef void retract_split_scores(const ColumnSmoother* w, Smoother* b, const Entry* entries,
                               const double* gains, idx count) noexcept nogil:
    cdef idx m = b.model.m, i
    cdef double error
    for i in range(count - 1, -1, -1):
        error = retract_score(b.score.mean, entries + i, w.coefficients[padded(w.count) + i],
                              gains + i * padded(m), m, False)
        note_error(b, b.t, entries + i, error)


cdef void retract_split_entries(ColumnSmoother* w, Smoother* b, const Entry* entries,
                                const double* gains, idx count,
                                const double* columns) noexcept nogil:
    cdef idx ld = padded(b.model.m), i
    for i in range(count - 1, -1, -1):
        retract_split_entry(w, b, entries + i, gains + i * ld, columns, ld + padded(w.count) + i)
    return_to_start(w, columns, b.model.m)


cdef void smooth_split_period(ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    cdef idx m = b.model.m
    cdef const double* cov = w.forward.records + t * w.forward.record_size
    cdef const double* columns = cov + m * padded(m)
    cdef const Entry* entries
    cdef const double* gains
    cdef idx count = unread_period(b, t, &entries, &gains, m)
    if b.scores != NULL:
        write_step(b, t)
    step_mean(&b.model.backward, t, &b.score, NULL, m, False)
    shift_coefficients(w, columns, m)
    times_row(b.row, w.shift, b.score.mean, cov, m, False)
    copy_values(b.mean + t * m, b.row, m)
    retract_split_scores(w, b, entries, gains, count)
    if b.cov != NULL:
        copy(b.packed, cov, m * padded(m))
        spread_columns(w, columns, m)
        write_split_cov(w, b, t)
        retract_split_entries(w, b, entries, gains, count, columns)


cdef void run_smoother(ColumnSmoother* w, Smoother* b, idx split_periods, idx stop) noexcept nogil:
    """Go back to period `stop`."""
    if b.t > split_periods:
        run_univariate_smoother(b, max(stop, split_periods))
    while b.t > stop:
        if b.t == split_periods:
            undo_collapse(w, b, b.cov != NULL)
        b.t -= 1
        smooth_split_period(w, b, b.t)

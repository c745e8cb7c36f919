# The careful filter, for periods that the fast one must not take: while part of the state is
# held as columns, and while an observation might have no variance at all.
#
# Whether a variance is zero is decided against a running bound on its round-off. To first order
# the error in P follows P's own recursion, so the bound is one more covariance, the "envelope":
# each step adds the diagonal of P to it, and the error is about ROUND_OFF times the envelope.

from libc.math cimport fabs, isfinite, log, sqrt

from simd cimport padded

cdef double AGREEMENT = 1e-8  # an exactly foreseen value must match to this share of its terms

cdef enum:
    LARGEST_GRADED = 64  # states of a sparse model; grading is cubic, and its steps are not


cdef struct Careful:
    bint active  # the fast filter has not taken over
    bint split  # the columns are in use
    Columns columns
    idx split_periods
    idx late_period  # from which a state without shocks may leave the columns
    idx diffuse_periods  # that began with part of the state diffuse
    idx diffuse_count  # observations spent on diffuse columns
    double* packed  # (columns, ld)
    double* total_gain  # (width), when no tape keeps it

    bint bounded  # the envelope is in use
    Moments envelope
    double* peak_mean  # (ld) the largest magnitude of each state so far
    double* peak_value  # (p) and of each series
    double mismatch  # of an impossible observation

    # For the smoother, a record per split period: filtered P, columns, a total gain per entry.
    double* records
    idx record_size

    # Diffuse columns for the first `diffuse_rows` rows of output, each (columns, m).
    idx diffuse_rows
    double* predicted_diffuse
    double* filtered_diffuse


cdef int allocate_careful(Careful* k, Arena arena, const Filter* f, idx n) except -1:
    cdef const Model* s = f.model
    cdef idx m = s.m, ld = padded(m)
    k.split = s.columns > 0
    k.bounded = s.exact or not s.regular
    k.active = k.split or k.bounded
    if k.split:
        allocate_columns(&k.columns, arena, s, f.tape.kept)
        # The smoother subtracts from the variances of that period down to those of the last.
        k.late_period = max(m, n // 16) if f.tape.kept else m
        k.packed = arena.empty(s.columns * ld)
        k.total_gain = arena.empty(k.columns.width)
        k.record_size = m * ld + (s.columns + s.p) * k.columns.width
    if k.bounded:
        allocate_moments(&k.envelope, arena, m)
        k.peak_mean = arena.zeros(ld)
        k.peak_value = arena.zeros(s.p)
        widen_envelope(k, f)
    return 0


cdef void widen_envelope(Careful* k, const Filter* f) noexcept nogil:
    cdef idx m = f.model.m, j
    for j in range(m):
        k.envelope.cov[j * (padded(m) + 1)] += fabs(f.state.cov[j * (padded(m) + 1)])


cdef void update_envelope(Careful* k, const Filter* f, const double* z,
                          const double* gain) noexcept nogil:
    """E = L E L' + diag(P), with L = I - K z'."""
    cdef idx m = f.model.m, ld = padded(m), j
    cdef double* envelope = k.envelope.cov
    cdef double* row = k.envelope.work
    cdef double* own_round_off = k.envelope.mean
    for j in range(m):
        own_round_off[j] = ROUND_OFF * envelope[j * ld + j]
    times_row(row, NULL, z, envelope, m, False)
    add_scaled(row, -0.5 * dot(row, z, m), gain, m)
    subtract_outer(envelope, gain, row, 1, m, False)
    subtract_outer(envelope, row, gain, 1, m, False)
    for j in range(m):
        envelope[j * ld + j] += own_round_off[j]
    widen_envelope(k, f)


cdef void snap_to_envelope(Careful* k, Filter* f) noexcept nogil:
    """A state that is fixed exactly has no variance, and so no round-off either."""
    cdef idx m = f.model.m, ld = padded(m), i, j
    snap_covariance(f, k.envelope.cov, ld + 1)
    for j in range(m):
        if f.state.cov[j * ld + j] == 0:
            for i in range(m):
                k.envelope.cov[j * ld + i] = k.envelope.cov[i * ld + j] = 0


cdef double update_given_columns(Careful* k, Filter* f, Entry* entry, double* gain) noexcept nogil:
    """Update P as if the columns' coefficients were known, and return that filter's F."""
    cdef const Model* s = f.model
    cdef idx m = s.m, ld = padded(m)
    cdef double* covariances = f.covariances
    cdef double round_off = 0
    state_covariances(f, entry, 1)
    cdef double signal = dot(entry.z, covariances, m)
    if k.bounded:
        times_row(gain, NULL, entry.z, k.envelope.cov, m, False)
        round_off = ROUND_OFF * dot(entry.z, gain, m)
    cdef double variance = signal + entry.error_variance
    if not isfinite(variance + round_off):
        fail(f, variance + round_off, entry.series)
        return 0
    if 0 < variance < 100 * round_off and (entry.error_variance > 0 or signal > round_off):
        note_imprecision(f, f.t)
    if signal <= round_off:  # P says nothing about this observation
        variance = entry.error_variance
        entry.precision = 1 / variance if variance > 0 else 0.0
        clear(gain, m)
        return variance
    entry.precision = 1 / variance
    scale(gain, entry.precision, covariances, m)
    subtract_outer(f.state.cov, gain, covariances, 1, m, False)
    if is_sharp(s, entry, variance) and not k.bounded:
        finish_sharp_update(f, f.t, entry, gain)
    elif k.bounded:
        refine_update(f, entry, gain)
        update_envelope(k, f, entry.z, gain)
        if entry.error_variance == 0:
            snap_to_envelope(k, f)
    return variance


cdef void check_foreseen(Careful* k, Filter* f, const Entry* entries, idx i) noexcept nogil:
    """An entry without variance adds nothing, but it must have the value foreseen for it."""
    cdef const Entry* entry = entries + i
    cdef const Ldl* errors
    cdef idx j
    cdef double size = k.peak_value[entry.series]
    for j in range(f.model.m):
        size += fabs(entry.z[j]) * k.peak_mean[j]
    if f.model.correlated:
        errors = &f.reader.current.errors
        for j in range(i):
            size += fabs(errors.upper[j * errors.ld + i]) * k.peak_value[entries[j].series]
    if not fabs(entry.value) <= AGREEMENT * size:
        f.status, f.failed_series, k.mismatch = IMPOSSIBLE, entry.series, entry.value


cdef void note_peaks(Careful* k, const Filter* f, const Entry* entry) noexcept nogil:
    cdef idx j, series = entry.series
    k.peak_value[series] = max(k.peak_value[series], fabs(entry.value),
                               fabs(datum(&f.reader, f.t, series)))
    for j in range(f.model.m):
        k.peak_mean[j] = max(k.peak_mean[j], fabs(f.state.mean[j]))


cdef void careful_update(Careful* k, Filter* f, Sums* sums, Entry* entries, idx i, double* gain,
                         double* total_gain) noexcept nogil:
    cdef Entry* entry = entries + i
    cdef Columns* c = &k.columns
    cdef idx m = f.model.m, j
    cdef double tolerance = CANCELLED if f.model.exact else 0.0
    cdef double* error
    cdef double floor, diffuse = 0
    if k.bounded:
        note_peaks(k, f, entry)
    entry.value -= dot(entry.z, f.state.mean, m)
    cdef double deviation = sqrt(update_given_columns(k, f, entry, gain))
    if not isfinite(entry.value):
        fail(f, entry.value * entry.value, entry.series)
    if f.status != FINE:
        return
    if k.split:
        # The prediction error given d becomes one more column; the observation then ties the
        # columns together exactly.
        for j in range(c.count):
            c.loadings[j] = snapped_dot(entry.z, column(c, j), m,
                                        tolerance if j < c.finite else CANCELLED)
        error = column(c, c.count)
        clear(error, c.width)
        scale(error, deviation, gain, m)
        if f.tape.kept:
            error[errors_offset(c) + i] = deviation
        c.loadings[c.count] = deviation
        gain = total_gain
        floor = sqrt(f.model.least_error[entry.series] + f.model.least_noise[entry.series])
        ignore_faint_loadings(c, f.model.best_signal, floor)
        diffuse = observe_diffuse(c, gain, tolerance)
        if diffuse == 0:
            deviation = observe_finite(c, gain, tolerance)
            if 0 < TOO_SHARP * floor < deviation:
                note_imprecision(f, f.t)
    if diffuse != 0:
        k.diffuse_count += 1
        sums.log_det += 2 * log(diffuse)
    elif deviation != 0:
        sums.squares += (entry.value / deviation) * (entry.value / deviation)
        if not add_variance(sums, deviation * deviation):
            fail(f, deviation * deviation, entry.series)
    elif k.bounded:
        check_foreseen(k, f, entries, i)
        return
    else:
        fail(f, 0, entry.series)
    sums.count += 1
    add_scaled(f.state.mean, entry.value, gain, m)


cdef void write_state(const Careful* k, const Filter* f, double* means, double* covs,
                      double* diffuse) noexcept nogil:
    cdef idx m = f.model.m, row = f.t - f.out.first, j
    cdef const Columns* c = &k.columns
    cdef double* cov = f.state.cov
    if k.split:
        add_finite_columns(c, f.state.spare_cov, cov, k.packed)
        cov = f.state.spare_cov
    copy_values(means + row * m, f.state.mean, m)
    write_covariance(covs + row * m * m, cov, m, False)
    if k.split and row < k.diffuse_rows:
        for j in range(c.finite, c.count):
            copy_values(diffuse + (row * c.count + j) * m, column(c, j), m)


cdef void careful_predict(Careful* k, Filter* f) noexcept nogil:
    cdef const Model* s = f.model
    cdef Columns* c = &k.columns
    cdef idx m = s.m, j
    if k.bounded:
        widen_envelope(k, f)
        step_cov(&s.forward, f.t, &k.envelope, s.zeros, m, False)
    step_mean(&s.forward, f.t, &f.state, at(s.state_intercept, f.t), m, False)
    step_cov(&s.forward, f.t, &f.state, at(s.noise, f.t), m, False)
    if k.bounded:
        widen_envelope(k, f)
    if k.split:
        clear(c.work, m)
        for j in range(c.count):
            snapped_advance(&s.forward, f.t, c.work, column(c, j), m,
                            CANCELLED if s.exact or j >= c.finite else 0.0)
            copy(column(c, j), c.work, m)


cdef void careful_period(Careful* k, Filter* f) noexcept nogil:
    cdef const Model* s = f.model
    cdef const Transition* op = &s.forward
    cdef Columns* c = &k.columns
    cdef Outputs* out = &f.out
    cdef idx m = s.m, ld = padded(m), i
    cdef Sums sums = Sums(0, 0, 1, 0)
    cdef double* record = NULL
    cdef double* total_gain = k.total_gain
    cdef Entry* entries
    cdef double* gains
    if k.split:
        k.split_periods = f.t + 1
        if f.tape.kept:
            record = k.records + f.t * k.record_size
            mark_start(c)
        if f.t > 0 and not (op.sparse != NULL and (op.sparse.unit_entries or m > LARGEST_GRADED)):
            grade_diffuse(c)
    if out.predicted_mean != NULL:
        write_state(k, f, out.predicted_mean, out.predicted_cov, k.predicted_diffuse)
    for i in range(begin_period(f, f.t, &entries, &gains, m)):
        if record != NULL:
            total_gain = record + m * ld + (c.count + i) * c.width
        careful_update(k, f, &sums, entries, i, gains + i * ld, total_gain)
        if f.status != FINE:
            return
    if out.predicted_mean != NULL:
        write_state(k, f, out.filtered_mean, out.filtered_cov, k.filtered_diffuse)
    if out.loglike != NULL:
        out.loglike[f.t - out.first] = close_period(&f.sums, &sums)
    merge_sums(&f.sums, &sums)
    if record != NULL:
        copy(record, f.state.cov, m * ld)
        copy(record + m * ld, c.data, c.count * c.width)
    careful_predict(k, f)
    f.t += 1


cdef void run_careful_filter(Careful* k, Filter* f, idx stop) noexcept nogil:
    """Run until `stop`, a failure, or the first period that the fast filter can take."""
    cdef const Model* s = f.model
    while f.t < stop and f.status == FINE:
        if k.split and live_diffuse(&k.columns):
            k.diffuse_periods = f.t + 1
        elif k.split and can_fold(&k.columns, s, f.state.cov, f.t >= k.late_period):
            add_finite_columns(&k.columns, f.state.cov, f.state.cov, k.packed)
            k.split = False
            if k.bounded:
                widen_envelope(k, f)
        if not k.split and s.regular and f.t > 0:
            k.active = False
            return
        careful_period(k, f)

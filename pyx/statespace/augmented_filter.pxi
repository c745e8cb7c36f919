# The augmented filter, for periods that the univariate one must not take: while part of the state
# is held as columns, and while an observation might have no variance at all.
#
# Needs arena, vectors, products, sparse, transition, system, observations, sums, filter, update,
# columns, deferred_collapse, round_off, totals and entries.

from libc.math cimport fabs, isfinite, log, sqrt

from simd cimport padded

cdef double MODEST = 1e3  # B B' may exceed P this much before N T (P + B B') loses its digits

cdef enum:
    LARGEST_GRADED = 64  # states of a sparse model; grading is cubic, and its steps are not


cdef struct Augmented:
    bint active  # the univariate filter has not taken over
    bint split  # the columns are in use
    Columns columns
    Deferred deferred
    double tolerance  # for cancellation in the finite columns
    double* signal  # (ld) the model's best_signal, raised by any sharper observation
    bint constrained  # an entry without any error was spent on the columns
    idx last_period  # of the data
    idx earliest_collapse
    idx late_period  # from which a state without shocks may leave the columns
    idx split_periods
    idx diffuse_periods  # that began with part of the state diffuse
    double* packed  # (columns, ld)
    double* total_gain  # (stride)

    bint bounded  # round-off is tracked
    RoundOff round_off
    double mismatch  # of an impossible observation

    # For the smoother, a record per split period: the filtered P, the kept part of each column,
    # the mean followed by the period's shift of the other coordinates, and the finite count.
    bint recording
    double* records
    idx record_size
    idx record_capacity  # periods
    const Wanted* wanted  # for a gradient without records: the tape gets the total gains

    # For the first `start_rows` rows of output: diffuse columns (columns, m), and Z P Z' (p, p).
    idx start_rows
    double* predicted_diffuse  # may be NULL, with the next
    double* filtered_diffuse
    double* signal_cov
    double* diffuse_cov  # (rows, m, m) the predicted P_inf, over zeros; may be NULL


cdef int allocate_augmented(Augmented* k, Arena arena, const Filter* f, idx n, bint writing,
                            bint recording) except -1 nogil:
    cdef const Model* s = f.model
    cdef idx m = s.m, ld = padded(m)
    k.split, k.recording = s.columns > 0, recording
    k.bounded = s.exact or not s.regular
    k.active = k.split or k.bounded
    k.last_period = n - 1
    k.tolerance = CANCELLED if s.exact else 0.0
    if k.split:
        allocate_columns(&k.columns, arena, s, writing, recording)
        allocate_deferred(&k.deferred, arena, &k.columns)
        # The smoother subtracts from the variances of that period down to those of the last.
        k.late_period = max(m, n // 16) if recording and writing else m
        k.signal = arena.empty(ld)
        copy(k.signal, s.best_signal, m)
        k.packed = arena.empty(s.columns * ld)
        k.total_gain = arena.empty(k.columns.stride)
        k.record_size = m * ld + (s.columns + 1) * k.columns.kept + LANES
    if k.bounded:
        allocate_round_off(&k.round_off, arena, f)
    return 0


cdef double update_given_columns(Augmented* k, Filter* f, Entry* entry,
                                 double* gain) noexcept nogil:
    """Update P as if the columns' coefficients were known, and return that filter's F."""
    cdef const Model* s = f.model
    cdef idx m = s.m
    cdef double* covariances = f.covariances
    cdef double round_off = 0
    state_covariances(f, entry, 1)
    cdef double signal = dot(entry.z, covariances, m)
    if k.bounded:
        times_row(gain, NULL, entry.z, k.round_off.envelope.cov, m, False)
        round_off = k.round_off.bound = ROUND_OFF * dot(entry.z, gain, m)
    cdef double variance = signal + entry.error_variance
    if not isfinite(variance + round_off):
        fail(f, variance + round_off, entry.series)
        return 0
    if 0 < variance < 1e4 * round_off and (entry.error_variance > 0 or signal > round_off):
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
        update_envelope(&k.round_off, f, entry.z, gain)
    return variance


cdef void load_columns(Augmented* k, const Filter* f, const double* z, idx i, const double* gain,
                       double deviation) noexcept nogil:
    """The prediction error given d becomes one more column; entry i then ties them exactly."""
    cdef Columns* c = &k.columns
    cdef double* error = column(c, c.count)
    cdef idx j
    for j in range(c.count):
        c.loadings[j] = snapped_dot(z, column(c, j), c.m,
                                    k.tolerance if j < c.finite else CANCELLED)
    for j in range(c.finite, c.count if c.probe else 0):
        if fabs(c.loadings[j]) < dot_of_magnitudes(z, column(c, j) + c.probe, c.m):
            c.loadings[j] = 0
    c.loadings[c.count] = deviation
    if deviation == 0 and may_lack_variance(f):
        ignore_drifted_loadings(&k.round_off, z, c, k.deferred.rows)
    clear(error, c.width)
    scale(error, deviation, gain, c.m)
    if k.recording:
        error[errors_offset(c) + i] = deviation
    for j in range(c.m if deviation > 0 and c.finite < c.count else 0):
        k.signal[j] = max(k.signal[j], fabs(z[j]) / deviation)


cdef double update_columns(Augmented* k, Filter* f, Sums* sums, const Entry* entry,
                           bint* counts_error) noexcept nogil:
    """Find k.total_gain, and return the deviation that enters the likelihood."""
    cdef Columns* c = &k.columns
    cdef Deferred* q = &k.deferred
    cdef double deviation = c.loadings[c.count]
    cdef const double* transposed = f.model.forward.transposed + f.t * f.model.forward.step
    if q.ever_open and not q.open and c.finite < c.count:
        ignore_unseen(c, entry.z, transposed)
    if deviation > 0 and not q.open and is_premature(c, k.signal):
        open_deferred(q, c, k.signal)
    if deviation > 0 and q.open:
        defer_entry(q, c, sums, entry.z, transposed, k.total_gain, k.tolerance)
        counts_error[0] = False
        return deviation
    cdef double loading = concentrate(c, c.finite, c.count, CANCELLED)
    if loading != 0:
        observe_diffuse(c, k.total_gain, k.tolerance)
        discount_probes(c, entry.z, k.total_gain, 1)
        clear(q.terms, c.count)  # they were of the columns before the reflection
        counts_error[0] = False
        return fabs(loading)
    deviation = observe_finite(c, k.total_gain, k.tolerance)
    if 0 < TOO_SHARP * least_deviation(f.model, entry.series) < deviation:
        note_imprecision(f, f.t)
    return deviation


cdef bint has_run_away(const Filter* f, const Entry* entry, double deviation) noexcept nogil:
    """Whether the mean exploded while it was diffuse, so that bringing it back cancels it all."""
    cdef double terms = dot_of_magnitudes(entry.z, f.state.mean, f.model.m)
    return (0 < TOO_SHARP * deviation < terms
            and terms > SHARP * fabs(datum(&f.reader, f.t, entry.series)))


cdef void augmented_update(Augmented* k, Filter* f, Sums* sums, Entry* entries, idx i,
                           double* gain) noexcept nogil:
    cdef Entry* entry = entries + i
    cdef Columns* c = &k.columns
    cdef idx m = f.model.m, ld = padded(m)
    cdef bint counts_error = True
    cdef double* total_gain = k.total_gain if k.split else gain
    if k.bounded:
        note_peaks(&k.round_off, f, entry)
    entry.value -= dot(entry.z, f.state.mean, m)
    cdef double deviation = sqrt(update_given_columns(k, f, entry, gain))
    if not isfinite(entry.value):
        fail(f, entry.value * entry.value, entry.series)
    if f.status != FINE:
        return
    if k.split:
        if k.columns.finite < k.columns.count and has_run_away(f, entry, deviation):
            note_imprecision(f, f.t)
        load_columns(k, f, entry.z, i, gain, deviation)
        deviation = update_columns(k, f, sums, entry, &counts_error)
        k.constrained |= deviation != 0 and entry.precision == 0
        if k.wanted != NULL and deviation != 0:
            copy(gain, total_gain, m)
            entry.precision = 1 / (deviation * deviation) if counts_error else 0.0
    if deviation == 0:  # the entry adds nothing, but its innovation must be zero
        if not k.bounded:
            fail(f, 0, entry.series)
        elif not matches_prediction(&k.round_off, f, entries, i):
            f.failed_series, k.mismatch = entry.series, entry.value
            f.status = NOT_POSITIVE if entry.value ** 2 < 100 * k.round_off.bound else IMPOSSIBLE
        elif may_lack_variance(f):
            remove_drift(&k.round_off, f, entry, gain)
        return
    sums.count += 1
    if counts_error:
        sums.squares += (entry.value / deviation) * (entry.value / deviation)
        if not add_variance(sums, deviation * deviation):
            fail(f, deviation * deviation, entry.series)
    else:
        sums.log_det += 2 * log(deviation)
    add_scaled(f.state.mean, entry.value, total_gain, m)
    if k.split:
        add_scaled(column(c, c.count + 1) + ld, entry.value, total_gain + ld, c.width - ld)
    if may_lack_variance(f):
        update_drift(&k.round_off, entry.z, total_gain, c if k.split else NULL, m)


cdef void review_deferred(Augmented* k, Filter* f, Sums* sums) noexcept nogil:
    """After a period's entries: collapse the deferred rows if it is time, or else try it."""
    cdef Deferred* q = &k.deferred
    cdef bint last = f.t == k.last_period, due = q.arrivals >= k.columns.count
    if last or due or f.out.loglike != NULL:
        try_deferred(q, &k.columns, k.tolerance)
    if last or due and is_collapse_due(q, &k.columns, k.signal):
        close_deferred(q, &k.columns, f.state.mean, sums)
    if due:
        q.arrivals = 0


cdef inline const Columns* informed_columns(const Augmented* k) noexcept nogil:
    """The columns given all data so far. While rows are deferred, that needs a fresh trial."""
    return &k.deferred.trial if k.deferred.open else &k.columns


cdef const double* unseeded_cov(const Augmented* k, const Filter* f) noexcept nogil:
    cdef const Columns* c = informed_columns(k)
    if f.model.seeds == NULL or c.finite == c.count:
        return f.state.cov
    subtract_seeds(f.state.spare_cov, f.state.cov, c, column(c, c.finite), c.stride, k.packed)
    return f.state.spare_cov


cdef void write_state(const Augmented* k, const Filter* f, double* means, double* covs,
                      double* diffuse) noexcept nogil:
    cdef idx m = f.model.m, row = f.t - f.out.first, j
    cdef const Columns* c = informed_columns(k)
    cdef double* cov = f.state.cov
    copy_values(means + row * m, f.state.mean, m)
    for j in range(m if k.split else 0):
        means[row * m + j] += column(c, c.count + 1)[j]
    if covs == NULL:
        return
    if k.split:
        add_finite_columns(c, f.state.spare_cov, unseeded_cov(k, f), k.packed)
        cov = f.state.spare_cov
    write_covariance(covs + row * m * m, cov, m, False)
    if k.split and row < k.start_rows and diffuse != NULL:
        for j in range(c.finite, c.count):
            copy_values(diffuse + (row * c.count + j) * m, column(c, j), m)


cdef void write_prediction(Augmented* k, Filter* f) noexcept nogil:
    cdef idx row = f.t - f.out.first, p = f.model.p
    cdef const Columns* c = informed_columns(k)
    if k.deferred.open:
        try_deferred(&k.deferred, &k.columns, k.tolerance)
        if live_diffuse(c):
            k.diffuse_periods = f.t + 1
    if k.split and row < k.start_rows:
        write_signal_cov(k.signal_cov + row * p * p, f.model, f.t, unseeded_cov(k, f), c.data,
                         c.stride, c.finite, f.state.work)
    write_state(k, f, f.out.predicted_mean, f.out.predicted_cov, k.predicted_diffuse)
    write_diffuse_cov(k, f)


cdef void write_loglike(Augmented* k, Filter* f, Sums* sums) noexcept nogil:
    cdef Deferred* q = &k.deferred
    cdef double waiting = loglike_of(&q.trial_sums) if q.open else 0.0
    f.out.loglike[f.t - f.out.first] = close_period(&f.sums, sums) + (waiting - q.trial_loglike)
    q.trial_loglike = waiting


cdef void write_record(Augmented* k, const Filter* f) noexcept nogil:
    cdef const Columns* c = &k.columns
    cdef idx m = c.m, j
    cdef double* record = k.records + (f.t - f.tape.first) * k.record_size
    copy(record, f.state.cov, m * padded(m))
    record += m * padded(m)
    for j in range(c.count):
        copy(record + j * c.kept, column(c, j), c.kept)
    copy(record + c.count * c.kept, column(c, c.count + 1), c.kept)
    copy(record + c.count * c.kept, f.state.mean, m)
    record[(c.count + 1) * c.kept] = -1 if k.deferred.open else c.finite


cdef bint total_gains_suffice(const Augmented* k, const Filter* f) noexcept nogil:
    """Whether no entry was deferred, and the wanted states are neither diffuse nor vague."""
    cdef const Columns* c = &k.columns
    cdef idx i, j, state
    cdef double room
    for i in range(k.wanted.states.count):
        state = k.wanted.states.places[i]
        room = MODEST * (f.state.cov[state * (padded(c.m) + 1)] + f.model.shock_scale[state])
        for j in range(c.count):
            if j >= c.finite and column(c, j)[state] != 0:
                return False
            room -= column(c, j)[state] * column(c, j)[state]
        if room < 0:
            return False
    return not k.deferred.ever_open


cdef void augmented_predict(Augmented* k, Filter* f) noexcept nogil:
    cdef const Model* s = f.model
    cdef Columns* c = &k.columns
    cdef idx m = s.m, j
    if k.bounded:
        widen_envelope(&k.round_off, f)
        step_cov(&s.forward, f.t, &k.round_off.envelope, s.zeros, m, False)
    if not s.regular:
        advance_drift(&k.round_off, f)
    step_mean(&s.forward, f.t, &f.state, at(s.state_intercept, f.t), m, False)
    step_cov(&s.forward, f.t, &f.state, at(s.noise, f.t), m, False)
    if k.bounded:
        widen_envelope(&k.round_off, f)
    if k.split:
        clear(c.work, m)
        for j in range(c.count):
            snapped_advance(&s.forward, f.t, c.work, column(c, j), m,
                            k.tolerance if j < c.finite else CANCELLED)
            copy(k.total_gain, column(c, j), m)
            copy(column(c, j), c.work, m)
            if c.probe and j >= c.finite:
                advance_probe(c, j, &s.forward, f.t, k.total_gain)


cdef void begin_augmented_period(Augmented* k, Filter* f) noexcept nogil:
    cdef const Sparse* sparse = f.model.forward.sparse
    if k.split:
        k.split_periods = f.t + 1
        if f.t > 0 and f.model.regular:  # no zero need be exact, and a vague start has small terms
            k.tolerance = min(k.tolerance, ROUND_OFF)
        if k.recording:
            mark_start(&k.columns)
        if f.t > 0 and not k.deferred.open and not (
                sparse != NULL and (sparse.unit_entries or f.model.m > LARGEST_GRADED)):
            grade_diffuse(&k.columns)
    if may_lack_variance(f):
        start_drift(&k.round_off, f)


cdef void observe_augmented(Augmented* k, Filter* f, Sums* sums) noexcept nogil:
    cdef idx m = f.model.m, i
    cdef Entry* entries
    cdef double* gains
    for i in range(begin_period(f, f.t, &entries, &gains, m)):
        if f.out.innovations != NULL:
            update_and_write(k, f, sums, entries, i, gains + i * padded(m))
        else:
            augmented_update(k, f, sums, entries, i, gains + i * padded(m))
        if f.status != FINE:
            return
    if k.deferred.open:
        review_deferred(k, f, sums)


cdef void augmented_period(Augmented* k, Filter* f) noexcept nogil:
    cdef Outputs* out = &f.out
    cdef Sums sums = Sums(0, 0, 1, 0)
    begin_augmented_period(k, f)
    if out.predicted_mean != NULL:
        write_prediction(k, f)
    observe_augmented(k, f, &sums)
    if f.status != FINE:
        return
    if out.predicted_mean != NULL:
        write_state(k, f, out.filtered_mean, out.filtered_cov, k.filtered_diffuse)
    if out.loglike != NULL:
        write_loglike(k, f, &sums)
    merge_sums(&f.sums, &sums)
    if k.split and k.recording:
        write_record(k, f)
    elif k.split and k.wanted != NULL and not total_gains_suffice(k, f):
        f.status = NEEDS_RECORDS
        return
    elif f.tape.moments != NULL and k.split:
        keep_columns(f, f.t, k.columns.data, k.columns.finite, k.columns.stride)
    elif f.tape.moments != NULL:
        keep_moments(f, f.t, f.model.m, False)
    augmented_predict(k, f)
    f.t += 1


cdef bint stays_augmented(Augmented* k, Filter* f) noexcept nogil:
    """Collapse the columns into P if it is time, and say whether this filter is still needed."""
    if k.split and not k.deferred.open:
        if live_diffuse(&k.columns):
            k.diffuse_periods = f.t + 1
        elif f.t >= k.earliest_collapse and can_collapse(&k.columns, f.model, f.state.cov,
                                                         f.t >= k.late_period):
            add_finite_columns(&k.columns, f.state.cov, f.state.cov, k.packed)
            k.split = False
            if k.bounded:
                widen_envelope(&k.round_off, f)
    return k.split or not f.model.regular or f.t == 0


cdef void run_augmented_filter(Augmented* k, Filter* f, idx stop) noexcept nogil:
    """Run until `stop`, a failure, or the first period that the univariate filter can take."""
    while f.t < stop and f.status == FINE:
        if not stays_augmented(k, f):
            k.active = False
            return
        augmented_period(k, f)

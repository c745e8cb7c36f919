# The univariate filter, for periods in which no innovation can have zero or infinite variance.
#
#   update:   v = y - z'a,  F = z'Pz + h,  K = Pz / F,  a += K v,  P -= K (Pz)'
#   predict:  a = c + T a,  P = T P T' + R Q R'
#
# One inline body serves all sizes. It is called with literal sizes up to LARGEST_FIXED states.
#
# Needs arena, vectors, products, sparse, transition, relabel, system, start, observations,
# collapse, steady_state and entries.

from libc.math cimport INFINITY, M_PI, fabs, log, sqrt
from libc.string cimport memcpy

from simd cimport padded

cpdef enum Status:
    FINE
    OVERFLOW  # a variance or a mean is no longer finite
    NOT_POSITIVE  # an innovation's variance is lost in round-off
    IMPOSSIBLE  # an innovation with zero variance is not zero
    NEEDS_RECORDS  # a gradient must start again, and keep the columns (gradient.pxi)

cdef enum:
    BLOCK = 20  # observations that share one pass over the covariance
    SETTLE_PERIOD = 8  # complete periods between tests for the steady state

cdef double LOG_TWO_PI = log(2 * M_PI)
cdef double ROUND_OFF = 1.5e-14  # what a few steps can add to a covariance, as a share of it
cdef double SHARP = 1e6  # an update that shrinks a variance this much is refined
cdef double TOO_SHARP = 1e12  # and one that shrinks it this much leaves few digits


cdef enum Phase:  # of a filter that reports each period, as its covariance settles
    MOVING
    SETTLING  # the next complete period's update is the one to repeat
    REPEATING  # state.cov stays the predicted P, and earlier_cov is the filtered one


cdef struct Sums:
    # -2 loglike = count log(2 pi) + log_det + log(product) + squares
    idx count
    double log_det
    double product  # of variances not yet in log_det: a logarithm costs more than an update
    double squares


cdef struct Tape:
    # The entries of one period, or of all periods if a smoother will follow.
    bint kept
    idx first  # period
    idx used
    Entry* entries
    double* gains  # (entries, ld)
    double* design  # (entries, ld) decorrelated or collapsed loadings; NULL if not needed
    int* counts  # (n) entries per period
    # For the gradient:
    int* repeats  # (n) for how many periods the steady state has lasted; NULL to do without it
    double* moments  # (n, m + 1, padded(width)) the filtered mean and covariance; or NULL
    idx width  # their columns
    const idx* picked  # (width) the states that those are; NULL for all


cdef struct Outputs:
    # Unpadded, with row 0 for period `first`.
    idx first
    double* predicted_mean  # NULL if the four are not wanted
    double* predicted_cov  # NULL if the covariances are not
    double* filtered_mean
    double* filtered_cov
    double* loglike  # may be NULL
    double* innovations  # (rows, p, 3) of entries.pxi; may be NULL


cdef struct Filter:
    const Model* model
    Reader reader
    Moments state
    Sums sums
    Tape tape
    Outputs out
    Collapse* collapse  # NULL unless this period may collapse its series
    double set_aside  # the log-likelihood that this period's collapse left out of its entries
    idx t  # the next period, or the one that failed
    idx complete_run  # periods since the last gap
    Phase phase
    double* precisions  # (p) of the update that is repeated
    Status status
    idx failed_series
    idx imprecise_period  # the first in which most digits cancelled; -1 if none
    double* covariances  # (BLOCK, ld) Pz for each entry of a block
    double* block_design  # (BLOCK, ld)
    double* earlier_cov  # (m, ld)
    double* deviations  # (ld)
    idx* slots  # (3, m) scratch for relabelling
    double* steady  # scratch for the steady state


cdef int allocate_filter(Filter* f, Arena arena, const Model* s, idx kept_periods) except -1 nogil:
    """The tape keeps `kept_periods`, or only the current one if that is negative."""
    cdef idx m = s.m, ld = padded(m), block = min(s.p, <idx>BLOCK)
    cdef idx entries = s.p * (max(kept_periods, 0) + 1)
    f.model = s
    allocate_moments(&f.state, arena, m)
    copy(f.state.mean, s.start_mean, m)
    copy(f.state.cov, s.start_cov, m * ld)
    f.sums.product = 1
    f.imprecise_period = -1
    f.covariances = arena.empty(block * ld)
    f.block_design = arena.empty(block * ld)
    f.earlier_cov = arena.empty(m * ld)
    f.deviations = arena.zeros(ld)
    f.precisions = arena.empty(s.p)
    f.slots = arena.indices(3 * m)
    f.steady = arena.empty(steady_scratch(s))
    f.tape.kept = kept_periods >= 0
    f.tape.entries = <Entry*>arena.reserve(entries * sizeof(Entry))
    f.tape.gains = arena.empty(entries * ld)
    if f.tape.kept:
        f.tape.counts = <int*>arena.reserve(kept_periods * sizeof(int))
        if s.correlated or can_collapse_series(s):
            f.tape.design = arena.empty(entries * ld)
    if s.correlated:
        allocate_patterns(&f.reader, arena, s)
    return 0


cdef inline bint add_variance(Sums* sums, double variance) noexcept nogil:
    """Returns False unless the variance is positive and finite."""
    cdef double running = sums.product * variance
    if 1e-200 < running < 1e200:
        sums.product = running
        return True
    sums.log_det += log(sums.product) + log(variance)
    sums.product = 1
    return 0 < variance < INFINITY


cdef inline double loglike_of(const Sums* sums) noexcept nogil:
    return 0 - 0.5 * (sums.count * LOG_TWO_PI + sums.log_det + log(sums.product) + sums.squares)


cdef inline double close_period(Sums* overall, Sums* period) noexcept nogil:
    """Move one period's sums into the overall ones, and return its log-likelihood."""
    cdef double log_det = period.log_det + log(period.product)
    cdef double result = 0 - 0.5 * (period.count * LOG_TWO_PI + log_det + period.squares)
    overall.count += period.count
    overall.log_det += log_det
    overall.squares += period.squares
    period[0] = Sums(0, 0, 1, 0)
    return result


cdef inline Sums negated(const Sums* sums) noexcept nogil:
    return Sums(-sums.count, -sums.log_det, 1 / sums.product, -sums.squares)


cdef inline void merge_sums(Sums* overall, const Sums* part) noexcept nogil:
    overall.count += part.count
    overall.log_det += part.log_det
    overall.squares += part.squares
    add_variance(overall, part.product)


cdef inline idx begin_period(Filter* f, idx t, Entry** entries, double** gains,
                             idx m) noexcept nogil:
    """Put period t's observations on the tape, and return their number."""
    cdef Tape* tape = &f.tape
    cdef idx offset = tape.used * padded(m)
    entries[0] = tape.entries + tape.used
    gains[0] = tape.gains + offset
    cdef double* design = <double*>shifted(tape.design, offset)
    cdef idx count = -1
    if f.collapse != NULL:
        count = collapse_series(f, t, entries[0], design)
    if count < 0:
        count = observe(&f.reader, f.model, t, entries[0], design, m)
    if tape.kept:
        tape.counts[t - tape.first] = <int>count
        tape.used += count
    return count


cdef inline double* moments_at(const Tape* tape, idx t, idx m) noexcept nogil:
    return tape.moments + (t - tape.first) * (m + 1) * padded(tape.width)


cdef void keep_columns(Filter* f, idx t, const double* roots, idx count, idx stride) noexcept nogil:
    """Put on the tape the wanted columns of the mean, and of P + B B' for the rows B' `roots`."""
    cdef idx m = f.model.m, width = padded(f.tape.width), i, j, state
    cdef double* moments = moments_at(&f.tape, t, m)
    cdef double* row = f.state.work
    clear(moments, (m + 1) * width)
    for j in range(f.tape.width):
        state = j if f.tape.picked == NULL else f.tape.picked[j]
        row_product(row, f.state.cov + state * padded(m), 1, shifted(roots, state), stride, roots,
                    count, m, stride)
        moments[j] = f.state.mean[state]
        for i in range(m):
            moments[(i + 1) * width + j] = row[i]


cdef inline void keep_moments(Filter* f, idx t, idx m, bint fixed) noexcept nogil:
    if not fixed and f.tape.picked != NULL:
        keep_columns(f, t, NULL, 0, 0)
        return
    cdef double* moments = f.tape.moments + (t - f.tape.first) * (m + 1) * padded(m)
    copy(moments, f.state.mean, m)
    copy(moments + padded(m), f.state.cov, m * padded(m))


cdef void fail(Filter* f, double variance, idx series) noexcept nogil:
    f.status = NOT_POSITIVE if -INFINITY < variance <= 0 else OVERFLOW
    f.failed_series = series


cdef void note_imprecision(Filter* f, idx t) noexcept nogil:
    if f.imprecise_period < 0:
        f.imprecise_period = t


cdef void project(double* cov, const double* z, const double* gain, double error_variance,
                  double* miss, idx m) noexcept nogil:
    """Make cov z = K h by a change along K. With h = 0 that is L cov L', for L = I - K z'."""
    times_row(miss, NULL, z, cov, m, False)
    add_scaled(miss, -error_variance, gain, m)
    add_scaled(miss, -0.5 * dot(miss, z, m), gain, m)
    subtract_outer(cov, gain, miss, 1, m, False)
    subtract_outer(cov, miss, gain, 1, m, False)


cdef void refine_update(Filter* f, const Entry* entry, const double* gain) noexcept nogil:
    """Restore P z = K h, which an update meets only to the round-off of the old P."""
    mirror(f.state.cov, f.model.m)
    project(f.state.cov, entry.z, gain, entry.error_variance, f.state.work, f.model.m)


cdef inline bint is_sharp(const Model* s, const Entry* entry, double variance) noexcept nogil:
    return variance > SHARP * entry.error_variance and (
        entry.error_variance > 0 or variance > SHARP * s.least_noise[entry.series])


cdef void finish_sharp_update(Filter* f, idx t, const Entry* entry,
                              const double* gain) noexcept nogil:
    cdef double noise = entry.error_variance
    cdef idx j
    for j in range(f.model.m):
        noise += entry.z[j] * (entry.z[j] * f.model.shock_scale[j])
    refine_update(f, entry, gain)
    if f.model.m == 1 and fabs(f.model.forward.transposed[t * f.model.forward.step]) <= 1:
        return  # the refined update of a lone state is exact, unless its mean has exploded
    if 0 < TOO_SHARP * noise * entry.precision < 1:
        note_imprecision(f, t)


cdef void snap_covariance(Filter* f, const double* predicted) noexcept nogil:
    """Zero what is left of a state that exact observations have fixed."""
    cdef idx m = f.model.m, ld = padded(m), j, k
    cdef double* cov = f.state.cov
    cdef bint rooted = False
    for j in range(m):
        if cov[j * ld + j] > ROUND_OFF * predicted[j * (m + 1)]:
            continue
        if not rooted:
            rooted = True
            for k in range(m):
                f.deviations[k] = sqrt(ROUND_OFF * fabs(predicted[k * (m + 1)]))
        for k in range(m):
            if fabs(cov[j * ld + k]) <= f.deviations[j] * f.deviations[k]:
                cov[j * ld + k] = cov[k * ld + j] = 0


cdef void state_covariances(Filter* f, const Entry* entries, idx count) noexcept nogil:
    """f.covariances = Z P, skipping the zeros of Z where that pays."""
    cdef idx m = f.model.m, ld = padded(m), i
    cdef const Rows* rows = &f.model.sparse_design
    if rows.start != NULL and entries.series != COLLAPSED and (
            count == 1 or 4 * rows.start[f.model.p] < f.model.p * m):
        for i in range(count):
            times_sparse_row(f.covariances + i * ld, rows, entries[i].series, f.state.cov, m)
    elif count == 1:
        times_row(f.covariances, NULL, entries.z, f.state.cov, m, False)
    else:
        for i in range(count):
            copy(f.block_design + i * ld, entries[i].z, m)
        product(f.covariances, NULL, 1, by_rows(f.block_design, ld), f.state.cov, count, m, m)


cdef inline void clear_observed_state(Filter* f, idx series) noexcept nogil:
    """A state seen without error has a row of exact zeros, which the transition can skip."""
    cdef const Rows* z = &f.model.sparse_design
    if z.start != NULL and z.start[series + 1] == z.start[series] + 1:
        clear(f.state.cov + z.columns[z.start[series]] * padded(f.model.m), f.model.m)


cdef inline void update_mean(double* mean, Sums* sums, Entry* entry, const double* gain, idx m,
                             bint fixed) noexcept nogil:
    cdef double innovation = entry.value - short_dot(entry.z, mean, m, fixed)
    entry.value = innovation
    sums.squares += innovation * (innovation * entry.precision)
    add_scaled(mean, innovation, gain, m)


cdef inline bint update(Filter* f, Sums* sums, idx t, Entry* entries, double* gains, idx count,
                        idx m, bint fixed) noexcept nogil:
    """Condition on a period's entries. Larger models change P once per block of them."""
    cdef idx ld = padded(m), size, i, j
    cdef double* cov = f.state.cov
    cdef double* covariances = f.covariances
    cdef double* row
    cdef double[BLOCK] overlaps
    cdef double variance
    cdef bint sharp = False
    sums.count += count
    while count > 0:
        size = 1 if fixed else min(count, <idx>BLOCK)
        if fixed:
            times_row(covariances, NULL, entries.z, cov, m, True)
        else:
            state_covariances(f, entries, size)
        for i in range(size):
            row = covariances + i * ld
            if i > 0:  # P does not know of the block's earlier entries yet
                for j in range(i):
                    overlaps[j] = dot(entries[i].z, gains + j * ld, m)
                product(row, row, -1, by_rows(overlaps, 0), covariances, 1, i, m)
            variance = short_dot(entries[i].z, row, m, fixed) + entries[i].error_variance
            entries[i].precision = 1 / variance
            scale(gains + i * ld, entries[i].precision, row, m)
            update_mean(f.state.mean, sums, entries + i, gains + i * ld, m, fixed)
            if not add_variance(sums, variance):
                fail(f, variance, entries[i].series)
                return False
            sharp = is_sharp(f.model, entries + i, variance)
            if sharp:
                size = i + 1
                break
        subtract_symmetric(cov, gains, covariances, size, m, fixed)
        if not fixed and size == 1 and entries.error_variance == 0:
            clear_observed_state(f, entries.series)
        if sharp:
            finish_sharp_update(f, t, entries + size - 1, gains + (size - 1) * ld)
        entries += size
        gains += size * ld
        count -= size
    return True


cdef inline void filter_periods(Filter* f, idx stop, idx m, bint fixed) noexcept nogil:
    cdef const Model* s = f.model
    cdef Outputs* out = &f.out
    cdef Sums sums = Sums(0, 0, 1, 0)
    cdef idx t = f.t, count, row
    cdef Entry* entries
    cdef double* gains
    # With faint errors, P can rest for a while at a fixed point whose gain is unstable.
    cdef bint may_repeat = not fixed and s.constant and out.loglike != NULL and not (
        s.exact or has_faint_errors(s))
    cdef bint watching, repeating, may_settle = s.constant and out.loglike == NULL and (
        not f.tape.kept or f.tape.repeats != NULL)
    while t < stop:
        if not fixed and may_settle and s.relabelling.heir != NULL and not f.tape.kept:
            t = run_relabelled(f, t, stop)
            if t == stop:
                break
        row = t - out.first
        if out.predicted_mean != NULL:
            copy_values(out.predicted_mean + row * m, f.state.mean, m)
        if out.predicted_cov != NULL:
            if fixed or s.forward.sparse != NULL:
                write_covariance(out.predicted_cov + row * m * m, f.state.cov, m, fixed)
            else:
                write_symmetric(out.predicted_cov + row * m * m, f.state.cov, m)
        count = begin_period(f, t, &entries, &gains, m)
        f.complete_run = (f.complete_run + 1) * (count == s.p)
        if not fixed and count < s.p:
            f.phase = MOVING
        repeating = not fixed and f.phase == REPEATING
        watching = (f.complete_run & (2 * SETTLE_PERIOD - 1)) == SETTLE_PERIOD and (
            may_settle or may_repeat and f.phase == MOVING)
        if watching:
            copy(f.earlier_cov, f.state.cov, m * padded(m))
        if repeating:
            repeat_update(f, &sums, entries, gains)
        elif not update(f, &sums, t, entries, gains, count, m, fixed):
            break
        if out.predicted_cov != NULL:
            if s.exact and not repeating:
                snap_covariance(f, out.predicted_cov + row * m * m)
            write_covariance(out.filtered_cov + row * m * m,
                             f.earlier_cov if repeating else f.state.cov, m, fixed)
        if out.predicted_mean != NULL:
            copy_values(out.filtered_mean + row * m, f.state.mean, m)
            if out.innovations != NULL:
                write_innovations(f, t, entries, count)
        if out.loglike != NULL:
            out.loglike[row] = close_period(&f.sums, &sums) + f.set_aside
        if f.tape.moments != NULL:
            keep_moments(f, t, m, fixed)
        step_mean(&s.forward, t, &f.state, at(s.state_intercept, t), m, fixed)
        if not fixed and f.phase == SETTLING:
            keep_update(f, entries)
        if not repeating:
            step_cov(&s.forward, t, &f.state, at(s.noise, t), m, fixed)
        t += 1
        if watching and has_settled(f.state.cov, f.earlier_cov, f.deviations, m, SETTLED):
            if may_settle:
                t = run_steady_state(f, t, stop)
            else:
                f.phase = SETTLING
    merge_sums(&f.sums, &sums)
    f.t = t


cdef void run_univariate_filter(Filter* f, idx stop) noexcept nogil:
    cdef idx m = f.model.m
    if m == 1:
        filter_periods(f, stop, 1, True)
    elif m == 2:
        filter_periods(f, stop, 2, True)
    elif m == 3:
        filter_periods(f, stop, 3, True)
    elif m == 4:
        filter_periods(f, stop, 4, True)
    elif m == 5:
        filter_periods(f, stop, 5, True)
    elif m == 6:
        filter_periods(f, stop, 6, True)
    elif m == 7:
        filter_periods(f, stop, 7, True)
    elif m == 8:
        filter_periods(f, stop, 8, True)
    else:
        filter_periods(f, stop, m, False)

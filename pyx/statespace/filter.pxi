# The univariate filter, for periods in which no innovation can have zero or infinite variance.
#
# Each period is an update (update.pxi), and then a = c + T a,  P = T P T' + R Q R'.
#
# One inline body serves all sizes. It is called with literal sizes up to LARGEST_FIXED states.
#
# Needs arena, vectors, products, transition, relabel, system, start, observations, collapse, sums,
# update, steady_state and entries.

from libc.math cimport INFINITY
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


cdef enum Phase:  # of a filter that reports each period, as its covariance settles
    MOVING
    SETTLING  # the next complete period's update is the one to repeat
    REPEATING  # state.cov stays the predicted P, and earlier_cov is the filtered one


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

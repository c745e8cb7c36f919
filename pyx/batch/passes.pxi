# A group's passes over its data, block by block.
#
# A block never spans the end of a series. Each lane's results and doubts are read at its own
# end; what it computes after that is ignored.
#
# Needs group, diffuse, filter, smoother and output.

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_LN2, NAN, log

from simd cimport (
    LANES, below, choose, equal, flush_subnormals, in_any_lane, in_lane, lane_mask, lane_of, load,
    restore_subnormals, splat, vec,
)

cdef double MISSING = NAN
cdef idx WORK_PER_LOOK = 100_000_000  # vector multiplications between looks at Ctrl-C


cdef struct Plan:
    # What the threads share.
    idx steps  # of a forecast, which then is what `predicted` holds
    bint recording, smoothing, cancelled
    Estimates predicted, filtered, smoothed
    Output terms, lags
    double* loglike
    idx* nobs
    idx* diffuse_periods


cdef struct Worker:
    Group group
    Smoother smoother
    const Plan* plan
    const double* data[LANES]
    idx longest  # the lane of the longest series
    vec lengths
    idx work
    unsigned float_mode  # the caller's


cdef int should_stop(Worker* w) except -1 nogil:
    """Call once per block: true if no lane is worth going on for, or the batch is cancelled."""
    cdef Group* g = &w.group
    cdef bint hopeful = False
    cdef idx lane
    w.work += BLOCK * (g.m + g.p + 2) * (g.m + g.p + 2) * (g.m + g.p + 2)
    if w.work > WORK_PER_LOOK:
        w.work = 0
        restore_subnormals(w.float_mode)
        with gil:
            PyErr_CheckSignals()
        flush_subnormals()
    for lane in range(LANES):
        if w.plan.cancelled or in_lane(g.live & g.doubt, lane):
            g.trusted[lane] = False
        hopeful |= g.trusted[lane]
    return not hopeful


cdef void enter_period(Worker* w, idx t) noexcept nogil:
    """A lane whose series has ended reads the longest one, and takes it for missing."""
    cdef Group* g = &w.group
    cdef idx lane
    g.live = below(splat(t), w.lengths)
    for lane in range(LANES):
        g.y[lane] = w.data[lane if t < g.lengths[lane] else w.longest]


cdef idx enter_block(Worker* w, idx first) noexcept nogil:
    """Returns where the block stops."""
    cdef idx stop = first + BLOCK, lane
    enter_period(w, first)
    for lane in range(LANES):
        if first < w.group.lengths[lane] < stop:
            stop = w.group.lengths[lane]
    return stop


cdef void doubt_overflow(Group* g) noexcept nogil:
    """An infinity or a NaN stays in the state, so a look per block finds it."""
    cdef idx j
    g.doubt |= nonzero(g.sums.squares - g.sums.squares)
    for j in range(g.m):
        g.doubt |= nonzero(g.state.mean[j] * splat(0) + g.state.cov[j * (g.m + 1)] * splat(0))


cdef void finish_series(Worker* w, idx t) noexcept nogil:
    """Record the sums and the state of the series that end before period t."""
    cdef Group* g = &w.group
    cdef lane_mask ended = equal(splat(t), w.lengths)
    cdef vec known = (g.sums.count * splat(LOG_TWO_PI) + g.sums.exponent * splat(M_LN2)
                      + g.sums.squares)
    cdef idx lane, j
    g.doubt |= ended & nonzero(g.diffuse.left)
    for lane in range(LANES):
        if g.trusted[lane] and g.lengths[lane] == t:
            j = g.series[lane]
            w.plan.loglike[j] = 0 - 0.5 * (lane_of(known, lane)
                                           + log(lane_of(g.sums.product, lane)))
            w.plan.nobs[j] = <idx>lane_of(g.sums.count, lane)
            w.plan.diffuse_periods[j] = <idx>lane_of(g.diffuse.periods, lane)
    for j in range(g.m if w.plan.steps else 0):
        g.final.mean[j] = choose(ended, g.state.mean[j], g.final.mean[j])
    for j in range(g.m * g.m if w.plan.steps else 0):
        g.final.cov[j] = choose(ended, g.state.cov[j], g.final.cov[j])


cdef int run_filter(Worker* w) except -1 nogil:
    """Returns whether any lane is still trusted."""
    cdef Group* g = &w.group
    cdef const Plan* plan = w.plan
    cdef idx first = 0, stop
    g.smoothing, g.recording = False, plan.recording and not plan.steps
    load_models(g)
    if plan.smoothing:
        g.doubt |= g.exact  # its information would be infinite
    load_start(g)
    doubt_singular_start(g)
    start_diffuse(g)
    g.sums.count = g.sums.exponent = g.sums.squares = splat(0)
    g.sums.product = splat(1)
    while first < g.lengths[w.longest]:
        stop = enter_block(w, first)
        filter_block(g, first, stop)
        doubt_overflow(g)
        if g.recording:
            snap_fixed_states(g, stop - first)
            emit_estimates(g, &plan.predicted, &g.before, first, stop, True)
            emit_estimates(g, &plan.filtered, &g.after, first, stop, False)
            emit_terms(g, &plan.terms, first, stop)
        if in_any_lane(equal(splat(stop), w.lengths)):
            finish_series(w, stop)
        if should_stop(w):
            return False
        first = stop
    return True


cdef int run_forecast(Worker* w) except -1 nogil:
    """Filter on from each series' own end, through missing data."""
    cdef Group* g = &w.group
    cdef idx first = 0, stop, lane
    for lane in range(LANES):
        g.shift[lane], g.y[lane] = g.lengths[lane], &MISSING
    g.period_stride = g.series_stride = 0
    load_models(g)
    g.state, g.live, g.recording, g.diffuse.active = g.final, ~nowhere(), True, False
    g.sums.squares = splat(0)
    while first < w.plan.steps:
        stop = min(first + BLOCK, w.plan.steps)
        filter_block(g, first, stop)
        doubt_overflow(g)
        emit_estimates(g, &w.plan.predicted, &g.before, first, stop, True)
        if should_stop(w):
            break
        first = stop
    return 0


cdef int run_smoother(Worker* w) except -1 nogil:
    cdef Group* g = &w.group
    cdef Smoother* b = &w.smoother
    cdef idx n = g.lengths[w.longest], first, stop = n, lane, j
    g.smoothing = True
    load_models(g)
    g.sums.squares, b.peak = splat(0), splat(1)
    for j in range(g.m * g.m):
        g.state.mean[j % g.m] = g.state.cov[j] = splat(0)
    while stop > 0:
        first = max(stop - BLOCK, 0)
        for lane in range(LANES):
            if first < g.lengths[lane] < stop:
                first = g.lengths[lane]
        enter_period(w, first)
        inform_block(g, b, first, stop)
        if should_stop(w):
            return 0
        stop = first
    turn_round(g, b)
    while stop < n:
        first = stop
        stop = enter_block(w, first)
        smooth_block(g, b, first, stop)
        doubt_overflow(g)
        if w.plan.lags.data != NULL:
            lag_block(g, b, first, stop)
            emit(g, &w.plan.lags, g.scratch, first, stop)
        emit_estimates(g, &w.plan.smoothed, &g.after, first, stop, False)
        if should_stop(w):
            break
    return 0


cdef int run_group(Worker* w) except -1 nogil:
    """Needs each lane's source, series, length, data and trust, and the strides."""
    cdef Group* g = &w.group
    cdef double[LANES] lengths
    cdef idx lane
    w.longest = 0
    for lane in range(LANES):
        lengths[lane], g.shift[lane] = g.lengths[lane], 0
        g.trusted[lane] &= g.lengths[lane] > 0
        if g.lengths[lane] > g.lengths[w.longest]:
            w.longest = lane
    w.lengths = load(lengths)
    if run_filter(w):
        if w.plan.steps:
            run_forecast(w)
        elif w.plan.smoothing:
            run_smoother(w)
    return 0

# From a block of periods with a series per lane to arrays with a series per row.
#
# Needs group.

from libc.math cimport NAN, log

from simd cimport (
    LANES, below, in_any_lane, in_lane, lane_of, load, magnitude, splat, square_root, store,
    transpose, vec, zero_below,
)


cdef struct Output:
    double* data  # (series, rows, width); NULL if not wanted
    idx rows, width
    bint padded  # with NaN after the end of each series


cdef struct Estimates:
    Output mean, cov, obs_mean, obs_cov


cdef void emit(const Group* g, const Output* out, const vec* block, idx first,
               idx stop) noexcept nogil:
    cdef double* targets[LANES]
    cdef vec[LANES] tile
    cdef idx size = (stop - first) * out.width, whole = size - size % LANES, lane, j
    if out.data == NULL:
        return
    for lane in range(LANES):
        targets[lane] = NULL
        if g.trusted[lane] and in_lane(g.live, lane):
            targets[lane] = out.data + (g.series[lane] * out.rows + first) * out.width
            for j in range(whole, size):
                targets[lane][j] = lane_of(block[j], lane)
            if out.padded and stop == g.lengths[lane]:
                for j in range(size, (out.rows - first) * out.width):
                    targets[lane][j] = NAN
    for j in range(whole // LANES):
        copy(tile, block + j * LANES, LANES)
        transpose(tile)
        for lane in range(LANES):
            if targets[lane] != NULL:
                store(targets[lane] + j * LANES, tile[lane])


cdef void emit_terms(Group* g, const Output* out, idx first, idx stop) noexcept nogil:
    """Each period's log-likelihood."""
    cdef const double* factors = <const double*>g.factors
    cdef double[LANES] logs
    cdef idx row, i, lane
    for row in range(stop - first if out.data != NULL else 0):
        g.scratch[row] = splat(0)
        for i in range(row * g.p, (row + 1) * g.p):
            for lane in range(LANES):
                logs[lane] = log(factors[i * LANES + lane])
            g.scratch[row] = g.scratch[row] - splat(0.5) * (load(logs) + g.misfits[i])
    emit(g, out, g.scratch, first, stop)


cdef void snap_fixed_states(Group* g, idx rows) noexcept nogil:
    """Zero what is left of the covariances that exact observations have removed."""
    cdef idx m = g.m, row, j, k
    cdef vec[STATES] deviations
    cdef vec* cov
    for row in range(rows if in_any_lane(g.exact) else 0):
        cov = g.after.cov + row * m * m
        for j in range(m):
            deviations[j] = only(
                g.exact, square_root(magnitude(g.before.cov[row * m * m + j * (m + 1)])))
        for j in range(m):
            for k in range(j + 1):
                cov[j * m + k] = cov[k * m + j] = zero_below(
                    cov[j * m + k], splat(CANCELLED) * deviations[j] * deviations[k])


cdef void emit_observations(Group* g, const Estimates* out, const Stage* stage, idx first,
                            idx stop, bint errors) noexcept nogil:
    """d + Z a and Z P Z', plus H if `errors`."""
    cdef idx m = g.m, p = g.p, row, i, j
    cdef vec[BLOCK * SERIES] means
    cdef vec[STATES] shared
    cdef const vec* cov
    cdef const vec* z
    cdef vec* result
    cdef vec value
    for row in range(stop - first):
        if g.varying:
            load_period(g, first + row, False)
        cov = stage.cov + row * m * m
        result = g.scratch + row * p * p
        for i in range(p):
            z = g.design + i * m
            value = means[row * p + i] = g.obs_intercept[i] + dot(z, stage.mean + row * m, m)
            g.doubt |= nonzero(value - value)
            for j in range(m):
                shared[j] = dot(z, cov + j * m, m)
            for j in range(i + 1):
                value = dot(g.design + j * m, shared, m)
                if errors:
                    value = value + g.obs_cov[i * p + j]
                result[i * p + j] = result[j * p + i] = value
            g.doubt |= nonzero(value - value) | below(splat(MOST_LOSS) * value,
                                                      weighted_trace(z, cov, m))
    emit(g, &out.obs_mean, means, first, stop)
    emit(g, &out.obs_cov, g.scratch, first, stop)


cdef void emit_estimates(Group* g, const Estimates* out, Stage* stage, idx first, idx stop,
                         bint errors) noexcept nogil:
    cdef idx m = g.m, row, j
    cdef vec* variance
    for row in range(stop - first):
        for j in range(m):
            variance = stage.cov + row * m * m + j * (m + 1)
            variance[0] = only(~below(variance[0], splat(0)), variance[0])
    emit(g, &out.mean, stage.mean, first, stop)
    emit(g, &out.cov, stage.cov, first, stop)
    if out.obs_mean.data != NULL or out.obs_cov.data != NULL:
        emit_observations(g, out, stage, first, stop, errors)

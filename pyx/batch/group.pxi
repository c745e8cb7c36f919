# LANES series that advance together, and their matrices and data for the current period.
#
# Every number here is a vec with one series in each lane. No lane reads another, and a branch
# taken for some lanes leaves the bits of the others alone.
#
# Needs no other file.

from simd cimport (
    LANES, below, choose, collect, equal, in_any_lane, lane_mask, load, magnitude, splat, vec,
    zero_below,
)

ctypedef Py_ssize_t idx

cdef enum:
    STATES = 5  # each size is compiled separately; beyond these, lanes gain little on the engine
    SQUARE = 25
    SERIES = 16  # the most columns of y
    BLOCK = 32  # periods between writes of the output

cdef enum:
    TRANSITION, DESIGN, NOISE, OBS_COV, STATE_INTERCEPT, OBS_INTERCEPT, MATRICES

cdef double MOST_LOSS = 1e5  # the factor by which a step may magnify round-off
cdef double CANCELLED = 1e-14  # a sum this far below its terms is zero
cdef double CLEAR = 1e-4  # and one above this share of them is not
cdef double FAINT = 1e-270  # products of smaller variances may be flushed to zero
cdef double DEPENDENT = 1e-12  # a shock with less of its variance left is made of the others


cdef struct Source:
    # One model. A matrix has one row, or one per period.
    const double* data[MATRICES]
    idx rows[MATRICES]
    const double* start_mean
    const double* start_cov
    double diffuse[STATES]  # 1 for a diffuse state


cdef struct Shocks:
    # A covariance as the sum of variance[k] g g', where g is row k of `directions`: zero before
    # entry k, and one there.
    vec directions[SQUARE]
    vec variance[STATES]


cdef struct Moments:
    vec mean[STATES]
    vec cov[SQUARE]


cdef struct Sums:
    # -2 loglike = count log(2 pi) + log(product 2^exponent) + squares
    vec count, product, exponent, squares


cdef struct Diffuse:
    bint active  # in some lane
    vec columns[SQUARE]  # one per row; the diffuse covariance is the sum of their squares
    vec probes[SQUARE]  # for each, a likely error in units of round-off
    vec left  # directions not yet identified
    vec periods  # that began with some left
    vec retained  # the product of the shares that cancellation has left of loadings and columns
    vec gain[STATES]  # of the latest entry
    vec gain_probe[STATES]
    vec variance  # and its F_inf; zero if it saw nothing diffuse


cdef struct Stage:
    # A block of means and covariances on their way out.
    vec mean[BLOCK * STATES]
    vec cov[BLOCK * SQUARE]


cdef struct Group:
    idx m, p
    const Source* sources[LANES]
    idx series[LANES]  # positions in the batch
    idx lengths[LANES]
    idx shift[LANES]  # the row of the matrices for period 0
    bint trusted[LANES]  # false also for a lane that only fills up the group
    lane_mask live  # the series has not ended
    lane_mask doubt  # the engine must take over

    const double* y[LANES]
    idx period_stride, series_stride

    bint varies[MATRICES]
    bint varying, correlated, smoothing, recording
    lane_mask exact  # a lone series without error, whose shocks always give it a variance
    vec transition[SQUARE]
    vec design[SERIES * STATES]
    vec noise[SQUARE]
    vec obs_cov[SERIES * SERIES]
    vec state_intercept[STATES]
    vec obs_intercept[SERIES]
    Shocks shocks  # of the noise

    # The period's entries, with independent errors.
    vec z[SERIES * STATES]
    vec h[SERIES]
    vec floor[SERIES]  # the least variance that each can have
    vec values[SERIES]  # only if correlated
    vec peaks[STATES]  # each state's largest variance before any of them

    Moments state, final
    Sums sums
    Diffuse diffuse
    Stage before, after  # the update
    vec factors[BLOCK * SERIES]  # an entry adds -(log(factor) + misfit) / 2 to the likelihood
    vec misfits[BLOCK * SERIES]
    vec scratch[BLOCK * SERIES * SERIES]


cdef inline vec only(lane_mask where, vec x) noexcept nogil:
    return choose(where, x, splat(0))


cdef inline vec larger(vec x, vec y) noexcept nogil:
    """x, if y is NaN."""
    return choose(below(x, y), y, x)


cdef inline lane_mask positive(vec x) noexcept nogil:
    return below(splat(0), x)


cdef inline lane_mask nonzero(vec x) noexcept nogil:
    return ~equal(x, splat(0))


cdef inline lane_mask nowhere() noexcept nogil:
    return positive(splat(0))


cdef inline void copy(vec* target, const vec* source, idx count) noexcept nogil:
    cdef idx j
    for j in range(count):
        target[j] = source[j]


cdef inline void copy_moments(vec* mean, vec* cov, const vec* from_mean, const vec* from_cov,
                              idx m) noexcept nogil:
    """Reading one triangle lets the compiler keep only that, and in registers."""
    cdef idx j, k
    for j in range(m):
        mean[j] = from_mean[j]
        for k in range(j + 1):
            cov[j * m + k] = cov[k * m + j] = from_cov[j * m + k]


cdef inline void put(Stage* stage, idx row, const vec* mean, const vec* cov, idx m) noexcept nogil:
    copy_moments(stage.mean + row * m, stage.cov + row * m * m, mean, cov, m)


cdef inline vec dot(const vec* x, const vec* y, idx count, idx step=1) noexcept nogil:
    """x[0] y[0] + x[step] y[1] + ..."""
    cdef vec result = x[0] * y[0]
    cdef idx j
    for j in range(1, count):
        result = result + x[j * step] * y[j]
    return result


cdef inline vec weighted_trace(const vec* z, const vec* cov, idx m) noexcept nogil:
    """z' diag(cov) z: the size of the terms of z' cov z."""
    cdef vec result = z[0] * (z[0] * cov[0])
    cdef idx j
    for j in range(1, m):
        result = result + z[j] * (z[j] * cov[j * (m + 1)])
    return result


cdef void split_shocks(Group* g, Shocks* shocks, const vec* cov) noexcept nogil:
    """LDL', for a covariance that may be singular."""
    cdef idx m = g.m, i, j, k
    cdef vec[SQUARE] rest
    cdef vec pivot, share, link
    cdef lane_mask real
    copy(rest, cov, m * m)
    for k in range(m):
        pivot = shocks.variance[k] = zero_below(rest[k * (m + 1)],
                                                splat(DEPENDENT) * cov[k * (m + 1)])
        real = positive(pivot)
        g.doubt |= below(pivot, splat(0))
        for i in range(k + 1, m):
            link = rest[k * m + i]
            g.doubt |= ~real & below(splat(DEPENDENT * DEPENDENT),
                                     link / cov[k * (m + 1)] * (link / cov[i * (m + 1)]))
            share = shocks.directions[k * m + i] = only(real, link / pivot)
            for j in range(i, m):
                rest[i * m + j] = rest[i * m + j] - share * rest[k * m + j]


cdef void load_matrix(Group* g, idx which, vec* target, idx size, idx t) noexcept nogil:
    cdef const double* rows[LANES]
    cdef const Source* source
    cdef idx lane, j
    for lane in range(LANES):
        source = g.sources[lane]
        rows[lane] = source.data[which] + size * min(t + g.shift[lane], source.rows[which] - 1)
    for j in range(size):
        target[j] = collect(rows, j)


cdef void doubt_rounded_rotations(Group* g) noexcept nogil:
    """The engine takes sin(pi) in a rotation for zero, which changes what data can identify."""
    cdef idx m = g.m, j
    cdef const vec* block
    cdef vec cosine, sine
    for j in range(m - 1):
        block = g.transition + j * (m + 1)
        cosine, sine = magnitude(block[0] * block[m + 1]), -block[1] * block[m]
        g.doubt |= positive(sine) & positive(cosine) & (
            below(sine, splat(1e-24) * cosine) | below(cosine, splat(1e-24) * sine))


cdef inline void doubt_faint(Group* g, const vec* cov, idx size) noexcept nogil:
    cdef idx j
    for j in range(size):
        g.doubt |= positive(cov[j * (size + 1)]) & below(cov[j * (size + 1)], splat(FAINT))


cdef void load_period(Group* g, idx t, bint everything) noexcept nogil:
    """Fetch the matrices that vary, or all of them."""
    cdef idx m = g.m, p = g.p, i, j
    cdef lane_mask correlated = nowhere()
    if everything or g.varies[TRANSITION]:
        load_matrix(g, TRANSITION, g.transition, m * m, t)
        doubt_rounded_rotations(g)
    if everything or g.varies[STATE_INTERCEPT]:
        load_matrix(g, STATE_INTERCEPT, g.state_intercept, m, t)
    if everything or g.varies[OBS_INTERCEPT]:
        load_matrix(g, OBS_INTERCEPT, g.obs_intercept, p, t)
    if everything or g.varies[NOISE]:
        load_matrix(g, NOISE, g.noise, m * m, t)
        doubt_faint(g, g.noise, m)
        if g.smoothing:
            split_shocks(g, &g.shocks, g.noise)
    if everything or g.varies[DESIGN]:
        load_matrix(g, DESIGN, g.design, p * m, t)
    if everything or g.varies[OBS_COV]:
        load_matrix(g, OBS_COV, g.obs_cov, p * p, t)
        doubt_faint(g, g.obs_cov, p)
        for i in range(p):
            g.h[i] = g.obs_cov[i * (p + 1)]
            g.doubt |= below(splat(1e290), g.h[i])  # F times a mantissa must be finite
            g.floor[i] = g.h[i] if everything else choose(g.exact, g.floor[i], g.h[i])
            for j in range(i):
                correlated |= nonzero(g.obs_cov[i * p + j])
        g.correlated = p > 1 and in_any_lane(correlated)
    if everything or g.varies[DESIGN] or g.varies[OBS_COV]:
        copy(g.z, g.design, p * m)


cdef void load_models(Group* g) noexcept nogil:
    """Begin a pass: clear the doubts, and fetch the first period's matrices."""
    cdef idx m = g.m, lane, j
    cdef double[LANES] steady
    cdef vec least = splat(0)
    cdef const Source* source
    g.doubt, g.varying = nowhere(), False
    for j in range(MATRICES):
        g.varies[j] = False
        for lane in range(LANES):
            g.varies[j] |= g.sources[lane].rows[j] > 1
        g.varying |= g.varies[j]
    load_period(g, 0, True)
    for lane in range(LANES):
        source = g.sources[lane]
        steady[lane] = (g.p == 1 and source.rows[DESIGN] == 1 and source.rows[NOISE] == 1
                        and source.rows[OBS_COV] == 1)
    g.exact = positive(load(steady)) & equal(g.h[0], splat(0))
    for j in range(m):
        least = least + g.z[j] * dot(g.noise + j * m, g.z, m)
    g.floor[0] = choose(g.exact, least, g.h[0])


cdef void load_start(Group* g) noexcept nogil:
    cdef const double* means[LANES]
    cdef const double* covs[LANES]
    cdef idx lane, j
    for lane in range(LANES):
        means[lane], covs[lane] = g.sources[lane].start_mean, g.sources[lane].start_cov
    for j in range(g.m):
        g.state.mean[j] = collect(means, j)
    for j in range(g.m * g.m):
        g.state.cov[j] = collect(covs, j)
    doubt_faint(g, g.state.cov, g.m)


cdef vec starts_diffuse(const Group* g, idx state) noexcept nogil:
    cdef double[LANES] flags
    cdef idx lane
    for lane in range(LANES):
        flags[lane] = g.sources[lane].diffuse[state]
    return load(flags)


cdef void doubt_singular_start(Group* g) noexcept nogil:
    """Round-off gives a variance to a direction that should have none, and unless shocks cover
    it, an explosive or non-invertible model makes that grow."""
    cdef idx m = g.m, j
    cdef Shocks start, noise
    cdef lane_mask fixed = nowhere(), doubt
    split_shocks(g, &start, g.state.cov)
    for j in range(m):
        g.doubt |= below(start.variance[j], splat(CLEAR) * g.state.cov[j * (m + 1)])
        fixed |= ~positive(start.variance[j] + starts_diffuse(g, j))
    if m > 1 and in_any_lane(fixed):
        doubt = g.doubt
        split_shocks(g, &noise, g.noise)
        for j in range(m):
            g.doubt |= ~below(splat(CLEAR) * g.noise[j * (m + 1)], noise.variance[j])
        g.doubt = doubt | g.doubt & fixed


cdef inline vec read_value(Group* g, idx t, idx i) noexcept nogil:
    """y less its intercept; NaN if missing."""
    return collect(g.y, t * g.period_stride + i * g.series_stride) - g.obs_intercept[i]


cdef void decorrelate(Group* g, idx t) noexcept nogil:
    """Take from each entry what the errors of the observed ones before it say of its own."""
    cdef idx m = g.m, p = g.p, i, j, k
    cdef vec* rest = g.scratch
    cdef vec share, value, precision
    cdef lane_mask seen
    copy(rest, g.obs_cov, p * p)
    copy(g.z, g.design, p * m)
    for i in range(p):
        g.values[i] = read_value(g, t, i)
    for k in range(p):
        seen = equal(g.values[k], g.values[k]) & g.live
        g.h[k] = g.floor[k] = rest[k * (p + 1)]
        g.doubt |= seen & ~below(g.obs_cov[k * (p + 1)], splat(1e3) * g.h[k])
        value, precision = only(seen, g.values[k]), only(seen, splat(1) / g.h[k])
        for i in range(k + 1, p):
            share = rest[k * p + i] * precision
            g.values[i] = g.values[i] - share * value
            for j in range(i, p):
                rest[i * p + j] = rest[i * p + j] - share * rest[k * p + j]
            for j in range(m):
                g.z[i * m + j] = zero_below(g.z[i * m + j] - share * g.z[k * m + j],
                                            splat(CANCELLED) * magnitude(g.z[i * m + j]))


cdef inline void transform(vec* mean, vec* cov, const vec* matrix, idx down, idx across,
                           idx m) noexcept nogil:
    """mean = A mean and cov = A cov A', where A[i, j] is matrix[i down + j across]."""
    cdef vec[SQUARE] work
    cdef vec[STATES] moved
    cdef idx i, j
    for i in range(m):
        moved[i] = dot(matrix + i * down, mean, m, across)
        for j in range(m):
            work[i * m + j] = dot(matrix + i * down, cov + j * m, m, across)
    for i in range(m):
        mean[i] = moved[i]
        for j in range(i + 1):
            cov[i * m + j] = cov[j * m + i] = dot(matrix + j * down, work + i * m, m, across)

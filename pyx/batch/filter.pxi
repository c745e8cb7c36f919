# The covariance filter, one entry at a time. A gap is a gain of zero.
#
#   update:   v = y - z'a,  F = z'Pz + h,  K = Pz / F,  a += K v,  P -= K (Pz)'
#   diffuse:  K is the diffuse gain, and also P -= (Pz - K F) K'
#   predict:  a = c + T a,  P = T P T' + R Q R'
#
# An update leaves round-off of the size of the terms of z'Pz in a variance that may be as small
# as the entry's floor. A lane in which their ratio passes MOST_LOSS is doubted. The round-off
# stays for the period's later entries, so each is judged by the largest variances so far.
#
# Needs group and diffuse.

from libc.math cimport M_PI, log

from simd cimport below, binary_exponent, choose, equal, lane_mask, mantissa, splat, vec

cdef double LOG_TWO_PI = log(2 * M_PI)


cdef inline void update(Group* g, Sums* sums, vec* mean, vec* cov, vec value, idx row, idx i,
                        idx m) noexcept nogil:
    cdef const vec* z = g.z + i * m
    cdef vec[STATES] shared, gain, variances
    cdef idx j, k
    cdef lane_mask seen = equal(value, value) & g.live, ordinary = seen, spent
    if g.diffuse.active:
        observe_diffuse(g, z, seen)
        ordinary = seen & ~positive(g.diffuse.variance)
    for j in range(m):
        shared[j] = dot(z, cov + j * m, m)
    cdef vec variance = g.h[i] + dot(z, shared, m)
    cdef vec precision = only(ordinary, splat(1) / variance)
    cdef vec error = only(seen, value - dot(z, mean, m))
    cdef vec square = error * (error * precision), factor = choose(ordinary, variance, splat(1))
    cdef vec terms = splat(0)
    if g.p == 1:
        terms = weighted_trace(z, cov, m)
    else:
        for j in range(m):
            g.peaks[j] = larger(cov[j * (m + 1)], g.peaks[j] if i else splat(0))
            terms = terms + z[j] * (z[j] * g.peaks[j])
    g.doubt |= (seen & ~below(terms, splat(MOST_LOSS) * g.floor[i])
                | ordinary & ~below(g.floor[i], variance + variance))
    for j in range(m):
        gain[j] = shared[j] * precision
    if g.diffuse.active:
        spent = seen & ~ordinary
        # A diffuse mean that has drifted far from the data leaves its round-off behind.
        g.doubt |= spent & below(splat(MOST_LOSS * MOST_LOSS) * (value * value + g.floor[i]),
                                 error * error)
        for j in range(m):
            variances[j] = cov[j * (m + 1)]
        doubt_gain(g, z, variances, variance)
        factor = choose(spent, g.diffuse.variance, factor)
        for j in range(m):
            gain[j] = choose(spent, g.diffuse.gain[j], gain[j])
            for k in range(j + 1):
                cov[j * m + k] = cov[j * m + k] - (
                    shared[j] - g.diffuse.gain[j] * variance) * g.diffuse.gain[k]
    for j in range(m):
        mean[j] = mean[j] + gain[j] * error
        for k in range(j + 1):
            cov[j * m + k] = cov[k * m + j] = cov[j * m + k] - gain[j] * shared[k]
    sums.count = sums.count + only(seen, splat(1))
    sums.squares = sums.squares + square
    sums.exponent = sums.exponent + binary_exponent(sums.product * factor)
    sums.product = mantissa(sums.product * factor)
    if g.recording:
        g.factors[row * g.p + i] = factor
        g.misfits[row * g.p + i] = only(seen, square + splat(LOG_TWO_PI))


cdef inline void filter_periods(Group* g, idx first, idx stop, idx m) noexcept nogil:
    cdef vec[STATES] mean
    cdef vec[SQUARE] cov
    cdef Sums sums = g.sums
    cdef lane_mask began_diffuse
    cdef idx t, i, j
    copy_moments(mean, cov, g.state.mean, g.state.cov, m)
    for t in range(first, stop):
        if g.varying:
            load_period(g, t, False)
        if g.correlated:
            decorrelate(g, t)
        if g.recording:
            put(&g.before, t - first, mean, cov, m)
        began_diffuse = positive(g.diffuse.left)
        for i in range(g.p):
            update(g, &sums, mean, cov, g.values[i] if g.correlated else read_value(g, t, i),
                   t - first, i, m)
        if g.recording:
            put(&g.after, t - first, mean, cov, m)
        if g.diffuse.active:
            advance_diffuse(g, began_diffuse)
        transform(mean, cov, g.transition, m, 1, m)
        for i in range(m):
            mean[i] = mean[i] + g.state_intercept[i]
            for j in range(i + 1):
                cov[i * m + j] = cov[j * m + i] = cov[i * m + j] + g.noise[i * m + j]
    copy_moments(g.state.mean, g.state.cov, mean, cov, m)
    g.sums = sums


cdef void filter_block(Group* g, idx first, idx stop) noexcept nogil:
    if g.m == 1:
        filter_periods(g, first, stop, 1)
    elif g.m == 2:
        filter_periods(g, first, stop, 2)
    elif g.m == 3:
        filter_periods(g, first, stop, 3)
    elif g.m == 4:
        filter_periods(g, first, stop, 4)
    else:
        filter_periods(g, first, stop, STATES)

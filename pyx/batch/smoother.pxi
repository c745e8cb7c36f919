# A smoother with no diffuse phase: an information filter runs back, and the posterior forward.
#
# Going back, the later data have the log-density b'a - a'Na / 2 in the state a.
#
#   an entry:   N += z z' / h,  b += z y / h
#   a shock of variance q along g:   w = q / (1 + q g'Ng),  K = w N g,  e = w g'b,
#               N -= K (Ng)',  b -= e N g
#   a transition:   b = T'(b - N c),  N = T'N T
#
# Given the data and the state before it, that shock is N(e - K'a, w). So, going forward,
#
#   a += g (e - K'a),  V = (I - g K') V (I - g K')' + w g g'
#
# The start is one more set of shocks, with q infinite for a diffuse state. Round-off in N moves
# the posterior by a share of about sum N[j, j] V[j, j]; past MOST_LOSS the lane is doubted.
#
# Needs group.

from simd cimport below, choose, equal, lane_mask, magnitude, splat, vec

# How far the mean may exceed the data, each squared and in its own precision. Its round-off
# grows with it, as when a state without shocks is explosive.
cdef double MOST_REACH = 1e9


cdef struct Smoother:
    vec* tape  # per period: the diagonal of N, and then K, e and w for each shock
    vec peak  # the largest y^2 / h, or 1
    Shocks start


cdef inline idx tape_width(idx m) noexcept nogil:
    return m * (m + 3)


cdef inline vec along(const Shocks* shocks, idx k, const vec* x, idx m) noexcept nogil:
    """g'x for shock k."""
    cdef vec result = x[k]
    cdef idx j
    for j in range(k + 1, m):
        result = result + shocks.directions[k * m + j] * x[j]
    return result


cdef inline void remove_shocks(Group* g, const Shocks* shocks, vec* score, vec* information,
                               vec* record, bint starting, idx m) noexcept nogil:
    cdef vec[STATES] shared
    cdef vec q, precision, weight, terms
    cdef vec* gain
    cdef lane_mask diffuse
    cdef idx i, j, k
    for j in range(m):
        record[j] = information[j * (m + 1)]
    for k in range(m):
        gain, q, terms = record + m + k * (m + 2), shocks.variance[k], record[k]
        for j in range(m):
            shared[j] = along(shocks, k, information + j * m, m)
        for j in range(k + 1, m):
            terms = terms + shocks.directions[k * m + j] * (
                shocks.directions[k * m + j] * record[j])
        g.doubt |= ~below(q * terms, splat(MOST_LOSS))
        precision = along(shocks, k, shared, m)
        weight = q / (splat(1) + q * precision)
        if starting:
            diffuse = positive(starts_diffuse(g, k))
            weight = choose(diffuse, splat(1) / precision, weight)
            g.doubt |= diffuse & ~positive(precision)
        gain[m], gain[m + 1] = weight * along(shocks, k, score, m), weight
        for i in range(m):
            gain[i] = weight * shared[i]
            score[i] = score[i] - gain[m] * shared[i]
            for j in range(i + 1):
                information[i * m + j] = information[j * m + i] = (
                    information[i * m + j] - gain[i] * shared[j])


cdef inline void add_shocks(Group* g, const Smoother* b, const Shocks* shocks, vec* mean,
                            vec* cov, const vec* record, idx m) noexcept nogil:
    cdef vec[STATES] shared, direction
    cdef vec shock, variance, loss = splat(0), reach = splat(0)
    cdef const vec* gain
    cdef idx i, j, k
    for j in range(m):
        loss = loss + record[j] * cov[j * (m + 1)]
    for k in range(m - 1, -1, -1):
        gain = record + m + k * (m + 2)
        for j in range(m):
            shared[j] = dot(gain, cov + j * m, m)
        shock, variance = gain[m] - dot(gain, mean, m), gain[m + 1] + dot(gain, shared, m)
        for i in range(k, m):
            direction[i] = shocks.directions[k * m + i] if i > k else splat(1)
            mean[i] = mean[i] + direction[i] * shock
            for j in range(i + 1):
                cov[i * m + j] = cov[i * m + j] - direction[i] * shared[j]
                if j >= k:
                    cov[i * m + j] = cov[i * m + j] - direction[j] * (
                        shared[i] - direction[i] * variance)
                cov[j * m + i] = cov[i * m + j]
    for j in range(m):
        loss = loss + record[j] * cov[j * (m + 1)]
        reach = reach + mean[j] * (mean[j] * record[j])
    g.doubt |= ~(below(magnitude(loss), splat(MOST_LOSS))
                 & below(reach, splat(MOST_REACH) * b.peak))


cdef inline void inform_periods(Group* g, Smoother* b, idx first, idx stop, idx m) noexcept nogil:
    """Go back from N and b for the state at `stop` to those for the state at `first`."""
    cdef vec[STATES] score
    cdef vec[SQUARE] information
    cdef vec value, precision, weighted
    cdef const vec* z
    cdef lane_mask seen
    cdef idx t, i, j, k
    copy_moments(score, information, g.state.mean, g.state.cov, m)
    for t in range(stop - 1, first - 1, -1):
        if g.varying:
            load_period(g, t, False)
        if g.correlated:
            decorrelate(g, t)
        remove_shocks(g, &g.shocks, score, information, b.tape + (t + 1) * tape_width(m), False, m)
        for j in range(m):
            score[j] = score[j] - dot(g.state_intercept, information + j * m, m)
        transform(score, information, g.transition, 1, m, m)
        for i in range(g.p):
            value, z = g.values[i] if g.correlated else read_value(g, t, i), g.z + i * m
            seen = equal(value, value) & g.live
            value, precision = only(seen, value), only(seen, splat(1) / g.h[i])
            b.peak = larger(b.peak, value * (value * precision))
            for j in range(m):
                weighted = z[j] * precision
                score[j] = score[j] + weighted * value
                for k in range(j + 1):
                    information[j * m + k] = information[k * m + j] = (
                        information[j * m + k] + weighted * z[k])
    copy_moments(g.state.mean, g.state.cov, score, information, m)


cdef void turn_round(Group* g, Smoother* b) noexcept nogil:
    """Replace N and b for the first state by its smoothed moments."""
    cdef Moments later = g.state
    cdef idx m = g.m, j
    load_start(g)
    split_shocks(g, &b.start, g.state.cov)
    for j in range(m * m):
        g.state.cov[j] = splat(0)
    remove_shocks(g, &b.start, later.mean, later.cov, b.tape, True, m)
    add_shocks(g, b, &b.start, g.state.mean, g.state.cov, b.tape, m)


cdef inline void smooth_periods(Group* g, Smoother* b, idx first, idx stop, idx m) noexcept nogil:
    cdef vec[STATES] mean
    cdef vec[SQUARE] cov
    cdef idx t, j
    copy_moments(mean, cov, g.state.mean, g.state.cov, m)
    for t in range(first, stop):
        if g.varying:
            load_period(g, t, False)
        put(&g.after, t - first, mean, cov, m)
        transform(mean, cov, g.transition, m, 1, m)
        for j in range(m):
            mean[j] = mean[j] + g.state_intercept[j]
        add_shocks(g, b, &g.shocks, mean, cov, b.tape + (t + 1) * tape_width(m), m)
    copy_moments(g.state.mean, g.state.cov, mean, cov, m)


cdef void inform_block(Group* g, Smoother* b, idx first, idx stop) noexcept nogil:
    if g.m == 1:
        inform_periods(g, b, first, stop, 1)
    elif g.m == 2:
        inform_periods(g, b, first, stop, 2)
    elif g.m == 3:
        inform_periods(g, b, first, stop, 3)
    elif g.m == 4:
        inform_periods(g, b, first, stop, 4)
    else:
        inform_periods(g, b, first, stop, STATES)


cdef void smooth_block(Group* g, Smoother* b, idx first, idx stop) noexcept nogil:
    if g.m == 1:
        smooth_periods(g, b, first, stop, 1)
    elif g.m == 2:
        smooth_periods(g, b, first, stop, 2)
    elif g.m == 3:
        smooth_periods(g, b, first, stop, 3)
    elif g.m == 4:
        smooth_periods(g, b, first, stop, 4)
    else:
        smooth_periods(g, b, first, stop, STATES)


cdef void lag_block(Group* g, const Smoother* b, idx first, idx stop) noexcept nogil:
    """Cov(a[t+1], a[t]) into the scratch: T V, then times (I - g K') for each shock."""
    cdef idx m = g.m, t, i, j, k
    cdef const vec* gain
    cdef vec* lag
    cdef vec shared
    for t in range(first, stop):
        if g.varying:
            load_period(g, t, False)
        lag = g.scratch + (t - first) * m * m
        for j in range(m):
            for i in range(m):
                lag[i * m + j] = dot(g.transition + i * m,
                                     g.after.cov + ((t - first) * m + j) * m, m)
            for k in range(m - 1, -1, -1):
                gain = b.tape + (t + 1) * tape_width(m) + m + k * (m + 2)
                shared = dot(lag + j, gain, m, m)
                lag[k * m + j] = lag[k * m + j] - shared
                for i in range(k + 1, m):
                    lag[i * m + j] = lag[i * m + j] - g.shocks.directions[k * m + i] * shared

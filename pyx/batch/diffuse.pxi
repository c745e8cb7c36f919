# The diffuse part of the state, for Koopman's (1997) exact initial filter.
#
# It is held as columns of a square root. An entry that loads on them rotates them until only one
# has a loading, and uses that one up, so the rank falls by exactly one.
#
# A column's round-off can outgrow it unseen: in a gap, columns turn parallel or die out with a
# small root of the transition, while their errors follow the large roots. So each column has a
# probe, which moves as an error in it would, and gains the size of the terms of every sum. A lane
# is doubted if a probe is MOST_LOSS times the gain that it enters.
#
# Needs group.

from simd cimport (
    below, choose, in_any_lane, lane_mask, magnitude, splat, square_root, vec, zero_below,
)

# Unrelated numbers near one, so that no pattern in a model cancels what the probes gain.
cdef double[STATES] UNEVEN = [1.0, -0.840896, 1.259921, 0.693361, -1.379730]


cdef inline vec slip(vec terms, idx column, idx state) noexcept nogil:
    return splat(UNEVEN[column] * UNEVEN[state]) * terms


cdef void start_diffuse(Group* g) noexcept nogil:
    cdef Diffuse* d = &g.diffuse
    cdef idx m = g.m, j
    d.left = d.periods = splat(0)
    d.retained = splat(1)
    for j in range(m * m):
        d.columns[j] = d.probes[j] = splat(0)
    for j in range(m):
        d.columns[j * (m + 1)] = starts_diffuse(g, j)
        d.left = d.left + d.columns[j * (m + 1)]
    d.active = in_any_lane(positive(d.left))


cdef inline vec snapped(Group* g, vec x, vec terms) noexcept nogil:
    """A sum that must be told from zero. If it is neither zero nor clearly not, doubt it."""
    x = zero_below(x, splat(CANCELLED) * terms)
    g.doubt |= nonzero(x) & ~below(splat(CLEAR) * terms, magnitude(x))
    return x


cdef inline vec size_of_terms(const vec* x, const vec* y, idx m) noexcept nogil:
    cdef vec result = splat(0)
    cdef idx j
    for j in range(m):
        result = result + magnitude(x[j] * y[j])
    return result


cdef void observe_diffuse(Group* g, const vec* z, lane_mask seen) noexcept nogil:
    """Find an entry's F_inf and gain, and remove the direction that it identifies."""
    cdef Diffuse* d = &g.diffuse
    cdef idx m = g.m, j, k
    cdef vec length = splat(0), all_terms = splat(0), least_share = splat(1)
    cdef vec terms, loading, longer, cosine, sine, share, x, y
    cdef vec* column
    cdef vec* probe
    cdef vec[SQUARE] slips
    cdef lane_mask loads
    for j in range(m):
        d.gain[j] = d.gain_probe[j] = splat(0)
    for j in range(m * m):
        slips[j] = splat(0)
    for k in range(m):
        column, probe = d.columns + k * m, d.probes + k * m
        terms = only(seen, size_of_terms(z, column, m))
        loading = snapped(g, only(seen, dot(z, column, m)), terms)
        loads = nonzero(loading)
        if not in_any_lane(loads):
            continue
        all_terms = all_terms + only(loads, terms)
        g.doubt |= loads & ~(below(splat(1e-140), magnitude(loading))
                             & below(terms, splat(1e140)))  # its square must be a normal number
        longer = choose(loads, square_root(length * length + loading * loading), length)
        cosine, sine = choose(loads, length / longer, splat(1)), only(loads, loading / longer)
        length, share = longer, splat(0)
        for j in range(m):
            x, y = cosine * column[j], sine * d.gain[j]
            d.gain[j] = cosine * d.gain[j] + sine * column[j]
            terms = magnitude(x) + magnitude(y)
            column[j] = snapped(g, x - y, terms)
            share = larger(share, magnitude(column[j]) / terms)
            slips[k * m + j] = only(loads, slip(terms, k, j))
            x, y = probe[j], d.gain_probe[j]
            probe[j], d.gain_probe[j] = cosine * x - sine * y, cosine * y + sine * x
        least_share = choose(positive(share) & below(share, least_share), share, least_share)
    loads = positive(length)
    for j in range(m):
        d.gain[j] = only(loads, d.gain[j] / length)
        d.gain_probe[j] = only(loads, d.gain_probe[j] / length)
    for k in range(m):  # the angles take up the errors that z sees, but not their own
        probe = d.probes + k * m
        loading = only(loads, dot(z, probe, m))
        for j in range(m):
            probe[j] = probe[j] - loading * d.gain[j] + slips[k * m + j]
    d.variance = length * length
    d.left = d.left - only(loads, splat(1))
    d.retained = choose(loads, d.retained * least_share * (length / all_terms), d.retained)
    g.doubt |= below(d.retained * splat(MOST_LOSS), splat(1))


cdef void doubt_gain(Group* g, const vec* z, const vec* variances, vec error) noexcept nogil:
    """Judge each gain by its own size, and by its state's deviation over the prediction error's."""
    cdef Diffuse* d = &g.diffuse
    cdef vec scale
    cdef idx j
    g.doubt |= ~below(size_of_terms(z, d.gain_probe, g.m), splat(MOST_LOSS))
    for j in range(g.m):
        scale = magnitude(d.gain[j]) + square_root(magnitude(variances[j])) / square_root(error)
        g.doubt |= below(splat(MOST_LOSS) * scale, magnitude(d.gain_probe[j]))


cdef void advance_diffuse(Group* g, lane_mask began_diffuse) noexcept nogil:
    cdef Diffuse* d = &g.diffuse
    cdef idx m = g.m, j, k
    cdef vec[STATES] column, probe
    cdef const vec* row
    cdef vec terms
    d.periods = d.periods + only(began_diffuse, splat(1))
    d.active = in_any_lane(positive(d.left) & g.live & ~g.doubt)
    for k in range(m if d.active else 0):
        copy(column, d.columns + k * m, m)
        copy(probe, d.probes + k * m, m)
        for j in range(m):
            row = g.transition + j * m
            terms = size_of_terms(row, column, m)
            d.columns[k * m + j] = snapped(g, dot(row, column, m), terms)
            d.probes[k * m + j] = dot(row, probe, m) + slip(terms, k, j)

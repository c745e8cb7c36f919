# Many series on few states, collapsed to one entry per state (Jungbacker and Koopman 2015).
#
# With W = H^-1 on the observed series and e = y - d - Z a, factorise Z'W Z = S'S. The entries
# S a + S'^-1 Z'W e have loadings S and unit variance, and say all that y does about the state.
# The rest of e'W e goes straight into the likelihood. The loops run along the series.
#
# Needs arena, vectors, products, ldl, system, start, observations, sums and filter.

from libc.math cimport log, sqrt

from simd cimport LANES, load, padded, store

cdef double COLLAPSE_SHARE = 1e-5  # less may not be left of Z'W Z's pivots, or of e'W e


cdef struct Collapse:
    double* transposed  # (m, padded(p)) Z'
    double* precisions  # (padded(p)) of the errors
    double* log_variances
    # Of the current period, with zeros for gaps:
    double* seen
    double* weights  # W
    double* errors  # e
    double* weighted  # (m + 1, padded(p)) Z'W, and then e'W
    double* normal  # (m + 1, ld) Z'W Z, and then e'W Z
    double* news  # (ld)
    double* roots  # (m, ld) S, where no tape holds it
    Ldl factor


cdef bint can_collapse_series(const Model* s) noexcept nogil:
    """Errors that are faint beside the shocks would square the condition of the update."""
    cdef idx i
    if s.p < 2 * s.m + 8 or s.correlated or s.design.step or s.obs_cov.step:
        return False
    for i in range(s.p):
        if not s.least_error[i] > 1e-290:
            return False
    return not has_faint_errors(s)


cdef Collapse* new_collapse(Arena arena, const Model* s) except NULL nogil:
    cdef Collapse* c = <Collapse*>arena.reserve(sizeof(Collapse))
    cdef idx m = s.m, width = padded(s.p), i, j
    c.transposed, c.weighted = arena.zeros(m * width), arena.zeros((m + 1) * width)
    c.precisions, c.log_variances = arena.zeros(width), arena.zeros(width)
    c.seen, c.weights, c.errors = arena.zeros(width), arena.zeros(width), arena.zeros(width)
    c.normal, c.roots = arena.empty((m + 1) * padded(m)), arena.empty(m * padded(m))
    c.news = arena.zeros(padded(m))
    allocate_ldl(&c.factor, arena, m)
    for i in range(s.p):
        c.precisions[i], c.log_variances[i] = 1 / s.least_error[i], log(s.least_error[i])
        for j in range(m):
            c.transposed[j * width + i] = s.design.data[i * padded(m) + j]
    return c


cdef idx weigh_errors(Collapse* c, const Reader* reader, const Model* s, idx t,
                      const double* state) noexcept nogil:
    """Fill in seen, W, e at this state, and e'W. Returns the number of series observed."""
    cdef idx p = s.p, count = 0, i
    cdef const double* intercept = at(s.obs_intercept, t)
    cdef double* scores = c.weighted + s.m * padded(p)
    cdef double[2] choices = [0, 0]  # no branch can guess the gaps
    cdef bint present
    for i in range(p):
        choices[1] = datum(reader, t, i)
        present = choices[1] == choices[1]
        c.errors[i], c.seen[i] = choices[present] - intercept[i], present
        count += present
    product(c.errors, c.errors, -1, by_rows(state, 0), c.transposed, 1, s.m, p)
    for i from 0 <= i < p by LANES:
        store(c.weights + i, load(c.seen + i) * load(c.precisions + i))
        store(scores + i, load(c.weights + i) * load(c.errors + i))
    return count


cdef idx collapse_series(Filter* f, idx t, Entry* entries, double* roots) noexcept nogil:
    """Fill `entries` and return their number, or -1 if this period is better left as it is."""
    cdef const Model* s = f.model
    cdef Collapse* c = f.collapse
    cdef Ldl* factor = &c.factor
    cdef idx m = s.m, p = s.p, ld = padded(m), width = padded(p), rank = 0, i, j
    cdef idx count = weigh_errors(c, &f.reader, s, t, f.state.mean)
    f.set_aside = 0
    if count <= m + 1:
        return -1
    for j in range(m):
        for i from 0 <= i < p by LANES:
            store(c.weighted + j * width + i,
                  load(c.weights + i) * load(c.transposed + j * width + i))
    product(c.normal, NULL, 1, by_rows(c.weighted, width), s.design.data, m + 1, p, m)
    for j in range(m):  # a lag, say, has no loadings
        factor.order[rank] = j
        rank += c.normal[j * (ld + 1)] != 0
    if rank == 0 or not factorise(factor, c.normal, ld, rank, rank) > COLLAPSE_SHARE:
        return -1
    clear(c.news, m)
    for j in range(rank):
        c.news[j] = c.normal[m * ld + factor.order[j]]
    decorrelate(factor, c.news, rank, rank)
    cdef double squares = dot(c.errors, c.weighted + m * width, p), rest = squares, news
    if roots == NULL:
        roots = c.roots
    clear(roots, rank * ld)
    for j in range(rank):
        news = c.news[j] / sqrt(factor.variance[j])
        rest -= news * news
        write_root_row(factor, j, rank, roots + j * ld)
        entries[j] = Entry(roots + j * ld, dot(roots + j * ld, f.state.mean, m) + news, 1, 0,
                           COLLAPSED)
    if not rest > COLLAPSE_SHARE * squares:
        return -1
    cdef Sums aside = Sums(count - rank, dot(c.seen, c.log_variances, p), 1, rest)
    f.set_aside = close_period(&f.sums, &aside)
    return rank

# What the filters find for each series, given the past and the series before it: the innovation,
# and the finite and diffuse parts of its variance. Both parts are zero for an entry that is
# missing or has zero innovation variance, and F_inf is zero unless it identifies a direction.
#
# Needs arena, vectors, products, observations, sums, filter, columns, deferred_collapse and
# augmented_filter.

from simd cimport padded


cdef inline double* innovation_at(const Filter* f, idx t, const Entry* entry) noexcept nogil:
    return f.out.innovations + 3 * ((t - f.out.first) * f.model.p + entry.series)


cdef void write_innovations(Filter* f, idx t, const Entry* entries, idx count) noexcept nogil:
    """After the univariate filter's update."""
    cdef double* out
    cdef idx i
    for i in range(count):
        out = innovation_at(f, t, entries + i)
        out[0], out[1] = entries[i].value, 1 / entries[i].precision


cdef void update_and_write(Augmented* k, Filter* f, Sums* sums, Entry* entries, idx i,
                           double* gain) noexcept nogil:
    """augmented_update(). F_star is its variance given the columns, plus |B'z|^2, less seeds."""
    cdef const Columns* c = informed_columns(k)
    cdef const double* z = entries[i].z
    cdef double* out = innovation_at(f, f.t, entries + i)
    cdef double* seeds = k.total_gain
    cdef double shift = 0, finite = 0, diffuse = 0, loading
    cdef idx m = f.model.m, identified = c.finite, counted = sums.count, j
    if k.split:
        shift = dot(z, column(c, c.count + 1), m)
        clear(seeds, c.count)
        for j in range(c.count):
            loading = snapped_dot(z, column(c, j), m, k.tolerance)
            if j < c.finite:
                finite += loading * loading
                continue
            diffuse += loading * loading
            if f.model.seeds != NULL:
                add_scaled(seeds, loading, column(c, j) + c.kept, c.count)
        finite -= dot(seeds, seeds, c.count)
    augmented_update(k, f, sums, entries, i, gain)
    if f.status != FINE:
        return
    if k.deferred.open:
        try_deferred(&k.deferred, &k.columns, k.tolerance)
    out[0] = entries[i].value - shift
    if sums.count > counted:
        out[1] = max(0.0, finite + (1 / entries[i].precision if entries[i].precision else 0.0))
        out[2] = diffuse if informed_columns(k).finite > identified else 0.0


cdef void write_diffuse_cov(const Augmented* k, const Filter* f) noexcept nogil:
    """P_inf = U U'"""
    cdef const Columns* c = informed_columns(k)
    cdef idx m = f.model.m, ld = padded(m), count = c.count - c.finite, j
    if k.diffuse_cov == NULL or not k.split or count == 0:
        return
    for j in range(count):
        copy(k.packed + j * ld, column(c, c.finite + j), m)
    product(f.state.spare_cov, NULL, 1, by_columns(k.packed, ld), k.packed, m, count, m, True)
    write_covariance(k.diffuse_cov + (f.t - f.out.first) * m * m, f.state.spare_cov, m, False)

# Conditioning the state on a period's entries, one at a time, and mending what round-off leaves.
#
#   v = y - z'a,  F = z'Pz + h,  K = Pz / F,  a += K v,  P -= K (Pz)'
#
# Needs arena, vectors, products, sparse, system, observations, sums and filter.

from libc.math cimport fabs, sqrt

from simd cimport padded

cdef double ROUND_OFF = 1.5e-14  # what a few steps can add to a covariance, as a share of it
cdef double SHARP = 1e6  # an update that shrinks a variance this much is refined
cdef double TOO_SHARP = 1e12  # and one that shrinks it this much leaves few digits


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

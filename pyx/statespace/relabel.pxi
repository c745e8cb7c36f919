# The likelihood of one series whose transition mostly shifts states along.
#
# A state that copies another takes over its slot in the mean and the covariance, so nothing
# moves. Only the few "fresh" states are computed, into the slots that fall free. A period then
# costs one pass over P, for the update, where sparse.pxi needs another to shift it.
#
# Needs arena, vectors, products, sparse, transition, system, observations, sums, filter and update.

from libc.math cimport INFINITY

from simd cimport LANES, padded

cdef enum:
    MOST_FRESH = 8


cdef struct Relabelling:
    idx* heir  # (m) the old state whose slot each new state takes; NULL if this does not pay
    idx fresh_count
    idx[MOST_FRESH] fresh
    Rows noise  # R Q R'
    idx* noise_rows  # the row of each of its entries
    bint drifts  # there is an intercept or a long column to add to the mean


cdef int plan_relabelling(Relabelling* plan, Arena arena, const Model* s) except -1 nogil:
    cdef const Sparse* sparse = s.forward.sparse
    cdef idx m = s.m, ld = padded(m), i, k, start, unclaimed = 0
    if not (s.p == 1 and s.constant and s.sparse_design.start != NULL and sparse != NULL
            and sparse.long_columns.count <= 1):
        return 0
    cdef idx* heir = arena.indices(m)
    cdef double* claimed = arena.zeros(m)
    for i in range(m):
        start = sparse.entries.start[i]
        if (sparse.entries.start[i + 1] == start + 1 and sparse.entries.values[start] == 1
                and not claimed[sparse.entries.columns[start]]):
            heir[i] = sparse.entries.columns[start]
            claimed[heir[i]] = True
        elif plan.fresh_count == MOST_FRESH:
            return 0
        else:
            plan.fresh[plan.fresh_count] = i
            plan.fresh_count += 1
    for k in range(plan.fresh_count):
        while claimed[unclaimed]:
            unclaimed += 1
        heir[plan.fresh[k]] = unclaimed
        unclaimed += 1
    cdef idx entries = count_nonzero(s.noise.data, m * ld)
    if 2 * m * plan.fresh_count + 3 * entries < m * (m + 8) // 2:  # rough cycle counts
        index_rows(&plan.noise, arena, by_rows(s.noise.data, ld), m, m, entries)
        plan.noise_rows = arena.indices(entries)
        for i in range(m):
            for k in range(plan.noise.start[i], plan.noise.start[i + 1]):
                plan.noise_rows[k] = i
        plan.drifts = (sparse.long_columns.count or s.state_intercept.step
                       or count_nonzero(s.state_intercept.data, m))
        plan.heir = heir
    return 0


cdef inline double slot_dot(const Rows* rows, idx i, const double* x,
                            const idx* slot) noexcept nogil:
    cdef idx k
    cdef double result = 0
    for k in range(rows.start[i], rows.start[i + 1]):
        result += rows.values[k] * x[slot[rows.columns[k]]]
    return result


cdef void pick_rows(double* out, const double* weights, const idx* pick, idx count,
                    const double* rows, idx m) noexcept nogil:
    combine_rows(out, weights, pick, count, rows, m)


cdef inline (double, double) slot_moments(double* out, const Rows* rows, idx i, Filter* f,
                                          const idx* slot, idx m) noexcept nogil:
    """For row i as x: write P x to `out`, and return x'a and x'P x."""
    cdef idx start = rows.start[i], count = rows.start[i + 1] - start, k
    cdef idx* pick = f.slots + 2 * m
    cdef const double* weights = rows.values + start
    cdef const double* mean = f.state.mean
    cdef double[2] means = [0, 0]
    cdef double[2] variances = [0, 0]
    for k in range(count):
        pick[k] = slot[rows.columns[start + k]]
    if LANES < m <= 2 * LANES and count > 0:
        tile(1, 2, out, NULL, 1, by_rows(weights, 0), f.state.cov, count, 2 * LANES, pick)
    else:
        pick_rows(out, weights, pick, count, f.state.cov, m)
    if count & 1:
        means[0], variances[0] = weights[0] * mean[pick[0]], weights[0] * out[pick[0]]
    for k in range(count & 1, count, 2):  # two sums each, since one would wait for itself
        means[0] += weights[k] * mean[pick[k]]
        means[1] += weights[k + 1] * mean[pick[k + 1]]
        variances[0] += weights[k] * out[pick[k]]
        variances[1] += weights[k + 1] * out[pick[k + 1]]
    return means[0] + means[1], variances[0] + variances[1]


cdef inline bint update_in_slots(Filter* f, double value, const idx* slot) noexcept nogil:
    """Returns False, having changed nothing, if the update needs the general code."""
    cdef const Model* s = f.model
    cdef const Rows* z = &s.sparse_design
    cdef idx m = s.m
    cdef double* gain = f.tape.gains
    cdef Entry entry = Entry(NULL, value, s.obs_cov.data[0], 0, 0)
    cdef double forecast, variance
    forecast, variance = slot_moments(f.covariances, z, 0, f, slot, m)
    variance += entry.error_variance
    if not 0 < variance < INFINITY or is_sharp(s, &entry, variance):
        return False
    cdef double precision = 1 / variance, innovation = value - forecast
    add_variance(&f.sums, variance)
    f.sums.count += 1
    f.sums.squares += innovation * (innovation * precision)
    scale(gain, precision, f.covariances, m)
    add_scaled(f.state.mean, innovation, gain, m)
    any_outer(f.state.cov, -1, gain, f.covariances, m)
    if entry.error_variance == 0 and z.start[1] == 1:
        clear(f.state.cov + slot[z.columns[0]] * padded(m), m)
    return True


cdef inline void predict_in_slots(Filter* f, idx t, const idx* old, idx* new) noexcept nogil:
    cdef const Model* s = f.model
    cdef const Relabelling* plan = &s.relabelling
    cdef const Rows* rows = &s.forward.sparse.entries
    cdef const Lines* long_column = &s.forward.sparse.long_columns
    cdef idx m = s.m, ld = padded(m), count = plan.fresh_count, i, j, k
    cdef double* cov = f.state.cov
    cdef double* mean = f.state.mean
    cdef double* work = f.state.work
    cdef double[MOST_FRESH] fresh_mean
    cdef double[MOST_FRESH][MOST_FRESH] fresh_cov
    for i in range(m):
        new[i] = old[plan.heir[i]]
    for k in range(count):
        fresh_mean[k], fresh_cov[k][k] = slot_moments(work + k * ld, rows, plan.fresh[k], f, old, m)
        for j in range(k):
            fresh_cov[k][j] = fresh_cov[j][k] = slot_dot(rows, plan.fresh[j], work + k * ld, old)

    # The long column c of state k adds c a[k] to the mean, and c g' + g c' as in sparse.pxi.
    cdef const double* c = s.zeros
    cdef idx source = 0
    if long_column.count:
        c, source = long_column.values, old[long_column.places[0]]
    cdef double source_mean = mean[source], source_variance = cov[source * (ld + 1)]
    cdef bint spreads = long_column.count and not is_zero(cov + source * ld, m)
    cdef double* g = f.covariances
    cdef double* c_in_slots = f.state.spare_mean
    if spreads:
        copy(g, cov + source * ld, m)
        for k in range(count):
            g[new[plan.fresh[k]]] = work[k * ld + source]
        for i in range(m):
            c_in_slots[new[i]] = c[i]

    for k in range(count):
        for j in range(count):
            work[k * ld + new[plan.fresh[j]]] = fresh_cov[k][j]
        j = new[plan.fresh[k]]
        mean[j] = fresh_mean[k]
        copy(cov + j * ld, work + k * ld, m)
        for i in range(m):
            cov[i * ld + j] = work[k * ld + i]
    if spreads:
        add_scaled(g, 0.5 * source_variance, c_in_slots, m)
        any_outer(cov, 1, c_in_slots, g, m)
        any_outer(cov, 1, g, c_in_slots, m)
    for k in range(plan.noise.start[m]):
        cov[new[plan.noise_rows[k]] * ld + new[plan.noise.columns[k]]] += plan.noise.values[k]
    for i in range(m if plan.drifts else 0):
        mean[new[i]] += at(s.state_intercept, t)[i] + source_mean * c[i]


cdef void leave_slots(Moments* x, const idx* slot, idx m) noexcept nogil:
    cdef idx ld = padded(m), i, j
    for i in range(m):
        x.spare_mean[i] = x.mean[slot[i]]
        for j in range(min(m, padded(i + 1))):
            x.spare_cov[i * ld + j] = x.cov[slot[i] * ld + slot[j]]
    mirror(x.spare_cov, m)
    x.mean, x.spare_mean = x.spare_mean, x.mean
    x.cov, x.spare_cov = x.spare_cov, x.cov


cdef idx run_relabelled(Filter* f, idx start, idx stop) noexcept nogil:
    """Go on until a period that needs the general code, or might start a steady state."""
    cdef const Model* s = f.model
    cdef idx m = s.m, t = start, i
    cdef idx* slot = f.slots
    cdef idx* spare = f.slots + m
    cdef double value
    for i in range(m):
        slot[i] = i
    while t < stop:
        value = datum(&f.reader, t, 0)
        if value != value:
            f.complete_run = 0
        elif (f.complete_run % (8 * SETTLE_PERIOD) == 5 * SETTLE_PERIOD - 1
              or not update_in_slots(f, value - at(s.obs_intercept, t)[0], slot)):
            break
        else:
            f.complete_run += 1
        predict_in_slots(f, t, slot, spare)
        slot, spare = spare, slot
        t += 1
    if t > start:
        leave_slots(&f.state, slot, m)
    return t

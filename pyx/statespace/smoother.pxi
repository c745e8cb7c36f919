# The backward pass, over the tape that the filter kept.
#
#   through a transition:   r = T' r,  N = T' N T
#   smoothed state:         a + P r,  P - P N P,  from the filtered a and P
#   through an entry:       r += z (v / F - K' r),  N = L' N L + z z' / F,  L = I - K z'
#
# Needs arena, vectors, products, sparse, transition, system, observations, filter and repair.

from simd cimport padded, prefetch


cdef struct Smoother:
    const Model* model
    const Tape* tape
    Moments score  # r and N
    idx t  # periods from t on are done
    idx unread  # entries of the tape before period t
    const double* filtered_mean
    const double* filtered_cov
    # Unpadded outputs; all but the mean may be NULL. Row t of the last three is for the step
    # from period t to t + 1.
    double* mean
    double* cov
    double* scores  # r
    double* information  # N
    double* lag_cov
    double* errors  # (n, p) u = v / F - K' r, over zeros
    double* error_variances  # (n, p) of u, for the split periods; NULL if `errors` is
    Repair* repair
    double* row  # (ld)
    double* packed  # (m, ld) the filtered covariance
    double* result  # (ld, ld)
    double* weighted  # (m, ld) N T P
    idx* support  # (m) scratch
    double* block  # (BLOCK, ld)
    double* block_design  # (BLOCK, ld)


cdef int allocate_smoother(Smoother* b, Arena arena, const Filter* f) except -1 nogil:
    cdef idx m = f.model.m, ld = padded(m), block = min(f.model.p, <idx>BLOCK)
    b.model, b.tape = f.model, &f.tape
    b.filtered_mean, b.filtered_cov = f.out.filtered_mean, f.out.filtered_cov
    allocate_moments(&b.score, arena, m)
    b.row = arena.zeros(ld)
    b.packed = arena.zeros(m * ld)
    b.result = arena.zeros(ld * ld)
    b.weighted = arena.empty(m * ld)
    b.support = arena.indices(m)
    b.block = arena.empty(block * ld)
    b.block_design = arena.empty(block * ld)
    return 0


cdef inline double retract_score(double* score, const Entry* entry, double innovation,
                                 const double* gain, idx m, bint fixed) noexcept nogil:
    cdef double error = innovation * entry.precision - short_dot(gain, score, m, fixed)
    add_scaled(score, error, entry.z, m)
    return error


cdef inline void note_error(Smoother* b, idx t, const Entry* entry, double error) noexcept nogil:
    if b.errors != NULL:
        b.errors[t * b.model.p + entry.series] = error


cdef inline void gains_times_information(Smoother* b, const double* gains, idx size, idx m,
                                         bint fixed) noexcept nogil:
    if fixed:
        times_row(b.block, NULL, gains, b.score.cov, m, True)
    else:
        product(b.block, NULL, 1, by_rows(gains, padded(m)), b.score.cov, size, m, m)


cdef bint retract_few_states(Smoother* b, const Entry* entries, const double* gains,
                             const double* design, idx size) noexcept nogil:
    """The rest of retract_information(), if few states have loadings: only their rows change."""
    cdef idx m = b.model.m, ld = padded(m), count = 0, i, j, k
    cdef double* information = b.score.cov
    cdef double* rows = b.result
    cdef double* weights = b.score.work  # (count, size)
    if b.model.sparse_design.start == NULL:
        return False
    for j in range(m):
        for i in range(size):
            if design[i * ld + j] != 0:
                b.support[count] = j
                count += 1
                break
    if not 0 < 3 * count <= m or size > m:
        return False
    for k in range(count):
        copy(rows + k * ld, information + b.support[k] * ld, m)
        for i in range(size):
            weights[k * size + i] = design[i * ld + b.support[k]]
    product(rows, rows, -1, by_rows(weights, size), b.block, count, size, m)
    for k in range(count):
        for i in range(size):
            weights[k * size + i] = (dot(rows + k * ld, gains + i * ld, m)
                                     - entries[i].precision * weights[k * size + i])
    product(rows, rows, -1, by_rows(weights, size), design, count, size, m)
    for k in range(count):
        copy(information + b.support[k] * ld, rows + k * ld, m)
        for j in range(m):
            information[j * ld + b.support[k]] = rows[k * ld + j]
    return True


cdef inline void retract_information(Smoother* b, const Entry* entries, const double* gains,
                                     idx size, idx m, bint fixed) noexcept nogil:
    """N = L' N L + sum of w w' / F for a block of entries, with L = I - sum of K w'.

    w is z less what the block's earlier entries say of it. L is applied to one side and then
    the other: expanding the product would cancel twice as many digits after a long gap.
    """
    cdef idx ld = padded(m), i, j
    cdef double* information = b.score.cov
    cdef double* block = b.block
    cdef const double* design = entries.z
    cdef double[BLOCK] overlaps
    if size > 1:
        design = b.block_design
        for i in range(size):
            for j in range(i):
                overlaps[j] = dot(entries[i].z, gains + j * ld, m)
            product(b.block_design + i * ld, entries[i].z, -1, by_rows(overlaps, 0), design,
                    1, i, m)
    gains_times_information(b, gains, size, m, fixed)
    if not fixed and retract_few_states(b, entries, gains, design, size):
        return
    subtract_outer(information, block, design, size, m, fixed)
    gains_times_information(b, gains, size, m, fixed)
    for i in range(size):
        add_scaled(block + i * ld, -entries[i].precision, design + i * ld, m)
    subtract_symmetric(information, design, block, size, m, fixed)


cdef inline void retract_blocks(Smoother* b, const Entry* entries, const double* gains, idx count,
                                idx m, bint fixed) noexcept nogil:
    cdef idx size
    while count > 0:
        size = 1 if fixed else min(count, <idx>BLOCK)
        count -= size
        retract_information(b, entries + count, gains + count * padded(m), size, m, fixed)


cdef inline idx unread_period(Smoother* b, idx t, const Entry** entries, const double** gains,
                              idx m) noexcept nogil:
    """Wind the tape back to period t's entries, and return their number."""
    cdef idx count = b.tape.counts[t - b.tape.first]
    b.unread -= count
    entries[0] = b.tape.entries + b.unread
    gains[0] = b.tape.gains + b.unread * padded(m)
    return count


cdef void write_step(Smoother* b, idx t) noexcept nogil:
    """Write r and N for the step after period t."""
    cdef idx m = b.model.m
    copy_values(b.scores + t * m, b.score.mean, m)
    if b.information != NULL:
        write_covariance(b.information + t * m * m, b.score.cov, m, False)


cdef inline Factor transition_at(const Model* s, idx t) noexcept nogil:
    return by_columns(s.forward.transposed + t * s.forward.step, padded(s.m))


cdef void subtract_for_lag(Smoother* b, idx t) noexcept nogil:
    """Find b.weighted = N T P, and from it the lower tiles of b.result = P - P T' N T P."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m)
    cdef double* moved = b.score.work
    times_matrix(moved, &s.sparse_transition, transition_at(s, t), b.packed, m)
    product(b.weighted, NULL, 1, by_columns(b.score.cov, ld), moved, m, m, m)
    product(b.result, b.packed, -1, by_columns(moved, ld), b.weighted, m, m, m, True)


cdef void write_lag_cov(Smoother* b, idx t) noexcept nogil:
    """Cov(a[t+1], a[t]) = T V - R Q R' b.weighted, after V is written."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), i
    cdef double* work = b.score.work
    read_covariance(b.result, b.cov + t * m * m, m, False)
    times_matrix(work, &s.sparse_transition, transition_at(s, t), b.result, m)
    times_matrix(b.result, &s.sparse_noise, by_columns(at(s.noise, t), ld), b.weighted, m)
    for i in range(m):
        add_scaled(work + i * ld, -1, b.result + i * ld, m)
        copy_values(b.lag_cov + (t * m + i) * m, work + i * ld, m)


cdef inline void subtract_information(Smoother* b, idx t, idx m, bint fixed) noexcept nogil:
    """N = T' N T, and the lower tiles of b.result = P - P N P."""
    cdef idx ld = padded(m)
    cdef double* work = b.score.work
    if b.lag_cov != NULL:
        subtract_for_lag(b, t)
    step_cov(&b.model.backward, t, &b.score, b.model.zeros, m, fixed)
    if b.lag_cov == NULL:
        square_product(work, NULL, 1, by_columns(b.score.cov, ld), b.packed, m, fixed, False)
        square_product(b.result, b.packed, -1, by_columns(b.packed, ld), work, m, fixed, True)


cdef inline void write_mean(Smoother* b, idx t, const double* shift, idx m) noexcept nogil:
    cdef idx j
    for j in range(m):
        b.mean[t * m + j] = b.filtered_mean[t * m + j] + shift[j]


cdef inline void smooth_periods(Smoother* b, idx stop, idx m, bint fixed) noexcept nogil:
    cdef const Model* s = b.model
    cdef idx ld = padded(m), t, count, i
    cdef const Entry* entries
    cdef const double* gains
    for t in range(b.t - 1, stop - 1, -1):
        if b.scores != NULL:
            write_step(b, t)
        read_covariance(b.packed, b.filtered_cov + t * m * m, m, fixed)
        if not fixed and t > 0:  # the hardware does not foresee a walk backwards in forward runs
            for i in range((t - 1) * m * m, (t - 1) * m * m + min(m * m, 512), 8):
                prefetch(b.filtered_cov + i)
                prefetch(shifted(b.cov, i))
        step_mean(&s.backward, t, &b.score, NULL, m, fixed)
        times_row(b.row, NULL, b.score.mean, b.packed, m, fixed)
        write_mean(b, t, b.row, m)
        count = unread_period(b, t, &entries, &gains, m)
        for i in range(count - 1, -1, -1):
            note_error(b, t, entries + i, retract_score(
                b.score.mean, entries + i, entries[i].value, gains + i * ld, m, fixed))
        if b.cov == NULL:
            continue
        subtract_information(b, t, m, fixed)
        write_covariance(b.cov + t * m * m, b.result, m, fixed)
        if b.lag_cov != NULL:
            write_lag_cov(b, t)
        if has_shrunk(b, t, SUSPECT, m):
            repair(b, t)
        retract_blocks(b, entries, gains, count, m, fixed)
    b.t = stop


cdef void recorrelate_errors(Smoother* b, Reader* reader, idx n) noexcept nogil:
    """Turn the u of the decorrelated entries into that of the series: (I + U)^-1 u."""
    cdef const Pattern* pattern
    cdef double* errors
    cdef idx t, i
    for t in range(n):
        pattern, errors = find_pattern(reader, b.model, t), b.errors + t * b.model.p
        clear(reader.values, b.model.p)
        for i in range(pattern.count - 1 if pattern != NULL else -1, -1, -1):
            errors[pattern.errors.order[i]] -= dot(
                pattern.errors.upper + i * pattern.errors.ld, reader.values, pattern.count)
            reader.values[i] = errors[pattern.errors.order[i]]


cdef void run_univariate_smoother(Smoother* b, idx stop) noexcept nogil:
    cdef idx m = b.model.m
    if m == 1:
        smooth_periods(b, stop, 1, True)
    elif m == 2:
        smooth_periods(b, stop, 2, True)
    elif m == 3:
        smooth_periods(b, stop, 3, True)
    elif m == 4:
        smooth_periods(b, stop, 4, True)
    elif m == 5:
        smooth_periods(b, stop, 5, True)
    elif m == 6:
        smooth_periods(b, stop, 6, True)
    elif m == 7:
        smooth_periods(b, stop, 7, True)
    elif m == 8:
        smooth_periods(b, stop, 8, True)
    else:
        smooth_periods(b, stop, m, False)

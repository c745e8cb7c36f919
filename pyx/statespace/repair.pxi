# Repairing a smoothed covariance that the subtraction P - P N P has emptied of its digits.
#
# When later data shrink a variance by a factor, as after a long gap or a break, the subtraction
# can lose the square of it. Rauch, Tung and Striebel's step has no subtraction:
#
#   J = P T' (T P T' + Q)^-1,   V = (I - J T) P (I - J T)' + J (Q + V[t+1]) J'
#
# But it is slower, and unstable where T P T' + Q is nearly singular. So it serves only these
# periods, and only if it differs from the subtraction by no more than that could have lost.
#
# Needs arena, vectors, products, ldl, system, filter, augmented_filter and smoother.

from libc.math cimport fabs

from simd cimport LANES, padded

cdef double SUSPECT = 1e4  # a shrinkage that may cost eight digits
cdef double RUINOUS = 1e6  # and twelve


cdef struct Repair:
    const double* predicted_mean
    const double* predicted_cov
    idx periods
    const Augmented* forward
    idx failed_period  # the earliest that needed a repair and had none; -1 if there is none
    idx split_periods
    idx run_start, run_stop  # the earliest run of suspect periods after those
    double* gain  # J', and then six more matrices (ld, ld)
    Ldl factor


cdef int allocate_repair(Repair* x, Arena arena, const Filter* f, const Augmented* k) except -1:
    cdef idx ld = padded(f.model.m)
    x.predicted_mean, x.predicted_cov = f.out.predicted_mean, f.out.predicted_cov
    x.periods, x.forward, x.split_periods = f.t, k, k.split_periods
    x.failed_period = x.run_start = -1
    x.gain = arena.empty(7 * ld * ld)
    return allocate_ldl(&x.factor, arena, f.model.m)


cdef inline bint has_shrunk(const Smoother* b, idx t, double factor, idx m) noexcept nogil:
    """Whether a variance written for period t is that far below the one in b.packed."""
    cdef const double* cov = b.cov + t * m * m
    cdef bint shrunk = False
    cdef idx j
    for j in range(m):
        shrunk |= b.packed[j * (padded(m) + 1)] > factor * (cov[j * (m + 1)]
                                                            + b.model.negligible[j])
    return shrunk


cdef inline idx finite_count(const Augmented* k, idx t) noexcept nogil:
    """Of the columns in period t's record; negative if rows were deferred."""
    return <idx>k.records[(t + 1) * k.record_size - LANES]


cdef void carry_diffuse(Repair* x, const Model* s, idx t, double* gain,
                        double* scratch) noexcept nogil:
    """Take J to its limit, in which J T U = U. x.factor is of the finite part of T P T' + Q."""
    cdef const Augmented* k = x.forward
    cdef idx m = s.m, ld = padded(m), first = finite_count(k, t), count = s.columns - first, i, j
    cdef idx kept = k.columns.kept, width = padded(count)
    cdef const double* columns = k.records + t * k.record_size + m * ld + first * kept
    cdef double* moved = scratch  # (T U)'
    cdef double* solved = moved + ld * ld  # (m, width)
    cdef double* normal = solved + ld * ld  # (count, width)
    cdef double* miss = normal + ld * ld  # (count, ld)
    product(moved, NULL, 1, by_rows(columns, kept), s.forward.transposed + t * s.forward.step,
            count, m, m)
    for i in range(m):
        for j in range(count):
            solved[i * width + j] = moved[j * ld + i]
    solve_rows(&x.factor, solved, m, count)
    product(normal, NULL, 1, by_rows(moved, ld), solved, count, m, count)
    for j in range(count):
        copy(miss + j * ld, columns + j * kept, m)
    product(miss, miss, -1, by_rows(moved, ld), gain, count, m, m)
    factorise_all(&x.factor, normal, width, count)
    solve_rows(&x.factor, miss, count, m)
    product(gain, gain, 1, by_rows(solved, width), miss, m, count, m)


cdef bint can_repair(const Repair* x, idx t) noexcept nogil:
    cdef const Augmented* k = x.forward
    if t + 1 >= k.diffuse_periods:  # unless a diffuse state is about to leave unseen
        return t + 1 < x.periods and (t >= k.diffuse_periods or k.columns.finite == k.columns.count)
    return k.columns.finite == k.columns.count and finite_count(k, t) >= 0


cdef bint try_repair(Repair* x, Smoother* b, idx t) noexcept nogil:
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), i, j
    cdef const double* transposed = s.forward.transposed + t * s.forward.step
    cdef double* gain = x.gain
    cdef double* cov = gain + ld * ld
    cdef double* rest = cov + ld * ld
    cdef double* work = rest + ld * ld
    cdef double* result = work + ld * ld
    clear(gain, 5 * ld * ld)
    pack(cov, b.filtered_cov + t * m * m, m, m)
    product(gain, NULL, 1, by_columns(transposed, ld), cov, m, m, m)
    factorise_all(&x.factor, x.predicted_cov + (t + 1) * m * m, m, m)
    solve_rows(&x.factor, gain, m, m)
    if t + 1 < x.forward.diffuse_periods:
        carry_diffuse(x, s, t, gain, rest)
    product(rest, NULL, -1, by_rows(transposed, ld), gain, m, m, m)  # (I - J T)'
    for j in range(m):
        rest[j * ld + j] += 1
    product(work, NULL, 1, by_rows(cov, ld), rest, m, m, m)
    product(result, NULL, 1, by_columns(rest, ld), work, m, m, m, True)
    cdef double* lag_cov = rest
    product(lag_cov, NULL, 1, by_rows(b.cov + (t + 1) * m * m, m), gain, m, m, m)
    product(work, lag_cov, 1, by_rows(at(s.noise, t), ld), gain, m, m, m)
    product(result, result, 1, by_columns(gain, ld), work, m, m, m, True)

    cdef double shrinkage = 1, variance
    for j in range(m):
        variance = fabs(result[j * (ld + 1)]) + s.negligible[j]
        if b.packed[j * (ld + 1)] > shrinkage * variance:
            shrinkage = b.packed[j * (ld + 1)] / variance
    for j in range(m):
        variance = result[j * (ld + 1)]
        if fabs(variance - b.cov[t * m * m + j * (m + 1)]) > 1e-12 * shrinkage * (
                b.packed[j * (ld + 1)] + fabs(variance)):
            return False

    write_covariance(b.cov + t * m * m, result, m, False)
    for i in range(m if b.lag_cov != NULL else 0):
        copy_values(b.lag_cov + (t * m + i) * m, lag_cov + i * ld, m)
    for j in range(m):
        work[j] = b.mean[(t + 1) * m + j] - x.predicted_mean[(t + 1) * m + j]
    times_row(b.row, NULL, work, gain, m, False)
    write_mean(b, t, b.row, m)
    return True


cdef bint repair(Smoother* b, idx t) noexcept nogil:
    """Call after period t's output is written, while b.packed still holds its P."""
    cdef Repair* x = b.repair
    if t >= x.split_periods:
        if t + 1 != x.run_start:
            x.run_stop = t + 1
        x.run_start = t
    if can_repair(x, t) and try_repair(x, b, t):
        return True
    if has_shrunk(b, t, RUINOUS, b.model.m):
        x.failed_period = t
    return False

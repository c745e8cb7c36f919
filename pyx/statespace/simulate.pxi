# Simulating states, and the filter's errors.
#
# Needs arena, vectors, products, transition, system, observations, filter, columns and
# augmented_filter.

from libc.math cimport sqrt

from simd cimport padded


cdef void propagate(const Model* s, Moments* x, double* row, double* states, const double* shocks,
                    idx n) noexcept nogil:
    """Fill states[1:] from states[0]: a[t+1] = c + T a[t] + shocks[t]."""
    cdef idx m = s.m, t
    copy_values(x.mean, states, m)
    for t in range(n - 1):
        copy_values(row, shocks + t * m, m)
        add_scaled(row, 1, at(s.state_intercept, t), m)
        step_mean(&s.forward, t, x, row, m, False)
        copy_values(states + (t + 1) * m, x.mean, m)


cdef void replay_errors(Filter* f, const Augmented* k, double* row, double* errors,
                        const double* start_root, const double* start, const double* shocks,
                        const double* normals, idx n) noexcept nogil:
    """Simulate estimate - state for the filter on the tape, and put its innovations there.

    This is Durbin and Koopman's simulation smoother, run on the errors rather than on simulated
    data: errors stay small when the state wanders or explodes, so nothing large cancels. In the
    split periods it is the filter that knows d. The error in d joins after them.
    `start` holds m standard normals for the first state's covariance, and then m for d.
    """
    cdef const Model* s = f.model
    cdef const Columns* c = &k.columns
    cdef idx m = s.m, ld = padded(m), used = 0, t, i
    cdef Entry* entry
    cdef double* shift = NULL
    product(f.state.mean, NULL, 1, by_rows(start, 0), start_root, 1, m, m)
    for t in range(n):
        if t < k.split_periods:
            shift = k.records + t * k.record_size + m * ld + c.count * c.kept
            clear(shift, c.kept)
        for i in range(f.tape.counts[t]):
            entry = f.tape.entries + used
            entry.value = (sqrt(entry.error_variance) * normals[t * s.p + i]
                           - dot(entry.z, f.state.mean, m))
            add_scaled(f.state.mean, entry.value, f.tape.gains + used * ld, m)
            if t < k.split_periods:
                shift[errors_offset(c) + i] = entry.value
            used += 1
        if t < k.split_periods:
            copy(shift, f.state.mean, m)
        copy_values(errors + t * m, f.state.mean, m)
        copy_values(row, shocks + t * m, m)
        scale(row, -1, row, m)
        step_mean(&s.forward, t, &f.state, row, m, False)
        for i in range(c.finite if t + 1 == k.split_periods else 0):
            add_scaled(f.state.mean, start[m + i], column(c, i), m)

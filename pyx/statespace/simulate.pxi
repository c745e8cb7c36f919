# Simulating states, and the filter's errors.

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


cdef void replay_errors(Filter* f, const Careful* k, double* row, double* errors,
                        const double* start, const double* shocks, const double* normals,
                        idx n) noexcept nogil:
    """Simulate estimate - state for the filter on the tape, and put its innovations there.

    This is Durbin and Koopman's simulation smoother, run on the errors rather than on simulated
    data: errors stay small when the state wanders or explodes, so nothing large cancels.
    """
    cdef const Model* s = f.model
    cdef idx m = s.m, ld = padded(m), width = k.columns.width, used = 0, t, i
    cdef Entry* entry
    cdef const double* gain
    clear(f.state.mean, m)
    copy_values(f.state.mean, start, m)
    for t in range(n):
        for i in range(f.tape.counts[t]):
            entry = f.tape.entries + used
            gain = f.tape.gains + used * ld
            if t < k.split_periods:
                gain = k.records + t * k.record_size + m * ld + (s.columns + i) * width
            entry.value = (sqrt(entry.error_variance) * normals[t * s.p + i]
                           - dot(entry.z, f.state.mean, m))
            add_scaled(f.state.mean, entry.value, gain, m)
            used += 1
        copy_values(errors + t * m, f.state.mean, m)
        copy_values(row, shocks + t * m, m)
        scale(row, -1, row, m)
        step_mean(&s.forward, t, &f.state, row, m, False)

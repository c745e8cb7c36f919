# Simulating states, and the filter's errors.
#
# Needs arena, vectors, products, transition, system, observations, filter, columns and
# augmented_filter.

cimport numpy as cnp
from libc.math cimport sqrt

from simd cimport padded


cdef void propagate(const Model* s, Moments* x, double* row, Path selection, idx r, double* states,
                    const double* shocks, idx steps) noexcept nogil:
    """Fill states[1:] from states[0]: a[t+1] = c + T a[t] + R shocks[t]. No R' means R = I."""
    cdef idx m = s.m, t
    copy_values(x.mean, states, m)
    for t in range(steps):
        if selection.data == NULL:
            copy_values(row, shocks + t * m, m)
            add_scaled(row, 1, at(s.state_intercept, t), m)
        else:
            row_product(row, at(s.state_intercept, t), 1, shocks + t * r, 1, at(selection, t), r, m,
                        padded(m))
        step_mean(&s.forward, t, x, row, m, False)
        copy_values(states + (t + 1) * m, x.mean, m)


cdef void add_signals(const Model* s, const double* states, double* observations,
                      idx n) noexcept nogil:
    """observations[t] += d + Z states[t]"""
    cdef idx t, i
    for t in range(n):
        for i in range(s.p):
            observations[t * s.p + i] += at(s.obs_intercept, t)[i] + scalar_dot(
                at(s.design, t) + i * padded(s.m), states + t * s.m, s.m)


def simulate_states(System system not None, cnp.ndarray starts not None,
                    cnp.ndarray shocks not None, cnp.ndarray selection=None,
                    cnp.ndarray errors=None):
    """States (draws, n, m) from first states (draws, m) and draws of R n[t], (draws, n, m).

    With `selection`, a stack of R', the shocks are the n[t], and the states go on to period n.
    `errors`, (draws, n, p), are turned into the observations in place.
    """
    cdef const Model* s = &system.model
    cdef idx draws = len(starts), n = len(shocks[0]), m = s.m, r = m, rows = n, draw
    if n == 0 or 0 < s.periods < n or selection is not None and len(selection) not in (1, n):
        raise ValueError("the model does not cover these periods")
    cdef Arena arena = Arena()
    cdef Path loadings = Path(NULL, 0)
    if selection is not None:
        r, rows = len(selection[0]), n + 1
        loadings = Path(buffer_of(selection, len(selection) * r * m), (len(selection) > 1) * r * m)
        pack_path(&loadings, arena, loadings, n, r, m)
    cdef const double* start = buffer_of(starts, draws * m)
    cdef const double* shock = buffer_of(shocks, draws * n * r)
    cdef double* observations = NULL if errors is None else buffer_of(errors, draws * n * s.p)
    cdef dict outputs = {}
    cdef double* states = new_output(outputs, "states", draws, rows, m)
    cdef double* row = arena.zeros(padded(m))
    cdef Moments x
    allocate_moments(&x, arena, m)
    with nogil:
        for draw in range(draws):
            copy_values(states, start + draw * m, m)
            propagate(s, &x, row, loadings, r, states, shock + draw * n * r, rows - 1)
            if observations != NULL:
                add_signals(s, states, observations + draw * n * s.p, n)
            states += rows * m
    return outputs["states"]


cdef bint cholesky(double* root, const double* cov, idx size, double least) noexcept nogil:
    """Returns False if a pivot has at most the share `least` of its variance."""
    cdef idx i, j, k
    cdef double rest
    for i in range(size):
        for j in range(i + 1):
            rest = cov[i * size + j]
            for k in range(j):
                rest -= root[i * size + k] * root[j * size + k]
            if j < i:
                root[i * size + j] = rest / root[j * (size + 1)]
            elif rest > least * cov[i * (size + 1)] or size == 1 and rest == 0:
                root[i * (size + 1)] = sqrt(rest)
            else:
                return False
    return True


def colour(cnp.ndarray normals not None, cnp.ndarray covariances not None, double least):
    """(1, n, size): n rows of normals, each times the Cholesky factor of its small covariance.

    There is one covariance, or n. None where cholesky() fails.
    """
    cdef idx count = len(covariances), size = cnp.PyArray_DIM(covariances, covariances.ndim - 1)
    cdef idx n = cnp.PyArray_SIZE(normals) // max(size, 1), t, i, j
    if count != 1 and count != n:
        raise ValueError("the covariances do not cover these periods")
    cdef const double* cov = buffer_of(covariances, count * size * size)
    cdef const double* normal = buffer_of(normals, n * size)
    cdef dict outputs = {}
    cdef double* draws = new_output(outputs, "draws", 1, n, size)
    cdef double* root = new_output(outputs, "root", size, size)
    cdef double total
    for t in range(n):
        if t < count and not cholesky(root, cov + t * size * size, size, least):
            return None
        for i in range(size):
            total = 0
            for j in range(i + 1):
                total += root[i * size + j] * normal[t * size + j]
            draws[t * size + i] = total
    return outputs["draws"]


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

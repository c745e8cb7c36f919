# The derivative of each period's likelihood along one change of the model, carried forward.
#
#   update:   dF = z'dP z + 2 dz'P z + dh,   u = dP z + P dz - K dF / 2,   dP -= K u' + u K'
#   predict:  da = dc + T da + dT a,         dP = T dP T' + dT P T' + T P dT' + d(R Q R')
#
# It is the plain covariance recursion, for a finite start and uncorrelated errors.

cimport numpy as cnp
from libc.math cimport INFINITY, log

from simd cimport padded


cdef struct Tangent:
    Moments state, change  # a and P; da and dP
    Path transition, design, noise, state_intercept  # the changes, padded
    Path obs_cov, obs_intercept  # unpadded
    double* rows  # (4, ld)
    double* crossed  # (m, ld) rows of dT P T'
    idx* moved  # (m) the rows of dT that are not zero


cdef Path change_path(Arena arena, cnp.ndarray stack, idx periods, idx rows, idx columns,
                      bint padding) except *:
    cdef idx count = len(stack), width = padded(columns) if padding else columns
    if count != 1 and count < periods:
        raise ValueError("the time-varying changes end too soon")
    cdef double* data = buffer_of(stack, count * rows * columns)
    cdef const double* given = data
    if padding:
        data = arena.zeros(count * rows * width)
        pack(data, given, count * rows, columns)
    return Path(data, rows * width if count > 1 else 0)


cdef int allocate_tangent(Tangent* g, Arena arena, const Model* s, idx n, tuple changes,
                          cnp.ndarray start_cov) except -1:
    """`changes` are in the order of System's arguments."""
    cdef idx m = s.m, p = s.p, ld = padded(m)
    g.transition = change_path(arena, changes[0], n, m, m, True)
    g.design = change_path(arena, changes[1], n, p, m, True)
    g.noise = change_path(arena, changes[2], n, m, m, True)
    g.obs_cov = change_path(arena, changes[3], n, p, p, False)
    g.state_intercept = change_path(arena, changes[4], n, 1, m, True)
    g.obs_intercept = change_path(arena, changes[5], n, 1, p, False)
    allocate_moments(&g.state, arena, m)
    allocate_moments(&g.change, arena, m)
    copy(g.state.mean, s.start_mean, m)
    pack(g.state.cov, buffer_of(start_cov, m * m), m, m)
    pack(g.change.mean, buffer_of(changes[6], m), 1, m)
    pack(g.change.cov, buffer_of(changes[7], m * m), m, m)
    g.rows = guarded_zeros(arena, 4 * ld)
    g.crossed = arena.zeros(m * ld)
    g.moved = arena.indices(m)
    return 0


cdef inline bint update_tangent(Tangent* g, const Model* s, idx t, idx i, double value,
                                double* terms) noexcept nogil:
    """Add log F, its change, v^2 / F and its change to `terms`. False if F is lost."""
    cdef idx m = s.m, ld = padded(m), diagonal = i * (s.p + 1)
    cdef const double* z = at(s.design, t) + i * ld
    cdef const double* dz = at(g.design, t) + i * ld
    cdef double* covariances = g.rows
    cdef double* gain = g.rows + ld
    cdef double* u = g.rows + 2 * ld
    times_row(covariances, NULL, z, g.state.cov, m, False)
    times_row(u, NULL, z, g.change.cov, m, False)
    if not is_zero(dz, m):
        times_row(u, u, dz, g.state.cov, m, False)
    cdef double variance = dot(z, covariances, m) + at(s.obs_cov, t)[diagonal]
    if not REGULAR_SHARE * (s.least_error[i] + s.least_noise[i]) < variance < INFINITY:
        return False
    cdef double precision = 1 / variance
    cdef double dvariance = dot(z, u, m) + dot(dz, covariances, m) + at(g.obs_cov, t)[diagonal]
    cdef double error = value - at(s.obs_intercept, t)[i] - dot(z, g.state.mean, m)
    cdef double derror = -(at(g.obs_intercept, t)[i] + dot(z, g.change.mean, m)
                           + dot(dz, g.state.mean, m))
    cdef double news = error * precision
    terms[0] += log(variance)
    terms[1] += dvariance * precision
    terms[2] += error * news
    terms[3] += news * (2 * derror - news * dvariance)
    scale(gain, precision, covariances, m)
    add_scaled(g.state.mean, error, gain, m)
    add_scaled(g.change.mean, news, u, m)
    add_scaled(g.change.mean, derror - news * dvariance, gain, m)
    add_scaled(u, -0.5 * dvariance, gain, m)
    subtract_outer(g.state.cov, gain, covariances, 1, m, False)
    subtract_outer(g.change.cov, gain, u, 1, m, False)
    subtract_outer(g.change.cov, u, gain, 1, m, False)
    return True


cdef inline void predict_tangent(Tangent* g, const Model* s, idx t) noexcept nogil:
    cdef idx m = s.m, ld = padded(m), count = 0, i, j, k
    cdef const double* row
    step_mean(&s.forward, t, &g.change, at(g.state_intercept, t), m, False)
    for i in range(m):
        row = at(g.transition, t) + i * ld
        if not is_zero(row, m):
            g.change.mean[i] += dot(row, g.state.mean, m)
            times_row(g.rows, NULL, row, g.state.cov, m, False)
            advance_mean(&s.forward, t, g.crossed + count * ld, NULL, g.rows, m, False)
            g.moved[count] = i
            count += 1
    step_mean(&s.forward, t, &g.state, at(s.state_intercept, t), m, False)
    step_cov(&s.forward, t, &g.state, at(s.noise, t), m, False)
    step_cov(&s.forward, t, &g.change, at(g.noise, t), m, False)
    for k in range(count):
        row, i = g.crossed + k * ld, g.moved[k]
        add_scaled(g.change.cov + i * ld, 1, row, m)
        for j in range(m):
            g.change.cov[j * ld + i] += row[j]


cdef bint run_tangent(Tangent* g, const Model* s, const Reader* reader, idx first, idx stop,
                      double* terms) noexcept nogil:
    cdef idx t, i
    cdef double value
    for t in range(first, stop):
        memset(terms + 4 * t, 0, 4 * sizeof(double))
        for i in range(s.p):
            value = datum(reader, t, i)
            if value == value and not update_tangent(g, s, t, i, value, terms + 4 * t):
                return False
        predict_tangent(g, s, t)
    return True

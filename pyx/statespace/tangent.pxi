# The derivative of each period's likelihood along one change of the model, carried forward.
#
#   update:   dF = z'dP z + 2 dz'P z + dh,   u = dP z + P dz - K dF / 2,   dP -= K u' + u K'
#   predict:  da = dc + T da + dT a,         dP = T dP T' + dT P T' + T P dT' + d(R Q R')
#
# It is the plain covariance recursion, for uncorrelated errors. A diffuse start adds Koopman's
# P_inf, which can lose all its digits: the caller must compare the terms with the filter's.
# A vague start is carried in the same way, as P + P_inf, so that its size cancels nothing.
#
# Needs arena, vectors, products, sparse, transition, system and observations.

cimport numpy as cnp
from libc.math cimport INFINITY, log

from simd cimport padded

cdef double STILL_DIFFUSE = 1e-9  # F_inf, as a share of the largest that its terms have been

cdef enum:
    TERMS = 5  # per period: see Run.tangent


cdef struct Tangent:
    Moments state, change  # a and P; da and dP
    Moments diffuse, diffuse_change  # P_inf and its change
    idx diffuse_rank
    bint vague  # P_inf is a finite part of the covariance
    bint means_only  # dP is always zero
    double* peaks  # (ld) of the diagonal of P_inf
    Path transition, design, noise, state_intercept  # the changes, padded
    Path obs_cov, obs_intercept  # unpadded
    double* rows  # (6, ld)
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
                          cnp.ndarray start_cov, cnp.ndarray vague) except -1:
    """`changes` are in the order of System's arguments."""
    cdef idx m = s.m, p = s.p, ld = padded(m), j
    cdef const double* variances = NULL if vague is None else buffer_of(vague, m)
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
    g.rows = guarded_zeros(arena, 6 * ld)
    g.crossed = arena.zeros(m * ld)
    g.moved = arena.indices(m)
    g.diffuse_rank, g.peaks = s.columns - s.finite_columns, arena.zeros(ld)
    g.vague = variances != NULL
    if g.vague and g.diffuse_rank:
        raise ValueError("a start cannot be carried as both vague and diffuse")
    allocate_moments(&g.diffuse, arena, m)
    allocate_moments(&g.diffuse_change, arena, m)
    for j in range(s.finite_columns, s.columns):
        any_outer(g.diffuse.cov, 1, s.start_columns + j * ld, s.start_columns + j * ld, m)
    for j in range(m if g.vague else 0):
        g.diffuse.cov[j * (ld + 1)] = variances[j]
        g.diffuse_rank += variances[j] != 0
    g.means_only = True
    for j in (0, 1, 2, 3, 7):
        g.means_only &= count_nonzero(buffer_of(changes[j], changes[j].size), changes[j].size) == 0
    return 0


cdef bint update_diffuse_tangent(Tangent* g, const double* z, const double* dz, double variance,
                                 double dvariance, double error, double derror, double* terms,
                                 idx m) noexcept nogil:
    """If F_inf > 0: K = P_inf z / F_inf, and P -= K w' + w K' for w = P z - K F / 2."""
    cdef idx ld = padded(m), j
    cdef double* w = g.rows
    cdef double* gain = g.rows + ld
    cdef double* dw = g.rows + 2 * ld
    cdef double* dgain = g.rows + 3 * ld
    cdef double* seen = g.rows + 4 * ld
    cdef double* dseen = g.rows + 5 * ld
    cdef double size = 0
    for j in range(m):
        g.peaks[j] = max(g.peaks[j], g.diffuse.cov[j * (ld + 1)])
        size += z[j] * z[j] * g.peaks[j]
    times_row(seen, NULL, z, g.diffuse.cov, m, False)
    cdef double spread = dot(z, seen, m)
    if not spread > STILL_DIFFUSE * size:
        return False
    times_row(dseen, NULL, z, g.diffuse_change.cov, m, False)
    times_row(dseen, dseen, dz, g.diffuse.cov, m, False)
    cdef double growth = (dot(z, dseen, m) + dot(dz, seen, m)) / spread
    scale(gain, 1 / spread, seen, m)
    scale(dgain, 1 / spread, dseen, m)
    add_scaled(dgain, -growth, gain, m)
    add_scaled(g.state.mean, error, gain, m)
    add_scaled(g.change.mean, error, dgain, m)
    add_scaled(g.change.mean, derror, gain, m)
    add_scaled(w, -0.5 * variance, gain, m)
    add_scaled(dw, -0.5 * variance, dgain, m)
    add_scaled(dw, -0.5 * dvariance, gain, m)
    subtract_both(g.state.cov, gain, w, m)
    subtract_both(g.change.cov, dgain, w, m)
    subtract_both(g.change.cov, gain, dw, m)
    any_outer(g.diffuse.cov, -1, gain, seen, m)
    any_outer(g.diffuse_change.cov, -1, dgain, seen, m)
    any_outer(g.diffuse_change.cov, -1, gain, dseen, m)
    g.diffuse_rank -= 1
    if not g.vague:
        terms[0] += log(spread)
        terms[1] += growth
        terms[4] += 1
        return True
    # What is left for a finite P_inf is an ordinary update, by P z - K F in place of P z.
    add_scaled(w, -0.5 * variance, gain, m)
    add_scaled(dw, -0.5 * variance, dgain, m)
    add_scaled(dw, -0.5 * dvariance, gain, m)
    condition_tangent(g, variance + spread, dvariance + growth * spread, error, derror, terms, m)
    return True


cdef inline void subtract_both(double* cov, const double* x, const double* y, idx m) noexcept nogil:
    any_outer(cov, -1, x, y, m)
    any_outer(cov, -1, y, x, m)


cdef inline bint update_tangent(Tangent* g, const Model* s, idx t, idx i, double value,
                                double* terms) noexcept nogil:
    """Add log F, its change, v^2 / F and its change to `terms`. False if F is lost."""
    cdef idx m = s.m, ld = padded(m), diagonal = i * (s.p + 1)
    cdef const double* z = at(s.design, t) + i * ld
    cdef const double* dz = at(g.design, t) + i * ld
    cdef double* covariances = g.rows
    cdef double* u = g.rows + 2 * ld
    times_row(covariances, NULL, z, g.state.cov, m, False)
    if g.means_only:
        clear(u, m)
    else:
        times_row(u, NULL, z, g.change.cov, m, False)
    if not is_zero(dz, m):
        times_row(u, u, dz, g.state.cov, m, False)
    cdef double variance = dot(z, covariances, m) + at(s.obs_cov, t)[diagonal]
    cdef double dvariance = dot(z, u, m) + dot(dz, covariances, m) + at(g.obs_cov, t)[diagonal]
    cdef double error = value - at(s.obs_intercept, t)[i] - dot(z, g.state.mean, m)
    cdef double derror = -(at(g.obs_intercept, t)[i] + dot(z, g.change.mean, m)
                           + dot(dz, g.state.mean, m))
    if g.diffuse_rank and update_diffuse_tangent(g, z, dz, variance, dvariance, error, derror,
                                                 terms, m):
        return True
    if not REGULAR_SHARE * (s.least_error[i] + s.least_noise[i]) < variance < INFINITY:
        return False
    condition_tangent(g, variance, dvariance, error, derror, terms, m)
    return True


cdef void condition_tangent(Tangent* g, double variance, double dvariance, double error,
                            double derror, double* terms, idx m) noexcept nogil:
    """The update, with P z and its change in rows 0 and 2 of g.rows."""
    cdef double* covariances = g.rows
    cdef double* gain = g.rows + padded(m)
    cdef double* u = g.rows + 2 * padded(m)
    cdef double precision = 1 / variance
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
    if not g.means_only:
        subtract_both(g.change.cov, gain, u, m)


cdef void predict_tangent(Tangent* g, const Model* s, idx t, Moments* state, Moments* change,
                          const double* noise, const double* dnoise) noexcept nogil:
    cdef idx m = s.m, ld = padded(m), count = 0, i, j, k
    cdef const double* row
    step_mean(&s.forward, t, change, at(g.state_intercept, t), m, False)
    for i in range(0 if g.means_only else m):
        row = at(g.transition, t) + i * ld
        if not is_zero(row, m):
            change.mean[i] += dot(row, state.mean, m)
            clear(g.rows, m)
            for j in range(m):
                if row[j] != 0:
                    add_scaled(g.rows, row[j], state.cov + j * ld, m)
            advance_mean(&s.forward, t, g.crossed + count * ld, NULL, g.rows, m, False)
            g.moved[count] = i
            count += 1
    step_mean(&s.forward, t, state, at(s.state_intercept, t), m, False)
    step_cov(&s.forward, t, state, noise, m, False)
    if not g.means_only:
        step_cov(&s.forward, t, change, dnoise, m, False)
    for k in range(count):
        row, i = g.crossed + k * ld, g.moved[k]
        add_scaled(change.cov + i * ld, 1, row, m)
        for j in range(m):
            change.cov[j * ld + i] += row[j]


cdef bint run_tangent(Tangent* g, const Model* s, const Reader* reader, idx first, idx stop,
                      double* terms) noexcept nogil:
    cdef idx t, i
    cdef double value
    for t in range(first, stop):
        memset(terms + TERMS * t, 0, TERMS * sizeof(double))
        for i in range(s.p):
            value = datum(reader, t, i)
            if value == value and not update_tangent(g, s, t, i, value, terms + TERMS * t):
                return False
        predict_tangent(g, s, t, &g.state, &g.change, at(s.noise, t), at(g.noise, t))
        if g.diffuse_rank:
            predict_tangent(g, s, t, &g.diffuse, &g.diffuse_change, s.zeros, s.zeros)
    return True

# Keeping track of round-off, for models in which an observation might have no variance at all.
#
# To first order the error in P follows P's own recursion, so a bound on it is one more
# covariance, the envelope: each step adds the diagonal of P to it, and the error is about
# ROUND_OFF times the envelope. A variance under that bound is zero.
#
# The error in the mean has a covariance too, the drift. It can grow without limit when the
# series that the filter uses are not invertible and the rest have zero innovation variance.
# The gain of the drift lets those take that error out, which in exact arithmetic changes nothing.
#
# Needs arena, vectors, products, ldl, transition, system, observations, filter, update, columns and
# deferred_collapse.

from libc.math cimport INFINITY, fabs, sqrt

from simd cimport padded

cdef double AGREEMENT = 1e-8  # an innovation of zero variance must be under this share of its terms


cdef struct RoundOff:
    Moments envelope
    Moments drift  # its mean holds the variances of the period's start
    double bound  # on the round-off in the current entry's z'Pz
    double* peak_mean  # (ld) the largest magnitude of each state so far
    double* peak_value  # (p) and of each series


cdef int allocate_round_off(RoundOff* e, Arena arena, const Filter* f) except -1 nogil:
    allocate_moments(&e.envelope, arena, f.model.m)
    allocate_moments(&e.drift, arena, f.model.m)
    e.peak_mean = arena.zeros(padded(f.model.m))
    e.peak_value = arena.zeros(f.model.p)
    widen_envelope(e, f)
    return 0


cdef void widen_envelope(RoundOff* e, const Filter* f) noexcept nogil:
    cdef idx m = f.model.m, j
    for j in range(m):
        e.envelope.cov[j * (padded(m) + 1)] += fabs(f.state.cov[j * (padded(m) + 1)])


cdef void update_envelope(RoundOff* e, const Filter* f, const double* z,
                          const double* gain) noexcept nogil:
    """E = L E L' + diag(P), with L = I - K z'."""
    cdef idx m = f.model.m, ld = padded(m), j
    cdef double* envelope = e.envelope.cov
    cdef double* own_round_off = e.envelope.mean
    for j in range(m):
        own_round_off[j] = ROUND_OFF * envelope[j * ld + j]
    project(envelope, z, gain, 0, e.envelope.work, m)
    for j in range(m):
        envelope[j * ld + j] += own_round_off[j]
    widen_envelope(e, f)


cdef inline bint may_lack_variance(const Filter* f) noexcept nogil:
    return not f.model.regular or f.t == 0 and f.model.exact


cdef void start_drift(RoundOff* e, const Filter* f) noexcept nogil:
    cdef idx m = f.model.m, j
    for j in range(m):
        e.drift.mean[j] = fabs(f.state.cov[j * (padded(m) + 1)])
        e.drift.cov[j * (padded(m) + 1)] += e.drift.mean[j]


cdef void advance_drift(RoundOff* e, const Filter* f) noexcept nogil:
    cdef idx m = f.model.m, ld = padded(m), j
    cdef double* drift = e.drift.cov
    for j in range(m):
        drift[j * ld + j] += e.drift.mean[j] + ROUND_OFF * fabs(drift[j * ld + j])
    mirror(drift, m)
    step_cov(&f.model.forward, f.t, &e.drift, f.model.zeros, m, False)


cdef void update_drift(RoundOff* e, const double* z, const double* gain, const Columns* c,
                       idx m) noexcept nogil:
    """The finite columns, if there are any, go through the same steps and add their own error."""
    cdef double* variances = e.drift.spare_mean
    cdef idx j
    project(e.drift.cov, z, gain, 0, e.drift.work, m)
    if c != NULL:
        finite_variances(c, variances)
        for j in range(m):
            e.drift.cov[j * (padded(m) + 1)] += variances[j]


cdef double drift_variance(const RoundOff* e, const double* z, double share, idx m) noexcept nogil:
    """z'Dz, plus the period's own round-off and a share of the terms. Leaves Dz in drift.work."""
    cdef idx j
    times_row(e.drift.work, NULL, z, e.drift.cov, m, False)
    cdef double variance = fabs(dot(z, e.drift.work, m)) + share * weighted_trace(z, e.drift.cov, m)
    for j in range(m):
        variance += z[j] * (z[j] * e.drift.mean[j])
    return variance


cdef void ignore_drifted_loadings(const RoundOff* e, const double* z, Columns* c,
                                  idx rows) noexcept nogil:
    """A column that exact observations have emptied holds only the round-off of what it was."""
    cdef idx j
    cdef double loading, bound = 10 * ROUND_OFF * sqrt(drift_variance(e, z, 1, c.m))
    for j in range(c.count):
        loading = fabs(c.loadings[j])
        if j < c.finite:  # beside the round-off in P, a smaller variance would mean nothing
            if loading < bound or loading * loading < e.bound:
                c.loadings[j] = 0
        elif loading < bound * size_from(rows_of(c, j), 0, rows):
            c.loadings[j] = 0  # a diffuse column has a size only through the deferred rows


cdef void remove_drift(RoundOff* e, Filter* f, const Entry* entry, double* gain) noexcept nogil:
    """Update the mean and the covariances with an entry that has zero innovation variance."""
    cdef idx m = f.model.m
    cdef const double* covariances = e.drift.work
    cdef double variance = drift_variance(e, entry.z, AGREEMENT, m)
    if not 0 < variance < INFINITY:
        return
    scale(gain, 1 / variance, covariances, m)
    subtract_outer(e.drift.cov, gain, covariances, 1, m, False)
    add_scaled(f.state.mean, entry.value, gain, m)
    refine_update(f, entry, gain)
    update_envelope(e, f, entry.z, gain)


cdef void note_peaks(RoundOff* e, const Filter* f, const Entry* entry) noexcept nogil:
    cdef idx j, series = entry.series
    e.peak_value[series] = max(e.peak_value[series], fabs(entry.value),
                               fabs(datum(&f.reader, f.t, series)))
    for j in range(f.model.m):
        e.peak_mean[j] = max(e.peak_mean[j], fabs(f.state.mean[j]))


cdef bint matches_prediction(const RoundOff* e, const Filter* f, const Entry* entries,
                             idx i) noexcept nogil:
    cdef const Entry* entry = entries + i
    cdef const Ldl* errors
    cdef idx j
    cdef double size = (e.peak_value[entry.series]
                        + dot_of_magnitudes(entry.z, e.peak_mean, f.model.m))
    if f.model.correlated:
        errors = &f.reader.current.errors
        for j in range(i):
            size += fabs(errors.upper[j * errors.ld + i]) * e.peak_value[entries[j].series]
    return fabs(entry.value) <= AGREEMENT * size

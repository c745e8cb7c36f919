# Predictions at known entries. A forecast is that of gaps after the data.
#
# Needs arena, recursion, gaps, form, likelihood and estimates.

from libc.math cimport sqrt
from libc.string cimport memcpy

from simd cimport LANES, lane_of, splat


cdef double scale_of(const Problem* m, const double* entries) noexcept nogil:
    """The variances of these entries over those of the process in the first lane."""
    cdef double own = 0, wanted = 0
    cdef idx j
    for j in range(m.form.first_variance, m.form.first_variance + m.form.variances):
        own, wanted = own + lane_of(m.form.entries[j], 0), wanted + entries[j]
    return wanted / own * lane_of(m.form.unit[0], 0)


cdef int predict_last(Problem* m, const double* entries, idx kept, double* mean, double* std,
                      Arena arena) except -1 nogil:
    """At the centre, for the last `kept` periods."""
    cdef const Series* s = &m.series
    cdef Record record = Record(arena.empty(s.length * s.columns), arena.empty(s.length))
    cdef idx k = m.form.size, t, i, j
    cdef double* v
    for j in range(LANES):
        memcpy(m.points + j * k, m.centre, k * sizeof(double))
    set_points(&m.form, &m.process, m.points, splat(1))
    filter_gaps(&m.filter, &m.process, s, &record)
    factorise_products(&m.filter, s.columns)
    cdef double scale = scale_of(m, entries), variance
    for t in range(max(s.length - kept, 0), s.length):
        v, variance = record.errors + t * s.columns, record.variances[t]
        for i in range(s.columns):  # v = L⁻¹ v takes out the unknown first values
            for j in range(i):
                v[i] -= lane_of(m.filter.products[triangle(i) + j], 0) * v[j]
            if i < s.unknown:
                variance += v[i] * v[i] / lane_of(m.filter.products[triangle(i) + i], 0)
        mean[kept - s.length + t] = m.regression.filled[s.degree + t] - size_of_y(m) * v[s.unknown]
        std[kept - s.length + t] = sqrt(scale * variance)
    return 0

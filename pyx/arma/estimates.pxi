# All the estimates at a maximum of the concentrated likelihood, and their covariance.
#
# The inverse of the whole observed information is J C J' + V, where C is that of the concentrated
# likelihood, J the derivative of the estimates in x, and V their covariance given x.
#
# Needs arena, recursion, polynomials, form, series and likelihood.

from libc.math cimport M_PI, NAN, fabs, log, sin, sqrt
from libc.string cimport memcpy, memset

from interfaces cimport Maximiser
from simd cimport LANES, lane_of

cpdef enum Mark:
    ON_BOUND = 1  # for a lag polynomial, it has a root on the unit circle
    UNIDENTIFIED = 2

cdef double FLAT_SHARE = 1e-3
cdef double NEAREST = 0.01  # over the observations or years: a distance that counts as none
UNIT_ROOT = NEAREST


cdef struct Estimates:
    double* values  # the entries, and then the coefficients of the constant and the regressors
    double* cov
    unsigned char* marks
    double loglike, round_off


cdef inline idx estimate_count(const Problem* m) noexcept nogil:
    return m.form.entry_count + m.regression.constant + m.regression.regressors


cdef inline double mean_square(const Problem* m, idx lane) noexcept nogil:
    return lane_of(m.filter.products[triangle(m.series.columns) - 1], lane) / m.series.count


cdef inline double size_of_y(const Problem* m) noexcept nogil:
    return m.regression.factor[m.series.columns * m.series.columns - 1]


cdef double concentrated_loglike(const Problem* m) noexcept nogil:
    """In the first lane, in the data's units."""
    cdef const Series* s = &m.series
    cdef double result = m.values[0] - s.count * (log(size_of_y(m)) + (log(2 * M_PI) + 1) / 2)
    cdef idx j
    for j in range(s.unknown):
        result -= log(m.regression.factor[j * (s.columns + 1)])
    return result


cdef void back_substitute(const Problem* m, idx lane, double* b, idx first) noexcept nogil:
    """b = L'^-1 b, for the columns from `first` to the last regressor, with b[0] at `first`."""
    cdef idx last = m.series.columns - 1, i, j
    for i in range(last - 1, first - 1, -1):
        for j in range(i + 1, last):
            b[i - first] -= lane_of(m.filter.products[triangle(j) + i], lane) * b[j - first]


cdef void to_data_units(const Problem* m, double* b, bint shift) noexcept nogil:
    """From coefficients of the orthonormal columns. Without `shift`, b is a change in them."""
    cdef idx columns = m.series.columns, first = m.series.unknown, i, j
    cdef const double* factor = m.regression.factor
    cdef double value
    for i in range(columns - 2, first - 1, -1):
        value = b[i - first] * size_of_y(m) + shift * factor[(i + 1) * columns - 1]
        for j in range(i + 1, columns - 1):
            value -= factor[i * columns + j] * b[j - first]
        b[i - first] = value / factor[i * columns + i]


cdef void read_lane(const Problem* m, idx lane, double* out, bint shift) noexcept nogil:
    cdef const Form* form = &m.form
    cdef idx last = m.series.columns - 1, first = m.series.unknown, j
    cdef double size = size_of_y(m)
    cdef double scale = mean_square(m, lane) / lane_of(form.unit[0], lane)
    for j in range(form.entry_count):
        out[j] = lane_of(form.entries[j], lane)
    for j in range(form.first_variance, form.first_variance + form.variances):
        out[j] = out[j] * scale * size * size
    out += form.entry_count
    for j in range(first, last):
        out[j - first] = lane_of(m.filter.products[triangle(last) + j], lane)
    back_substitute(m, lane, out, first)
    to_data_units(m, out, shift)


cdef void measure_at(Problem* m, const double* x, Estimates* out) noexcept nogil:
    """The filter is left at x."""
    out.round_off = measure_round_off(m, x)
    read_lane(m, 0, out.values, True)
    out.loglike = concentrated_loglike(m)


cdef void add_square(double* cov, const double* x, idx size) noexcept nogil:
    cdef idx i, j
    for i in range(size):
        for j in range(size if x[i] != 0 else 0):
            cov[i * size + j] += x[i] * x[j]


cdef void conditional_cov(const Problem* m, Estimates* out, double* row) noexcept nogil:
    """V: 2 σ⁴ / n for the scale, and σ² (X' Ω⁻¹ X)⁻¹."""
    cdef idx size = estimate_count(m), entries = m.form.entry_count, first = m.series.unknown, j
    memset(out.cov, 0, size * size * sizeof(double))
    memset(row, 0, size * sizeof(double))
    for j in range(m.form.first_variance, m.form.first_variance + m.form.variances):
        row[j] = out.values[j] * sqrt(2.0 / m.series.count)
    add_square(out.cov, row, size)
    for j in range(size - entries):
        memset(row, 0, size * sizeof(double))
        row[entries + j] = sqrt(
            mean_square(m, 0) / lane_of(m.filter.products[triangle(first + j + 1) - 1], 0))
        back_substitute(m, 0, row + entries, first)
        to_data_units(m, row + entries, False)
        add_square(out.cov, row, size)


cdef void find_jacobian(Problem* m, const Maximiser* search, double* out,
                        double* row) noexcept nogil:
    """(size, estimates), in units of the scales."""
    cdef idx k = m.form.size, size = estimate_count(m), first, lane, i, j
    cdef double* point
    memset(out, 0, k * size * sizeof(double))
    for first from 0 <= first < 2 * k by LANES:
        restart_queue(m)
        for i in range(first, min(first + LANES, 2 * k)):
            point = enqueue(m, search.x)
            point[i // 2] += (1 - 2 * (i % 2)) * m.curvature_step * search.scales[i // 2]
        flush_queue(m)
        for lane in range(m.done):
            i = first + lane
            read_lane(m, lane, row, False)
            for j in range(size):
                out[i // 2 * size + j] += (1 - 2 * (i % 2)) * row[j] / (2 * m.curvature_step)


cdef void mark_bounds(const Problem* m, const Maximiser* search, Estimates* out) noexcept nogil:
    cdef const Form* form = &m.form
    cdef idx first = 0, part, order, j
    cdef double nearest
    cdef bint found
    memset(out.marks, 0, estimate_count(m))
    for j in range(form.size if form.components else 0):
        out.marks[j + (j >= form.pivot)] = ON_BOUND * search.at_bound[j]
    for part in range(4):
        order, found = form.orders[part], False
        nearest = NEAREST * (form.period if part > 1 else 1) / m.series.count
        for j in range(order):
            found |= 1 - fabs(sin(search.x[first + j])) < nearest
        if part % 2:
            found = 1 - largest_ma_partial(search.x + first, order, form.scalars) < nearest
        memset(out.marks + first, ON_BOUND * found, order)
        first += order


cdef int find_covariance(Problem* m, const Maximiser* search, Estimates* out,
                         Arena arena) except -1 nogil:
    """After measure_at(). NaN for an estimate that is marked. Returns a Status."""
    cdef idx k = m.form.size, size = estimate_count(m), a, i, j
    cdef double* row = arena.empty(size)
    cdef double* jacobian = arena.empty(k * size)
    cdef double* squares = arena.zeros(size)  # the change along all axes, and given x
    cdef double* flat = arena.zeros(size)
    cdef double variance, within
    conditional_cov(m, out, row)
    for j in range(size):
        squares[j] = out.cov[j * size + j]
    mark_bounds(m, search, out)
    find_jacobian(m, search, jacobian, row)
    for a in range(search.axis_count):
        within = 0  # a multiple root on the unit circle is flat, but that says nothing of the rest
        for i in range(0 if m.form.components else k):
            within += (out.marks[i] == ON_BOUND) * search.axes[a * search.stride + i] ** 2
        if within > 0.99 and not search.curvatures[a] > 0:
            continue
        for j in range(size):
            row[j] = 0
            for i in range(k):
                row[j] += search.axes[a * search.stride + i] * jacobian[i * size + j]
            squares[j] += row[j] * row[j]
            if search.curvatures[a] > 0:
                row[j] /= sqrt(search.curvatures[a])
            else:
                flat[j] += row[j] * row[j]
        if search.curvatures[a] > 0:
            add_square(out.cov, row, size)
    for j in range(size):
        if flat[j] > FLAT_SHARE * FLAT_SHARE * squares[j] and not out.marks[j]:
            out.marks[j] = UNIDENTIFIED
    for j in range(size):
        variance = out.cov[j * size + j]
        if not (out.marks[j] or 1e-300 < variance < 1e300 or not search.converged):
            return OUT_OF_RANGE
        for i in range(size if out.marks[j] or not search.converged else 0):
            out.cov[i * size + j] = out.cov[j * size + i] = NAN
    return FINE

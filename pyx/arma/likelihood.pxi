# The concentrated log-likelihood as an Objective. Derivatives are differences across the lanes.
#
# Needs arena, recursion, gaps, form and series.

from libc.math cimport INFINITY, M_LN2, cbrt, fabs, isfinite, log, sqrt
from libc.string cimport memcpy

from interfaces cimport BESIDE, CENTRE, Accuracy
from simd cimport LANES, lane_of, load, splat, vec

cdef enum:
    PROBES = 4  # of round-off


cdef struct Problem:
    Form form
    Process process
    Series series
    Regression regression
    Filter filter
    double* points  # (LANES, size)
    double[LANES] values
    idx queued, done
    double* results  # of the points queued since the last restart
    bint exploring  # so forward differences will do
    double slope_step, curvature_step  # in units of a coordinate's scale
    double* steps
    double* centre
    double* slope  # there
    double* hessian


cdef void run_lanes(Problem* m, vec size) noexcept nogil:
    """The values at m.points. The products become their factors L and D, in place."""
    cdef Filter* f = &m.filter
    cdef const Series* s = &m.series
    cdef idx j, lane
    cdef double logs
    set_points(&m.form, &m.process, m.points, size)
    if s.gaps:
        filter_gaps(f, &m.process, s, NULL)
    else:
        filter_complete(f, &m.process, s)
    factorise_products(f, s.columns)
    for lane in range(LANES):
        logs = (log(lane_of(f.sums[MANTISSA], lane)) + M_LN2 * lane_of(f.sums[EXPONENT], lane)
                + s.count * log(lane_of(f.products[triangle(s.columns) - 1], lane) / s.count))
        if f.steady_periods:
            logs += f.steady_periods * log(lane_of(f.sums[LAST_VARIANCE], lane))
        for j in range(s.unknown):
            logs += log(lane_of(f.products[triangle(j + 1) - 1], lane))
        m.values[lane] = -0.5 * logs
        if not (isfinite(logs) and lane_of(f.sums[LEAST_VARIANCE], lane) > 1e-30):
            m.values[lane] = -INFINITY


cdef void factorise_products(Filter* f, idx columns) noexcept nogil:
    cdef vec* row
    cdef vec* above
    cdef vec value
    cdef idx i, j, k
    for i in range(1, columns):
        row = f.products + triangle(i)
        for j in range(i):
            above, value = f.products + triangle(j), row[j]
            for k in range(j):
                value = value - row[k] * above[k]
            row[j] = value
        for j in range(i):
            value = row[j] / f.products[triangle(j) + j]
            row[i] = row[i] - value * row[j]
            row[j] = value


cdef double measure_round_off(Problem* m, const double* x) noexcept nogil:
    """The spread of the value over sizes of the process. The filter is left at x."""
    cdef idx k = m.form.size, probe, lane
    cdef double[LANES] sizes
    cdef double low = INFINITY, high = -INFINITY
    for lane in range(LANES):
        memcpy(m.points + lane * k, x, k * sizeof(double))
    for probe from 0 <= probe < PROBES by LANES:
        for lane in range(LANES):
            sizes[lane] = 1 + 0.2360679 * ((probe + lane) % PROBES)
        run_lanes(m, load(sizes))
        for lane in range(LANES):
            low, high = min(low, m.values[lane]), max(high, m.values[lane])
    return high - low if isfinite(low) else INFINITY


cdef void choose_steps(Problem* m, double noise) noexcept nogil:
    """Round-off and truncation then cost a central difference about the same."""
    m.slope_step = min(max(1e-4, 2 * cbrt(noise)), 0.03)
    m.curvature_step = min(max(2e-3, 2 * sqrt(sqrt(noise))), 0.1)


cdef inline void restart_queue(Problem* m) noexcept nogil:
    m.queued = m.done = 0


cdef void flush_queue(Problem* m) noexcept nogil:
    cdef idx size = m.form.size, lane
    if not m.queued:
        return
    for lane in range(m.queued, LANES):
        memcpy(m.points + lane * size, m.points + (lane - 1) * size, size * sizeof(double))
    run_lanes(m, splat(1))
    memcpy(m.results + m.done, m.values, m.queued * sizeof(double))
    m.done, m.queued = m.done + m.queued, 0


cdef double* enqueue(Problem* m, const double* x) noexcept nogil:
    """A copy of x, which the caller may then move."""
    if m.queued == LANES:
        flush_queue(m)
    cdef double* point = m.points + m.queued * m.form.size
    cdef idx j
    for j in range(m.form.size):
        point[j] = x[j]
    m.queued += 1
    return point


cdef void enqueue_moves(Problem* m, const double* x, const double* steps, idx i, idx j,
                        idx sides) noexcept nogil:
    """x moved in coordinates i and j: up, and for two sides down."""
    cdef double* point
    cdef idx side
    for side in range(1, 1 - 2 * sides, -2):
        point = enqueue(m, x)
        point[i], point[j] = x[i] + side * steps[i], x[j] + side * steps[j]


cdef inline double step_at(double x, double length) noexcept nogil:
    return (x + max(length, 1e-12 * fabs(x))) - x


cdef double evaluate_problem(void* data, const double* x, double* gradient, const double* scales,
                             Accuracy accuracy) except? INFINITY nogil:
    cdef Problem* m = <Problem*>data
    cdef idx k = m.form.size, sides = 2 - m.exploring, i, j
    cdef const double* f = m.results
    cdef double* long_steps = m.steps + k
    cdef bint centre = gradient != NULL and accuracy == CENTRE
    if gradient != NULL and accuracy == BESIDE:
        for i in range(k):
            gradient[i] = m.slope[i]
            for j in range(k):
                gradient[i] += m.hessian[i * k + j] * (x[j] - m.centre[j])
        return 0
    restart_queue(m)
    enqueue(m, x)
    for i in range(k if gradient != NULL else 0):
        m.steps[i] = step_at(x[i], scales[i] * m.slope_step)
        enqueue_moves(m, x, m.steps, i, i, sides)
    for i in range(k if centre else 0):
        long_steps[i] = step_at(x[i], scales[i] * m.curvature_step)
        for j in range(i, -1, -1):
            enqueue_moves(m, x, long_steps, i, j, 2)
    flush_queue(m)
    for j in range(m.done):
        if f[j] == -INFINITY:
            return -INFINITY
    for j in range(k if gradient != NULL else 0):
        gradient[j] = (f[1 + sides * j] - f[0 if sides == 1 else 2 + 2 * j]) / (sides * m.steps[j])
    if centre:
        memcpy(m.centre, x, k * sizeof(double))
        memcpy(m.slope, gradient, k * sizeof(double))
        second_differences(m.hessian, f[0], f + 1 + 2 * k, long_steps, k)
    return f[0]


cdef void second_differences(double* out, double value, const double* pair, const double* steps,
                             idx k) noexcept nogil:
    """From values on both sides, along each coordinate and then with each earlier one."""
    cdef idx i, j
    cdef double rise
    for i in range(k):
        for j in range(i, -1, -1):
            rise, pair = (pair[0] - value) + (pair[1] - value), pair + 2
            out[i * k + j] = out[j * k + i] = (
                rise if i == j else (rise - out[i * k + i] - out[j * k + j]) / 2)
    for i in range(k):
        for j in range(k):
            out[i * k + j] /= steps[i] * steps[j]

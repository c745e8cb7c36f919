"""Many regressions on a smooth trend, with one regression per vector lane.

    y[t] = level + slope (t + 1) + x[t] b + u[t] + e[t],    var(Δ²u) = ratio var(e)

u starts from zero, so its Kalman filter has no diffuse phase and its gains do not depend on the
data. Filtering every column with those gains whitens the regression (de Jong's augmented filter),
and Gram-Schmidt then gives the exact diffuse estimates and likelihood. The general engine would
carry each coefficient as a state, which is too many for its lanes.

Data are (regressions, columns, periods): the columns of x, then y. One block of data may serve
all regressions. Periods that are not `observed` are never read.
"""

cimport numpy as cnp
from buffers cimport floats, marks
from libc.math cimport NAN, log
from simd cimport (
    LANES, binary_exponent, collect, flush_subnormals, lane_of, load, mantissa,
    restore_subnormals, splat, square_root, store, vec,
)

import numpy as np

cnp.import_array()

cdef enum:
    MOST_LANES = 8

cdef struct Group:
    Py_ssize_t count, columns, n
    Py_ssize_t stride  # between the data of two regressions
    Py_ssize_t first, used  # the regressions now in the lanes
    const double* data
    const double* ratios
    const unsigned char* observed
    const double* source[MOST_LANES]  # each lane's data
    double* gains  # (n, 3) vectors: the gains of level and slope, and 1 / sqrt(F)
    double* work  # (columns + 2, n) vectors


cdef object prepare(Group* g, data, observed, ratios):
    """Check the inputs. Returns the workspace, which the caller keeps alive."""
    cdef Py_ssize_t blocks
    blocks, g.columns, g.n = data.shape
    g.count = len(ratios)
    if g.columns < 1 or (blocks != 1 and blocks != g.count):
        raise ValueError("data must have one block, or one per regression")
    g.stride = 0 if blocks == 1 else g.columns * g.n
    g.data = floats(data, blocks * g.columns * g.n)
    g.ratios = floats(ratios, g.count)
    g.observed = marks(observed, g.n)
    workspace = np.empty((g.columns + 5) * g.n * LANES)
    g.gains = floats(workspace, len(workspace))
    g.work = g.gains + 3 * g.n * LANES
    return workspace


cdef inline double* column(Group* g, Py_ssize_t j) noexcept nogil:
    return g.work + j * g.n * LANES


cdef vec per_lane(Group* g, const double* values, Py_ssize_t stride) noexcept nogil:
    """Each lane's entry of an array with one row per regression. Spare lanes repeat the last."""
    cdef double[MOST_LANES] lanes
    cdef Py_ssize_t lane
    for lane in range(LANES):
        lanes[lane] = values[(g.first + min(lane, g.used - 1)) * stride]
    return load(lanes)


cdef inline void scatter(Group* g, double* values, Py_ssize_t stride, vec x) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(g.used):
        values[(g.first + lane) * stride] = lane_of(x, lane)


cdef vec begin(Group* g, Py_ssize_t first) noexcept nogil:
    """Put regressions in the lanes and compute their gains. Returns the sum of log F."""
    cdef Py_ssize_t lane, t
    cdef double[MOST_LANES] logs
    g.first, g.used = first, min(<Py_ssize_t>LANES, g.count - first)
    for lane in range(LANES):
        g.source[lane] = g.data + (first + min(lane, g.used - 1)) * g.stride
    cdef vec one = splat(1), q = per_lane(g, g.ratios, 1)
    cdef vec level = splat(0), cross = splat(0), slope = splat(0)  # P, in units of var(e)
    cdef vec product = one, exponent = splat(0), inverse
    for t in range(g.n):
        slope = slope + q
        level = level + cross + cross + slope
        cross = cross + slope
        if g.observed[t]:
            product = product * (level + one)
            exponent, product = exponent + binary_exponent(product), mantissa(product)
            inverse = one / (level + one)
            slope = slope - cross * cross * inverse
            level, cross = level * inverse, cross * inverse  # also the gains, as var(e) is 1
            store(g.gains + 3 * t * LANES, level)
            store(g.gains + (3 * t + 1) * LANES, cross)
            store(g.gains + (3 * t + 2) * LANES, square_root(inverse))
    for lane in range(LANES):
        logs[lane] = log(lane_of(product, lane)) + log(2) * lane_of(exponent, lane)
    return load(logs)


cdef void fill(Group* g) noexcept nogil:
    """The columns 1, t + 1, x and y, with zeros in the gaps."""
    cdef Py_ssize_t j, t
    for t in range(g.n):
        store(column(g, 0) + t * LANES, splat(1 if g.observed[t] else 0))
        store(column(g, 1) + t * LANES, splat(t + 1 if g.observed[t] else 0))
    for j in range(g.columns):
        for t in range(g.n):
            if g.observed[t]:
                store(column(g, j + 2) + t * LANES, collect(g.source, j * g.n + t))
            else:
                store(column(g, j + 2) + t * LANES, splat(0))


cdef void whiten(Group* g, double* x) noexcept nogil:
    """Replace a column by its standardised innovations."""
    cdef vec level = splat(0), slope = splat(0), innovation
    cdef const double* gains
    cdef Py_ssize_t t
    for t in range(g.n):
        level = level + slope
        if g.observed[t]:
            gains = g.gains + 3 * t * LANES
            innovation = load(x + t * LANES) - level
            level = level + load(gains) * innovation
            slope = slope + load(gains + LANES) * innovation
            store(x + t * LANES, innovation * load(gains + 2 * LANES))


cdef void smooth_errors(Group* g, double* x) noexcept nogil:
    """Replace standardised innovations by the smoothed errors e: the transpose of `whiten`."""
    cdef vec level = splat(0), slope = splat(0), error
    cdef const double* gains
    cdef Py_ssize_t t
    for t in range(g.n - 1, -1, -1):
        if g.observed[t]:
            gains = g.gains + 3 * t * LANES
            error = load(x + t * LANES) * load(gains + 2 * LANES)
            error = error - load(gains) * level - load(gains + LANES) * slope
            store(x + t * LANES, error)
            level = level + error
        slope = slope + level


cdef vec dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef vec even = splat(0), odd = splat(0)
    cdef Py_ssize_t t
    for t in range(0, n - 1, 2):
        even = even + load(x + t * LANES) * load(y + t * LANES)
        odd = odd + load(x + (t + 1) * LANES) * load(y + (t + 1) * LANES)
    if n % 2:
        even = even + load(x + (n - 1) * LANES) * load(y + (n - 1) * LANES)
    return even + odd


cdef void subtract(double* y, vec weight, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(n):
        store(y + t * LANES, load(y + t * LANES) - weight * load(x + t * LANES))


cdef vec normalise(double* x, Py_ssize_t n) noexcept nogil:
    """Scale a column to length 1, and return the length that it had."""
    cdef vec length = square_root(dot(x, x, n))
    cdef vec inverse = splat(1) / length
    cdef Py_ssize_t t
    for t in range(n):
        store(x + t * LANES, load(x + t * LANES) * inverse)
    return length


cdef vec project_out(double* y, const double* unit, Py_ssize_t n) noexcept nogil:
    cdef vec weight = dot(unit, y, n)
    subtract(y, weight, unit, n)
    return weight


cdef vec breusch_godfrey(Group* g) noexcept nogil:
    """R² of the test of order 1 on the regression of the last column on a constant and x."""
    cdef Py_ssize_t i, j, t, last = g.columns + 1
    cdef double* errors = column(g, last)
    cdef double* lagged = column(g, 1)  # the time trend is not among these regressors
    for i in range(last):
        if i != 1:
            normalise(column(g, i), g.n)
            for j in range(max(i + 1, 2), last + 1):
                project_out(column(g, j), column(g, i), g.n)
    for t in range(g.n):
        store(lagged + t * LANES, splat(0))
        if t and g.observed[t]:
            store(lagged + t * LANES, load(errors + (t - 1) * LANES))
    for i in range(last):
        if i != 1:
            project_out(lagged, column(g, i), g.n)
    cdef vec shared = dot(lagged, errors, g.n)
    return shared * shared / (dot(lagged, lagged, g.n) * dot(errors, errors, g.n))


def factor(data, observed, ratios):
    """The triangle R of the whitened columns (1, t + 1, x, y), and the sum of log F."""
    cdef Group g
    _workspace = prepare(&g, data, observed, ratios)
    cdef Py_ssize_t i, j, group, size = g.columns + 2, area = size * size
    triangles, log_dets = np.zeros((g.count, size, size)), np.empty(g.count)
    cdef double* triangle = floats(triangles, g.count * area)
    cdef double* log_det = floats(log_dets, g.count)
    cdef unsigned mode
    cdef vec entry
    with nogil:
        mode = flush_subnormals()
        for group in range((g.count + LANES - 1) // LANES):
            scatter(&g, log_det, 1, begin(&g, group * LANES))
            fill(&g)
            for i in range(size):
                whiten(&g, column(&g, i))
            for i in range(size):
                scatter(&g, triangle + i * size + i, area, normalise(column(&g, i), g.n))
                for j in range(i + 1, size):
                    entry = project_out(column(&g, j), column(&g, i), g.n)
                    scatter(&g, triangle + i * size + j, area, entry)
        restore_subnormals(mode)
    return triangles, log_dets


def smooth(data, observed, ratios, coefficients):
    """The smoothed errors given (level, slope, b), NaN in gaps, and Breusch and Godfrey's R²."""
    cdef Group g
    _workspace = prepare(&g, data, observed, ratios)
    cdef Py_ssize_t j, t, group, size = g.columns + 1
    residuals, r_squareds = np.empty((g.count, g.n)), np.empty(g.count)
    cdef const double* coefficient = floats(coefficients, g.count * size)
    cdef double* residual = floats(residuals, g.count * g.n)
    cdef double* r_squared = floats(r_squareds, g.count)
    cdef double* errors = column(&g, size)
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for group in range((g.count + LANES - 1) // LANES):
            begin(&g, group * LANES)
            fill(&g)
            for j in range(size):
                subtract(errors, per_lane(&g, coefficient + j, size), column(&g, j), g.n)
            whiten(&g, errors)
            smooth_errors(&g, errors)
            for t in range(g.n):
                if g.observed[t]:
                    scatter(&g, residual + t, g.n, load(errors + t * LANES))
                else:
                    scatter(&g, residual + t, g.n, splat(NAN))
            scatter(&g, r_squared, 1, breusch_godfrey(&g))
        restore_subnormals(mode)
    return residuals, r_squareds


def autoregress(paths, observed, weights):
    """In place, add weights[i] * path[t - 1 - i] to each observed period of each path."""
    cdef Py_ssize_t count, n, row, t, i, order = len(weights)
    count, n = paths.shape
    cdef double* path = floats(paths, count * n)
    cdef const unsigned char* seen = marks(observed, n)
    cdef const double* weight = floats(weights, order)
    if not paths.flags.writeable or observed[:order].any():
        raise ValueError("paths must be writable, and begin with their starting values")
    with nogil:
        for t in range(order, n):  # time outermost, so that the rows' sums overlap
            if seen[t]:
                for row in range(count):
                    for i in range(order):
                        path[row * n + t] += weight[i] * path[row * n + t - 1 - i]

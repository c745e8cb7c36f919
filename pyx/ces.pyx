"""Many regressions on a smooth trend, with one regression per vector lane.

    y[t] = level + slope (t + 1) + x[t] b + u[t] + e[t],    var(Δ²u) = ratio var(e)

u starts from zero, so its Kalman filter has no diffuse phase and its gains do not depend on the
data. Filtering every column with those gains whitens the regression (de Jong's augmented filter),
and Gram-Schmidt then gives the exact diffuse estimates and likelihood. The general engine would
carry each coefficient as a state, which is too many for its lanes.

Data are (regressions, columns, periods): the columns of x, then y. One block of data may serve
all regressions. Periods that are not `observed` are ignored.
"""

cimport numpy as cnp
from buffers cimport floats, marks
from libc.math cimport NAN, log
from libc.string cimport memcpy
from simd cimport (
    LANES, binary_exponent, collect, equal, flush_subnormals, in_any_lane, lane_of, load, mantissa,
    restore_subnormals, splat, square_root, store, vec,
)

import numpy as np

cnp.import_array()

cdef enum:
    MOST_LANES = 8
    WIDE = 4  # columns filtered together, to overlap their latencies

cdef struct Group:
    Py_ssize_t count, columns, n
    Py_ssize_t stride  # between the data of two regressions
    Py_ssize_t first, used  # the regressions now in the lanes
    const double* data
    const double* ratios
    const unsigned char* observed
    const double* source[MOST_LANES]  # each lane's data
    double lane_ratios[MOST_LANES]
    double log_dets[MOST_LANES]  # the sum of log F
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
    workspace = np.empty(((g.columns + 5) * g.n + 1) * LANES)
    g.gains = floats(workspace, len(workspace))
    g.gains += -(<size_t>g.gains // sizeof(double)) % LANES  # so that no vector spans cache lines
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


cdef bint begin(Group* g, Py_ssize_t first) noexcept nogil:
    """Put regressions in the lanes, and compute their gains. True if the last group's serve."""
    cdef Py_ssize_t lane, t
    g.first, g.used = first, min(<Py_ssize_t>LANES, g.count - first)
    for lane in range(LANES):
        g.source[lane] = g.data + (first + min(lane, g.used - 1)) * g.stride
    cdef vec one = splat(1), q = per_lane(g, g.ratios, 1)
    if first and not in_any_lane(~equal(q, load(g.lane_ratios))):
        return True
    store(g.lane_ratios, q)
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
        g.log_dets[lane] = log(lane_of(product, lane)) + log(2) * lane_of(exponent, lane)
    return False


cdef void fill(Group* g, bint keep_trend) noexcept nogil:
    """The columns 1 and t + 1 unless they are kept, then x and y, with zeros in the gaps."""
    cdef Py_ssize_t j, t, n = g.n
    cdef const unsigned char* observed = g.observed
    cdef const double* source[MOST_LANES]
    cdef double* x = g.work
    for j in range(LANES):
        source[j] = g.source[j]
    for t in range(0 if keep_trend else n):
        store(x + t * LANES, splat(1 if observed[t] else 0))
        store(x + (n + t) * LANES, splat(t + 1 if observed[t] else 0))
    for j in range(g.columns):
        x = column(g, j + 2)
        for t in range(n):
            store(x + t * LANES, collect(source, j * n + t) if observed[t] else splat(0))


cdef inline void whiten(Group* g, double* x, Py_ssize_t width) noexcept nogil:
    """Replace up to WIDE neighbouring columns by their standardised innovations."""
    cdef vec[WIDE] level, slope
    cdef vec innovation, to_level, to_slope, scale
    cdef Py_ssize_t j, t, n = g.n
    cdef const unsigned char* observed = g.observed
    cdef const double* gains = g.gains
    for j in range(width):
        level[j] = slope[j] = splat(0)
    for t in range(n):
        for j in range(width):
            level[j] = level[j] + slope[j]
        if observed[t]:
            to_level, to_slope, scale = load(gains), load(gains + LANES), load(gains + 2 * LANES)
            for j in range(width):
                innovation = load(x + (j * n + t) * LANES) - level[j]
                level[j] = level[j] + to_level * innovation
                slope[j] = slope[j] + to_slope * innovation
                store(x + (j * n + t) * LANES, innovation * scale)
        gains += 3 * LANES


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
    cdef vec[4] sums = [splat(0), splat(0), splat(0), splat(0)]
    cdef Py_ssize_t t, j
    for t in range(0, n - 3, 4):
        for j in range(4):
            sums[j] = sums[j] + load(x + (t + j) * LANES) * load(y + (t + j) * LANES)
    for t in range(n - n % 4, n):
        sums[0] = sums[0] + load(x + t * LANES) * load(y + t * LANES)
    return sums[0] + sums[1] + (sums[2] + sums[3])


cdef void subtract(double* y, vec weight, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(n):
        store(y + t * LANES, load(y + t * LANES) - weight * load(x + t * LANES))


cdef void normalise(double* x, Py_ssize_t n) noexcept nogil:
    cdef vec inverse = splat(1) / square_root(dot(x, x, n))
    cdef Py_ssize_t t
    for t in range(n):
        store(x + t * LANES, load(x + t * LANES) * inverse)


cdef void project_out(double* y, const double* unit, Py_ssize_t n) noexcept nogil:
    subtract(y, dot(unit, y, n), unit, n)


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


cdef void triangulate(Group* g, double* triangle, bint keep_trend) noexcept nogil:
    """Whiten the columns, and store their R as (size, size) vectors.

    With the last group's gains, its columns 1 and t + 1 and their corner of R serve again.
    """
    cdef Py_ssize_t i, j, size = g.columns + 2, kept = 2 if keep_trend else 0
    cdef vec inverse, entry
    cdef double* row
    i = kept
    while i + WIDE <= size:
        whiten(g, column(g, i), WIDE)
        i += WIDE
    if i + 2 <= size:
        whiten(g, column(g, i), 2)
        i += 2
    if i < size:
        whiten(g, column(g, i), 1)
    for i in range(size):
        row = triangle + i * size * LANES
        if i >= kept:
            store(row + i * LANES, square_root(dot(column(g, i), column(g, i), g.n)))
        inverse = splat(1) / load(row + i * LANES)
        for j in range(max(i + 1, kept), size):
            entry = dot(column(g, i), column(g, j), g.n) * inverse
            store(row + j * LANES, entry)
            subtract(column(g, j), entry * inverse, column(g, i), g.n)


cdef void back_substitute(double* triangle, Py_ssize_t size) noexcept nogil:
    """Replace the last column of R by the coefficients of y."""
    cdef Py_ssize_t i, j
    cdef vec rest
    cdef double* row
    for i in range(size - 2, -1, -1):
        row = triangle + i * size * LANES
        rest = load(row + (size - 1) * LANES)
        for j in range(i + 1, size - 1):
            rest = rest - load(row + j * LANES) * load(triangle + (j * size + size - 1) * LANES)
        store(row + (size - 1) * LANES, rest / load(row + i * LANES))


def solve(data, observed, ratios):
    """(level, slope, b), the triangle R of the whitened (1, t + 1, x, y), and the sum of log F."""
    cdef Group g
    _workspace = prepare(&g, data, observed, ratios)
    cdef Py_ssize_t i, j, group, size = g.columns + 2, area = size * size
    coefficients, triangles = np.empty((g.count, size - 1)), np.zeros((g.count, size, size))
    log_dets, scratch = np.empty(g.count), np.empty(area * LANES)
    cdef double* coefficient = floats(coefficients, g.count * (size - 1))
    cdef double* triangle = floats(triangles, g.count * area)
    cdef double* log_det = floats(log_dets, g.count)
    cdef double* lanes = floats(scratch, area * LANES)
    cdef bint keep_trend
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for group in range((g.count + LANES - 1) // LANES):
            keep_trend = begin(&g, group * LANES)
            fill(&g, keep_trend)
            triangulate(&g, lanes, keep_trend)
            scatter(&g, log_det, 1, load(g.log_dets))
            for i in range(size):
                for j in range(i * size + i, (i + 1) * size):
                    scatter(&g, triangle + j, area, load(lanes + j * LANES))
            back_substitute(lanes, size)
            for i in range(size - 1):
                scatter(&g, coefficient + i, size - 1, load(lanes + (i * size + size - 1) * LANES))
        restore_subnormals(mode)
    return coefficients, triangles, log_dets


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
            fill(&g, False)
            for j in range(size):
                subtract(errors, per_lane(&g, coefficient + j, size), column(&g, j), g.n)
            whiten(&g, errors, 1)
            smooth_errors(&g, errors)
            for t in range(g.n):
                if g.observed[t]:
                    scatter(&g, residual + t, g.n, load(errors + t * LANES))
                else:
                    scatter(&g, residual + t, g.n, splat(NAN))
            scatter(&g, r_squared, 1, breusch_godfrey(&g))
        restore_subnormals(mode)
    return residuals, r_squareds


def rebuild(data, observed, shifts, weights):
    """The data of an error-correction equation, once for each row of changes to its errors.

    The columns are s[t-1], others, a pair (another, Δs[t-i]) for each lag, and Δs[t]. s moves by
    d[t] = shifts[t] + Σ weights[i] d[t-1-i], and not at all in a gap.
    """
    cdef Py_ssize_t count, columns, n, row, t, i, order = len(weights)
    count, n = shifts.shape
    columns = data.shape[1]
    if not 0 < 2 * order <= columns:
        raise ValueError("there must be two columns for each weight")
    samples, moves = np.empty((count, columns, n)), np.zeros((order + n, count))
    cdef const double* original = floats(data, columns * n)
    cdef const unsigned char* seen = marks(observed, n)
    cdef const double* shift = floats(shifts, count * n)
    cdef const double* weight = floats(weights, order)
    cdef double* out = floats(samples, count * columns * n)
    cdef double* d = floats(moves, (order + n) * count) + order * count
    cdef double* x
    with nogil:
        for t in range(n):  # time is outermost, so that the rows share vectors
            if seen[t]:
                for row in range(count):
                    d[t * count + row] = shift[row * n + t]
                for i in range(order):
                    for row in range(count):
                        d[t * count + row] += weight[i] * d[(t - 1 - i) * count + row]
        for row in range(count):
            x = out + row * columns * n
            memcpy(x, original, columns * n * sizeof(double))
            for t in range(n):
                x[t] += d[(t - 1) * count + row]
            for i in range(order):  # Δs[t - i]
                x = out + ((row + 1) * columns - (1 if i == 0 else 2 * (order - i))) * n
                for t in range(n):
                    x[t] += d[(t - i) * count + row] - d[(t - i - 1) * count + row]
    return samples

# Whole-array operations on covariances, called from Python.

cimport numpy as cnp
from libc.math cimport fabs, isfinite, isnan, sqrt

from buffers cimport holds_doubles
from simd cimport flush_subnormals, padded, restore_subnormals

cdef enum:
    MOST_DOUBLINGS = 40  # enough for any root at least 1e-9 inside the unit circle


def plain_copy(value):
    """A contiguous copy of a small, finite float64 array; None for anything else."""
    if not (cnp.PyArray_CheckExact(value) and holds_doubles(<cnp.ndarray>value)
            and cnp.PyArray_ISBEHAVED_RO(value) and cnp.PyArray_SIZE(value) <= BLOCK_BYTES):
        return None
    cdef cnp.ndarray result = cnp.PyArray_NewCopy(value, cnp.NPY_CORDER)
    cdef const double* data = <const double*>cnp.PyArray_DATA(result)
    cdef idx i
    for i in range(cnp.PyArray_SIZE(result)):
        if not isfinite(data[i]):
            return None
    return result


cdef tuple repair_covariance(double* cov, idx size, double tolerance, double slack,
                             double* trial, Ldl* f):
    cdef idx i, j, count = 0
    cdef double lower, upper, bound
    cdef bint diagonal = True
    for i in range(size):
        if cov[i * size + i] < -slack:
            return "negative", i, i
        cov[i * size + i] = max(cov[i * size + i], 0.0)
        trial[i * size + i] = cov[i * size + i] * (1 + tolerance) + slack
        f.weights[i] = sqrt(trial[i * size + i])
        if f.weights[i] > 0:
            f.order[count] = i
            count += 1
        for j in range(i):
            lower, upper = cov[i * size + j], cov[j * size + i]
            bound = f.weights[i] * f.weights[j]
            if fabs(lower - upper) > tolerance * bound + slack:
                return "asymmetric", j, i
            if fabs(lower) > bound:
                return "correlation", j, i
            lower += 0.5 * (upper - lower)
            cov[i * size + j] = cov[j * size + i] = lower
            trial[i * size + j] = trial[j * size + i] = lower
            diagonal &= lower == 0
    if not diagonal and factorise(f, trial, size, count, count) == 0:
        return "indefinite", 0, 0
    return None


def covariance_fault(cnp.ndarray stack not None, double tolerance, double slack):
    """Make each matrix of a stack exactly symmetric, or return (fault, period, row, column).

    A matrix passes if it is positive definite once each variance has grown by the share
    `tolerance` and the amount `slack`. That growth is for the test alone.
    """
    cdef idx periods = stack.shape[0], size = stack.shape[stack.ndim - 1], t
    cdef double* cov = buffer_of(stack, periods * size * size)
    cdef Arena arena = Arena()
    cdef double* trial = arena.empty(size * size)
    cdef Ldl f
    allocate_ldl(&f, arena, size)
    for t in range(periods):
        fault = repair_covariance(cov + t * size * size, size, tolerance, slack, trial, &f)
        if fault is not None:
            return fault[0], t, fault[1], fault[2]
    return None


def covariance_roots(cnp.ndarray stack not None):
    """For each covariance C of a stack, a matrix S with S'S = C."""
    cdef idx periods = stack.shape[0], size = stack.shape[stack.ndim - 1], t, j
    cdef const double* cov = buffer_of(stack, periods * size * size)
    cdef dict outputs = {}
    cdef double* roots = new_output(outputs, "roots", periods, size, size)
    cdef Arena arena = Arena()
    cdef Ldl f
    allocate_ldl(&f, arena, size)
    with nogil:
        for t in range(periods):
            factorise_all(&f, cov + t * size * size, size, size)
            for j in range(size):
                write_root_row(&f, j, size, roots + (t * size + j) * size)
    return outputs["roots"]


cdef bint invert_root(double* rows, const double* cov, const double* y, idx p) noexcept nogil:
    """Eliminate in the rows of [C | I], which leaves the inverse of C's Cholesky factor."""
    cdef idx ld = padded(p), i, j
    cdef double* row
    clear(rows, 2 * p * ld)
    for i in range(p):
        if isnan(y[i]):
            continue
        row = rows + 2 * i * ld
        copy_values(row, cov + i * p, p)
        row[ld + i] = 1
        for j in range(i):
            add_scaled(row, -rows[2 * j * ld + i], rows + 2 * j * ld, ld + j + 1)
        if not row[i] > NULL_SHARE * fabs(cov[i * p + i]):
            return False
        scale(row, 1 / sqrt(row[i]), row, 2 * ld)
    return True


def inverse_roots(cnp.ndarray stack not None, cnp.ndarray data not None):
    """For covariances (n, p, p), lower triangles W with W'W the inverse of each observed part.

    W is zero where the data, (n, p), are missing. None if an observed part is singular.
    """
    cdef idx n = len(data), p = stack.shape[stack.ndim - 1], ld = padded(p), t, i
    cdef const double* cov = buffer_of(stack, n * p * p)
    cdef const double* y = buffer_of(data, n * p)
    cdef dict outputs = {}
    cdef double* roots = new_output(outputs, "roots", n, p, p)
    cdef Arena arena = Arena()
    cdef double* rows = arena.empty(2 * p * ld)
    for t in range(n):
        if not invert_root(rows, cov + t * p * p, y + t * p, p):
            return None
        for i in range(p):
            copy_values(roots + (t * p + i) * p, rows + (2 * i + 1) * ld, p)
    return outputs["roots"]


def state_noise(cnp.ndarray selection not None, cnp.ndarray state_cov not None):
    """R Q R', exactly symmetric, for stacks of one matrix or of one per period."""
    cdef idx n = max(len(selection), len(state_cov)), m = len(selection[0]), r = len(state_cov[0])
    cdef idx selection_step = m * r * (len(selection) > 1), cov_step = r * r * (len(state_cov) > 1)
    cdef const double* loadings = buffer_of(selection, (n - 1) * selection_step + m * r)
    cdef const double* cov = buffer_of(state_cov, (n - 1) * cov_step + r * r)
    cdef idx ld = padded(m), t, i, k
    cdef dict outputs = {}
    cdef double* out = new_output(outputs, "noise", n, m, m)
    cdef Arena arena = Arena()
    cdef double* transposed = arena.zeros(r * ld)
    cdef double* moved = arena.empty(r * ld)
    cdef double* result = arena.empty(m * ld)
    prepare_products(max(m, r))
    for t in range(n):
        for i in range(m):
            for k in range(r):
                transposed[k * ld + i] = loadings[t * selection_step + i * r + k]
        product(moved, NULL, 1, by_columns(cov + t * cov_step, r), transposed, r, r, m)
        product(result, NULL, 1, by_columns(transposed, ld), moved, m, r, m, True)
        write_lower(out + t * m * m, result, m)
    return outputs["noise"]


def fill_by_regression(cnp.ndarray stack not None, cnp.ndarray data not None,
                       cnp.ndarray vectors not None):
    """Where the data are missing, replace entries of each vector by their regression on the rest.

    The stack of covariances is (1 or n, p, p), data is (n, p), and vectors, changed in place,
    is (n, count, p).
    """
    cdef idx n = len(data), p = stack.shape[stack.ndim - 1], t, j, k, seen, last
    cdef idx step = p * p if len(stack) > 1 else 0, count = vectors.size // max(n * p, 1)
    cdef const double* cov = buffer_of(stack, (n - 1) * step + p * p)
    cdef const double* y = buffer_of(data, n * p)
    cdef double* values = buffer_of(vectors, n * count * p)
    cdef Arena arena = Arena()
    cdef double* row = arena.zeros(padded(p))
    cdef Ldl f
    allocate_ldl(&f, arena, p)
    with nogil:
        for t in range(n):
            seen, last = 0, p
            for j in range(p):
                if isnan(y[t * p + j]):
                    last -= 1
                    f.order[last] = j
                else:
                    f.order[seen] = j
                    seen += 1
            if seen == p:
                continue
            factorise(&f, cov + t * step, p, seen, p)
            for k in range(t * count, (t + 1) * count):
                for j in range(p):
                    row[j] = values[k * p + f.order[j]] if j < seen else 0.0
                decorrelate(&f, row, seen, p)
                for j in range(seen, p):
                    values[k * p + f.order[j]] = -row[j]


cdef bint sum_powers(double* power, double* mean, double* cov, double* work, double* transposed,
                     idx m, double* cancellation) noexcept nogil:
    """mean = sum of T^k c and cov = sum of T^k Q T'^k, doubling the terms at each step.

    It ends when the power of T underflows to zero, a test that no unit can sway.
    """
    cdef idx ld = padded(m), i, j, _step
    cdef bint vanished
    cdef double size
    for _step in range(MOST_DOUBLINGS + 1):
        vanished, size = True, 0
        for i in range(m):
            for j in range(m):
                transposed[j * ld + i] = power[i * ld + j]
                vanished &= power[i * ld + j] == 0
                size += fabs(power[i * ld + j] * power[j * ld + i])
        if vanished or not isfinite(size):
            return vanished
        cancellation[0] = max(cancellation[0], size / m)
        times_row(work, mean, mean, transposed, m, False)
        copy(mean, work, m)
        product(work, NULL, 1, by_rows(power, ld), cov, m, m, m)
        product(cov, cov, 1, by_rows(work, ld), transposed, m, m, m, True)
        mirror(cov, m)
        product(work, NULL, 1, by_rows(power, ld), power, m, m, m)
        copy(power, work, m * ld)
    return False


def stationary_moments(cnp.ndarray transition not None, cnp.ndarray intercept not None,
                       cnp.ndarray noise not None):
    """Solve a = c + T a and P = T P T' + Q by doubling.

    Returns (a, P, cancellation), or None if the powers of T do not vanish. Their eigenvalues are
    below one, so terms on the diagonal of a square that are far above one have cancelled:
    `cancellation` is their largest mean size.
    """
    cdef idx m = transition.shape[0], ld = padded(m)
    cdef Arena arena = Arena()
    cdef double* power = arena.zeros(m * ld)
    cdef double* mean = arena.zeros(ld)
    cdef double* cov = arena.zeros(ld * ld)
    cdef double* work = arena.zeros(m * ld)
    cdef double* transposed = arena.zeros(m * ld)
    cdef bint stable
    cdef double cancellation = 0
    cdef unsigned mode
    prepare_products(m)
    pack(power, buffer_of(transition, m * m), m, m)
    pack(mean, buffer_of(intercept, m), 1, m)
    pack(cov, buffer_of(noise, m * m), m, m)
    with nogil:
        mode = flush_subnormals()
        stable = sum_powers(power, mean, cov, work, transposed, m, &cancellation)
        restore_subnormals(mode)
    if not stable:
        return None
    cdef dict outputs = {}
    copy_values(new_output(outputs, "mean", m), mean, m)
    cdef double* out = new_output(outputs, "cov", m, m)
    cdef idx i
    for i in range(m):
        copy_values(out + i * m, cov + i * ld, m)
    return outputs["mean"], outputs["cov"], cancellation

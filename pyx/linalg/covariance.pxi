# Whole-array operations on covariances, called from Python.
#
# Needs arena, vectors, products and ldl.

cimport numpy as cnp
from libc.math cimport fabs, isfinite, isnan, sqrt

from buffers cimport holds_doubles
from simd cimport padded

cdef enum Fault:
    NO_FAULT
    NEGATIVE
    ASYMMETRIC
    CORRELATION
    INDEFINITE

cdef tuple FAULT_NAMES = ("", "negative", "asymmetric", "correlation", "indefinite")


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


cdef (Fault, idx, idx) repair_covariance(double* cov, idx size, double tolerance, double slack,
                                         double* trial, Ldl* f) noexcept nogil:
    cdef idx i, j, count = 0
    cdef double lower, upper, bound
    cdef bint diagonal = True
    for i in range(size):
        if cov[i * size + i] < -slack:
            return NEGATIVE, i, i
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
                return ASYMMETRIC, j, i
            if fabs(lower) > bound:
                return CORRELATION, j, i
            lower += 0.5 * (upper - lower)
            cov[i * size + j] = cov[j * size + i] = lower
            trial[i * size + j] = trial[j * size + i] = lower
            diagonal &= lower == 0
    if not diagonal and factorise(f, trial, size, count, count) == 0:
        return INDEFINITE, 0, 0
    return NO_FAULT, 0, 0


def covariance_fault(cnp.ndarray stack not None, double tolerance, double slack):
    """Make each matrix of a stack exactly symmetric, or return (fault, period, row, column).

    A matrix passes if it is positive definite once each variance has grown by the share
    `tolerance` and the amount `slack`. That growth is for the test alone.
    """
    cdef idx periods = stack.shape[0], size = stack.shape[stack.ndim - 1], t, i, j
    cdef Fault fault
    cdef double* cov = buffer_of(stack, periods * size * size)
    cdef Arena arena = Arena()
    cdef double* trial = arena.empty(size * size)
    cdef Ldl f
    allocate_ldl(&f, arena, size)
    for t in range(periods):
        fault, i, j = repair_covariance(cov + t * size * size, size, tolerance, slack, trial, &f)
        if fault != NO_FAULT:
            return FAULT_NAMES[fault], t, i, j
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


cdef int select_shocks(double* out, Arena arena, const double* selection, idx selection_step,
                       const double* cov, idx cov_step, idx n, idx m, idx r) except -1 nogil:
    """R Q R' for n periods, unpadded and exactly symmetric."""
    cdef idx ld = padded(m), t, i, k
    cdef double* transposed = arena.zeros(r * ld)
    cdef double* moved = arena.empty(r * ld)
    cdef double* result = arena.empty(m * ld)
    prepare_products(max(m, r))
    for t in range(n):
        for i in range(m):
            for k in range(r):
                transposed[k * ld + i] = selection[t * selection_step + i * r + k]
        product(moved, NULL, 1, by_columns(cov + t * cov_step, r), transposed, r, r, m)
        product(result, NULL, 1, by_columns(transposed, ld), moved, m, r, m, True)
        write_lower(out + t * m * m, result, m)
    return 0


def state_noise(cnp.ndarray selection not None, cnp.ndarray state_cov not None):
    """R Q R', for stacks of one matrix or of one per period."""
    cdef idx n = max(len(selection), len(state_cov)), m = len(selection[0]), r = len(state_cov[0])
    cdef idx selection_step = m * r * (len(selection) > 1), cov_step = r * r * (len(state_cov) > 1)
    cdef dict outputs = {}
    select_shocks(new_output(outputs, "noise", n, m, m), Arena(),
                  buffer_of(selection, (n - 1) * selection_step + m * r), selection_step,
                  buffer_of(state_cov, (n - 1) * cov_step + r * r), cov_step, n, m, r)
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

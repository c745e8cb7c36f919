# Whole-array operations on covariances, called from Python.

cimport numpy as cnp
from libc.math cimport fabs, isfinite, sqrt

from simd cimport flush_subnormals, padded, restore_subnormals

cdef enum:
    MOST_DOUBLINGS = 40  # enough for any root at least 1e-9 inside the unit circle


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


def fill_by_regression(const double[:, :, ::1] cov not None,
                       const unsigned char[:, ::1] missing not None,
                       double[:, :, ::1] values not None):
    """Replace the missing entries of each vector by their regression on its other entries.

    cov is (1 or n, p, p), missing is (n, p), and values, changed in place, is (n, vectors, p).
    """
    cdef idx n = values.shape[0], p = values.shape[2], t, j, k, count, last
    if not (missing.shape[0] == n and cov.shape[0] in (1, n)
            and missing.shape[1] == cov.shape[1] == cov.shape[2] == p):
        raise ValueError("the shapes of cov, missing and values disagree")
    cdef Arena arena = Arena()
    cdef double* row = arena.zeros(padded(p))
    cdef Ldl f
    allocate_ldl(&f, arena, p)
    with nogil:
        for t in range(n):
            count, last = 0, p
            for j in range(p):
                if missing[t, j]:
                    last -= 1
                    f.order[last] = j
                else:
                    f.order[count] = j
                    count += 1
            if count == p:
                continue
            factorise(&f, &cov[t if cov.shape[0] > 1 else 0, 0, 0], p, count, p)
            for k in range(values.shape[1]):
                for j in range(p):
                    row[j] = values[t, k, f.order[j]] if j < count else 0.0
                decorrelate(&f, row, count, p)
                for j in range(count, p):
                    values[t, k, f.order[j]] = -row[j]


cdef bint sum_powers(double* power, double* mean, double* cov, double* work, double* transposed,
                     idx m) noexcept nogil:
    """mean = sum of T^k c and cov = sum of T^k Q T'^k, doubling the terms at each step.

    It ends when the power of T underflows to zero, a test that no unit can sway.
    """
    cdef idx ld = padded(m), i, j, _step
    cdef bint vanished
    for _step in range(MOST_DOUBLINGS + 1):
        vanished = True
        for i in range(m):
            for j in range(m):
                transposed[j * ld + i] = power[i * ld + j]
                vanished &= power[i * ld + j] == 0
        if vanished:
            return True
        if not isfinite(dot(power, transposed, m * ld)):
            return False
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
    """Solve a = c + T a and P = T P T' + Q. Returns (a, P), or None if T is not stable."""
    cdef idx m = transition.shape[0], ld = padded(m)
    cdef Arena arena = Arena()
    cdef double* power = arena.zeros(m * ld)
    cdef double* mean = arena.zeros(ld)
    cdef double* cov = arena.zeros(ld * ld)
    cdef double* work = arena.zeros(m * ld)
    cdef double* transposed = arena.zeros(m * ld)
    cdef bint stable
    cdef unsigned mode
    prepare_products(m)
    pack(power, buffer_of(transition, m * m), m, m)
    pack(mean, buffer_of(intercept, m), 1, m)
    pack(cov, buffer_of(noise, m * m), m, m)
    with nogil:
        mode = flush_subnormals()
        stable = sum_powers(power, mean, cov, work, transposed, m)
        restore_subnormals(mode)
    if not stable:
        return None
    cdef dict outputs = {}
    copy_values(new_output(outputs, "mean", m), mean, m)
    write_covariance(new_output(outputs, "cov", m, m), cov, m, False)
    return outputs["mean"], outputs["cov"]

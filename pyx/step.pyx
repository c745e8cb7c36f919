"""Single steps of the filter, on a mean and a covariance that the caller holds.

They serve interfaces whose users edit both between steps and read the gain, so nothing is kept
between calls. A number, given for a square matrix, stands for that multiple of the identity, and a
vector for Q or R is its diagonal. No matrix need be symmetric, and no value finite.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport M_PI, NAN, isfinite, log

from simd cimport LANES, load, padded, splat, total, vec

import numpy as np

from fastkf._errors import InputError, NumericalError

include "linalg/arena.pxi"
include "linalg/vectors.pxi"
include "linalg/blas.pxi"
include "linalg/products.pxi"
include "linalg/matrices.pxi"
include "linalg/lu.pxi"


cdef cnp.ndarray from_integers(cnp.ndarray given):
    """Trackers write F and H as whole numbers, and NumPy's cast takes as long as a step."""
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(given.ndim, given.shape, cnp.NPY_DOUBLE, 0)
    cdef const cnp.int64_t* values = <const cnp.int64_t*>cnp.PyArray_DATA(given)
    cdef idx i, size = cnp.PyArray_SIZE(given)
    for i in range(size):
        (<double*>cnp.PyArray_DATA(array))[i] = values[i]
    return array


cdef cnp.ndarray as_doubles(value, str name):
    if cnp.PyArray_CheckExact(value):
        if cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(value):
            return <cnp.ndarray>value
        if cnp.PyArray_TYPE(value) == cnp.NPY_INT64 and cnp.PyArray_ISCARRAY_RO(value):
            return from_integers(value)
    elif cnp.PyArray_Check(value) and (isinstance(value, np.matrix) or hasattr(value, "mask")):
        raise TypeError(f"{name} is a {type(value).__name__}, but it must be a plain array.")
    try:
        return cnp.PyArray_FROM_OTF(value, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None


cdef cnp.ndarray as_vector(value, str name):
    cdef cnp.ndarray array = as_doubles(value, name)
    cdef idx size = cnp.PyArray_SIZE(array)
    if size == 0 or array.ndim > 2 or array.ndim == 2 and 1 < array.shape[0] < size:
        raise InputError(f"{name} has shape {(<object>array).shape}, but it must be a vector.")
    return array


cdef int check_shape(cnp.ndarray array, str name, idx rows, idx columns) except -1:
    if not (cnp.PyArray_SIZE(array) == rows * columns and (
            rows == 1 or columns == 1 or array.ndim == 2 and array.shape[0] == rows)):
        raise InputError(f"{name} has shape {(<object>array).shape}, but it must be "
                         f"({rows}, {columns}) to fit the state and the observation.")
    return 0


cdef double* take(Arena arena, value, str name, idx rows, idx columns,
                  bint diagonal=False) except NULL:
    """A padded copy."""
    cdef cnp.ndarray array = as_doubles(value, name)
    cdef const double* data = <const double*>cnp.PyArray_DATA(array)
    cdef double* matrix = new_matrix(arena, rows, columns)
    cdef idx size = cnp.PyArray_SIZE(array), i
    if rows == columns and (size == 1 or diagonal and size == rows and (
            array.shape[0] == 1 or array.shape[0] == size)):
        for i in range(rows):
            matrix[i * (padded(rows) + 1)] = data[i * (size > 1)]
    else:
        check_shape(array, name, rows, columns)
        pack(matrix, data, rows, columns)
    return matrix


cdef void add_rows(double* out, double sign, const double* matrix, const double* x, idx rows,
                   idx columns) noexcept nogil:
    """out += sign matrix x. Nothing is padded, since packing would cost more than this."""
    cdef idx whole = columns - columns % (4 * LANES), i, j, k
    cdef vec[4] sums
    cdef double rest
    for i in range(rows):
        for k in range(4):
            sums[k] = splat(0)
        for j from 0 <= j < whole by 4 * LANES:
            for k in range(4):
                sums[k] = sums[k] + load(matrix + j + k * LANES) * load(x + j + k * LANES)
        rest = total(sums[0] + sums[1] + sums[2] + sums[3])
        for j in range(whole, columns):
            rest += matrix[j] * x[j]
        out[i] += sign * rest
        matrix += columns


cdef int add_product(cnp.ndarray out, double sign, value, str name, cnp.ndarray x) except -1:
    cdef cnp.ndarray matrix = as_doubles(value, name)
    cdef idx rows = cnp.PyArray_SIZE(out), columns = cnp.PyArray_SIZE(x)
    if rows == columns > 1 == cnp.PyArray_SIZE(matrix):
        matrix = matrix.item() * identity(rows)
    check_shape(matrix, name, rows, columns)
    add_rows(<double*>cnp.PyArray_DATA(out), sign, <double*>cnp.PyArray_DATA(matrix),
             <double*>cnp.PyArray_DATA(x), rows, columns)
    return 0


cdef double* turned(Arena arena, const double* x, idx rows, idx columns) except NULL:
    cdef double* result = new_matrix(arena, columns, rows)
    transpose_into(result, x, rows, columns)
    return result


cdef cnp.ndarray new_vector(const double* x, idx size, int axes):
    """A copy of x, or zeros if it is NULL; flat if the state has one axis, and else a column."""
    cdef cnp.npy_intp[2] shape = [size, 1]
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1 if axes == 1 else 2, shape, cnp.NPY_DOUBLE, 0)
    cdef idx i
    for i in range(size):
        (<double*>cnp.PyArray_DATA(array))[i] = 0 if x == NULL else x[i]
    return array


def identity(idx size):
    cdef cnp.npy_intp[2] shape = [size, size]
    cdef cnp.ndarray array = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
    cdef idx i
    for i in range(size):
        (<double*>cnp.PyArray_DATA(array))[i * (size + 1)] = 1
    return array


def predict(mean, cov, transition, noise, shift=None, double fading=1.0):
    """F x + shift, and fading F P F' + Q; None for the second if P is None."""
    cdef cnp.ndarray given = as_vector(mean, "x"), moved
    cdef idx m = cnp.PyArray_SIZE(given)
    cdef Arena arena = Arena.__new__(Arena)
    transition = as_doubles(transition, "F")
    moved = new_vector(NULL if shift is None else take(arena, shift, "B u", 1, m), m, given.ndim)
    add_product(moved, 1, transition, "F", given)
    if cov is None:
        return moved, None
    prepare_products(m)
    cdef double* f = take(arena, transition, "F", m, m)
    cdef double* result = take(arena, noise, "Q", m, m, True)
    cdef double* work = new_matrix(arena, m, m)
    plain_product(work, NULL, 1, take(arena, cov, "P", m, m), turned(arena, f, m, m), m, m, m)
    if fading != 1:
        scale(work, fading, work, m * padded(m))
    plain_product(result, result, 1, f, work, m, m, m)
    return moved, write_matrix(result, m, m)


def follow(cnp.ndarray transition not None, cnp.ndarray control not None,
           cnp.ndarray gains not None, cnp.ndarray states not None):
    """The controls u = -K x, a row per period, for a stack of one K or of one per period.

    `states` holds the start and then the shocks, and gets A x + B u added to them.
    """
    cdef idx periods = len(states) - 1, n = len(transition), k = len(control[0]), t
    cdef idx gain_step = k * n * (len(gains) > 1)
    cdef const double* a = buffer_of(transition, n * n)
    cdef const double* b = buffer_of(control, n * k)
    cdef const double* gain = buffer_of(gains, (periods - 1) * gain_step + k * n)
    cdef double* x = buffer_of(states, (periods + 1) * n)
    cdef cnp.ndarray controls = np.zeros((periods, k))
    cdef double* u = buffer_of(controls, periods * k)
    if not cnp.PyArray_ISWRITEABLE(states):
        raise ValueError("the kernel needs states that it may change")
    with nogil:
        for t in range(periods):
            add_rows(u + t * k, -1, gain + t * gain_step, x + t * n, k, n)
            add_rows(x + (t + 1) * n, 1, a, x + t * n, n, n)
            add_rows(x + (t + 1) * n, 1, b, u + t * k, n, k)
    return controls


cdef inline bint is_finite(const double* matrix, idx size) noexcept nogil:
    return isfinite(largest(matrix, size * padded(size)))


cdef int invert(double* out, Arena arena, const double* matrix, idx p, inverter) except -1:
    cdef Lu f
    if inverter is not None:
        inverse = inverter(write_matrix(matrix, p, p))
        copy(out, take(arena, inverse, "the inverse", p, p), p * padded(p))
        return 0
    allocate_lu(&f, arena, p)
    copy(f.upper, matrix, p * padded(p))
    if eliminate(&f, p, NAN) == 0 and is_finite(matrix, p):
        raise NumericalError("Singular matrix: S = H P H' + R has no inverse.")
    solve_lu(&f, out, take(arena, 1.0, "", p, p), p, p)
    return 0


def correct(mean, observation, design, gain):
    """x + K y, z, and y = z - H x, for a given K. Vectors are shaped as x is."""
    cdef cnp.ndarray given = as_vector(mean, "x"), seen = as_vector(observation, "z")
    cdef idx m = cnp.PyArray_SIZE(given), p = cnp.PyArray_SIZE(seen)
    cdef cnp.ndarray x = new_vector(<double*>cnp.PyArray_DATA(given), m, given.ndim)
    cdef cnp.ndarray y = new_vector(<double*>cnp.PyArray_DATA(seen), p, given.ndim)
    add_product(y, -1, design, "H", given)
    add_product(x, 1, gain, "K", y)
    return x, new_vector(<double*>cnp.PyArray_DATA(seen), p, given.ndim), y


def update(mean, cov, observation, design, errors, inverter=None, cross=None):
    """x and P given z; then z, y = z - H x, S, its inverse and K. Vectors are shaped as x is.

    `cross` is M, the covariance of the state's error with the observation's.
    """
    cdef cnp.ndarray given = as_vector(mean, "x"), seen = as_vector(observation, "z")
    cdef idx m = cnp.PyArray_SIZE(given), p = cnp.PyArray_SIZE(seen)
    cdef Arena arena = Arena.__new__(Arena)
    prepare_products(max(m, p))
    cdef double* x = take(arena, given, "x", 1, m)
    cdef double* z = take(arena, seen, "z", 1, p)
    cdef double* c = take(arena, cov, "P", m, m)
    cdef double* h = take(arena, design, "H", p, m)
    cdef double* r = take(arena, errors, "R", p, p, True)
    cdef double* ht = turned(arena, h, p, m)
    cdef double* y = new_matrix(arena, 1, p)
    cdef double* s = new_matrix(arena, p, p)
    cdef double* inverse = new_matrix(arena, p, p)
    cdef double* gain = new_matrix(arena, m, p)
    cdef double* tall = new_matrix(arena, m, p) if cross is None else take(arena, cross, "M", m, p)
    cdef double* wide = turned(arena, tall, m, p)
    if cross is not None:
        plain_product(r, r, 1, wide, ht, p, m, p)
    plain_product(y, z, -1, x, ht, 1, m, p)
    plain_product(tall, tall, 1, c, ht, m, m, p)
    plain_product(s, r, 1, h, tall, p, m, p)
    invert(inverse, arena, s, p, inverter)
    plain_product(gain, NULL, 1, tall, inverse, m, p, p)
    cdef double* gain_rows = turned(arena, gain, m, p)
    plain_product(x, x, 1, y, gain_rows, 1, p, m)
    plain_product(wide, wide, 1, h, c, p, m, m)
    plain_product(c, c, -1, gain, wide, m, p, m)
    if cross is None:  # Joseph's form, with A = (I - K H) P:  A + (K R - A H') K'
        plain_product(tall, NULL, 1, gain, r, m, p, p)
        plain_product(tall, tall, -1, c, ht, m, m, p)
        plain_product(c, c, 1, tall, gain_rows, m, p, m)
    return (new_vector(x, m, given.ndim), write_matrix(c, m, m), new_vector(z, p, given.ndim),
            new_vector(y, p, given.ndim), write_matrix(s, p, p), write_matrix(inverse, p, p),
            write_matrix(gain, m, p))


def log_density(error, cov):
    """That of N(0, cov), from its lower triangle, and a lower bound on the log of the ratio of
    its least eigenvalue to its largest. The bound is NaN unless cov is positive definite."""
    cdef cnp.ndarray given = as_vector(error, "y")
    cdef idx p = cnp.PyArray_SIZE(given), ld = padded(p), i, j, k
    cdef Arena arena = Arena.__new__(Arena)
    cdef double* y = take(arena, given, "y", 1, p)
    cdef double* s = take(arena, cov, "S", p, p)
    cdef double trace = 0, log_det = 0, squares = 0, pivot, factor
    for k in range(p):
        trace += s[k * ld + k]
    for k in range(p):
        pivot = s[k * ld + k] if s[k * ld + k] > 0 else NAN
        log_det += log(pivot)
        squares += y[k] * (y[k] / pivot)
        for i in range(k + 1, p):
            factor = s[i * ld + k] / pivot
            y[i] -= factor * y[k]
            for j in range(k + 1, i + 1):
                s[i * ld + j] -= factor * s[j * ld + k]
    # By the inequality of the means, for the other p - 1 eigenvalues.
    return (-0.5 * (p * log(2 * M_PI) + log_det + squares),
            log_det - (p - 1) * log(trace / max(p - 1, 1)) - log(trace))


cdef struct Backward:
    # The covariances are held transposed, so that K' solves (F P F' + Q)' K' = F P'.
    double* transition
    double* transposed
    double* noise
    double* cov  # filtered, and then smoothed
    double* later  # the next period's smoothed covariance
    double* moved  # F P
    double* predicted
    double* gain_rows  # K'
    double* mean  # (3, ld)
    double* lag  # unpadded, for Cov(x[t+1], x[t]); or NULL
    Lu lu


cdef struct Period:
    # Its place in the caller's arrays.
    double* mean
    double* cov
    double* gain
    double* predicted


cdef inline void transposed_copy(double* out, idx out_step, const double* x, idx step,
                                 idx m) noexcept nogil:
    cdef idx i, j
    for i in range(m):
        for j in range(m):
            out[i * out_step + j] = x[j * step + i]


cdef inline void step_back(Backward* b, Period now, idx m, bint fixed) noexcept nogil:
    """x += K (x[t+1] - F x) and P += K (P[t+1] - F P F' - Q) K', once K' is known."""
    cdef idx ld = padded(m)
    pack(b.mean, now.mean, 2, m)
    times_row(b.mean + 2 * ld, NULL, b.mean, b.transposed, m, fixed)
    add_scaled(b.mean + ld, -1, b.mean + 2 * ld, m)
    times_row(b.mean + 2 * ld, b.mean, b.mean + ld, b.gain_rows, m, fixed)
    copy_values(now.mean, b.mean + 2 * ld, m)
    if b.lag != NULL:
        square_product(b.moved, NULL, 1, by_columns(b.gain_rows, ld), b.later, m, fixed, False)
        transposed_copy(b.lag, m, b.moved, ld, m)
    add_scaled(b.later, -1, b.predicted, m * ld)
    square_product(b.moved, NULL, 1, by_rows(b.later, ld), b.gain_rows, m, fixed, False)
    square_product(b.later, b.cov, 1, by_columns(b.gain_rows, ld), b.moved, m, fixed, False)
    transposed_copy(now.gain, m, b.gain_rows, ld, m)
    transposed_copy(now.predicted, m, b.predicted, ld, m)
    transposed_copy(now.cov, m, b.later, ld, m)


cdef inline void look_ahead(Backward* b, Period now, idx m, bint fixed) noexcept nogil:
    cdef idx ld = padded(m)
    transposed_copy(b.cov, ld, now.cov, m, m)
    square_product(b.moved, NULL, 1, by_rows(b.transition, ld), b.cov, m, fixed, False)
    square_product(b.predicted, b.noise, 1, by_rows(b.moved, ld), b.transposed, m, fixed, False)


cdef inline bint smooth_period(Backward* b, Period now, idx m, bint fixed) noexcept nogil:
    """False if the predicted covariance is singular."""
    look_ahead(b, now, m, fixed)
    copy(b.lu.upper, b.predicted, m * padded(m))
    if inline_eliminate(&b.lu, m, NAN) == 0 and is_finite(b.predicted, m):
        return False
    inline_solve(&b.lu, b.gain_rows, b.moved, m, m)
    step_back(b, now, m, fixed)
    return True


def smooth_back(cnp.ndarray means not None, cnp.ndarray covs not None,
                cnp.ndarray transitions not None, cnp.ndarray noises not None, inverter=None,
                cnp.ndarray lags=None):
    """Rauch, Tung and Striebel's pass, in place. Returns the gains, and F P F' + Q.

    The transitions and noises are stacks of one matrix, or of one per step back. `lags`, shaped
    like `covs`, gets Cov(x[t+1], x[t]) in all but its last row.
    """
    cdef idx n = len(covs), m = covs.shape[covs.ndim - 1], size = m * m, t
    cdef idx transition_step = size * (len(transitions) > 1), noise_step = size * (len(noises) > 1)
    cdef double* mean = buffer_of(means, n * m)
    cdef double* cov = buffer_of(covs, n * size)
    cdef const double* transition = buffer_of(transitions, (n - 2) * transition_step + size)
    cdef const double* noise = buffer_of(noises, (n - 2) * noise_step + size)
    cdef cnp.ndarray gains = cnp.PyArray_ZEROS(3, covs.shape, cnp.NPY_DOUBLE, 0)
    cdef cnp.ndarray ahead = cnp.PyArray_NewCopy(covs, cnp.NPY_CORDER)
    cdef double* gain = buffer_of(gains, n * size)
    cdef double* predicted = buffer_of(ahead, n * size)
    cdef double* lag = NULL if lags is None else buffer_of(lags, n * size)
    cdef Arena arena = Arena.__new__(Arena), scratch
    cdef Backward b
    cdef Period now
    if n == 0 or not (cnp.PyArray_ISWRITEABLE(means) and cnp.PyArray_ISWRITEABLE(covs)):
        raise ValueError("the kernel needs a period, in arrays that it may change")
    prepare_products(m)
    b.transition, b.transposed = new_matrix(arena, m, m), new_matrix(arena, m, m)
    b.noise, b.cov = new_matrix(arena, m, m), new_matrix(arena, m, m)
    b.later, b.moved = new_matrix(arena, m, m), new_matrix(arena, m, m)
    b.predicted, b.gain_rows = new_matrix(arena, m, m), new_matrix(arena, m, m)
    b.mean = new_matrix(arena, 3, m)
    allocate_lu(&b.lu, arena, m)
    transposed_copy(b.later, padded(m), cov + (n - 1) * size, m, m)
    for t in range(n - 2, -1, -1):
        if transition_step or t == n - 2:
            pack(b.transition, transition + t * transition_step, m, m)
            transpose_into(b.transposed, b.transition, m, m)
        if noise_step or t == n - 2:
            transposed_copy(b.noise, padded(m), noise + t * noise_step, m, m)
        b.lag = <double*>shifted(lag, t * size)
        now = Period(mean + t * m, cov + t * size, gain + t * size, predicted + t * size)
        if inverter is not None:
            scratch = Arena.__new__(Arena)
            look_ahead(&b, now, m, False)
            invert(b.lu.upper, scratch, turned(scratch, b.predicted, m, m), m, inverter)
            cross_product(b.gain_rows, NULL, 1, b.lu.upper, b.moved, m, m, m)
            step_back(&b, now, m, False)
        elif not (smooth_period(&b, now, 2, True) if m == 2 else
                  smooth_period(&b, now, 4, True) if m == 4 else smooth_period(&b, now, m, False)):
            raise NumericalError(f"Singular matrix: F P F' + Q has no inverse in period {t}.")
    return gains, ahead

# Sums that make up a gradient, and their way back to Python.

cimport numpy as cnp

from simd cimport padded


cdef struct Total:
    # Padded rows: one matrix, or one per period.
    double* data
    idx step
    idx rows, columns


cdef int allocate_total(Total* x, Arena arena, idx periods, idx rows, idx columns) except -1:
    x.rows, x.columns, x.step = rows, columns, rows * padded(columns) if periods else 0
    x.data = arena.zeros(max(periods, 1) * rows * padded(columns))
    return 0


cdef inline double* total_at(const Total* x, idx t) noexcept nogil:
    return x.data + t * x.step


cdef object write_total(const Total* x, idx periods, bint vector, bint covariance):
    """The unpadded array; a covariance's gradient is halved and made symmetric."""
    cdef dict outputs = {}
    cdef idx ld = padded(x.columns), size = x.rows * x.columns, t, i, j
    cdef double* out
    cdef const double* data
    cdef double value
    if x.step == 0:
        periods = 1
        out = (new_output(outputs, "", x.columns) if vector
               else new_output(outputs, "", x.rows, x.columns))
    else:
        out = (new_output(outputs, "", periods, x.columns) if vector
               else new_output(outputs, "", periods, x.rows, x.columns))
    for t in range(periods):
        data = total_at(x, t)
        for i in range(x.rows):
            for j in range(x.columns):
                value = data[i * ld + j]
                out[t * size + i * x.columns + j] = (
                    0.25 * (value + data[j * ld + i]) if covariance else value)
    return outputs[""]


def split_noise_gradient(cnp.ndarray noise not None, cnp.ndarray selection not None,
                         cnp.ndarray state_cov not None):
    """From the gradient G of R Q R', those of R and Q: 2 G R Q and R'G R. R and Q are stacks."""
    cdef idx n = max(len(selection), len(state_cov)), m = len(selection[0]), r = len(state_cov[0])
    cdef idx selection_step = m * r * (len(selection) > 1), cov_step = r * r * (len(state_cov) > 1)
    cdef const double* given = buffer_of(noise, n * m * m)
    cdef const double* loadings = buffer_of(selection, (n - 1) * selection_step + m * r)
    cdef const double* cov = buffer_of(state_cov, (n - 1) * cov_step + r * r)
    cdef Arena arena = Arena()
    cdef Total of_selection, of_cov
    allocate_total(&of_selection, arena, n * (selection_step > 0), m, r)
    allocate_total(&of_cov, arena, n * (cov_step > 0), r, r)
    cdef double* packed = arena.zeros(max(m, r) * padded(r))
    cdef double* moved = arena.empty(m * padded(r))
    cdef double* total
    cdef idx t
    for t in range(n):
        pack(packed, loadings + t * selection_step, m, r)
        product(moved, NULL, 2, by_columns(given + t * m * m, m), packed, m, m, r)
        total = total_at(&of_cov, t)
        product(total, total, 1, by_columns(loadings + t * selection_step, r), moved, r, m, r)
        pack(packed, cov + t * cov_step, r, r)
        total = total_at(&of_selection, t)
        product(total, total, 1, by_rows(moved, padded(r)), packed, m, r, r)
    return write_total(&of_selection, n, False, False), write_total(&of_cov, n, False, True)


cdef double* first_matrix(cnp.ndarray array, idx size) except NULL:
    return buffer_of(array, max(cnp.PyArray_SIZE(array), size))


def add_stationary_gradient(dict arrays not None, list states not None,
                            cnp.ndarray of_mean not None, cnp.ndarray of_cov not None,
                            cnp.ndarray transition not None, cnp.ndarray mean not None,
                            cnp.ndarray cov not None):
    """Move the stationary states' gradient from the start to the first period's matrices.

    With x and X from the transposed equations, c gains x, Q gains X, and T gains x a' + 2 X T P.
    """
    cdef idx m = len(mean), size = len(states), ld = padded(size), i, j
    cdef const double* x = buffer_of(of_mean, size)
    cdef const double* big_x = buffer_of(of_cov, size * size)
    cdef const double* whole_transition = first_matrix(transition, m * m)
    cdef const double* whole_mean = buffer_of(mean, m)
    cdef const double* whole_cov = buffer_of(cov, m * m)
    cdef double* of_transition = first_matrix(arrays["transition"], m * m)
    cdef double* of_noise = first_matrix(arrays["noise"], m * m)
    cdef double* of_intercept = first_matrix(arrays["state_intercept"], m)
    cdef double* of_start_mean = buffer_of(arrays["initial_mean"], m)
    cdef double* of_start_cov = buffer_of(arrays["initial_cov"], m * m)
    cdef Arena arena = Arena()
    cdef idx* place = arena.indices(size)
    cdef double* block = arena.zeros(size * ld)
    cdef double* block_cov = arena.zeros(size * ld)
    cdef double* moved = arena.empty(size * ld)
    for i in range(size):
        place[i] = states[i]
        if not 0 <= place[i] < m:
            raise ValueError(f"there is no state {place[i]}")
    for i in range(size):
        for j in range(size):
            block[i * ld + j] = whole_transition[place[i] * m + place[j]]
            block_cov[i * ld + j] = whole_cov[place[i] * m + place[j]]
    product(moved, NULL, 2, by_rows(block, ld), block_cov, size, size, size)
    product(block, NULL, 1, by_columns(big_x, size), moved, size, size, size)
    for i in range(size):
        of_intercept[place[i]] += x[i]
        of_start_mean[place[i]] = 0
        for j in range(size):
            of_noise[place[i] * m + place[j]] += big_x[i * size + j]
            of_transition[place[i] * m + place[j]] += (x[i] * whole_mean[place[j]]
                                                       + block[i * ld + j])
        for j in range(m):
            of_start_cov[place[i] * m + j] = of_start_cov[j * m + place[i]] = 0

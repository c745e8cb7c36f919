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

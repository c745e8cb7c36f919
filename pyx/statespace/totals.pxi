# Which parts of a gradient are wanted, and the sums that make them up.
#
# Needs arena, vectors, products, system and stationary.

from libc.string cimport memset

from simd cimport padded


cdef struct Wanted:
    bint transition, noise, state_intercept, design, obs_cov, obs_intercept
    bint error_covariances  # off the diagonal of H
    Places states  # the columns of T and Z
    Places transition_rows, noise_rows


cdef struct Total:
    # Padded rows: one matrix, or one per period.
    double* data
    idx step
    idx rows, columns
    const idx* picked_rows  # which of the matrix's they are; NULL for all
    const idx* picked_columns


cdef int allocate_total(Total* x, Arena arena, idx periods, idx rows, idx columns) except -1 nogil:
    x.rows, x.columns, x.step = rows, columns, rows * padded(columns) if periods else 0
    x.data = arena.zeros(max(periods, 1) * rows * padded(columns))
    x.picked_rows = x.picked_columns = NULL
    return 0


cdef inline double* total_at(const Total* x, idx t) noexcept nogil:
    return x.data + t * x.step


cdef void write_total(double* out, const Total* x, idx periods, idx rows,
                      idx columns) noexcept nogil:
    """As unpadded matrices (rows, columns), with zeros where nothing was summed."""
    cdef idx t, i, j
    cdef const double* row
    cdef double* target
    memset(out, 0, periods * rows * columns * sizeof(double))
    for t in range(periods):
        for i in range(x.rows):
            row = total_at(x, t) + i * padded(x.columns)
            target = out + (t * rows + (i if x.picked_rows == NULL else x.picked_rows[i])) * columns
            if x.picked_columns == NULL:
                copy_values(target, row, x.columns)
            else:
                for j in range(x.columns):
                    target[x.picked_columns[j]] = row[j]


cdef void write_cov_total(double* out, const Total* x, idx periods, idx size) noexcept nogil:
    """A covariance's gradient is summed twice over, and is made symmetric."""
    cdef idx i, j
    write_total(out, x, periods, size, size)
    for _ in range(periods):
        for i in range(size):
            for j in range(i + 1):
                out[i * size + j] = out[j * size + i] = 0.25 * (out[i * size + j]
                                                                + out[j * size + i])
        out += size * size


cdef int selection_adjoint(double* of_selection, double* of_cov, Arena arena,
                           const double* of_noise,
                           Path selection, Path cov, idx n, idx m, idx r) except -1 nogil:
    """From the gradient G of R Q R' in n periods, those of R and Q: 2 G R Q and R'G R."""
    cdef Total selection_total, cov_total
    allocate_total(&selection_total, arena, n * (selection.step > 0), m, r)
    allocate_total(&cov_total, arena, n * (cov.step > 0), r, r)
    cdef double* packed = arena.zeros(max(m, r) * padded(r))
    cdef double* moved = arena.empty(m * padded(r))
    cdef double* total
    cdef idx t
    for t in range(n):
        pack(packed, at(selection, t), m, r)
        product(moved, NULL, 2, by_columns(of_noise + t * m * m, m), packed, m, m, r)
        total = total_at(&cov_total, t)
        product(total, total, 1, by_columns(at(selection, t), r), moved, r, m, r)
        pack(packed, at(cov, t), r, r)
        total = total_at(&selection_total, t)
        product(total, total, 1, by_rows(moved, padded(r)), packed, m, r, r)
    write_total(of_selection, &selection_total, n if selection.step else 1, m, r)
    write_cov_total(of_cov, &cov_total, n if cov.step else 1, r)
    return 0

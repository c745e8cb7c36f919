# Operations on whole matrices, stored as padded(rows) padded rows.
#
# Needs arena, vectors and products.

from libc.math cimport INFINITY, fabs, frexp, isfinite, ldexp

from simd cimport (
    LANES, below, choose, lane_of, load, magnitude, padded, splat, store, total, transpose, vec
)

cdef double EPSILON = 2.0 ** -52


cdef double* new_matrix(Arena arena, idx rows, idx columns) except NULL nogil:
    return arena.zeros(padded(rows) * padded(columns))


cdef inline vec larger(vec x, vec y) noexcept nogil:
    return choose(below(x, y), y, x)


cdef inline double largest_lane(vec x) noexcept nogil:
    cdef idx lane
    cdef double result = lane_of(x, 0)
    for lane in range(1, LANES):
        result = max(result, lane_of(x, lane))
    return result


cdef double largest(const double* x, idx n) noexcept nogil:
    """The largest magnitude, or infinity if there is a NaN."""
    cdef idx j
    cdef vec top = splat(0), zero = splat(0)
    for j from 0 <= j < n by LANES:
        top = larger(top, magnitude(load(x + j)))
        zero = zero + splat(0) * load(x + j)
    return largest_lane(top) if total(zero) == 0 else INFINITY


cdef inline double power_of_two(double x) noexcept nogil:
    """The nearest to a positive x, since scaling by it is exact; 1 for anything else."""
    cdef int exponent
    if not 1e-300 < x < 1e300:
        return 1
    frexp(x * 0.7071, &exponent)
    return ldexp(1, exponent)


cdef void transpose_into(double* out, const double* x, idx rows, idx columns) noexcept nogil:
    cdef idx i, j, k
    cdef vec[LANES] block
    for i from 0 <= i < rows by LANES:
        for j from 0 <= j < columns by LANES:
            for k in range(LANES):
                block[k] = load(x + (i + k) * padded(columns) + j)
            transpose(block)
            for k in range(LANES):
                store(out + (j + k) * padded(rows) + i, block[k])


cdef void symmetrise(double* x, double* work, idx n) noexcept nogil:
    """x = (x + x') / 2"""
    cdef idx j
    transpose_into(work, x, n, n)
    for j from 0 <= j < n * padded(n) by LANES:
        store(x + j, splat(0.5) * load(x + j) + splat(0.5) * load(work + j))


cdef void rescale(double* x, const double* by_row, const double* by_column, idx rows,
                  idx columns) noexcept nogil:
    """x = diag(by_row) x diag(by_column), where either may be NULL."""
    cdef idx ld = padded(columns), i, j
    cdef vec values
    for i in range(rows):
        for j from 0 <= j < columns by LANES:
            values = load(x + i * ld + j)
            if by_row != NULL:
                values = values * splat(by_row[i])
            if by_column != NULL:
                values = values * load(by_column + j)
            store(x + i * ld + j, values)


cdef inline void cross_product(double* out, const double* base, double sign, const double* a,
                               const double* b, idx inner, idx rows, idx columns,
                               bint lower=False) noexcept nogil:
    """out = base + sign A'B"""
    any_product(out, base, sign, by_columns(a, padded(rows)), b, rows, inner, columns, lower)


cdef inline void plain_product(double* out, const double* base, double sign, const double* a,
                               const double* b, idx rows, idx inner, idx columns) noexcept nogil:
    """out = base + sign A B"""
    any_product(out, base, sign, by_rows(a, padded(inner)), b, rows, inner, columns, False)


cdef double relative_size(const double* change, const double* x, const double* floors, idx rows,
                          idx columns, double* work) noexcept nogil:
    """The largest entry of `change`, in units that give each row and column of x the size one.

    Entry (i, j) of x counts as at least floors[i] floors[j], and as the round-off of the largest.
    """
    cdef idx ld = padded(columns), i, j
    cdef double* column_sizes = work
    cdef double* row_sizes = work + ld
    cdef double least = 1e-300
    cdef vec size, worst = splat(0)
    clear(column_sizes, columns)
    for i in range(rows):
        row_sizes[i] = largest(x + i * ld, columns)
        least = max(least, EPSILON * row_sizes[i])
        size = splat(1 / max(row_sizes[i], 1e-300))
        for j from 0 <= j < columns by LANES:
            store(column_sizes + j,
                  larger(load(column_sizes + j), size * magnitude(load(x + i * ld + j))))
    if not isfinite(least + largest(change, rows * ld)):
        return INFINITY
    for i in range(rows):
        for j from 0 <= j < columns by LANES:
            size = splat(least) + splat(row_sizes[i]) * load(column_sizes + j)
            if floors != NULL:
                size = size + splat(floors[i]) * load(floors + j)
            worst = larger(worst, magnitude(load(change + i * ld + j)) / size)
    return largest_lane(worst)


cdef double* read_matrix(Arena arena, cnp.ndarray array, idx rows, idx columns) except NULL:
    cdef double* matrix = new_matrix(arena, rows, columns)
    pack(matrix, buffer_of(array, rows * columns), rows, columns)
    return matrix


cdef cnp.ndarray write_matrix(const double* x, idx rows, idx columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    cdef idx i
    for i in range(rows):
        copy_values(<double*>cnp.PyArray_DATA(array) + i * columns, x + i * padded(columns),
                    columns)
    return array

# The LDL' factorisation of a covariance that may be singular.
#
# Every test is on a variance left after conditioning, as a share of that variable's own
# variance, so rescaling a variable changes no decision.

from libc.math cimport sqrt

from simd cimport LANES, padded

cdef double NULL_SHARE = 1e-12  # a smaller share is the round-off of zero
cdef double PIVOT_SHARE = 0.1  # variables keep their order until a share falls below this


cdef struct Ldl:
    # cov[order, order] = (I + U)' diag(variance) (I + U)
    idx ld
    idx* order
    double* upper  # U, strictly upper triangular, rows of stride ld
    double* variance
    double* weights  # scratch


cdef int allocate_ldl(Ldl* f, Arena arena, idx size) except -1:
    prepare_products(size)
    f.ld = padded(size)
    f.order = arena.indices(size)
    f.upper = arena.empty(size * f.ld)
    f.variance = arena.empty(size)
    f.weights = arena.empty(size)
    return 0


cdef inline double share_left(const Ldl* f, const double* cov, idx stride, idx j) noexcept nogil:
    cdef double own = cov[f.order[j] * (stride + 1)]
    return f.variance[j] / own if own > 0 else 0.0


cdef void pivot(Ldl* f, const double* cov, idx stride, idx j, idx count) noexcept nogil:
    """Bring the variable with the largest share left to place j."""
    cdef idx k, best = j
    cdef double share, largest = max(share_left(f, cov, stride, j), NULL_SHARE)
    cdef double* row
    for k in range(j + 1, count):
        share = share_left(f, cov, stride, k)
        if share > 2 * largest:
            best, largest = k, share
    f.order[j], f.order[best] = f.order[best], f.order[j]
    f.variance[j], f.variance[best] = f.variance[best], f.variance[j]
    for k in range(j):
        row = f.upper + k * f.ld
        row[j], row[best] = row[best], row[j]


cdef double factorise(Ldl* f, const double* cov, idx stride, idx count, idx size) noexcept nogil:
    """Condition the `size` variables in f.order on the first `count`, one at a time.

    Returns the smallest share left: zero if those `count` variables are singular.
    """
    cdef idx j, k, start
    cdef double share, inverse, least = 1
    cdef double* row
    for j in range(count):
        f.variance[j] = cov[f.order[j] * (stride + 1)]
    for j in range(count):
        share = share_left(f, cov, stride, j)
        if share < PIVOT_SHARE:
            pivot(f, cov, stride, j, count)
            share = share_left(f, cov, stride, j)
        row = f.upper + j * f.ld
        clear(row, size)
        if not share > NULL_SHARE:
            f.variance[j] = least = 0
            continue
        least = min(least, share)
        for k in range(j + 1, size):
            row[k] = cov[f.order[j] * stride + f.order[k]]
        start = j + 1 - (j + 1) % LANES
        if j > 0 and j + 1 < size:
            for k in range(j):
                f.weights[k] = f.upper[k * f.ld + j] * f.variance[k]
            row_product(row + start, row + start, -1, f.weights, 1, f.upper + start, j,
                        size - start, f.ld)
            for k in range(start, j + 1):
                row[k] = 0
        inverse = 1 / f.variance[j]
        for k in range(j + 1, count):
            f.variance[k] -= row[k] * (row[k] * inverse)
        scale(row + start, inverse, row + start, size - start)
    return least


cdef double factorise_all(Ldl* f, const double* cov, idx stride, idx size) noexcept nogil:
    cdef idx j
    for j in range(size):
        f.order[j] = j
    return factorise(f, cov, stride, size, size)


cdef inline void decorrelate(const Ldl* f, double* values, idx count, idx size) noexcept nogil:
    """Take from each value, given in f.order, what the first `count` before it predict."""
    cdef idx j, k, start
    cdef double value
    if size <= 8:  # a vector load would wait for the scalar stores that filled `values`
        for j in range(1, size):
            value = values[j]
            for k in range(min(j, count)):
                value -= f.upper[k * f.ld + j] * values[k]
            values[j] = value
        return
    for k in range(min(count, size - 1)):
        start = k + 1 - (k + 1) % LANES
        add_scaled(values + start, -values[k], f.upper + k * f.ld + start, size - start)


cdef void solve_rows(const Ldl* f, double* rows, idx size, idx width) noexcept nogil:
    """rows = cov^- rows. A variable that others determine gets zeros."""
    cdef idx ld = padded(width), j, k
    cdef double* row
    for j in range(size):
        row = rows + f.order[j] * ld
        for k in range(j):
            add_scaled(row, -f.upper[k * f.ld + j], rows + f.order[k] * ld, width)
    for j in range(size - 1, -1, -1):
        row = rows + f.order[j] * ld
        scale(row, 1 / f.variance[j] if f.variance[j] > 0 else 0.0, row, width)
        for k in range(j + 1, size):
            add_scaled(row, -f.upper[j * f.ld + k], rows + f.order[k] * ld, width)


cdef void write_root_row(const Ldl* f, idx j, idx size, double* out) noexcept nogil:
    """Row j of a matrix S with S'S = cov."""
    cdef idx k
    cdef double deviation = sqrt(f.variance[j])
    for k in range(size):
        out[f.order[k]] = deviation * (f.upper[j * f.ld + k] + (k == j))

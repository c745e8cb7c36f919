# The LDL' factorisation of a covariance that may be singular.
#
# Every test is on a variance left after conditioning, as a share of that variable's own
# variance, so rescaling a variable changes no decision.
#
# Needs arena, vectors, blas and products.

from libc.math cimport sqrt

from simd cimport BLAS_SIZE, LANES, padded

cdef double NULL_SHARE = 1e-12  # a smaller share is the round-off of zero
cdef double PIVOT_SHARE = 0.1  # variables keep their order until a share falls below this
cdef double URGENT_SHARE = 1e-7  # or this, where a caller reports what the order decides

cdef enum:
    PANEL = 16  # rows of a large factor that share one product with the rows above


cdef struct Ldl:
    # cov[order, order] = (I + U)' diag(variance) (I + U)
    idx ld
    bint keeps_order
    idx* order
    double* upper  # U, strictly upper triangular, rows of stride ld
    double* variance
    double* weights  # scratch


cdef inline bint uses_panels(idx size) noexcept nogil:
    return size >= max(<idx>BLAS_SIZE, 6 * PANEL)


cdef int allocate_ldl(Ldl* f, Arena arena, idx size) except -1 nogil:
    prepare_products(size)
    f.ld, f.keeps_order = padded(size), False
    f.order = arena.indices(size)
    f.upper = arena.empty(size * f.ld)
    f.variance = arena.empty(size)
    f.weights = arena.empty(size * (PANEL if uses_panels(size) else 1))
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


cdef inline void read_row(Ldl* f, const double* cov, idx stride, idx j, idx size) noexcept nogil:
    cdef double* row = f.upper + j * f.ld
    cdef idx k
    clear(row, size)
    for k in range(j + 1, size):
        row[k] = cov[f.order[j] * stride + f.order[k]]


cdef void begin_panel(Ldl* f, const double* cov, idx stride, idx first, idx size) noexcept nogil:
    """PANEL rows of covariances, given the variables before `first`."""
    cdef idx i, k
    cdef double* columns = f.upper + first
    for k in range(first):
        for i in range(PANEL):
            f.weights[k * PANEL + i] = columns[k * f.ld + i] * f.variance[k]
    for i in range(first, first + PANEL):
        read_row(f, cov, stride, i, size)
    gemm(True, size - first, PANEL, first, -1, columns, f.ld, f.weights, PANEL, 1,
         columns + first * f.ld, f.ld)


cdef double factorise(Ldl* f, const double* cov, idx stride, idx count, idx size) noexcept nogil:
    """Condition the `size` variables in f.order on the first `count`, one at a time.

    Returns the smallest share left: zero if those `count` variables are singular.
    """
    cdef idx j, k, start, first
    cdef double share, inverse, least = 1
    cdef double* row
    cdef bint in_panels = uses_panels(size)
    for j in range(count):
        f.variance[j] = cov[f.order[j] * (stride + 1)]
    for j in range(count):
        share = share_left(f, cov, stride, j)
        if NULL_SHARE < share < URGENT_SHARE if f.keeps_order else share < PIVOT_SHARE:
            pivot(f, cov, stride, j, count)
            share = share_left(f, cov, stride, j)
            in_panels = False  # a panel is for the order that it was begun in
        first = j - j % PANEL  # row j already allows for the rows before this
        if not (in_panels and 0 < first <= count - PANEL):
            first = 0
            read_row(f, cov, stride, j, size)
        elif j == first:
            begin_panel(f, cov, stride, first, size)
        row = f.upper + j * f.ld
        if not share > NULL_SHARE:
            clear(row, size)
            f.variance[j] = least = 0
            continue
        least = min(least, share)
        start = j + 1 - (j + 1) % LANES
        if j > first and j + 1 < size:
            for k in range(first, j):
                f.weights[k] = f.upper[k * f.ld + j] * f.variance[k]
            row_product(row + start, row + start, -1, f.weights + first, 1,
                        f.upper + first * f.ld + start, j - first, size - start, f.ld)
        for k in range(first if first else start, j + 1):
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

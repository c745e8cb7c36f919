# Square linear systems, by Gaussian elimination with row exchanges.
#
# Needs arena, vectors, products and matrices.

from libc.math cimport INFINITY, fabs

from simd cimport LANES, load, padded, splat, store, vec

cdef enum:
    SOLVE_BLOCK = 8  # rows that take the solved ones from one product


cdef struct Lu:
    # matrix[order] = (I + lower) upper
    idx* order
    double* lower
    double* upper  # holds the matrix beforehand
    double* inverses  # of the pivots


cdef int allocate_lu(Lu* f, Arena arena, idx size) except -1 nogil:
    f.order = arena.indices(size)
    f.lower = new_matrix(arena, size, size)
    f.upper = new_matrix(arena, size, size)
    f.inverses = arena.empty(size)
    return 0


cdef inline void swap_rows(double* x, double* y, idx n) noexcept nogil:
    cdef idx j
    cdef vec held
    for j from 0 <= j < n by LANES:
        held = load(x + j)
        store(x + j, load(y + j))
        store(y + j, held)


cdef inline double inline_eliminate(Lu* f, idx n, double stand_in) noexcept nogil:
    """Factorise, and return the smallest pivot. A pivot of zero is replaced by `stand_in`."""
    cdef idx ld = padded(n), i, k, best, start
    cdef double top, factor, least = INFINITY
    cdef double* row
    for i in range(n):
        f.order[i] = i
    for k in range(n):
        best, top, row, start = k, 0, f.upper + k * ld, k + 1 - (k + 1) % LANES
        for i in range(k, n):
            if fabs(f.upper[i * ld + k]) > top:
                best, top = i, fabs(f.upper[i * ld + k])
        if best != k:
            swap_rows(row, f.upper + best * ld, n)
            swap_rows(f.lower + k * ld, f.lower + best * ld, k)
            f.order[k], f.order[best] = f.order[best], f.order[k]
        least = min(least, top)
        f.inverses[k] = 1 / (row[k] if top > 0 else stand_in)
        for i in range(k + 1, n):  # what this leaves below the diagonal is never read
            factor = f.upper[i * ld + k] * f.inverses[k]
            f.lower[i * ld + k] = factor
            add_scaled(f.upper + i * ld + start, -factor, row + start, n - start)
    return least


cdef inline void inline_solve(const Lu* f, double* out, const double* rows, idx n,
                              idx width) noexcept nogil:
    """out = matrix^-1 rows, in another place."""
    cdef idx ld = padded(n), step = padded(width), first = 0, stop, i, k
    for i in range(n):
        copy(out + i * step, rows + f.order[i] * step, width)
    while first < n:
        stop = min(first + SOLVE_BLOCK, n)
        if first > 0:
            any_product(out + first * step, out + first * step, -1,
                        by_rows(f.lower + first * ld, ld), out, stop - first, first, width, False)
        for k in range(first, stop):
            for i in range(k + 1, stop):
                add_scaled(out + i * step, -f.lower[i * ld + k], out + k * step, width)
        first = stop
    stop = n
    while stop > 0:
        first = max(stop - SOLVE_BLOCK, 0)
        if stop < n:
            any_product(out + first * step, out + first * step, -1,
                        by_rows(f.upper + first * ld + stop, ld), out + stop * step, stop - first,
                        n - stop, width, False)
        for k in range(stop - 1, first - 1, -1):
            scale(out + k * step, f.inverses[k], out + k * step, width)
            for i in range(k - 1, first - 1, -1):
                add_scaled(out + i * step, -f.upper[i * ld + k], out + k * step, width)
        stop = first


# One copy of each, for sizes that are not literals.

cdef double eliminate(Lu* f, idx n, double stand_in) noexcept nogil:
    return inline_eliminate(f, n, stand_in)


cdef void solve_lu(const Lu* f, double* out, const double* rows, idx n, idx width) noexcept nogil:
    inline_solve(f, out, rows, n, width)

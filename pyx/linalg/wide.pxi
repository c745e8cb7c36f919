# Matrix products with about seven more digits, for residuals that cancel.
#
# Each factor is split into a head of few bits and a tail. The product of the heads is then exact
# in float64, whatever the order of the sum, and only the small remainder is rounded.
#
# Needs arena, vectors and matrices.

from libc.math cimport sqrt

from simd cimport LANES, load, magnitude, padded, splat, store, vec


cdef struct Wide:
    # The matrix high + low. A factor's `low` may be NULL.
    double* high
    double* low


cdef struct WideWork:
    Wide left, right, sums


cdef int allocate_wide(Wide* x, Arena arena, idx size) except -1 nogil:
    x.high = new_matrix(arena, size, size)
    x.low = new_matrix(arena, size, size)
    return 0


cdef int allocate_wide_work(WideWork* w, Arena arena, idx size) except -1 nogil:
    allocate_wide(&w.left, arena, size)
    allocate_wide(&w.right, arena, size)
    return allocate_wide(&w.sums, arena, size)


cdef inline Wide narrow(double* x) noexcept nogil:
    return Wide(x, NULL)


cdef void set_wide(Wide out, double sign, const double* x, idx count) noexcept nogil:
    """out = sign x, or zero if x is NULL."""
    clear(out.low, count)
    if x == NULL:
        clear(out.high, count)
    else:
        scale(out.high, sign, x, count)


cdef void add_wide(Wide out, Wide x, idx count) noexcept nogil:
    """out += x, keeping what each sum rounds away."""
    cdef idx j
    cdef vec a, b, rounded, part, lost
    for j from 0 <= j < count by LANES:
        a, b = load(out.high + j), load(x.high + j)
        rounded = a + b
        part = rounded - a
        lost = (a - (rounded - part)) + (b - part) + load(out.low + j)
        if x.low != NULL:
            lost = lost + load(x.low + j)
        a = rounded + lost
        store(out.high + j, a)
        store(out.low + j, lost - (a - rounded))


cdef void split_columns(Wide out, Wide x, idx rows, idx columns) noexcept nogil:
    """Adding and removing a large multiple of a column's size leaves the leading bits."""
    cdef idx ld = padded(columns), i, j
    cdef vec lift, head, tail, multiple = splat(power_of_two(2.0 ** 28 * sqrt(rows)))
    for j from 0 <= j < columns by LANES:
        lift = splat(0)
        for i in range(rows):
            lift = larger(lift, magnitude(load(x.high + i * ld + j)))
        lift = lift * multiple
        for i in range(rows):
            head = (load(x.high + i * ld + j) + lift) - lift
            tail = load(x.high + i * ld + j) - head
            store(out.high + i * ld + j, head)
            store(out.low + i * ld + j, tail if x.low == NULL else tail + load(x.low + i * ld + j))


cdef void add_wide_product(WideWork* w, Wide out, double sign, Wide a, Wide b, idx inner, idx rows,
                           idx columns) noexcept nogil:
    """out += sign A'B"""
    split_columns(w.left, a, inner, rows)
    split_columns(w.right, b, inner, columns)
    cross_product(w.sums.high, NULL, sign, w.left.high, w.right.high, inner, rows, columns)
    cross_product(w.sums.low, NULL, sign, w.left.high, w.right.low, inner, rows, columns)
    cross_product(w.sums.low, w.sums.low, sign, w.left.low, b.high, inner, rows, columns)
    add_wide(out, w.sums, rows * padded(columns))

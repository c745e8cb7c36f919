# The Stein equation X = L'X M + C, for square L (n, n) and M (k, k). With M = L it is Lyapunov's.
#
# Doubling sums the series of L'^j C M^j, if that converges. The Schur method (Bartels and
# Stewart) makes L and M triangular, and needs only that no two of their roots multiply to one.
#
# Needs arena, vectors, lapack, products, matrices and lu.

from libc.math cimport INFINITY, hypot, isfinite, sqrt

from simd cimport padded

cdef enum:
    MOST_SQUARINGS = 44  # enough for a root 1e-11 inside the unit circle
    SCHUR_WORK = 40  # doubles per row


cdef struct Side:
    idx size
    const double* matrix
    double* power  # or, in the Schur method, the transpose of the quasi-triangular form
    double* spare
    double* into  # the changes of basis, including the balancing
    double* back
    double* real  # the roots
    double* imaginary


cdef struct Stein:
    Side* left
    Side* right  # the same as `left` for Lyapunov's equation
    Side[2] sides
    bint symmetric  # whether X is
    bint schur
    double* work
    double* moved
    double* lapack
    Lu block
    double growth  # about the sum of |L^j| |M^j|, by which an error in C may grow; or infinity
    idx squarings


cdef int allocate_stein(Stein* s, Arena arena, idx n, idx k, bint lyapunov) except -1 nogil:
    cdef idx j, size
    s.left, s.right, s.symmetric = &s.sides[0], &s.sides[1 - lyapunov], lyapunov
    for j in range(2 - lyapunov):
        s.sides[j].size = size = k if j else n
        s.sides[j].power = new_matrix(arena, size, size)
        s.sides[j].spare = new_matrix(arena, size, size)
    s.work = new_matrix(arena, n, k)
    return 0


cdef int switch_to_schur(Stein* s, Arena arena) except -1 nogil:
    cdef idx j, size
    s.schur, s.growth = True, INFINITY
    for j in range(1 + (s.left != s.right)):
        size = s.sides[j].size
        s.sides[j].into = new_matrix(arena, size, size)
        s.sides[j].back = new_matrix(arena, size, size)
        s.sides[j].real = arena.zeros(size)
        s.sides[j].imaginary = arena.zeros(size)
    s.moved = new_matrix(arena, s.left.size, s.right.size)
    s.lapack = arena.empty(SCHUR_WORK * max(s.left.size, s.right.size))
    return allocate_lu(&s.block, arena, 4)


cdef double restart_power(Side* side) noexcept nogil:
    cdef idx count = side.size * padded(side.size)
    copy(side.power, side.matrix, count)
    return sqrt(dot(side.power, side.power, count))


cdef double square_power(Side* side) noexcept nogil:
    """Returns the new Frobenius norm."""
    cdef idx n = side.size
    plain_product(side.spare, NULL, 1, side.power, side.power, n, n, n)
    side.power, side.spare = side.spare, side.power
    return sqrt(dot(side.power, side.power, n * padded(n)))


cdef bint sum_series(Stein* s, double* x) noexcept nogil:
    """Turn C into X, if the powers vanish. Without x, only find out whether they do."""
    cdef idx n = s.left.size, k = s.right.size
    cdef double terms = 1, size = restart_power(s.left)
    size *= size if s.left == s.right else restart_power(s.right)
    s.growth, s.squarings = 1, 0
    while s.squarings < MOST_SQUARINGS and isfinite(size):
        s.growth += terms * size
        if x == NULL:
            if size < 0.25:
                return True
        else:
            plain_product(s.work, NULL, 1, x, s.right.power, n, k, k)
            cross_product(x, x, 1, s.left.power, s.work, n, n, k, s.symmetric)
            if s.symmetric:
                mirror(x, n)
            # A chain of small links takes as many terms as it has states.
            if size * size < 1e-3 * EPSILON and 2 * terms >= min(n, k):
                return True
        size = square_power(s.left)
        size *= size if s.left == s.right else square_power(s.right)
        terms, s.squarings = 2 * terms, s.squarings + 1
    return False


cdef bint triangularise(Side* side, double* work) noexcept nogil:
    """LAPACK reads by columns, so it is given the transpose: L' = D U S U' D^-1."""
    cdef idx n = side.size, ld = padded(n), j
    cdef double* units = side.spare
    if not isfinite(restart_power(side)) and not isfinite(largest(side.matrix, n * ld)):
        return False
    clear(units, n)
    gebal(n, side.power, ld, units)
    cdef bint converged = gees(n, side.power, ld, side.real, side.imaginary, side.back, work,
                               SCHUR_WORK * n)
    transpose_into(side.into, side.back, n, n)
    rescale(side.back, NULL, units, n, n)
    for j in range(n):
        units[j] = 1 / units[j]
    rescale(side.into, units, NULL, n, n)
    return converged


cdef double spectral_radius(const Side* side) noexcept nogil:
    cdef idx j
    cdef double radius = 0
    for j in range(side.size):
        radius = max(radius, hypot(side.real[j], side.imaginary[j]))
    return radius


cdef double gap(const Stein* s) noexcept nogil:
    """How near one the product of a root of L and a root of M comes."""
    cdef const Side* left = s.left
    cdef const Side* right = s.right
    cdef idx i, j
    cdef double least = INFINITY
    for i in range(left.size):
        for j in range(right.size):
            least = min(least, hypot(
                left.real[i] * right.real[j] - left.imaginary[i] * right.imaginary[j] - 1,
                left.real[i] * right.imaginary[j] + left.imaginary[i] * right.real[j]))
    return least


cdef inline idx block_start(const Side* side, idx stop) noexcept nogil:
    return stop - 1 - (side.imaginary[stop - 1] != 0)


cdef void solve_block(Stein* s, double* y, idx top, idx rows, idx first,
                      idx columns) noexcept nogil:
    """Up to two rows and columns of Y = S Y T + C, given in s.moved the rest of Y T."""
    cdef idx count = rows * columns, ld = padded(s.right.size), step = padded(1), i, j, a, b
    cdef idx left_ld = padded(s.left.size)
    cdef const double* left = s.left.power + top * (left_ld + 1)
    cdef const double* right = s.right.power + first * (ld + 1)
    cdef double[4 * 8] known, found
    cdef double* equation
    y += top * ld + first
    clear(known, 4 * step)
    clear(s.block.upper, count * padded(count))
    for i in range(rows):
        for j in range(columns):
            equation = s.block.upper + (i * columns + j) * padded(count)
            equation[i * columns + j] = 1
            known[(i * columns + j) * step] = y[i * ld + j]
            for a in range(rows):
                known[(i * columns + j) * step] += (left[a * left_ld + i]
                                                    * s.moved[(top + a) * ld + first + j])
                for b in range(columns):
                    equation[a * columns + b] -= left[a * left_ld + i] * right[b * ld + j]
    eliminate(&s.block, count, 0)
    solve_lu(&s.block, found, known, count, 1)
    for i in range(rows):
        for j in range(columns):
            y[i * ld + j] = found[(i * columns + j) * step]
            add_scaled(s.moved + (top + i) * ld, y[i * ld + j], s.right.power + (first + j) * ld,
                       first + columns)


cdef void solve_triangular(Stein* s, double* y) noexcept nogil:
    """From the last row up, and from the last column back."""
    cdef idx n = s.left.size, k = s.right.size, ld = padded(k), bottom = n, top, stop, first, i
    clear(s.moved, n * ld)
    while bottom > 0:
        top = block_start(s.left, bottom)
        for i in range(top, bottom):
            row_product(y + i * ld, y + i * ld, 1, s.left.power + bottom * padded(n) + i,
                        padded(n), s.moved + bottom * ld, n - bottom, k, ld)
        stop = k
        while stop > 0:
            first = block_start(s.right, stop)
            solve_block(s, y, top, bottom - top, first, stop - first)
            stop = first
        bottom = top


cdef bint pose_stein(Stein* s, const double* left, const double* right) noexcept nogil:
    s.right.matrix, s.left.matrix = right, left
    return not s.schur or (triangularise(s.left, s.lapack)
                           and (s.left == s.right or triangularise(s.right, s.lapack)))


cdef bint solve_stein(Stein* s, double* x) noexcept nogil:
    """Turn C into X."""
    cdef idx n = s.left.size, k = s.right.size
    if not s.schur:
        return sum_series(s, x) and isfinite(largest(x, n * padded(k)))
    plain_product(s.work, NULL, 1, x, s.right.into, n, k, k)
    cross_product(x, NULL, 1, s.left.into, s.work, n, n, k)
    solve_triangular(s, x)
    plain_product(s.work, NULL, 1, x, s.right.back, n, k, k)
    cross_product(x, NULL, 1, s.left.back, s.work, n, n, k)
    if s.symmetric:
        symmetrise(x, s.work, n)
    return isfinite(largest(x, n * padded(k)))

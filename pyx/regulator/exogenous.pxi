# The regulator with the states that no control reaches split off.
#
# With blocks 1 (controlled) and 2 (exogenous), only X11 takes a Riccati equation. For its gain K1
# and closed loop F, and with M = R + B1'X11 B1, the rest is linear:
#
#   X12 = F'X12 A22 + Q12 - K1'S2' + F'X11 A12
#   K2  = M^-1 P,  where  P = B1'Y + S2'  and  Y = X11 A12 + X12 A22
#   X22 = A22'X22 A22 + Q22 + A12'Y + A22'X12'A12 - P'K2
#
# Needs arena, vectors, matrices, lu, stein, refinement, sylvester and candidate.

from libc.math cimport sqrt

from simd cimport padded

cdef double SLOWEST_DECAY = 1e-12


cdef struct Subset:
    idx size, among
    const idx* members


cdef bint is_definite(const double* x, double* work, idx n) noexcept nogil:
    cdef idx ld = padded(n), i, k
    copy(work, x, n * ld)
    for k in range(n):
        if not work[k * ld + k] > 0:
            return False
        for i in range(k + 1, n):
            add_scaled(work + i * ld, -work[i * ld + k] / work[k * ld + k], work + k * ld, n)
    return True


cdef double* gather(Arena arena, cnp.ndarray matrix, Subset rows, Subset columns) except NULL:
    """A block, padded. None counts as zero."""
    cdef double* block = new_matrix(arena, max(rows.size, 1), max(columns.size, 1))
    cdef const double* row
    cdef idx i, j
    if matrix is not None:
        for i in range(rows.size):
            row = <const double*>cnp.PyArray_DATA(matrix) + rows.members[i] * columns.among
            for j in range(columns.size):
                block[i * padded(columns.size) + j] = row[columns.members[j]]
    return block


cdef void scatter(cnp.ndarray matrix, const double* block, Subset rows, Subset columns) noexcept:
    cdef double* row
    cdef idx i, j
    for i in range(rows.size):
        row = <double*>cnp.PyArray_DATA(matrix) + rows.members[i] * columns.among
        for j in range(columns.size):
            row[columns.members[j]] = block[i * padded(columns.size) + j]


cdef double* transposed(Arena arena, const double* x, idx rows, idx columns) except NULL:
    cdef double* out = new_matrix(arena, max(columns, 1), max(rows, 1))
    transpose_into(out, x, rows, columns)
    return out


@cython.final
cdef class Blocks:
    """A problem whose states are sorted by the zeros of A and B."""

    cdef Arena arena
    cdef cnp.ndarray a, b, q, r, s
    cdef Subset one, two, controls
    cdef readonly double error  # relative, of the linear equations

    def __cinit__(self, cnp.ndarray a not None, cnp.ndarray b not None, cnp.ndarray q not None,
                  cnp.ndarray r not None, cnp.ndarray s):
        cdef idx n = len(a), m = len(r), count = 0, i, j
        cdef const double* links = buffer_of(a, n * n)
        cdef const double* pushes = buffer_of(b, n * m)
        buffer_of(q, n * n)
        buffer_of(r, m * m)
        if s is not None:
            buffer_of(s, n * m)
        if n == 0 or m == 0:
            raise ValueError("the kernel needs a state and a control")
        prepare(max(n, m))
        self.arena = Arena.__new__(Arena)
        self.a, self.b, self.q, self.r, self.s = a, b, q, r, s
        cdef idx* order = self.arena.indices(n + m)
        cdef double* reached = self.arena.zeros(n)
        for i in range(n):
            for j in range(m):
                if pushes[i * m + j] != 0 and not reached[i]:
                    reached[i], order[count], count = 1, i, count + 1
        j = 0
        while j < count:
            for i in range(n):
                if links[i * n + order[j]] != 0 and not reached[i]:
                    reached[i], order[count], count = 1, i, count + 1
            j += 1
        self.one, self.two = Subset(count, n, order), Subset(n - count, n, order + count)
        self.controls = Subset(m, m, order + n)
        for i in range(n):
            if not reached[i]:
                order[count], count = i, count + 1
        for j in range(m):
            order[n + j] = j

    @property
    def exogenous(self):
        return tuple([self.two.members[i] for i in range(self.two.size)])

    cdef cnp.ndarray block(self, cnp.ndarray matrix, Subset columns):
        return write_matrix(gather(self.arena, matrix, self.one, columns), self.one.size,
                            columns.size)

    def controlled(self):
        """A, B, Q, R and S of the first block; None if it is empty."""
        if self.one.size == 0:
            return None
        return (self.block(self.a, self.one), self.block(self.b, self.controls),
                self.block(self.q, self.one), self.r, self.block(self.s, self.controls))

    def complete(self, cnp.ndarray own_x, cnp.ndarray own_gain, cnp.ndarray own_closed):
        """The outcome, and the whole X and K from the first block's X, K and closed loop."""
        cdef Arena arena = self.arena
        cdef Subset one = self.one, two = self.two, controls = self.controls
        cdef idx k = one.size, e = two.size, m = controls.size
        cdef cnp.npy_intp[3] shapes = [m, k + e, k + e]
        cdef cnp.ndarray x = cnp.PyArray_EMPTY(2, shapes + 1, cnp.NPY_DOUBLE, 0)
        cdef cnp.ndarray gain = cnp.PyArray_EMPTY(2, shapes, cnp.NPY_DOUBLE, 0)
        cdef double* b1 = gather(arena, self.b, one, controls)
        cdef double* weight = gather(arena, self.r, controls, controls)
        cdef double* work = new_matrix(arena, max(k, m), m)
        cdef double* x11 = NULL
        cdef double* k1 = NULL
        if k:
            x11, k1 = read_matrix(arena, own_x, k, k), read_matrix(arena, own_gain, m, k)
            plain_product(work, NULL, 1, x11, b1, k, k, m)
            cross_product(weight, weight, 1, b1, work, k, m, m)
            scatter(x, x11, one, one)
            scatter(gain, k1, controls, one)
        if not is_definite(weight, work, m):
            return <int>SINGULAR_WEIGHT, x, gain
        if e == 0:
            return <int>SOLVED, x, gain

        cdef double* a22 = gather(arena, self.a, two, two)
        cdef double* x22 = gather(arena, self.q, two, two)
        cdef double* pull = transposed(arena, gather(arena, self.s, two, controls), e, m)
        cdef double* k2 = new_matrix(arena, m, e)
        cdef Stein stein
        self.error = 0
        if k:
            self.couple(x, x11, k1, read_matrix(arena, own_closed, k, k), b1, a22, pull, x22)
        solve_definite(arena, k2, weight, pull, m, e)
        cross_product(x22, x22, -1, pull, k2, m, e, e)
        symmetrise(x22, new_matrix(arena, e, e), e)
        self.error = max(self.error, solve_accurately(arena, &stein, a22, a22, x22, e, e))
        scatter(x, x22, two, two)
        scatter(gain, k2, controls, two)
        if stein.schur and spectral_radius(stein.left) > 1 - SLOWEST_DECAY:
            return <int>UNSTABLE, x, gain
        return <int>(SOLVED if self.error < SCHUR_ERROR else INACCURATE), x, gain

    cdef int couple(self, cnp.ndarray x, const double* x11, const double* k1, const double* closed,
                    const double* b1, const double* a22, double* pull, double* x22) except -1:
        """Write X12 into x, and add its terms to `pull`, which holds S2', and to x22."""
        cdef Arena arena = self.arena
        cdef idx k = self.one.size, e = self.two.size, m = self.controls.size
        cdef double* a12 = gather(arena, self.a, self.one, self.two)
        cdef double* x12 = gather(arena, self.q, self.one, self.two)
        cdef double* y = new_matrix(arena, k, e)
        cdef double* moved = new_matrix(arena, k, e)
        cdef Stein stein
        plain_product(y, NULL, 1, x11, a12, k, k, e)
        cross_product(x12, x12, -1, k1, pull, m, k, e)
        cross_product(x12, x12, 1, closed, y, k, k, e)
        self.error = solve_accurately(arena, &stein, closed, a22, x12, k, e)
        plain_product(moved, NULL, 1, x12, a22, k, e, e)
        add_scaled(y, 1, moved, k * padded(e))
        cross_product(pull, pull, 1, b1, y, k, m, e)
        cross_product(x22, x22, 1, a12, y, k, e, e)
        cross_product(x22, x22, 1, moved, a12, k, e, e)
        scatter(x, x12, self.one, self.two)
        scatter(x, transposed(arena, x12, k, e), self.two, self.one)
        return 0


cdef int solve_definite(Arena arena, double* out, const double* matrix, const double* rows, idx m,
                        idx width) except -1:
    """out = matrix^-1 rows, in units that give the matrix a diagonal of about one."""
    cdef double* units = arena.zeros(padded(m))
    cdef double* scaled = new_matrix(arena, m, width)
    cdef Lu lu
    cdef idx i
    allocate_lu(&lu, arena, m)
    for i in range(m):
        units[i] = 1 / power_of_two(sqrt(matrix[i * padded(m) + i]))
    copy(lu.upper, matrix, m * padded(m))
    copy(scaled, rows, m * padded(width))
    rescale(lu.upper, units, units, m, m)
    rescale(scaled, units, NULL, m, width)
    eliminate(&lu, m, 0)
    solve_lu(&lu, out, scaled, m, width)
    rescale(out, units, NULL, m, width)
    return 0

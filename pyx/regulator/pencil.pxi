# The Schur method. The first-order conditions in the state x, costate X x and control u are
#
#   [ A  0  B ] [x]       [ I   0  0 ] [x]
#   [-Q  I -S ] [l]  = z  [ 0   A' 0 ] [l]
#   [ S' 0  R ] [u]       [ 0  -B' 0 ] [u]
#
# and neither A nor R is inverted. A QR step removes u. The ordered QZ form then gives a basis
# (U1; U2) for the roots inside the unit circle, and X = U2 U1^-1. Storage is by columns.
#
# Needs arena, vectors, lapack, matrices, lu, balance and candidate.

from libc.math cimport fabs, hypot

from simd cimport padded


cdef struct Pencil:
    double* matrices  # (2n + m, 4n + m): the columns for (x, l) of each side, then those for u
    double* basis
    double* real  # the roots are (real + i imaginary) / divisor
    double* imaginary
    double* divisor
    double* work
    idx room
    Lu top


cdef int allocate_pencil(Pencil* e, Arena arena, idx n, idx m) except -1:
    e.matrices = arena.empty((2 * n + m) * (4 * n + m))
    e.basis = arena.empty(4 * n * n)
    e.real, e.imaginary, e.divisor = arena.zeros(2 * n + m), arena.zeros(2 * n), arena.zeros(2 * n)
    e.room = 64 * (4 * n + m) + 4200
    e.work = arena.empty(e.room + 2 * n)
    return allocate_lu(&e.top, arena, n)


cdef idx is_inside(double* real, double* imaginary, double* divisor) noexcept nogil:
    return hypot(real[0], imaginary[0]) < fabs(divisor[0])


cdef idx is_outside(double* real, double* imaginary, double* divisor) noexcept nogil:
    return hypot(real[0], imaginary[0]) > fabs(divisor[0])


cdef void fill_pencil(const Problem* p, Pencil* e) noexcept nogil:
    cdef idx n = p.n, m = p.m, ld = padded(n), height = 2 * n + m, i, j, k
    cdef double* left = e.matrices
    cdef double* right = left + 2 * n * height
    cdef double* controls = right + 2 * n * height
    memset(left, 0, height * (4 * n + m) * sizeof(double))
    for j in range(n):
        left[(n + j) * (height + 1)] = right[j * (height + 1)] = 1
        for i in range(n):
            left[j * height + i] = right[(n + i) * height + n + j] = p.a[i * ld + j]
            left[j * height + n + i] = -p.q[i * ld + j]
        for k in range(m):
            left[j * height + 2 * n + k] = p.st[k * ld + j]
            controls[k * height + n + j] = -p.st[k * ld + j]
            controls[k * height + j] = p.bt[k * ld + j]
            right[(n + j) * height + 2 * n + k] = -p.bt[k * ld + j]
    for k in range(m):
        copy_values(controls + k * height + 2 * n, p.r + k * padded(m), m)


cdef Outcome run_schur(const Problem* p, Candidate* c, Pencil* e, bint inverted) noexcept nogil:
    """`inverted` exchanges the two sides, and so the swaps that ordering the roots takes."""
    cdef idx n = p.n, m = p.m, size = 2 * n, height = size + m, ld = padded(n), j
    cdef double* left = e.matrices + m
    cdef double* right = left + size * height
    cdef double* controls = e.matrices + 2 * size * height
    fill_pencil(p, e)
    apply_qr(height, m, controls, 2 * size, e.matrices, e.real, e.work, e.room)
    if inverted:
        left, right = right, left
    if gges(&is_outside if inverted else &is_inside, size, left, right, height, e.real,
            e.imaginary, e.divisor, e.basis, e.work, e.room) != n:
        return UNSPLIT
    clear(e.top.upper, n * ld)
    clear(c.work, n * ld)
    for j in range(n):
        copy_values(e.top.upper + j * ld, e.basis + j * size, n)
        copy_values(c.work + j * ld, e.basis + j * size + n, n)
    eliminate(&e.top, n, EPSILON)  # a huge X then shows which units to change
    solve_lu(&e.top, c.x, c.work, n, n)
    symmetrise(c.x, c.work, n)
    return SOLVED

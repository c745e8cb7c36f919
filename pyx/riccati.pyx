"""The discrete Riccati, Lyapunov and Sylvester equations.

The methods are in regulator/. This file allocates for them, releases the GIL, and decides which
to try next. Whatever a method proposes passes the same checks, in candidate.pxi.
"""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memset

from simd cimport flush_subnormals, padded, restore_subnormals

from fastkf._memory import require_memory

include "linalg/arena.pxi"
include "linalg/vectors.pxi"
include "linalg/blas.pxi"
include "linalg/lapack.pxi"
include "linalg/products.pxi"
include "linalg/matrices.pxi"
include "linalg/lu.pxi"
include "linalg/wide.pxi"
include "linalg/stein.pxi"
include "linalg/refinement.pxi"
include "linalg/sylvester.pxi"
include "regulator/inputs.pxi"
include "regulator/balance.pxi"
include "regulator/candidate.pxi"
include "regulator/doubling.pxi"
include "regulator/pencil.pxi"
include "regulator/exogenous.pxi"

load_lapack()


cdef int prepare(idx size) except -1:
    if size > 100:
        require_memory(50.0 * size * size, "This matrix equation", "Use fewer states.")
    return prepare_products(size)


@cython.final
cdef class Riccati:
    """X = A'X A - (A'X B + S)(R + B'X B)^-1 (B'X A + S') + Q, for symmetric Q and R."""

    cdef Arena arena
    cdef Problem p
    cdef Candidate c
    cdef Refinement refinement
    cdef Pencil pencil
    cdef readonly double error  # relative, as far as it is known

    def __cinit__(self, cnp.ndarray a not None, cnp.ndarray b not None, cnp.ndarray q not None,
                  cnp.ndarray r not None, cnp.ndarray s):
        cdef Problem* p = &self.p
        cdef idx n = len(a), m = len(r), i
        if n == 0 or m == 0:
            raise ValueError("the kernel needs a state and a control")
        prepare(max(n, m))
        cdef Arena arena = Arena.__new__(Arena)
        self.arena, p.n, p.m = arena, n, m
        arena.expect(padded(n) * (14.0 * padded(n) + 7 * padded(m)) + 3.0 * padded(m) * padded(m))
        p.a, p.b = read_matrix(arena, a, n, n), read_matrix(arena, b, n, m)
        p.q, p.r = read_matrix(arena, q, n, n), read_matrix(arena, r, m, m)
        p.bt, p.st = new_matrix(arena, m, n), new_matrix(arena, m, n)
        transpose_into(p.bt, p.b, n, m)
        if s is not None:
            transpose_into(p.st, read_matrix(arena, s, n, m), n, m)
        p.state_units, p.control_units = arena.zeros(padded(n)), arena.zeros(padded(m))
        p.factors = arena.zeros(3 * padded(max(n, m)))
        for i in range(n):
            p.state_units[i] = 1
        for i in range(m):
            p.control_units[i] = 1
        allocate_candidate(&self.c, arena, n, m)
        balance(p)

    cdef Outcome finish(self, double allowed) noexcept nogil:
        """Refine a stable candidate, and check it."""
        cdef Outcome outcome = refine(&self.p, &self.c, &self.refinement)
        self.error = self.refinement.error
        if outcome != SOLVED:
            return outcome
        if is_marginal(&self.p, &self.c):
            return MARGINAL
        find_residual(&self.p, &self.c)
        return SOLVED if self.error < allowed else INACCURATE

    cdef Outcome propose(self, Doubling* d, double start) noexcept nogil:
        """Doubling without refinement."""
        cdef Problem* p = &self.p
        cdef Candidate* c = &self.c
        cdef Outcome outcome = run_doubling(p, c, d, start)
        if outcome == SOLVED:
            outcome = check_stability(p, c)
        if outcome != SOLVED:
            return outcome
        if is_marginal(p, c):
            return MARGINAL
        find_residual(p, c)
        cdef double residual = relative_size(c.residual, c.x, c.floors, p.n, p.n, c.sizes)
        self.error = max(residual, EPSILON) * c.stein.growth
        if residual < SMALL_RESIDUAL * (1 + p.n / 25.0) and self.error < SMALL_ERROR:
            return SOLVED
        return INACCURATE

    def doubling(self):
        cdef Problem* p = &self.p
        cdef Doubling d
        cdef Outcome outcome
        cdef unsigned mode
        cdef double trace = 0
        cdef idx i
        allocate_doubling(&d, self.arena, p.n)
        for i in range(p.n):
            trace += p.q[i * padded(p.n) + i]
        for i in range(p.m):
            trace += p.r[i * padded(p.m) + i]
        for i in range(2):
            with nogil:
                mode = flush_subnormals()
                outcome = self.propose(&d, i if trace >= 0 else -i)
                restore_subnormals(mode)
            if outcome == INACCURATE:
                allocate_refinement(&self.refinement, self.arena, max(p.n, p.m))
                with nogil:
                    mode = flush_subnormals()
                    pose_stein(&self.c.stein, self.c.closed, self.c.closed)
                    outcome = self.finish(DOUBLING_ERROR)
                    restore_subnormals(mode)
            if outcome == SOLVED:
                break
        return <int>outcome

    cdef bint shrink_units(self) noexcept nogil:
        """Change units so that no diagonal entry of X is large, if one is."""
        cdef Problem* p = &self.p
        cdef idx i
        cdef double size
        cdef bint large = False
        clear(p.factors, p.n)
        for i in range(p.n):
            size = fabs(self.c.x[i * padded(p.n) + i])
            p.factors[i] = 1 / power_of_two(sqrt(max(size, 1.0)))
            large |= 1e3 < size < INFINITY
        if large:
            scale_states(p, p.factors)
            scale_controls(p)
        return large

    def schur(self):
        cdef Problem* p = &self.p
        cdef Outcome outcome
        cdef bint inverted = True, turned = False
        cdef idx _attempt
        switch_to_schur(&self.c.stein, self.arena)
        allocate_refinement(&self.refinement, self.arena, max(p.n, p.m))
        allocate_pencil(&self.pencil, self.arena, p.n, p.m)
        if not isfinite(largest(p.a, p.n * padded(p.n)) + largest(p.q, p.n * padded(p.n))
                        + largest(p.st, p.m * padded(p.n)) + largest(p.r, p.m * padded(p.m))
                        + largest(p.bt, p.m * padded(p.n))):
            return <int>DIVERGED
        with nogil:
            if is_zero(p.q, p.n * padded(p.n)) and is_zero(p.st, p.m * padded(p.n)):
                clear(self.c.x, p.n * padded(p.n))  # a solution, which round-off would blur
                if check_stability(p, &self.c) == SOLVED and self.finish(SCHUR_ERROR) == SOLVED:
                    with gil:
                        return <int>SOLVED
            for _attempt in range(6):
                outcome = run_schur(p, &self.c, &self.pencil, inverted)
                if outcome == SOLVED:
                    outcome = check_stability(p, &self.c)
                if outcome == SOLVED:
                    outcome = self.finish(SCHUR_ERROR)
                if outcome == SOLVED or outcome == MARGINAL or _attempt == 5:
                    break
                if outcome == UNSPLIT or not self.shrink_units():
                    if turned:
                        break
                    inverted, turned = False, True
        return <int>outcome

    def recursion(self, cnp.ndarray values not None, cnp.ndarray gains not None):
        """Fill in X and K backward from the last X. Returns the outcome, and the period reached."""
        cdef Problem* p = &self.p
        cdef Candidate* c = &self.c
        cdef idx n = p.n, m = p.m, t = len(gains), ld = padded(n), i
        cdef double* value = buffer_of(values, (t + 1) * n * n)
        cdef double* gain = buffer_of(gains, t * m * n)
        cdef double* inverses = self.inverse_units()
        cdef Outcome outcome = SOLVED
        pack(c.x, value + t * n * n, n, n)
        rescale(c.x, p.state_units, p.state_units, n, n)
        while t > 0:
            t -= 1
            with nogil:
                outcome = find_gain(p, c)
                if outcome != SOLVED:
                    break
                find_residual(p, c, 0)
                copy(c.x, c.residual, n * ld)
                rescale(c.residual, inverses, inverses, n, n)
                rescale(c.gain, p.control_units, inverses, m, n)
                for i in range(n):
                    copy_values(value + (t * n + i) * n, c.residual + i * ld, n)
                for i in range(m):
                    copy_values(gain + (t * m + i) * n, c.gain + i * ld, n)
            PyErr_CheckSignals()
        return <int>outcome, t

    cdef double* inverse_units(self) noexcept:
        cdef idx i
        clear(self.p.factors, self.p.n)
        for i in range(self.p.n):
            self.p.factors[i] = 1 / self.p.state_units[i]
        return self.p.factors

    @property
    def control_units(self):
        return write_matrix(self.p.control_units, 1, self.p.m)[0]

    def balanced(self):
        """A, B, Q, R and S in the units that the solver has chosen."""
        cdef Problem* p = &self.p
        return (write_matrix(p.a, p.n, p.n), write_matrix(p.b, p.n, p.m),
                write_matrix(p.q, p.n, p.n), write_matrix(p.r, p.m, p.m),
                write_matrix(p.st, p.m, p.n).T)

    def solution(self):
        """X, K, A - B K and the relative residual in the user's units; None on overflow."""
        cdef Problem* p = &self.p
        cdef Candidate* c = &self.c
        cdef idx n = p.n, m = p.m, count = n * padded(n)
        cdef double* inverses = self.inverse_units()
        rescale(c.x, inverses, inverses, n, n)
        rescale(c.residual, inverses, inverses, n, n)
        rescale(p.q, inverses, inverses, n, n)
        rescale(c.gain, p.control_units, inverses, m, n)
        rescale(c.closed, p.state_units, inverses, n, n)
        self.error = max(self.error, EPSILON / c.pivot)  # that of the gain
        cdef double size = max(largest(c.x, count), largest(p.q, count), 1e-300)
        if not isfinite(max(size, largest(c.gain, m * padded(n)), largest(c.closed, count))):
            return None
        return (write_matrix(c.x, n, n), write_matrix(c.gain, m, n), write_matrix(c.closed, n, n),
                largest(c.residual, count) / size)


def solve_sylvester(cnp.ndarray a not None, cnp.ndarray b, cnp.ndarray c not None):
    """X = A X B + C and its relative error. B is A' if None."""
    cdef idx n = len(a), k = n if b is None else len(b)
    if n == 0 or k == 0:
        raise ValueError("the kernel needs a row and a column")
    prepare(max(n, k))
    cdef Arena arena = Arena.__new__(Arena)
    cdef double* left = new_matrix(arena, n, n)
    cdef double* right = left if b is None else read_matrix(arena, b, k, k)
    cdef double* x = read_matrix(arena, c, n, k)
    cdef Stein s
    cdef double error
    transpose_into(left, read_matrix(arena, a, n, n), n, n)
    with nogil:
        error = solve_accurately(arena, &s, left, right, x, n, k)
    return write_matrix(x, n, k), error


def sum_powers(cnp.ndarray a not None, cnp.ndarray c not None, idx doublings, double tolerance):
    """The sum of A^j C A'^j, which may converge though the powers of A do not vanish.

    Stops when no entry changes by `tolerance`, or by less if the sum is small. Returns the sum,
    or None if it has not settled; and the share of it that came after the first such change.
    """
    cdef idx n = len(a), count = n * padded(n)
    if n == 0:
        raise ValueError("the kernel needs a row and a column")
    prepare(n)
    cdef Arena arena = Arena.__new__(Arena)
    cdef double* power = read_matrix(arena, a, n, n)
    cdef double* x = read_matrix(arena, c, n, n)
    cdef double* spare = new_matrix(arena, n, n)
    cdef double* work = new_matrix(arena, n, n)
    cdef double change, size, late = -1
    for _ in range(doublings):
        with nogil:
            transpose_into(spare, power, n, n)
            plain_product(work, NULL, 1, x, spare, n, n, n)
            plain_product(spare, x, 1, power, work, n, n, n)
            add_scaled(x, -1, spare, count)
            change, size = largest(x, count), largest(spare, count)
            x, spare = spare, x
        late = late + change if late >= 0 else 0 if change <= tolerance else -1
        if change <= tolerance * min(1, 1e4 * size) or not isfinite(size):
            return write_matrix(x, n, n), late / size if late > 0 else 0.0
        plain_product(spare, NULL, 1, power, power, n, n, n)
        power, spare = spare, power
        PyErr_CheckSignals()
    return None, 0.0

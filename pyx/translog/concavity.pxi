# The barrier that keeps the price function concave: the sum over years of log det(C[t] - B),
# where C[t] = diag(v[t]) - v[t] v[t]' without the last input. B leads the point, by lower rows.
#
# Years are the last axis of every array, so each loop over them runs on vectors.
#
# Needs arena, vectors and matrices.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, log

from interfaces cimport Barrier, export
from simd cimport padded

import numpy as np


cdef double evaluate_barrier(void* data, const double* x, double* gradient,
                             double* information) noexcept nogil:
    cdef double value = (<Concavity>data).value(x)
    if value > -INFINITY and gradient != NULL:
        (<Concavity>data).find_gradient(gradient)
    if value > -INFINITY and information != NULL:
        (<Concavity>data).find_information(information)
    return value


@cython.final
cdef class Concavity:
    """For the matrices C as an array (k, k, years)."""

    cdef readonly idx size
    cdef Barrier barrier
    cdef Arena arena
    cdef idx k, years
    cdef const double* limits
    cdef double* inverse  # (k, k, padded(years)) of C - B, after value()
    cdef double* pivots  # (years)
    cdef double* determinants  # (years)
    cdef double* ones

    def __cinit__(self, cnp.ndarray limits not None):
        if limits.ndim != 3 or limits.shape[2] < 1:
            raise ValueError("limits needs three axes")
        self.k, self.years = limits.shape[0], limits.shape[2]
        self.size, self.arena = self.k * (self.k + 1) // 2, Arena()
        self.limits = read_matrix(self.arena, limits, self.k * self.k, self.years)
        self.inverse = new_matrix(self.arena, self.k * self.k, self.years)
        self.pivots, self.determinants = self.arena.empty(self.years), self.arena.empty(self.years)
        self.ones = read_matrix(self.arena, np.ones(self.years), 1, self.years)
        self.barrier = Barrier(<void*>self, self.size, evaluate_barrier)

    @property
    def capsule(self):
        return export(&self.barrier, "Barrier")

    def expand(self, cnp.ndarray entries not None):
        """The value, the gradient and minus the Hessian; minus infinity and NaN outside."""
        gradient, information = np.full(self.size, np.nan), np.full((self.size, self.size), np.nan)
        value = evaluate_barrier(<void*>self, buffer_of(entries, self.size),
                                 buffer_of(gradient, self.size),
                                 buffer_of(information, self.size * self.size))
        return value, gradient, information

    cdef inline double* at(self, idx i, idx j) noexcept nogil:
        return self.inverse + (i * self.k + j) * padded(self.years)

    cdef double value(self, const double* b) noexcept nogil:
        """Invert each C - B by Gauss-Jordan steps, whose pivots are positive only inside."""
        cdef idx k = self.k, years = self.years, i, j, t
        cdef double entry, result = 0, running = 1
        cdef double* target
        for i in range(k):
            for j in range(k):
                entry, target = b[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)], self.at(i, j)
                for t in range(years):
                    target[t] = self.limits[(i * k + j) * padded(years) + t] - entry
        for t in range(years):
            self.determinants[t] = 1
        for i in range(k):
            target = self.at(i, i)
            for t in range(years):
                if not target[t] > 0:
                    return -INFINITY
            for t in range(years):
                self.determinants[t] *= target[t]
                self.pivots[t] = 1 / target[t]
                target[t] = 1
            self.eliminate(i)
        for t in range(years):  # a logarithm costs more than all the rest of a year
            running *= self.determinants[t]
            if not 1e-100 < running < 1e100:
                result, running = result + log(running), 1
        return result + log(running)

    cdef void eliminate(self, idx row) noexcept nogil:
        cdef idx i, j, t
        cdef double* target
        cdef double* source
        cdef double* factor
        for j in range(self.k):
            target = self.at(row, j)
            for t in range(self.years):
                target[t] *= self.pivots[t]
        for i in range(self.k):
            if i == row:
                continue
            factor = self.at(i, row)
            for j in range(self.k):
                if j != row:
                    target, source = self.at(i, j), self.at(row, j)
                    for t in range(self.years):
                        target[t] -= factor[t] * source[t]
            for t in range(self.years):
                factor[t] *= -self.pivots[t]

    cdef void find_gradient(self, double* out) noexcept nogil:
        cdef idx i, j
        for i in range(self.k):
            for j in range(i + 1):
                out[0] = -dot(self.at(i, j), self.ones, self.years) * (1 if i == j else 2)
                out += 1

    cdef void find_information(self, double* out) noexcept nogil:
        """The sum of tr(W dB W dB) for each pair of entries, with W the inverse."""
        cdef idx i, j, p, q
        for i in range(self.k):
            for j in range(i + 1):
                for p in range(self.k):
                    for q in range(p + 1):
                        out[0] = (dot(self.at(i, p), self.at(j, q), self.years)
                                  + dot(self.at(i, q), self.at(j, p), self.years))
                        out[0] *= (1 if i == j else 2) * (0.5 if p == q else 1)
                        out += 1

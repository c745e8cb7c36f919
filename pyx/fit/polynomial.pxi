# A sparse polynomial from the parameters' entries to the numbers that they move.
#
# Needs arena and function.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from buffers cimport indices

cdef double TERMS_CANCELLED = 1e-15  # a sum this small beside its terms is zero


cdef const idx* checked_places(cnp.ndarray array, idx size) except NULL:
    cdef idx count = cnp.PyArray_SIZE(array), j
    cdef const idx* places = indices(array, count)
    for j in range(count):
        if not 0 <= places[j] < size:
            raise ValueError("an index is out of range")
    return places


@cython.final
cdef class Polynomial:
    """Number `places[slots[t]]` is the sum of coefficients[t] times monomial `owners[t]`.

    Each row of `monomials` lists the entries that it multiplies, where `size` stands for one.
    """

    cdef tuple arrays
    cdef Arena arena
    cdef idx size, count, degree, monomial_count, term_count
    cdef const idx* places
    cdef const idx* monomials
    cdef const idx* owners
    cdef const idx* slots
    cdef const double* coefficients
    cdef double* entries  # (size + 1)
    cdef double* products  # (monomial_count)
    cdef double* values  # (count)
    cdef double* sizes  # (count) the sum of each one's terms' magnitudes

    def __cinit__(self, idx size, cnp.ndarray places not None, cnp.ndarray monomials not None,
                  cnp.ndarray owners not None, cnp.ndarray slots not None,
                  cnp.ndarray coefficients not None):
        if monomials.ndim != 2 or len(owners) != len(slots) or size < 0:
            raise ValueError("the arrays of a polynomial do not fit")
        self.arrays = places, monomials, owners, slots, coefficients
        self.size, self.count, self.term_count = size, len(places), len(slots)
        self.monomial_count, self.degree = monomials.shape[0], monomials.shape[1]
        self.places = indices(places, self.count)
        self.monomials = checked_places(monomials, size + 1)
        self.owners = checked_places(owners, self.monomial_count)
        self.slots = checked_places(slots, self.count)
        self.coefficients = buffer_of(coefficients, self.term_count)
        self.arena = Arena.__new__(Arena)
        self.entries = self.arena.empty(size + 1)
        self.products = self.arena.empty(self.monomial_count)
        self.values, self.sizes = self.arena.empty(self.count), self.arena.empty(self.count)

    def matches(self, Function function not None, cnp.ndarray constants not None,
                cnp.ndarray points not None, double tolerance):
        """Whether the function gives these numbers at each row of entries, and else `constants`."""
        cdef idx k = self.size, i, j
        cdef const double* entries = buffer_of(points, len(points) * k)
        cdef const double* fixed = buffer_of(constants, function.size)
        cdef double* numbers = function.numbers
        checked_places(self.arrays[0], function.size)
        for i in range(len(points)):
            if not self.evaluate(entries + i * k):
                continue
            if not function.call(entries + i * k, k):
                return False
            for j in range(self.count):
                if not fabs(numbers[self.places[j]] - self.values[j]) <= tolerance * self.sizes[j]:
                    return False
                numbers[self.places[j]] = fixed[self.places[j]]
            for j in range(function.size):
                if numbers[j] != fixed[j]:
                    return False
        return True

    cdef bint evaluate(self, const double* entries) noexcept nogil:
        """Fill `values`, and say whether they are finite."""
        cdef idx j, d
        cdef double term
        cdef bint finite = True
        memcpy(self.entries, entries, self.size * sizeof(double))
        self.entries[self.size] = 1
        for j in range(self.monomial_count):
            term = 1
            for d in range(self.degree):
                term *= self.entries[self.monomials[j * self.degree + d]]
            self.products[j] = term
        memset(self.values, 0, self.count * sizeof(double))
        memset(self.sizes, 0, self.count * sizeof(double))
        for j in range(self.term_count):
            term = self.coefficients[j] * self.products[self.owners[j]]
            self.values[self.slots[j]] += term
            self.sizes[self.slots[j]] += fabs(term)
        for j in range(self.count):
            finite &= self.sizes[j] < INFINITY
            if fabs(self.values[j]) < TERMS_CANCELLED * self.sizes[j]:
                self.values[j] = 0
        return finite

    cdef double partial(self, idx monomial, idx factor) noexcept nogil:
        """The monomial without one of its factors, at the latest entries."""
        cdef double result = 1
        cdef idx d
        for d in range(self.degree):
            if d != factor:
                result *= self.entries[self.monomials[monomial * self.degree + d]]
        return result

    cdef void adjoint(self, const double* of_values, double* out) noexcept nogil:
        """After evaluate(). `out` has room for size + 1 values."""
        cdef double* sums = self.products
        cdef idx j, d
        memset(sums, 0, self.monomial_count * sizeof(double))
        memset(out, 0, (self.size + 1) * sizeof(double))
        for j in range(self.term_count):
            sums[self.owners[j]] += self.coefficients[j] * of_values[self.slots[j]]
        for j in range(self.monomial_count):
            for d in range(self.degree):
                out[self.monomials[j * self.degree + d]] += sums[j] * self.partial(j, d)

    cdef void differentiate(self, double* out) noexcept nogil:
        """After evaluate(): add d values / d entries to `out`, which is (size, count)."""
        cdef idx j, d, entry
        for j in range(self.term_count):
            for d in range(self.degree):
                entry = self.monomials[self.owners[j] * self.degree + d]
                if entry < self.size:
                    out[entry * self.count + self.slots[j]] += (
                        self.coefficients[j] * self.partial(self.owners[j], d))

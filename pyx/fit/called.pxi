# A log-likelihood that only Python can evaluate, as an Engine that has no gradient to offer.
#
# Needs arena and constraints.

cimport cython
from libc.math cimport INFINITY, isfinite

from interfaces cimport ACCEPTED, REJECTED, TOO_COSTLY, Engine, export


cdef int evaluate_called(void* data, double budget) except -1 with gil:
    cdef Called own = <Called>data
    own.engine.loglike = own.function(write_vector(own.engine.numbers, own.engine.size))
    if not isfinite(own.engine.loglike):
        return REJECTED
    return TOO_COSTLY if budget > 0 else ACCEPTED


@cython.final
cdef class Called:
    """`function` maps `size` numbers to a log-likelihood, which is not finite at a bad point."""

    cdef Engine engine
    cdef Arena arena
    cdef object function

    def __cinit__(self, function, idx size):
        if size < 0:
            raise ValueError("the size is negative")
        self.function, self.arena = function, Arena.__new__(Arena)
        self.engine.workspace, self.engine.evaluate = <void*>self, evaluate_called
        self.engine.size, self.engine.work = size, INFINITY
        self.engine.numbers, self.engine.gradient = self.arena.zeros(size), self.arena.zeros(size)
        self.engine.moved = <unsigned char*>self.arena.zeros(size)

    @property
    def capsule(self):
        return export(&self.engine, "Engine")

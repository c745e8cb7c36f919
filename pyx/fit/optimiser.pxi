# The search as Python sees it. Every call releases the GIL, and lets Ctrl-C through.
#
# Needs arena, vectors, matrices, constraints, search, scales, hessian, maximise and maximiser.

cimport cython
cimport numpy as cnp

from buffers cimport marks
from interfaces cimport PRECISE, Barrier, Maximiser, Objective, export, table_of


cdef cnp.ndarray write_marks(const idx* x, idx n):
    cdef cnp.npy_intp size = n
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_BOOL, 0)
    cdef idx j
    for j in range(n):
        (<unsigned char*>cnp.PyArray_DATA(array))[j] = x[j] != 0
    return array


@cython.final
cdef class Optimiser:
    """For an objective and perhaps a barrier, each of which has the `capsule` of its kind.

    `poll()` is called now and then, and may raise. `hessian_step` is in units of the scales.
    """

    cdef Search search
    cdef Maximiser offered
    cdef Arena arena
    cdef tuple owners

    def __cinit__(self, objective, Constraints constraints not None, poll, barrier=None,
                  double hessian_step=1e-3):
        cdef Search* s = &self.search
        self.owners, self.arena = (objective, constraints, poll, barrier), Arena.__new__(Arena)
        s.objective = <Objective*>table_of(objective, "Objective")
        if barrier is not None:
            s.barrier = <Barrier*>table_of(barrier, "Barrier")
        if s.objective.size != constraints.size or s.barrier and s.barrier.size > constraints.size:
            raise ValueError("the objective, its constraints and its barrier differ in size")
        s.constraints, s.poll, s.hessian_step = <void*>constraints, <void*>poll, hessian_step
        allocate_search(s, self.arena)
        offer_maximiser(&self.offered, s, self.arena)

    @property
    def capsule(self):
        return export(&self.offered, "Maximiser")

    @property
    def effort(self):
        """The evaluations and the quasi-Newton iterations of all its searches."""
        return self.search.evaluations, self.search.iterations

    cdef Search* place(self, cnp.ndarray x, cnp.ndarray scales=None) except NULL:
        cdef Search* s = &self.search
        cdef idx j
        copy_values(s.x, buffer_of(x, s.n), s.n)
        for j in range(s.n):
            s.idle[j], s.scales[j] = False, 1
        if scales is not None:
            copy_values(s.scales, buffer_of(scales, s.n), s.n)
        return s

    cdef tuple report(self, Outcome outcome):
        cdef Search* s = &self.search
        information = None
        if outcome.ending == CONVERGED:
            information = write_matrix(s.shape.information, s.n, s.n)
        return (write_vector(s.x, s.n), s.value, outcome.iterations, <int>outcome.ending,
                outcome.culprit, write_vector(s.scales, s.n), write_marks(s.idle, s.n), information)

    def value(self, cnp.ndarray x not None):
        """Minus infinity at a rejected point."""
        cdef Search* s = self.place(x)
        with nogil:
            s.value = value_at(s, s.x)
        return s.value

    def gradient(self, cnp.ndarray x not None, cnp.ndarray scales not None):
        """The objective, and its gradient in units of the scales."""
        cdef Search* s = self.place(x, scales)
        with nogil:
            s.value = evaluate(s, s.x, s.shape.slope, PRECISE)
        return s.value, write_vector(s.shape.slope, s.n)

    def scales(self, cnp.ndarray x not None, bint magnitudes=False):
        """x, the scales there, and which are idle. With `magnitudes`, deviations move first."""
        cdef Search* s = self.place(x)
        with nogil:
            s.value = value_at(s, s.x)
            if magnitudes:
                fit_magnitudes(s)
            find_scales(s, False)
        return write_vector(s.x, s.n), write_vector(s.scales, s.n), write_marks(s.idle, s.n)

    def maximise(self, cnp.ndarray x not None, idx max_iter):
        """x, value, iterations, Ending, its coordinate, scales, idle, information or None."""
        cdef Search* s = self.place(x)
        cdef Outcome outcome
        if s.barrier != NULL:
            raise ValueError("a barrier needs maximise_inside")
        with nogil:
            maximise(s, max_iter, &outcome, False)
        return self.report(outcome)

    def maximise_inside(self, cnp.ndarray x not None, cnp.ndarray scales not None, idx max_iter,
                        normaliser):
        """As maximise(). Between rounds, x becomes normaliser(x), which has the same value."""
        cdef Search* s = self.place(x, scales)
        cdef Outcome outcome
        if s.barrier == NULL:
            raise ValueError("there is no barrier")
        with nogil:
            maximise_inside(s, max_iter, <void*>normaliser, &outcome)
        return self.report(outcome)

    def move_to_bounds(self, cnp.ndarray x not None, double value, cnp.ndarray scales not None,
                       cnp.ndarray idle not None):
        """A maximum and its value, with those coordinates on their bounds that are marked."""
        cdef Search* s = self.place(x, scales)
        cdef const unsigned char* is_idle = marks(idle, s.n)
        cdef idx j
        for j in range(s.n):
            s.idle[j] = is_idle[j]
        s.value = value
        with nogil:
            move_to_bounds(s, s.lists)
        return write_vector(s.x, s.n), s.value, write_marks(s.lists, s.n)

    def information(self, cnp.ndarray x not None, cnp.ndarray scales not None):
        """Minus the Hessian in units of the scales, with any barrier's; None by a bad point."""
        cdef Search* s = self.place(x, scales)
        cdef bint found
        with nogil:
            found = find_hessian(s, True)
            if s.barrier != NULL:
                add_barrier(s, LAST_WEIGHT)
        return write_matrix(s.shape.information, s.n, s.n) if found else None

    def axes(self, cnp.ndarray x not None, cnp.ndarray scales not None, cnp.ndarray idle not None,
             cnp.ndarray information not None, cnp.ndarray free not None):
        """Within the free coordinates: axes as rows, their curvatures, and which are not flat."""
        cdef Search* s = self.place(x, scales)
        cdef Curvature* c = &s.shape
        cdef const unsigned char* is_idle = marks(idle, s.n)
        cdef const unsigned char* is_free = marks(free, s.n)
        cdef idx count = 0, j
        cdef bint found
        pack(c.information, buffer_of(information, s.n * s.n), s.n, s.n)
        clear(c.slope, s.n)
        for j in range(s.n):
            s.idle[j], s.lists[count] = is_idle[j], j
            count += is_free[j]
        with nogil:
            found = find_axes(s, s.lists, count)
            if found:
                resolve_ridges(s)
        if not found:
            raise ValueError("the information has no eigenvectors")
        return (write_matrix(c.axes, count, s.n), write_vector(c.values, count),
                write_marks(c.curved, count))

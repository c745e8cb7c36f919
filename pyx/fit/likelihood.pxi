# A state-space likelihood as an Objective: x -> entries -> the engine's numbers M -> log L.
#
# The engine gives the exact gradient G in M. A polynomial map and the constraints pass it back
# through their adjoints. A function that is called back is differenced instead: G . dM / dx.
# Where the engine's gradient would cost more, or has lost its digits, so is the likelihood itself.
#
# Needs arena, vectors, constraints, function and polynomial.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy

from interfaces cimport (
    BESIDE, CENTRE, MALFORMED, PRECISE, REJECTED, ROUGH, TOO_COSTLY, Accuracy, Engine, Objective,
    export, table_of
)
from simd cimport padded

# In units of a coordinate's scale.
cdef double FORWARD_STEP = 1e-6, CENTRAL_STEP = 1e-4, PAIR_STEP = 1e-3, LIKELIHOOD_STEP = 3e-3
cdef double NO_GRADIENT = 1  # a budget that none fits
cdef double CALLBACK_WORK = 1e9  # as far as Ctrl-C is concerned, a call may take any time


cdef double evaluate_likelihood(void* data, const double* x, double* gradient, const double* scales,
                                Accuracy accuracy) except? INFINITY nogil:
    if gradient == NULL:
        return (<Likelihood>data).value(x)
    return (<Likelihood>data).differentiate(x, gradient, scales, accuracy)


@cython.final
cdef class Likelihood:
    """Of a kalman.Workspace, for a map that is a Polynomial or a Function.

    A point is rejected unless its density is of the same `counts` of observations, all and
    diffuse. `explain(x)` raises the error of a malformed model. With `exact`, the likelihood is
    not differenced merely to save time.
    """

    cdef Objective objective
    cdef object workspace, explain
    cdef Engine* engine
    cdef Constraints constraints
    cdef Polynomial polynomial
    cdef Function function
    cdef bint compiled, ever_rejected
    cdef Arena arena, rows
    cdef idx k, observations, diffuse_count
    cdef double budget
    cdef idx count  # of the numbers that have moved
    cdef idx* places
    cdef double* values  # (count) those numbers
    cdef double* weights  # (count) G
    cdef double* entries
    cdef double* of_entries
    cdef double* trial
    cdef double* last_rejected
    cdef double* extreme_points  # (2 k, k) the entries where each has been least and greatest
    # For a function:
    cdef double* first_numbers
    cdef double* moved_values
    cdef double* jacobian_rows  # (k, padded(differenced_count))
    cdef idx differenced_count
    cdef double* centre
    cdef double* curvature  # (k, padded(k)) G . d2M / dx2 at the centre

    def __cinit__(self, workspace, Constraints constraints not None, map_, tuple counts not None,
                  explain, bint exact=False):
        cdef idx k = constraints.size, j
        self.workspace, self.engine = workspace, <Engine*>table_of(workspace, "Engine")
        self.constraints, self.explain, self.k = constraints, explain, k
        self.observations, self.diffuse_count = counts
        self.budget = INFINITY if exact else 2 * k + 1
        self.objective = Objective(<void*>self, k, self.engine.work, False, evaluate_likelihood)
        self.arena, self.rows = Arena.__new__(Arena), Arena.__new__(Arena)
        self.compiled = isinstance(map_, Polynomial)
        cdef idx room = self.engine.size
        if self.compiled:
            self.polynomial = map_
            if self.polynomial.size != k:
                raise ValueError("the polynomial has another number of entries")
            self.places = <idx*>checked_places(self.polynomial.arrays[0], room)
            self.count = room = self.polynomial.count
            self.values = self.polynomial.values
            for j in range(room):
                self.engine.moved[self.places[j]] = True
            self.engine.replan = True
        else:
            self.function = <Function?>map_
            if self.function.size != room:
                raise ValueError("the function has another number of numbers")
            self.objective.work = CALLBACK_WORK
            self.places, self.first_numbers = self.arena.indices(room), self.arena.empty(room)
            self.values, self.moved_values = self.arena.empty(room), self.arena.empty(room)
            memcpy(self.first_numbers, self.engine.numbers, room * sizeof(double))
            self.centre = self.arena.zeros(padded(k))
            self.curvature = self.arena.zeros(k * padded(k))
        self.weights = self.arena.zeros(padded(room + 1))
        self.entries, self.of_entries = self.arena.zeros(k), self.arena.zeros(k + 1)
        self.trial, self.last_rejected = self.arena.zeros(k), self.arena.zeros(k)
        self.extreme_points = self.arena.zeros(2 * k * k)
        for j in range(k):
            self.extreme_points[2 * j * k + j] = INFINITY
            self.extreme_points[(2 * j + 1) * k + j] = -INFINITY

    @property
    def capsule(self):
        return export(&self.objective, "Objective")

    @property
    def rejected(self):
        """The latest x that was rejected, or None."""
        return write_vector(self.last_rejected, self.k) if self.ever_rejected else None

    @property
    def extremes(self):
        """Rows of entries: for each, the points tried where it was least and greatest."""
        return write_vector(self.extreme_points, 2 * self.k * self.k).reshape(2 * self.k, self.k)

    def jacobian(self, cnp.ndarray x not None, cnp.ndarray scales not None):
        """The places of the moved numbers, and (k, places) their derivatives; None if rejected."""
        cdef const double* point = buffer_of(x, self.k)
        cdef cnp.npy_intp[2] shape
        cdef idx j
        if not (self.map(point, self.values) if self.compiled
                else self.difference_map(point, buffer_of(scales, self.k), True)):
            return None
        shape[:] = [self.k, self.count]
        cdef cnp.ndarray places = cnp.PyArray_EMPTY(1, shape + 1, cnp.NPY_INTP, 0)
        cdef cnp.ndarray rows = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
        cdef double* out = buffer_of(rows, self.k * self.count)
        memcpy(cnp.PyArray_DATA(places), self.places, self.count * sizeof(idx))
        if self.compiled:
            self.polynomial.differentiate(out)
            return places, self.constraints.jacobian(x).T.dot(rows)
        for j in range(self.k):
            copy_values(out + j * self.count, self.jacobian_rows + j * padded(self.count),
                        self.count)
        return places, rows

    cdef double reject(self, const double* x) noexcept nogil:
        memcpy(self.last_rejected, x, self.k * sizeof(double))
        self.ever_rejected = True
        return -INFINITY

    cdef bint map(self, const double* x, double* values) except -1 nogil:
        """A polynomial always writes to self.values."""
        cdef idx k = self.k, j
        cdef double* pair = self.extreme_points
        if not self.constraints.constrain(x, self.entries):
            return False
        if not self.compiled:
            return self.call_function(values)
        if not self.polynomial.evaluate(self.entries):
            return False
        for j in range(k):
            if self.entries[j] < pair[j]:
                memcpy(pair, self.entries, k * sizeof(double))
            if self.entries[j] > pair[k + j]:
                memcpy(pair + k, self.entries, k * sizeof(double))
            pair += 2 * k
        return True

    cdef bint call_function(self, double* values) except -1 with gil:
        if not self.function.call(self.entries, self.k):
            return False
        cdef const double* numbers = self.function.numbers
        cdef idx j
        for j in range(self.engine.size):
            if numbers[j] != self.first_numbers[j] and not self.engine.moved[j]:
                self.engine.moved[j] = self.engine.replan = True
                self.places[self.count] = j
                self.count += 1
        for j in range(self.count):
            values[j] = numbers[self.places[j]]
        return True

    cdef int run_engine(self, const double* x, double budget) except -1 nogil:
        cdef Engine* engine = self.engine
        cdef idx j
        for j in range(self.count):
            engine.numbers[self.places[j]] = self.values[j]
        cdef int verdict = engine.evaluate(engine.workspace, budget)
        if verdict == MALFORMED:
            with gil:
                self.explain(write_vector(x, self.k))
            return REJECTED
        # A density over fewer observations is neither higher nor lower.
        if engine.count != self.observations or engine.diffuse_count != self.diffuse_count:
            return REJECTED
        for j in range(self.count if budget > 0 else 0):
            self.weights[j] = engine.gradient[self.places[j]]
        return verdict

    cdef double value(self, const double* x) except? INFINITY nogil:
        if not self.map(x, self.values) or self.run_engine(x, 0) == REJECTED:
            return self.reject(x)
        return self.engine.loglike

    cdef double differentiate(self, const double* x, double* gradient, const double* scales,
                              Accuracy accuracy) except? INFINITY nogil:
        cdef idx k = self.k, count = -1, j
        cdef int verdict = REJECTED
        cdef double loglike, check = 0, budget = self.budget
        if accuracy == BESIDE:  # by the same method as at the centre
            budget = NO_GRADIENT if self.objective.differenced else INFINITY
        while count != self.count:  # a number that moves for the first time needs its gradient
            if not (self.map(x, self.values) if self.compiled or accuracy == BESIDE
                    else self.difference_map(x, scales, accuracy != ROUGH)):
                return self.reject(x)
            count, verdict = self.count, self.run_engine(x, budget)
            if verdict == REJECTED:
                return self.reject(x)
            if accuracy == CENTRE and verdict != TOO_COSTLY and not (
                    self.compiled or self.difference_pairs(x, scales)):
                return self.reject(x)
        loglike = self.engine.loglike
        self.objective.differenced = verdict == TOO_COSTLY
        if verdict == TOO_COSTLY:
            self.difference_likelihood(x, loglike, gradient, scales)
        elif self.compiled:
            self.polynomial.adjoint(self.weights, self.of_entries)
            self.constraints.adjoint(x, self.of_entries, gradient)
        else:
            self.chain(x, gradient, accuracy == BESIDE)
        if (self.engine.fragile and not self.objective.differenced and accuracy in (PRECISE, CENTRE)
                and self.is_refuted(x, loglike, gradient, scales)):
            self.budget = NO_GRADIENT
            return self.differentiate(x, gradient, scales, accuracy)
        for j in range(k):
            check += gradient[j]
        return loglike if isfinite(check) else self.reject(x)

    cdef bint is_refuted(self, const double* x, double loglike, const double* gradient,
                         const double* scales) except -1 nogil:
        """Whether a difference along one direction, with nothing special about it, disagrees."""
        cdef double miss = 0, terms = 0, step
        cdef idx j, side
        for side in range(1, -2, -2):
            for j in range(self.k):
                step = side * LIKELIHOOD_STEP * scales[j] * (0.618034 * (j + 1) % 1 - 0.3)
                self.trial[j] = x[j] + step
                miss -= side * gradient[j] * (self.trial[j] - x[j])
                terms += fabs(gradient[j] * step)
            miss += side * self.value(self.trial)
        cdef double allowed = 1e-4 * (terms + LIKELIHOOD_STEP * self.k) + 1e-12 * fabs(loglike)
        return allowed < fabs(miss) < INFINITY

    cdef int difference_likelihood(self, const double* x, double loglike, double* gradient,
                                   const double* scales) except -1 nogil:
        cdef idx j
        cdef double step, up, down
        memcpy(self.trial, x, self.k * sizeof(double))
        for j in range(self.k):
            step = self.constraints.difference_step(j, x[j], scales[j], LIKELIHOOD_STEP)
            self.trial[j] = x[j] + step
            up = self.value(self.trial)
            self.trial[j] = x[j] - step
            down = self.value(self.trial)
            self.trial[j] = x[j]
            gradient[j] = ((loglike - down) / step if up == -INFINITY
                           else (up - loglike) / step if down == -INFINITY
                           else (up - down) / (2 * step))
        return 0

    cdef bint difference_map(self, const double* x, const double* scales,
                             bint central) except -1 with gil:
        """The values at x, and their derivatives. Beside a bad point, the other side serves."""
        cdef idx count = -1, j, i, side
        cdef double* row
        cdef double step, run
        while count != self.count:
            if not self.map(x, self.values):
                return False
            count = self.differenced_count = self.count
            self.rows.reset()
            self.jacobian_rows = self.rows.zeros(self.k * padded(count + 1))
            memcpy(self.trial, x, self.k * sizeof(double))
            for j in range(self.k):
                row, run = self.jacobian_rows + j * padded(count), 0
                step = self.constraints.difference_step(j, x[j], scales[j],
                                                        CENTRAL_STEP if central else FORWARD_STEP)
                for side in range(1, -2, -2):
                    self.trial[j] = x[j] + side * step
                    if (central or run == 0) and self.map(self.trial, self.moved_values):
                        run += side * (self.trial[j] - x[j])
                        for i in range(count):
                            row[i] += side * (self.moved_values[i] - self.values[i])
                self.trial[j] = x[j]
                if run == 0:
                    return False
                for i in range(count):
                    row[i] /= run
        return True

    cdef bint difference_pairs(self, const double* x, const double* scales) except -1 with gil:
        """Second differences of G . M with G held fixed, along each coordinate and each pair.

        With them and dM / dx at the centre, a gradient beside it takes one call, and not 2 k.
        """
        cdef idx k = self.k, ld = padded(k), count = self.count, i, j, slot, side
        cdef double* steps = self.of_entries
        cdef double* out = self.curvature
        cdef double rise
        memcpy(self.centre, x, k * sizeof(double))
        memcpy(self.trial, x, k * sizeof(double))
        for i in range(k):
            steps[i] = self.constraints.difference_step(i, x[i], scales[i], PAIR_STEP)
            for j in range(i, -1, -1):
                rise = 0
                for side in range(1, -2, -2):
                    self.trial[i], self.trial[j] = x[i] + side * steps[i], x[j] + side * steps[j]
                    if not self.map(self.trial, self.moved_values):
                        return False
                    for slot in range(count):
                        rise += self.weights[slot] * (self.moved_values[slot] - self.values[slot])
                self.trial[i], self.trial[j] = x[i], x[j]
                out[i * ld + j] = out[j * ld + i] = (
                    rise if i == j else (rise - out[i * ld + i] - out[j * ld + j]) / 2)
        for i in range(k):
            for j in range(k):
                out[i * ld + j] = out[i * ld + j] / steps[i] / steps[j]
        return True

    cdef void chain(self, const double* x, double* gradient, bint beside) noexcept nogil:
        cdef idx count = self.differenced_count, i, j
        for i in range(self.k):
            gradient[i] = 0
            if count:
                gradient[i] = dot(self.jacobian_rows + i * padded(count), self.weights, count)
            for j in range(self.k if beside else 0):
                gradient[i] += self.curvature[i * padded(self.k) + j] * (x[j] - self.centre[j])

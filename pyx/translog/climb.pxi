# An interior-point search for the maximum of loglike + weight * barrier.
#
# The barrier's curvature is exact and the likelihood's is learnt by BFGS, so a small weight does
# not slow the search. The line search brackets a step that meets Wolfe's weak conditions.

cdef enum:
    MOST_TRIALS = 40


cdef struct Place:
    double loglike, barrier
    double* point
    double* slope  # of the log-likelihood
    double* push  # of the barrier


@cython.final
cdef class Climber:
    """A search from `point`, with `information` as the first guess of minus the Hessian."""

    cdef Likelihood likelihood
    cdef Barrier barrier
    cdef idx n
    cdef list arrays
    cdef Place here, trial, kept
    cdef double* information
    cdef double* system
    cdef double* bend
    cdef double* step
    cdef double* change
    cdef double* expected
    cdef double last_weight
    cdef readonly idx iterations

    def __cinit__(self, Likelihood likelihood not None, Barrier barrier not None, point,
                  information):
        cdef idx n = likelihood.size
        if barrier.size > n:
            raise ValueError("the barrier has more entries than the point")
        self.likelihood, self.barrier, self.n, self.arrays = likelihood, barrier, n, []
        self.here, self.trial, self.kept = self.new_place(), self.new_place(), self.new_place()
        self.information = new_array(self.arrays, n * n)
        self.system = new_array(self.arrays, n * n)
        self.bend = new_array(self.arrays, barrier.size * barrier.size)
        self.step = new_array(self.arrays, n)
        self.change = new_array(self.arrays, n)
        self.expected = new_array(self.arrays, n)
        memcpy(self.here.point, floats(point, n), n * sizeof(double))
        memcpy(self.information, floats(information, n * n), n * n * sizeof(double))
        self.visit(&self.here)

    @property
    def point(self):
        point = np.empty(self.n)
        memcpy(floats(point, self.n), self.here.point, self.n * sizeof(double))
        return point

    @property
    def loglike(self):
        return self.here.loglike

    def climb(self, double weight, double tolerance, idx max_iter):
        """Go on until the squared Newton step is under `tolerance`, and say whether it is."""
        cdef double rise
        # After a cut in the weight, the old curvature gives the step along the central path.
        cdef double stiffness = max(weight, self.last_weight)
        self.last_weight = weight
        while self.here.loglike > -INFINITY and self.iterations < max_iter:
            rise = self.find_step(weight, stiffness)
            if stiffness == weight and 0 <= rise < tolerance:
                return True
            self.iterations += 1
            if rise > 0 and self.search_line(weight, rise):
                self.learn()
                self.here, self.kept = self.kept, self.here
            elif stiffness == weight:
                break
            stiffness = weight
        return False

    cdef Place new_place(self) except *:
        cdef double* block = new_array(self.arrays, 3 * self.n)
        return Place(0, 0, block, block + self.n, block + 2 * self.n)

    cdef int visit(self, Place* place) except -1:
        place.loglike, place.barrier = -INFINITY, self.barrier.value(place.point)
        if place.barrier > -INFINITY:
            self.barrier.slope(place.push)
            place.loglike = self.likelihood.evaluate(place.point, place.slope)
        return 0

    cdef double along(self, const Place* place, double weight) noexcept nogil:
        return (dot(place.slope, self.step, self.n)
                + weight * dot(place.push, self.step, self.barrier.size))

    cdef double find_step(self, double weight, double stiffness) noexcept nogil:
        """The Newton step, and the slope along it; -1 if round-off has spoilt the curvature."""
        cdef idx n = self.n, size = self.barrier.size, i
        self.barrier.value(self.here.point)
        self.barrier.bend(self.bend)
        memcpy(self.system, self.information, n * n * sizeof(double))
        for i in range(size):
            add_scaled(self.system + i * n, stiffness, self.bend + i * size, size)
        if not cholesky(self.system, n):
            return -1
        memcpy(self.step, self.here.slope, n * sizeof(double))
        add_scaled(self.step, weight, self.here.push, size)
        solve(self.system, self.step, n)
        return self.along(&self.here, weight)

    cdef bint search_line(self, double weight, double rise) except -1:
        """Leave in `kept` a higher place, if there is one."""
        cdef double length = 1, low = 0, high = INFINITY, gain
        cdef bint walled = False
        for _ in range(MOST_TRIALS):
            memcpy(self.trial.point, self.here.point, self.n * sizeof(double))
            # A place right beside the boundary takes many steps to leave.
            add_scaled(self.trial.point, 1.05 * length, self.step, self.barrier.size)
            if self.barrier.value(self.trial.point) == -INFINITY:
                high, length, walled = length, 0.7 * length, True
                if length <= low:
                    break
                continue
            memcpy(self.trial.point, self.here.point, self.n * sizeof(double))
            add_scaled(self.trial.point, length, self.step, self.n)
            self.visit(&self.trial)
            gain = (self.trial.loglike - self.here.loglike
                    + weight * (self.trial.barrier - self.here.barrier))
            if gain >= 1e-4 * length * rise:
                low = length
                self.kept, self.trial = self.trial, self.kept
                if walled or self.along(&self.kept, weight) < 0.9 * rise:
                    break
                length = 3 * low if high == INFINITY else (low + high) / 2
            elif low > 0:
                break
            else:  # the top of the parabola through the gain
                high = length
                length *= max(0.1, 0.5 / (1 - gain / (length * rise))) if isfinite(gain) else 0.1
        return low > 0

    cdef void learn(self) noexcept nogil:
        """The BFGS update, with Powell's damping where the likelihood is not concave."""
        cdef idx n = self.n, i
        for i in range(n):
            self.step[i] = self.kept.point[i] - self.here.point[i]
            self.change[i] = self.here.slope[i] - self.kept.slope[i]
        for i in range(n):
            self.expected[i] = dot(self.information + i * n, self.step, n)
        cdef double old = dot(self.step, self.expected, n), new = dot(self.step, self.change, n)
        cdef double share
        if not old > 0:
            return
        if new < 0.1 * old:
            share = 0.9 * old / (old - new)
            for i in range(n):
                self.change[i] = share * self.change[i] + (1 - share) * self.expected[i]
            new = 0.1 * old
        for i in range(n):
            add_scaled(self.information + i * n, self.change[i] / new, self.change, n)
            add_scaled(self.information + i * n, -self.expected[i] / old, self.expected, n)

# The log-likelihood at a point (b, G, S, M), for n inputs with n - 1 log relative prices x:
#
#   y[t] = X[t] b + [I 0; x[t]' 1] S z[t] + (0, ..., level[t]) + e[t],     Var e = D G G D
#   z[t+1] = A z[t] + u[t],    level[t+1] = level[t] + S[n-1] z[t]
#
# S z holds the biases and the growth of technology, less their means. G is symmetric, S is lower
# triangular, both are stored by lower rows, and D holds the series' units. The level is diffuse.
#
# z has unit variance, so a stationary VAR is any A with no singular value above 1, and then
# Var u = I - A A'. With K = (I + M M')^-1, A = 2 K M and Var u = (2 K - I)^2. This folds at
# singular values of 1: every point is valid, and a maximum with a singular Var u or a unit root
# is an ordinary maximum in M. A model without latent variables has no z, S or M.
#
# The engine sees z reflected in a mirror H that spreads its largest shock over all entries. An
# entry with almost no shock would send the engine to its slower and less precise vague start. The
# likelihood does not depend on H, so the gradient takes it as constant.


@cython.final
cdef class Likelihood:
    """For y (periods, n), regressors (coefficients, periods, n) and prices (periods, n - 1)."""

    cdef readonly idx size
    cdef idx periods, n, coefficients, latent
    cdef object y
    cdef list inputs, matrices, scratch, diffuse
    cdef const double* regressors
    cdef const double* prices
    cdef const double* units
    cdef double* transition
    cdef double* design
    cdef double* noise
    cdef double* obs_cov
    cdef double* intercept
    cdef double* root  # G
    cdef double* mirror  # H
    cdef double* free  # M
    cdef double* inverse  # K
    cdef double* dynamics  # A
    cdef double* shock  # 2 K - I
    cdef double* work  # three square matrices

    def __cinit__(self, cnp.ndarray y not None, cnp.ndarray regressors not None, prices, units,
                  bint latent):
        if y.ndim != 2 or y.shape[0] < 2 or y.shape[1] < 2:
            raise ValueError("y needs two periods and two series")
        cdef idx periods = y.shape[0], n = y.shape[1], m = latent * n + 1, i
        self.periods, self.n, self.coefficients, self.latent = periods, n, len(regressors), m - 1
        self.size = self.coefficients + n * (n + 1) // 2 + latent * (n * (n + 1) // 2 + n * n)
        self.y, self.inputs, self.diffuse = y, [regressors, prices, units], [m - 1]
        self.regressors = floats(regressors, self.coefficients * periods * n)
        self.prices = floats(prices, periods * (n - 1))
        self.units = floats(units, n)

        self.matrices = []  # in the order of System's arguments
        self.transition = new_array(self.matrices, (1, m, m))
        self.design = new_array(self.matrices, (periods, n, m))
        self.noise = new_array(self.matrices, (1, m, m))
        self.obs_cov = new_array(self.matrices, (1, n, n))
        new_array(self.matrices, (1, m))
        self.intercept = new_array(self.matrices, (periods, n))
        new_array(self.matrices, m)
        cdef double* start_cov = new_array(self.matrices, (m, m))
        for i in range(m - 1):
            start_cov[i * m + i] = 1
        self.transition[m * m - 1] = 1
        for i in range(periods):
            self.design[(i + 1) * n * m - 1] = 1

        self.scratch = []
        self.root = new_array(self.scratch, n * n)
        self.mirror = new_array(self.scratch, n * n)
        self.free = new_array(self.scratch, n * n)
        self.inverse = new_array(self.scratch, n * n)
        self.dynamics = new_array(self.scratch, n * n)
        self.shock = new_array(self.scratch, n * n)
        self.work = new_array(self.scratch, 3 * n * n)

    def gradient(self, point):
        """The log-likelihood and its gradient; minus infinity and NaN where the filter fails."""
        slope = np.full(self.size, np.nan)
        return self.evaluate(floats(point, self.size), floats(slope, self.size)), slope

    def terms(self, point):
        """Each period's term of the log-likelihood; NaN where the filter fails."""
        if self.build(floats(point, self.size)):
            run = Run(System(*self.matrices, self.diffuse), self.y)
            terms = run.likelihood_terms()
            if self.sound(run):
                return terms
        return np.full(self.periods, np.nan)

    cdef bint sound(self, run) except -1:
        """An entry that is foreseen exactly would drop out, and change what the density is of."""
        return run.untroubled and not run.constrained and run.sums[0] == self.periods * self.n

    cdef double evaluate(self, const double* point, double* slope) except? INFINITY:
        if not self.build(point):
            return -INFINITY
        run = Run(System(*self.matrices, self.diffuse), self.y)
        cdef dict d = run.gradient()
        if not self.sound(run):
            return -INFINITY
        cdef idx n = self.n, m = self.latent + 1, first = self.coefficients + n * (n + 1) // 2
        self.pull_observations(floats(d["obs_intercept"], self.periods * n),
                               floats(d["obs_cov"], n * n), slope)
        if self.latent:
            self.pull_loadings(floats(d["design"], self.periods * n * m),
                               floats(d["transition"], m * m), slope + first)
            first += n * (n + 1) // 2
            self.pull_dynamics(floats(d["transition"], m * m), floats(d["noise"], m * m),
                               slope + first)
        return run.loglike if isfinite(dot(slope, slope, self.size)) else -INFINITY

    cdef bint build(self, const double* point) noexcept nogil:
        cdef idx n = self.n, entries = self.periods * n, i, j
        if not isfinite(dot(point, point, self.size)):
            return False
        memset(self.intercept, 0, entries * sizeof(double))
        for j in range(self.coefficients):
            add_scaled(self.intercept, point[j], self.regressors + j * entries, entries)
        point += self.coefficients
        for i in range(n):
            for j in range(i + 1):
                self.root[i * n + j] = self.root[j * n + i] = point[0]
                point += 1
        multiply(self.obs_cov, self.root, self.root, n, True)
        for i in range(n):
            for j in range(n):
                self.obs_cov[i * n + j] *= self.units[i] * self.units[j]
        if not self.latent:
            return True
        if not self.fold(point + n * (n + 1) // 2):
            return False
        self.build_mirror()
        self.build_dynamics()
        self.build_loadings(point)
        return True

    cdef void pull_observations(self, const double* of_intercept, const double* of_cov,
                                double* slope) noexcept nogil:
        cdef idx n = self.n, entries = self.periods * n, i, j
        cdef double* scaled = self.work
        cdef double* half = self.work + n * n
        for j in range(self.coefficients):
            slope[j] = dot(self.regressors + j * entries, of_intercept, entries)
        slope += self.coefficients
        for i in range(n):
            for j in range(n):
                scaled[i * n + j] = of_cov[i * n + j] * self.units[i] * self.units[j]
        multiply(half, scaled, self.root, n, False)
        for i in range(n):
            for j in range(i + 1):
                slope[0] = (half[i * n + j] + half[j * n + i]) * (1 if i == j else 2)
                slope += 1

    cdef void build_loadings(self, const double* entries) noexcept nogil:
        cdef idx n = self.n, m = n + 1, t, i, j
        cdef double* loadings = self.work + n * n
        cdef double* design
        cdef double entry
        memset(self.work, 0, n * n * sizeof(double))
        for i in range(n):
            memcpy(self.work + i * n, entries + i * (i + 1) // 2, (i + 1) * sizeof(double))
        multiply(loadings, self.work, self.mirror, n, False)
        memcpy(self.transition + n * m, loadings + (n - 1) * n, n * sizeof(double))
        for t in range(self.periods):
            design = self.design + t * n * m
            for j in range(n):
                entry = loadings[(n - 1) * n + j]
                for i in range(n - 1):
                    design[i * m + j] = loadings[i * n + j]
                    entry += self.prices[t * (n - 1) + i] * loadings[i * n + j]
                design[(n - 1) * m + j] = entry

    cdef void pull_loadings(self, const double* of_design, const double* of_transition,
                            double* slope) noexcept nogil:
        cdef idx n = self.n, m = n + 1, t, i, j
        cdef const double* own
        cdef double entry
        for i in range(n):
            for j in range(n):
                entry = of_transition[n * m + j] if i == n - 1 else 0
                for t in range(self.periods):
                    own = of_design + t * n * m + j
                    entry += own[i * m]
                    if i < n - 1:
                        entry += self.prices[t * (n - 1) + i] * own[(n - 1) * m]
                self.work[j] = entry
            for j in range(i + 1):
                slope[i * (i + 1) // 2 + j] = dot(self.work, self.mirror + j * n, n)

    cdef bint fold(self, const double* free) noexcept nogil:
        """M, K, A and the root of Var u, before the reflection."""
        cdef idx n = self.n, i, j
        cdef double* square = self.work
        memcpy(self.free, free, n * n * sizeof(double))
        multiply(square, free, free, n, True)
        memset(self.inverse, 0, n * n * sizeof(double))
        for i in range(n):
            square[i * n + i] += 1
            self.inverse[i * n + i] = 1
        if not cholesky(square, n):
            return False
        for i in range(n):
            solve(square, self.inverse + i * n, n)
        multiply(self.dynamics, self.inverse, free, n, False)
        for i in range(n):
            for j in range(n):
                self.dynamics[i * n + j] *= 2
                self.shock[i * n + j] = 2 * self.inverse[i * n + j] - (i == j)
        return True

    cdef void build_mirror(self) noexcept nogil:
        """Householder's, from the longest row of the shocks' root to a multiple of (1, ..., 1)."""
        cdef idx n = self.n, i, j
        cdef const double* row = self.shock
        cdef double* normal = self.work
        cdef double lean = 0
        for i in range(n):
            if dot(self.shock + i * n, self.shock + i * n, n) > dot(row, row, n):
                row = self.shock + i * n
        for j in range(n):
            lean += row[j]
        for j in range(n):
            normal[j] = row[j] + copysign(sqrt(dot(row, row, n) / n) + 1e-100, lean)
        cdef double factor = 2 / dot(normal, normal, n)
        for i in range(n):
            for j in range(n):
                self.mirror[i * n + j] = (i == j) - factor * normal[i] * normal[j]

    cdef void reflect(self, double* matrix) noexcept nogil:
        multiply(self.work, self.mirror, matrix, self.n, False)
        multiply(matrix, self.work, self.mirror, self.n, False)

    cdef void build_dynamics(self) noexcept nogil:
        cdef idx n = self.n, m = n + 1, i
        self.reflect(self.free)
        self.reflect(self.inverse)
        self.reflect(self.dynamics)
        self.reflect(self.shock)
        multiply(self.work, self.shock, self.shock, n, True)
        for i in range(n):
            memcpy(self.transition + i * m, self.dynamics + i * n, n * sizeof(double))
            memcpy(self.noise + i * m, self.work + i * n, n * sizeof(double))

    cdef void pull_dynamics(self, const double* of_transition, const double* of_noise,
                            double* slope) noexcept nogil:
        """With W = dL/dA - 2 dL/dVar(u) A and V = K W A', dL/dM = 2 K W - (V + V') M."""
        cdef idx n = self.n, m = n + 1, i, j, k
        cdef double* w = self.work
        cdef double* kw = self.work + n * n
        cdef double* v = self.work + 2 * n * n
        for i in range(n):
            memcpy(w + i * n, of_transition + i * m, n * sizeof(double))
            for k in range(n):
                add_scaled(w + i * n, -2 * of_noise[i * m + k], self.dynamics + k * n, n)
        multiply(kw, self.inverse, w, n, False)
        multiply(v, kw, self.dynamics, n, True)
        for i in range(n):
            for j in range(n):
                slope[i * n + j] = 2 * kw[i * n + j]
            for k in range(n):
                add_scaled(slope + i * n, -v[i * n + k] - v[k * n + i], self.free + k * n, n)
        self.reflect(slope)

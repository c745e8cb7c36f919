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
#
# Needs arena, vectors, products, matrices and lu.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, copysign, isfinite, sqrt
from libc.string cimport memset

from interfaces cimport ACCEPTED, Accuracy, Engine, Objective, export, table_of
from simd cimport padded

import numpy as np

from fastkf._kernels.kalman import Workspace


cdef double evaluate_likelihood(void* data, const double* x, double* gradient, const double* scales,
                                Accuracy accuracy) except? INFINITY nogil:
    return (<Likelihood>data).evaluate(x, gradient)


@cython.final
cdef class Likelihood:
    """For y (periods, n), regressors (coefficients, periods, n) and prices (periods, n - 1)."""

    cdef readonly idx size
    cdef Objective objective
    cdef object workspace
    cdef Engine* engine
    cdef Arena arena
    cdef idx periods, n, ld, coefficients
    cdef bint latent
    cdef idx design, noise, obs_cov, intercept  # where each begins in the engine's numbers
    cdef double* regressors
    cdef double* prices
    cdef double* units
    cdef double* series  # (periods n)
    cdef double* root  # G
    cdef double* mirror  # H
    cdef double* free  # M
    cdef double* inverse  # K
    cdef double* dynamics  # A
    cdef double* shock  # 2 K - I
    cdef double* first  # scratch
    cdef double* second
    cdef double* third
    cdef Lu factor

    def __cinit__(self, cnp.ndarray y not None, cnp.ndarray regressors not None,
                  cnp.ndarray prices not None, cnp.ndarray units not None, bint latent):
        if y.ndim != 2 or y.shape[0] < 2 or y.shape[1] < 2:
            raise ValueError("y needs two periods and two series")
        cdef idx periods = y.shape[0], n = y.shape[1], m = latent * n + 1, i
        cdef Arena arena = Arena()
        self.arena, self.periods, self.n, self.ld = arena, periods, n, padded(n)
        self.coefficients, self.latent = len(regressors), latent
        self.size = self.coefficients + n * (n + 1) // 2 + latent * (n * (n + 1) // 2 + n * n)
        prepare_products(n)
        self.regressors = read_matrix(arena, regressors, self.coefficients, periods * n)
        self.prices = read_matrix(arena, prices, periods, n - 1)
        self.units = read_matrix(arena, units, 1, n)
        self.series = new_matrix(arena, 1, periods * n)
        self.root, self.mirror = new_matrix(arena, n, n), new_matrix(arena, n, n)
        self.free, self.inverse = new_matrix(arena, n, n), new_matrix(arena, n, n)
        self.dynamics, self.shock = new_matrix(arena, n, n), new_matrix(arena, n, n)
        self.first, self.second = new_matrix(arena, n, n), new_matrix(arena, n, n)
        self.third = new_matrix(arena, n, n)
        allocate_lu(&self.factor, arena, n)

        transition, design, start_cov = np.zeros((1, m, m)), np.zeros((periods, n, m)), np.eye(m)
        buffer_of(transition, m * m)[m * m - 1] = 1
        for i in range(periods):
            buffer_of(design, periods * n * m)[(i + 1) * n * m - 1] = 1
        self.workspace = Workspace(
            (transition, design, np.eye(m).reshape(1, m, m), np.zeros((1, m, m)),
             np.zeros((1, n, n)), np.zeros((1, m)), np.zeros((periods, n)), np.zeros(m), start_cov),
            [0] * (m - 1) + [-1], y, False)
        self.engine = <Engine*>table_of(self.workspace, "Engine")
        self.design = m * m
        self.noise = self.design + (periods * n + m) * m
        self.obs_cov = self.noise + m * m
        self.intercept = self.obs_cov + n * n + m
        for i in range(m + periods * n):  # the rows of T and Z, but for the level's column
            memset(self.engine.moved + i * m, True, m - 1)
        memset(self.engine.moved + self.noise, latent, m * m)
        memset(self.engine.moved + self.obs_cov, True, n * n)
        memset(self.engine.moved + self.intercept, True, periods * n)
        self.objective = Objective(<void*>self, self.size, self.engine.work, False,
                                   evaluate_likelihood)

    @property
    def capsule(self):
        return export(&self.objective, "Objective")

    def gradient(self, cnp.ndarray point not None):
        """The log-likelihood and its gradient; minus infinity and NaN where the filter fails."""
        slope = np.full(self.size, np.nan)
        return self.evaluate(buffer_of(point, self.size), buffer_of(slope, self.size)), slope

    def terms(self, cnp.ndarray point not None):
        """Each period's term of the log-likelihood; NaN where the filter fails."""
        if self.evaluate(buffer_of(point, self.size), NULL) == -INFINITY:
            return np.full(self.periods, np.nan)
        return self.workspace.likelihood_terms()

    cdef double evaluate(self, const double* point, double* slope) except? INFINITY nogil:
        cdef Engine* engine = self.engine
        cdef idx triangle = self.n * (self.n + 1) // 2
        if not self.build(point):
            return -INFINITY
        # An entry with zero innovation variance would drop out, and change what the density is of.
        if (engine.evaluate(engine.workspace, 0.0 if slope == NULL else INFINITY) != ACCEPTED
                or engine.doubtful or engine.count != self.periods * self.n):
            return -INFINITY
        if slope == NULL:
            return engine.loglike
        self.observations_adjoint(slope)
        if self.latent:
            self.loadings_adjoint(slope + self.coefficients + triangle)
            self.dynamics_adjoint(slope + self.coefficients + 2 * triangle)
        return engine.loglike if isfinite(scalar_dot(slope, slope, self.size)) else -INFINITY

    cdef inline void multiply(self, double* out, const double* a, const double* b) noexcept nogil:
        plain_product(out, NULL, 1, a, b, self.n, self.n, self.n)

    cdef bint build(self, const double* point) noexcept nogil:
        cdef idx n = self.n, ld = self.ld, i, j
        cdef double* numbers = self.engine.numbers
        if not isfinite(scalar_dot(point, point, self.size)):
            return False
        product(self.series, NULL, 1, by_rows(point, 0), self.regressors, 1, self.coefficients,
                self.periods * n)
        copy_values(numbers + self.intercept, self.series, self.periods * n)
        point += self.coefficients
        for i in range(n):
            for j in range(i + 1):
                self.root[i * ld + j] = self.root[j * ld + i] = point[0]
                point += 1
        self.multiply(self.first, self.root, self.root)
        rescale(self.first, self.units, self.units, n, n)
        write_lower(numbers + self.obs_cov, self.first, n)
        if self.latent:
            self.fold(point + n * (n + 1) // 2)
            self.build_mirror()
            self.build_dynamics()
            self.build_loadings(point)
        return True

    cdef void observations_adjoint(self, double* slope) noexcept nogil:
        cdef idx n = self.n, ld = self.ld, entries = self.periods * n, i, j
        copy_values(self.series, self.engine.gradient + self.intercept, entries)
        for j in range(self.coefficients):
            slope[j] = dot(self.regressors + j * padded(entries), self.series, entries)
        slope += self.coefficients
        pack(self.first, self.engine.gradient + self.obs_cov, n, n)
        rescale(self.first, self.units, self.units, n, n)
        self.multiply(self.second, self.first, self.root)
        for i in range(n):
            for j in range(i + 1):
                slope[0] = (self.second[i * ld + j] + self.second[j * ld + i]) * (1 + (i != j))
                slope += 1

    cdef void build_loadings(self, const double* entries) noexcept nogil:
        cdef idx n = self.n, m = n + 1, ld = self.ld, t, i
        cdef double* loadings = self.second
        cdef double* design = self.engine.numbers + self.design
        clear(self.first, n * ld)
        for i in range(n):
            copy_values(self.first + i * ld, entries + i * (i + 1) // 2, i + 1)
        self.multiply(loadings, self.first, self.mirror)
        copy_values(self.engine.numbers + n * m, loadings + (n - 1) * ld, n)
        for t in range(self.periods):
            copy(self.first, loadings + (n - 1) * ld, n)
            for i in range(n - 1):
                copy_values(design + (t * n + i) * m, loadings + i * ld, n)
                add_scaled(self.first, self.prices[t * padded(n - 1) + i], loadings + i * ld, n)
            copy_values(design + (t * n + n - 1) * m, self.first, n)

    cdef void loadings_adjoint(self, double* slope) noexcept nogil:
        cdef idx n = self.n, m = n + 1, ld = self.ld, t, i
        cdef const double* of_design = self.engine.gradient + self.design
        cdef double* sums = self.first
        cdef double* rows = self.second
        clear(sums, n * ld)
        copy_values(sums + (n - 1) * ld, self.engine.gradient + n * m, n)
        for t in range(self.periods):
            for i in range(n):
                copy_values(rows + i * ld, of_design + (t * n + i) * m, n)
            add_scaled(sums, 1, rows, n * ld)
            for i in range(n - 1):
                add_scaled(sums + i * ld, self.prices[t * padded(n - 1) + i], rows + (n - 1) * ld,
                           n)
        self.multiply(rows, sums, self.mirror)
        for i in range(n):
            copy_values(slope + i * (i + 1) // 2, rows + i * ld, i + 1)

    cdef void fold(self, const double* free) noexcept nogil:
        """M, K, A and the root of Var u, before the reflection."""
        cdef idx n = self.n, ld = self.ld, i
        pack(self.free, free, n, n)
        transpose_into(self.first, self.free, n, n)
        self.multiply(self.factor.upper, self.free, self.first)
        clear(self.first, n * ld)
        for i in range(n):
            self.factor.upper[i * ld + i] += 1
            self.first[i * ld + i] = 1
        eliminate(&self.factor, n, 0)
        solve_lu(&self.factor, self.inverse, self.first, n, n)
        plain_product(self.dynamics, NULL, 2, self.inverse, self.free, n, n, n)
        scale(self.shock, 2, self.inverse, n * ld)
        add_scaled(self.shock, -1, self.first, n * ld)

    cdef void build_mirror(self) noexcept nogil:
        """Householder's, from the longest row of the shocks' root to a multiple of (1, ..., 1)."""
        cdef idx n = self.n, ld = self.ld, i, j
        cdef const double* row = self.shock
        cdef double* normal = self.first
        cdef double lean = 0
        for i in range(n):
            if dot(self.shock + i * ld, self.shock + i * ld, n) > dot(row, row, n):
                row = self.shock + i * ld
        for j in range(n):
            lean += row[j]
        for j in range(n):
            normal[j] = row[j] + copysign(sqrt(dot(row, row, n) / n) + 1e-100, lean)
        cdef double factor = -2 / dot(normal, normal, n)
        for i in range(n):
            scale(self.mirror + i * ld, factor * normal[i], normal, n)
            self.mirror[i * ld + i] += 1

    cdef void reflect(self, double* matrix) noexcept nogil:
        self.multiply(self.first, self.mirror, matrix)
        self.multiply(matrix, self.first, self.mirror)

    cdef void build_dynamics(self) noexcept nogil:
        cdef idx n = self.n, m = n + 1, ld = self.ld, i
        self.reflect(self.free)
        self.reflect(self.inverse)
        self.reflect(self.dynamics)
        self.reflect(self.shock)
        cross_product(self.first, NULL, 1, self.shock, self.shock, n, n, n)
        for i in range(n):
            copy_values(self.engine.numbers + i * m, self.dynamics + i * ld, n)
            copy_values(self.engine.numbers + self.noise + i * m, self.first + i * ld, n)

    cdef void dynamics_adjoint(self, double* slope) noexcept nogil:
        """With W = dL/dA - 2 dL/dVar(u) A and V = K W A', dL/dM = 2 K W - (V + V') M."""
        cdef idx n = self.n, m = n + 1, ld = self.ld, i
        cdef double* w = self.first
        cdef double* result = self.second
        cdef double* v = self.third
        for i in range(n):
            copy_values(w + i * ld, self.engine.gradient + i * m, n)
        product(w, w, -2, by_rows(self.engine.gradient + self.noise, m), self.dynamics, n, n, n)
        plain_product(result, NULL, 2, self.inverse, w, n, n, n)
        transpose_into(w, self.dynamics, n, n)
        self.multiply(v, result, w)
        symmetrise(v, w, n)
        plain_product(result, result, -1, v, self.free, n, n, n)
        self.reflect(result)
        for i in range(n):
            copy_values(slope + i * n, result + i * ld, n)

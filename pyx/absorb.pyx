"""Least squares with group effects, group trends and period effects, and no dummy matrix.

Rows come in cells: runs that share a group and a period, so that every effect is constant in a
cell. A column is then its deviations from the cell means, which no effect touches, plus those
means, a short vector from which `sweep_effects` removes the effects exactly. Cells belong to
strata, within which all coefficients are the same.

Columns are the rows of two arrays: `fixed` spans the sample, and `moving` spans only the cells
that `bounds` lists, because it is formed anew, a cache-sized piece at a time.
"""

cimport numpy as cnp
from buffers cimport codes, floats, indices, outside
from libc.stdint cimport int32_t
from simd cimport LANES, load, splat, store, total, vec

import numpy as np

cnp.import_array()

cdef enum:
    MOST_ROWS = 1024
    TILE = 4

CELL_ROWS = MOST_ROWS


cdef inline double weighted_sum(const double* x, const double* w, Py_ssize_t n) noexcept nogil:
    """The sum of w x; w = NULL stands for ones."""
    cdef vec even = splat(0), odd = splat(0)
    cdef double rest = 0
    cdef Py_ssize_t i = 0
    while i + 2 * LANES <= n:
        even += load(x + i) * load(w + i) if w else load(x + i)
        odd += load(x + i + LANES) * load(w + i + LANES) if w else load(x + i + LANES)
        i += 2 * LANES
    while i < n:
        rest += x[i] * w[i] if w else x[i]
        i += 1
    return total(even + odd) + rest


cdef inline void add_dots(
    const double* x, const double* y, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t n, double* out
) noexcept nogil:
    """out[j] += x . y[j] for up to TILE rows of y, which lie `stride` apart."""
    cdef vec[TILE] sums
    cdef vec value
    cdef double rest
    cdef Py_ssize_t i = 0, j, tail
    for j in range(count):
        sums[j] = splat(0)
    while i + LANES <= n:
        value = load(x + i)
        for j in range(count):
            sums[j] += value * load(y + j * stride + i)
        i += LANES
    for j in range(count):
        rest = 0
        for tail in range(i, n):
            rest += x[tail] * y[j * stride + tail]
        out[j] += total(sums[j]) + rest


cdef void add_all_dots(
    const double* x, const double* y, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t n, double* out
) noexcept nogil:
    while count >= TILE:
        add_dots(x, y, stride, TILE, n, out)
        y += TILE * stride
        out += TILE
        count -= TILE
    if count == 3:
        add_dots(x, y, stride, 3, n, out)
    elif count == 2:
        add_dots(x, y, stride, 2, n, out)
    elif count == 1:
        add_dots(x, y, stride, 1, n, out)


cdef inline void add_multiple(double a, const double* x, Py_ssize_t n, double* y) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i + LANES <= n:
        store(y + i, load(y + i) + splat(a) * load(x + i))
        i += LANES
    while i < n:
        y[i] += a * x[i]
        i += 1


cdef struct Columns:
    const double* fixed  # (f, rows)
    double* moving  # (m, span), from row bound[0]
    Py_ssize_t f, rows, m, span
    const Py_ssize_t* bound  # (cells + 1,)
    const Py_ssize_t* stratum  # (cells,)
    Py_ssize_t cells


cdef Columns read_columns(fixed, moving, bounds, stratum, Py_ssize_t strata) except *:
    cdef Columns c
    cdef Py_ssize_t cell
    c.f, c.rows = fixed.shape
    c.m, c.span = moving.shape
    c.cells = len(stratum)
    c.fixed, c.moving = floats(fixed, c.f * c.rows), floats(moving, c.m * c.span)
    c.bound, c.stratum = indices(bounds, c.cells + 1), indices(stratum, c.cells)
    if not (0 <= c.bound[0] and c.bound[0] + c.span == c.bound[c.cells] <= c.rows):
        raise ValueError("the cells do not match the columns")
    for cell in range(c.cells):
        if not 0 < c.bound[cell + 1] - c.bound[cell] <= MOST_ROWS:
            raise ValueError("a cell is empty or too long")
        if outside(c.stratum[cell], strata):
            raise ValueError("a stratum is out of range")
    return c


def center_and_multiply(fixed, moving, weights, bounds, stratum, Py_ssize_t strata, bint coupled):
    """Centre the moving columns in each cell, in place, and multiply them into all columns.

    The fixed columns are centred already; `weights` is (rows,) or None. Returns the cell means,
    (cells, m), and the weighted products by stratum, (strata, m, f + m). Among the moving
    columns, the lower triangle is filled if `coupled`, or else the diagonal.
    """
    cdef Columns c = read_columns(fixed, moving, bounds, stratum, strata)
    cdef Py_ssize_t k = c.f + c.m, cell, row, n, i, j, since
    cdef const double* w = NULL if weights is None else floats(weights, c.rows)
    means_array, products_array = np.empty((c.cells, c.m)), np.zeros((strata, c.m, k))
    cdef double* means = floats(means_array, c.cells * c.m)
    cdef double* products = floats(products_array, strata * c.m * k)
    cdef double[MOST_ROWS] scaled
    cdef double* local
    cdef double* x
    cdef double* out
    cdef double mass, mean
    with nogil:
        for cell in range(c.cells):
            row = c.bound[cell]
            n = c.bound[cell + 1] - row
            local = c.moving + row - c.bound[0]
            mass = weighted_sum(w + row, NULL, n) if w else n
            for j in range(c.m):
                x = local + j * c.span
                mean = weighted_sum(x, w + row, n) if w else weighted_sum(x, NULL, n)
                mean = mean / mass if mass > 0 else 0
                means[cell * c.m + j] = mean
                for i in range(n):
                    x[i] -= mean
                if w:
                    for i in range(n):
                        scaled[i] = w[row + i] * x[i]
                    x = scaled
                out = products + (c.stratum[cell] * c.m + j) * k
                if c.f:
                    add_all_dots(x, c.fixed + row, c.rows, c.f, n, out)
                since = 0 if coupled else j
                add_all_dots(x, local + since * c.span, c.span, j + 1 - since, n, out + c.f + since)
    return means_array, products_array


def add_scores(
    fixed, moving, weights, bounds, stratum, loadings, levels, clusters, scores, bint squares
):
    """Form the residual and p regressors, and add their weighted products to the clusters' scores.

    Each of the 1 + p is `levels[cell] + columns @ loadings[stratum]`, with loadings as
    (strata, f + m, 1 + p). `clusters` is (rows,) and `scores` is (clusters, p). Returns the
    residuals of these cells. With `squares`, the weighted regressors are squared instead.
    """
    cdef Py_ssize_t strata = len(loadings), n_clusters = len(scores), p = scores.shape[1]
    cdef Columns c = read_columns(fixed, moving, bounds, stratum, strata)
    cdef Py_ssize_t k = c.f + c.m, cell, row, local, n, i, j, column
    cdef const double* w = NULL if weights is None else floats(weights, c.rows)
    cdef const double* loading = floats(loadings, strata * k * (1 + p))
    cdef const double* level = floats(levels, c.cells * (1 + p))
    cdef const int32_t* cluster = codes(clusters, c.rows)
    cdef double* score = floats(scores, n_clusters * p)
    cdef Py_ssize_t stride = MOST_ROWS + 8  # an odd count of cache lines
    residuals_array, work = np.empty(c.span), np.empty((p, stride))
    cdef double* residuals = floats(residuals_array, c.span)
    cdef double* regressors = floats(work, p * stride)
    cdef const double* x
    cdef double* y
    cdef double value, term
    with nogil:
        for cell in range(c.cells):
            row = c.bound[cell]
            local, n = row - c.bound[0], c.bound[cell + 1] - row
            for j in range(1 + p):
                y = regressors + (j - 1) * stride if j else residuals + local
                value = level[cell * (1 + p) + j]
                for i in range(n):
                    y[i] = value
                for column in range(k):
                    value = loading[(c.stratum[cell] * k + column) * (1 + p) + j]
                    if value != 0:
                        if column < c.f:
                            x = c.fixed + column * c.rows + row
                        else:
                            x = c.moving + (column - c.f) * c.span + local
                        add_multiple(value, x, n, y)
            for i in range(n):
                if outside(cluster[row + i], n_clusters):
                    raise ValueError("a cluster is out of range")
                value = w[row + i] if w else 1
                y = score + cluster[row + i] * p
                if squares:
                    for j in range(p):
                        term = value * regressors[j * stride + i]
                        y[j] += term * term
                else:
                    value *= residuals[local + i]
                    for j in range(p):
                        y[j] += value * regressors[j * stride + i]
    return residuals_array


cdef void sweep_groups(
    double* values,
    Py_ssize_t p,
    const double* mass,
    const Py_ssize_t* group,
    Py_ssize_t n_groups,
    const double* shape,
    double* loading,
) noexcept nogil:
    """Remove from each group its projection on a shape that has unit norm there."""
    cdef Py_ssize_t g, cell, j
    for g in range(n_groups):
        for j in range(p):
            loading[j] = 0
        for cell in range(group[g], group[g + 1]):
            add_multiple(mass[cell] * shape[cell], values + cell * p, p, loading)
        for cell in range(group[g], group[g + 1]):
            add_multiple(-shape[cell], loading, p, values + cell * p)


def sweep_effects(means, masses, groups, basis, periods, inverse):
    """Replace (cells, p) means by what the effects leave of them, with no iteration.

    `masses` and `periods` are by cell, `groups` holds each group's first cell and the end, and
    `basis` is (shapes, cells): the constant and the trend, orthonormal in each group. With M the
    sweep of those shapes and P the period dummies, the result is M (v - P (P'MP)^+ P'M v).
    `inverse` is (P'MP)^+, or None for no period effects.
    """
    cdef Py_ssize_t cells = len(means), p = means.shape[1], n_groups = len(groups) - 1
    cdef Py_ssize_t shapes = len(basis), span = 0 if inverse is None else len(inverse), i, j
    cdef double* values = floats(means, cells * p)
    cdef const double* mass = floats(masses, cells)
    cdef const double* shape = floats(basis, shapes * cells)
    cdef const double* weight = floats(inverse, span * span) if span else NULL
    cdef const Py_ssize_t* group = indices(groups, n_groups + 1)
    cdef const Py_ssize_t* period = indices(periods, cells)
    for i in range(n_groups):
        if not 0 <= group[i] <= group[i + 1] <= cells:
            raise ValueError("a group lies outside the cells")
    for i in range(cells if span else 0):
        if outside(period[i], span):
            raise ValueError("a period is out of range")
    work = np.zeros((2 * span + 1, p))
    cdef double* sums = floats(work, (2 * span + 1) * p)
    cdef double* effects = sums + span * p
    cdef double* spare = effects + span * p
    with nogil:
        for j in range(shapes):
            sweep_groups(values, p, mass, group, n_groups, shape + j * cells, spare)
        if span:
            for i in range(cells):
                add_multiple(mass[i], values + i * p, p, sums + period[i] * p)
            for i in range(span):
                for j in range(span):
                    add_multiple(weight[i * span + j], sums + j * p, p, effects + i * p)
            for i in range(cells):
                add_multiple(-1, effects + period[i] * p, p, values + i * p)
            for j in range(shapes):
                sweep_groups(values, p, mass, group, n_groups, shape + j * cells, spare)

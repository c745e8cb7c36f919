# The model as Python sees it. A call takes any number of series, and releases the GIL.
#
# Needs arena, recursion, gaps, form, series, likelihood, search, estimates and prediction.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, log

from buffers cimport floats, indices
from interfaces cimport Maximiser, Objective, export, table_of
from simd cimport LANES, flush_subnormals, restore_subnormals

cpdef enum Fact:
    STATUS, COUNT, CULPRIT, ENDING, FACTS


cdef idx list_lags(idx* out, idx longest, idx low, idx high, idx big, idx period,
                   bint both_sides) noexcept:
    """Those of the form i + j period, for low <= i <= high, and j up to `big`."""
    cdef idx count = 0, lag, j
    for lag in range(longest + 1):
        for j in range(-big * both_sides, big + 1):
            if low <= lag - j * period <= high:
                out[count], count = lag, count + 1
                break
    return count


cdef const idx* checked_offsets(cnp.ndarray offsets, idx total) except NULL:
    cdef idx count = cnp.PyArray_SIZE(offsets), j
    cdef const idx* result = indices(offsets, max(count, 1))
    for j in range(count):
        if not (result[j - 1] if j else 0) <= result[j] <= total:
            raise ValueError("offsets must rise within their array")
    return result


cdef cnp.ndarray new_array(int kind, idx rows, idx second=-1, idx third=-1):
    cdef cnp.npy_intp[3] shape = [rows, second, third]
    cdef cnp.ndarray array = cnp.PyArray_ZEROS(1 + (second >= 0) + (third >= 0), shape, kind, 0)
    cdef idx j
    for j in range(cnp.PyArray_SIZE(array) if kind == cnp.NPY_DOUBLE else 0):
        (<double*>cnp.PyArray_DATA(array))[j] = NAN
    return array


@cython.final
cdef class Fitter:
    """For `differences` (d, D, period), and either ARMA `orders` (p, q, P, Q) or a `basis`.

    A row of the basis has the autocovariances that a unit of one variance gives the differences.
    `cycle` is its least and greatest frequency. An object serves one thread.
    """

    cdef Problem problem
    cdef Objective objective
    cdef Arena lasting, arena
    cdef cnp.ndarray basis

    def __cinit__(self, tuple differences not None, tuple orders not None, cnp.ndarray basis,
                  tuple cycle, bint constant, idx regressors, idx shortest):
        cdef Regression* r = &self.problem.regression
        cdef Form* form = &self.problem.form
        cdef Series* s = &self.problem.series
        cdef idx j
        self.lasting, self.arena, self.basis = Arena.__new__(Arena), Arena.__new__(Arena), basis
        r.d, r.big_d, r.period = differences
        form.orders[0], form.orders[1], form.orders[2], form.orders[3] = orders
        if min(*differences, *orders, regressors, r.period - 1) < 0:
            raise ValueError("an order is negative")
        r.constant, r.regressors, r.shortest, form.period = constant, regressors, shortest, r.period
        form.degree = s.degree = r.d + r.big_d * r.period
        s.differencing = self.lasting.zeros(2 * s.degree + 1)
        s.differencing[s.degree] = 1
        difference(r, s.differencing, 2 * s.degree + 1)
        if basis is None:
            self.describe_arima()
        elif any(orders) or len(basis) < 1:
            raise ValueError("a structural model has a basis and no orders")
        else:
            form.components, form.cycle = len(basis), cycle is not None
            form.basis = floats(basis, form.components * (s.degree + 1))
            form.variances = form.components + form.cycle
            form.entry_count = form.variances + 2 * form.cycle
            if form.cycle:
                form.slowest, form.fastest = cycle
            self.describe_process(2 * form.cycle, 0, s.degree + 2 * form.cycle)
        r.fewest = estimate_count(&self.problem) + 1

    cdef int describe_arima(self) except -1:
        cdef Form* form = &self.problem.form
        cdef idx q = form.orders[1], big_q = form.orders[3], period = form.period
        form.first_variance = form.orders[0] + q + form.orders[2] + big_q
        form.variances, form.entry_count = 1, form.first_variance + 1
        form.ma_order = q + big_q * period
        form.ma_lags = self.lasting.indices(form.ma_order + 1)
        form.spread = self.lasting.indices(form.ma_order + 1)
        form.ma_count = list_lags(form.ma_lags, form.ma_order, 0, q, big_q, period, False)
        form.spread_count = list_lags(form.spread, form.ma_order, -q, q, big_q, period, True)
        return self.describe_process(form.orders[0], form.orders[2], form.ma_order)

    cdef int describe_process(self, idx p, idx big_p, idx ma_order) except -1:
        cdef Problem* m = &self.problem
        cdef Process* process = &m.process
        cdef Arena arena = self.lasting
        cdef idx order = p + big_p * m.form.period, r = max(order, ma_order, 1)
        cdef idx k = m.form.entry_count - 1
        process.order, m.form.size, process.lags = r, k, arena.indices(order + 1)
        process.lag_count = list_lags(process.lags, order, 0, p, big_p, m.form.period, False) - 1
        process.lags += 1  # past lag zero
        process.ar, process.autocovariances = new_vectors(arena, r + 1), new_vectors(arena, r + 1)
        m.filter.gain, m.filter.change = new_vectors(arena, r + 1), new_vectors(arena, r + 2)
        m.filter.sums, m.form.unit = new_vectors(arena, SUMS), new_vectors(arena, 1)
        m.form.entries = new_vectors(arena, k + 2) + 1
        m.form.work, m.form.scalars = new_vectors(arena, 5 * (r + 1)), arena.zeros(5 * k + 4)
        m.points, m.results = arena.zeros(LANES * k), arena.zeros(k * k + 3 * k + 1 + LANES)
        m.steps, m.centre, m.slope = arena.zeros(2 * k), arena.zeros(k), arena.zeros(k)
        m.hessian = arena.zeros(k * k)
        self.objective = Objective(m, k, 0, False, evaluate_problem)
        return 0

    @property
    def capsule(self):
        return export(&self.objective, "Objective")

    def fit(self, optimiser, cnp.ndarray y not None, cnp.ndarray offsets not None,
            cnp.ndarray exog not None, cnp.ndarray exog_rows not None, tuple starts not None,
            idx max_iter, bint rough=False):
        """Fit each y[offsets[i]:offsets[i + 1]], whose regressors begin in row exog_rows[i].

        `optimiser` is one for this object, and `starts` is (entries, groups). With `rough`, the
        search ends early and there is no covariance. Returns a row per series of: values, cov,
        marks, loglike, round-off, and each Fact.
        """
        cdef Problem* m = &self.problem
        cdef Maximiser* search = <Maximiser*>table_of(optimiser, "Maximiser")
        cdef idx count = len(offsets) - 1, size = estimate_count(m), k = m.regression.regressors, i
        cdef const double* data = floats(y, len(y))
        cdef const double* regressors = floats(exog, len(exog) * k)
        cdef const idx* ends = checked_offsets(offsets, len(y))
        cdef const idx* rows = indices(exog_rows, count)
        cdef Starts given = Starts(floats(starts[0], len(starts[0]) * m.form.entry_count),
                                   checked_offsets(starts[1], len(starts[0])), len(starts[1]) - 1)
        if search.objective != &self.objective or any(
                [given.groups[i] == given.groups[i + 1] for i in range(given.count)]):
            raise ValueError("the optimiser is another's, or a group of starts is empty")
        for i in range(count if k else 0):
            if not 0 <= rows[i] <= len(exog) - (ends[i + 1] - ends[i]):
                raise ValueError("a series has too few rows of regressors")
        result = (new_array(cnp.NPY_DOUBLE, count, size),
                  new_array(cnp.NPY_DOUBLE, count, size, size),
                  new_array(cnp.NPY_UINT8, count, size), new_array(cnp.NPY_DOUBLE, count),
                  new_array(cnp.NPY_DOUBLE, count), new_array(cnp.NPY_INTP, count, FACTS))
        cdef Estimates out = Estimates(
            floats(result[0], count * size), floats(result[1], count * size * size),
            <unsigned char*>cnp.PyArray_DATA(result[2]), NAN, NAN)
        cdef double* loglikes = floats(result[3], count)
        cdef double* round_offs = floats(result[4], count)
        cdef idx* facts = indices(result[5], count * FACTS)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for i in range(count):
                    out.loglike = out.round_off = NAN
                    search.ending = m.regression.culprit = 0
                    facts[<idx>STATUS] = self.fit_one(
                        search, data + ends[i], ends[i + 1] - ends[i], regressors + rows[i] * k,
                        &given, max_iter, rough, &out)
                    facts[<idx>COUNT], facts[<idx>CULPRIT] = m.series.count, m.regression.culprit
                    facts[<idx>ENDING] = search.ending
                    loglikes[i], round_offs[i] = out.loglike, out.round_off
                    out.values, out.marks = out.values + size, out.marks + size
                    out.cov, facts = out.cov + size * size, facts + <idx>FACTS
        finally:
            restore_subnormals(mode)
        return result

    def check(self, cnp.ndarray y not None, cnp.ndarray exog not None):
        """The Status, count and culprit that a fit of one series would begin with."""
        cdef idx n = len(y)
        status = self.prepare(floats(y, n), n, floats(exog, n * self.problem.regression.regressors))
        return status, self.problem.series.count, self.problem.regression.culprit

    cdef int prepare(self, const double* y, idx n, const double* exog) except -1 nogil:
        cdef Problem* m = &self.problem
        cdef int status = survey(&m.regression, &m.series, y, n, True)
        if status != FINE:
            return status
        self.arena.reset()
        lay_out(&m.regression, &m.series, self.arena, y, n, exog, 0,
                m.process.order if m.process.order > SMALL_ORDER else 0)
        allocate_filter(&m.filter, self.arena, &m.process, &m.series)
        return orthonormalise(&m.regression, &m.series, &m.filter, &m.process, self.arena)

    cdef int fit_one(self, Maximiser* search, const double* y, idx n, const double* exog,
                     const Starts* starts, idx max_iter, bint rough,
                     Estimates* out) except -1 nogil:
        cdef Problem* m = &self.problem
        cdef Series* s = &m.series
        cdef int status = self.prepare(y, n, exog)
        if status != FINE:
            return status
        self.objective.work = 10.0 * s.length * state_width(&m.process, s) * (
            s.columns + root_capacity(&m.process, s))
        find_maximum(m, search, starts, max_iter, rough, self.arena)
        if search.value == -INFINITY:
            return NO_LIKELIHOOD
        measure_at(m, search.x, out)
        return FINE if rough else find_covariance(m, search, out, self.arena)

    def predict(self, cnp.ndarray y not None, cnp.ndarray offsets not None,
                cnp.ndarray entries not None, cnp.ndarray shifts not None, idx steps, idx kept):
        """Means and deviations of the last `kept` periods, for each series and `steps` gaps after.

        y is net of regressors, and `shifts` are the means of its differences. An observation is
        predicted from those before it, and any unknown first values from all. NaN where there
        is no prediction, or an entry is NaN.
        """
        cdef idx count = len(offsets) - 1, width = self.problem.form.entry_count, i
        cdef const double* data = floats(y, len(y))
        cdef const idx* ends = checked_offsets(offsets, len(y))
        cdef const double* given = floats(entries, count * width)
        cdef const double* means = floats(shifts, count)
        if min(steps, kept) < 0:
            raise ValueError("a number of periods is negative")
        result = new_array(cnp.NPY_DOUBLE, count, kept), new_array(cnp.NPY_DOUBLE, count, kept)
        cdef double* mean = floats(result[0], count * kept)
        cdef double* std = floats(result[1], count * kept)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for i in range(count):
                    if self.place(data + ends[i], ends[i + 1] - ends[i], given + i * width,
                                  means[i], steps):
                        predict_last(&self.problem, given + i * width, kept, mean + i * kept,
                                     std + i * kept, self.arena)
        finally:
            restore_subnormals(mode)
        return result

    def loglike(self, cnp.ndarray y not None, cnp.ndarray entries not None, double shift):
        """Of one series, as predict() takes it, and its round-off; infinite if there is none."""
        cdef Problem* m = &self.problem
        cdef const Series* s = &m.series
        cdef const double* given = floats(entries, m.form.entry_count)
        cdef idx n = len(y)
        cdef const double* data = floats(y, n)
        cdef double noise = INFINITY, ratio = NAN
        with nogil:
            if self.place(data, n, given, shift, 0):
                noise = measure_round_off(m, m.centre)
                ratio = mean_square(m, 0) / scale_of(m, given) * size_of_y(m) * size_of_y(m)
        if noise == INFINITY:
            return NAN, noise
        return (concentrated_loglike(m) - 0.5 * s.count * (ratio - 1 - log(ratio)),
                noise * max(ratio, 1.0))

    cdef bint place(self, const double* y, idx n, const double* entries, double shift,
                    idx steps) except -1 nogil:
        """Take up a series with known entries, whose coordinates go to the centre."""
        cdef Problem* m = &self.problem
        cdef Series* s = &m.series
        cdef Regression* r = &m.regression
        if entries[0] != entries[0] or survey(r, s, y, n, False) != FINE:
            return False
        s.length = n + steps - r.first - s.degree
        self.arena.reset()
        lay_out(r, s, self.arena, y, n, NULL, shift, 0)
        allocate_filter(&m.filter, self.arena, &m.process, s)
        m.form.margin = LEAST_MARGIN
        find_coordinates(&m.form, m.centre, entries)
        if s.unknown:
            return orthonormalise(r, s, &m.filter, &m.process, self.arena) == FINE
        r.factor[0] = r.sizes[0]
        return True

"""The Kalman engine. A Run is one pass over one data set, and a Workspace serves a whole fit.

The loops are in statespace/ and the small-matrix algebra in linalg/. They are included rather
than imported, so that the compiler can specialise them for small models. This file makes
their output arrays. A failure is left in `status`.
"""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, isfinite
from libc.stdlib cimport free
from libc.string cimport memset

from simd cimport flush_subnormals, padded, restore_subnormals

from fastkf._memory import require_memory

include "linalg/arena.pxi"
include "linalg/vectors.pxi"
include "linalg/blas.pxi"
include "linalg/lapack.pxi"
include "linalg/products.pxi"
include "linalg/matrices.pxi"
include "linalg/lu.pxi"
include "linalg/wide.pxi"
include "linalg/stein.pxi"
include "linalg/refinement.pxi"
include "linalg/sylvester.pxi"
include "linalg/ldl.pxi"
include "linalg/covariance.pxi"
include "statespace/sparse.pxi"
include "statespace/transition.pxi"
include "statespace/relabel.pxi"
include "statespace/system.pxi"
include "statespace/start.pxi"
include "statespace/stationary.pxi"
include "statespace/observations.pxi"
include "statespace/collapse.pxi"
include "statespace/sums.pxi"
include "statespace/filter.pxi"
include "statespace/update.pxi"
include "statespace/steady_state.pxi"
include "statespace/columns.pxi"
include "statespace/deferred_collapse.pxi"
include "statespace/round_off.pxi"
include "statespace/totals.pxi"
include "statespace/augmented_filter.pxi"
include "statespace/entries.pxi"
include "statespace/smoother.pxi"
include "statespace/repair.pxi"
include "statespace/column_smoother.pxi"
include "statespace/gradient_terms.pxi"
include "statespace/gradient.pxi"
include "statespace/passes.pxi"
include "statespace/checkpoints.pxi"
include "statespace/workspace.pxi"
include "statespace/tangent.pxi"
include "statespace/simulate.pxi"
include "statespace/stream.pxi"

cdef double MISSING = NAN
cdef tuple FILTER_COVARIANCES = ("predicted_cov", "filtered_cov")


cdef double* new_zeros(dict outputs, str name, idx rows, idx second, idx third=-1) except NULL:
    """new_output(), of zeros that take no memory until they are written."""
    cdef cnp.npy_intp[3] shape = [rows, second, third]
    outputs[name] = cnp.PyArray_ZEROS(2 + (third >= 0), shape, cnp.NPY_DOUBLE, 0)
    return <double*>cnp.PyArray_DATA(outputs[name])


@cython.final
cdef class Run(Pass):
    """One use of a System on data y of shape (n,) or (n, p). Call one method, once."""

    cdef System system
    cdef Repair repair
    cdef bint by_entry  # see filter_entries()

    def __cinit__(self, System system not None, cnp.ndarray y not None):
        self.system = system
        self.read(y, system.model.p)

    def __dealloc__(self):
        free(self.augmented.records)

    cdef int start(self, idx periods, bint writing=False, bint smoothing=False) except -1:
        cdef const Model* s = &self.system.model
        if self.arena is not None:
            raise RuntimeError("a Run serves once")
        if 0 < s.periods < periods:
            raise ValueError("the time-varying matrices end too soon")
        self.arena = Arena.__new__(Arena)
        return self.begin(s, self.n if smoothing else -1, writing, smoothing)

    cdef int filter_to(self, idx end) except -1:
        with nogil:
            self.advance(end)
        return 0

    cdef dict record(self, idx rows, idx start_rows, tuple covariances=FILTER_COVARIANCES):
        """Filter `rows` more periods, and return all that the filter makes."""
        cdef Outputs* out = &self.f.out
        cdef Augmented* k = &self.augmented
        cdef idx m = self.f.model.m, p = self.f.model.p, columns = self.f.model.columns, j
        cdef dict outputs = {}
        out.first = self.f.t
        out.predicted_mean = new_output(outputs, "predicted_mean", rows + self.by_entry, m)
        out.filtered_mean = new_output(outputs, "filtered_mean", rows, m)
        out.predicted_cov = out.filtered_cov = k.diffuse_cov = NULL
        if covariances:
            out.predicted_cov = new_outputs(outputs, covariances, rows + self.by_entry, m)
            out.filtered_cov = out.predicted_cov + (rows + self.by_entry) * m * m
        out.loglike = new_output(outputs, "loglike_obs", rows)
        if self.by_entry:
            k.start_rows = rows if covariances else 0
            k.signal_cov = new_output(outputs, "predicted_signal_cov", k.start_rows, p, p)
            out.innovations = new_zeros(outputs, "innovations", rows, p, 3)
            if covariances and k.split and k.columns.finite < columns:
                k.diffuse_cov = new_zeros(outputs, "predicted_diffuse_cov", rows + 1, m, m)
        elif start_rows > 0:
            k.start_rows = start_rows
            k.predicted_diffuse = new_output(outputs, "predicted_diffuse", start_rows, columns, m)
            k.filtered_diffuse = new_output(outputs, "filtered_diffuse", start_rows, columns, m)
            k.signal_cov = new_output(outputs, "predicted_signal_cov", start_rows, p, p)
            memset(k.predicted_diffuse, 0, start_rows * columns * m * sizeof(double))
            memset(k.filtered_diffuse, 0, start_rows * columns * m * sizeof(double))
        self.filter_to(out.first + rows)
        if self.f.status == FINE and rows > 0:
            for j in range((rows - 1) * m, rows * m):
                if not (isfinite(out.filtered_mean[j])
                        and (not covariances or isfinite(out.filtered_cov[j * m + j % m]))):
                    self.f.status = OVERFLOW
        if self.by_entry and self.f.status == FINE and self.f.t == self.n:
            write_state(k, &self.f, out.predicted_mean, out.predicted_cov, NULL)
            write_diffuse_cov(k, &self.f)
        return outputs

    cdef int check_memory(self, str purpose, double rows, idx matrices, idx start_rows,
                          bint smoothing) except -1:
        cdef const Model* s = &self.system.model
        cdef double tape = smoothing * s.p * (sizeof(Entry) / 8 + (1 + s.correlated) * padded(s.m))
        cdef double start = start_rows * (3.0 * s.columns * s.m + s.p * s.p)
        if self.by_entry and matrices:
            start = rows * s.p * ((1.0 + smoothing) * s.p + 5)
        require_memory(rows * (matrices * s.m * (s.m + 1.0) + 2 + tape) + start, purpose,
                       LESS_OUTPUT)
        return 0

    def likelihood(self, idx burn=0):
        """Filter, keeping only the sums, and those only after the first `burn` periods."""
        self.start(self.n)
        if burn > 0:
            self.filter_to(min(burn, self.n))
            self.forget_terms()
            self.burnt_diffuse = informed_columns(&self.augmented).finite - (
                self.f.model.finite_columns)
        self.filter_to(self.n)

    def tangent(self, tuple changes not None, cnp.ndarray start_cov not None,
                cnp.ndarray vague=None):
        """(n, 5): each period's sums of log F and of v^2 / F, each followed by its derivative,
        and its count of diffuse entries. `vague` are variances that add to `start_cov`.

        None unless the errors are uncorrelated, and every F safely positive.
        """
        cdef const Model* s = &self.system.model
        if s.correlated or not s.regular:
            return None
        cdef Tangent g
        cdef dict outputs = {}
        cdef double* terms = new_output(outputs, "terms", self.n, TERMS)
        cdef idx first = 0
        cdef bint fine = True
        cdef unsigned mode
        self.start(self.n)
        allocate_tangent(&g, self.arena, s, self.n, changes, start_cov, vague)
        while fine and first < self.n:
            with nogil:
                mode = flush_subnormals()
                fine = run_tangent(&g, s, &self.f.reader, first, min(first + self.chunk, self.n),
                                   terms)
                restore_subnormals(mode)
            first += self.chunk
            PyErr_CheckSignals()
        return outputs["terms"] if fine else None

    def likelihood_terms(self):
        """Filter, and return each period's log-likelihood."""
        cdef dict outputs = {}
        require_memory(self.n, "A log-likelihood per period", LESS_OUTPUT)
        self.start(self.n)
        self.f.out.loglike = new_output(outputs, "terms", self.n)
        self.filter_to(self.n)
        return outputs["terms"]

    def filter(self, idx start_rows=0):
        """The filter's arrays, with diffuse columns and Z P Z' for the first `start_rows`."""
        self.check_memory("The filter's output", self.n, 2, start_rows, False)
        self.start(self.n, True)
        return self.record(self.n, start_rows)

    def filter_entries(self, idx rows, bint covariances):
        """The filter's arrays for the next `rows` periods. Call it until the data end.

        They include the entries' innovations; and with `covariances`, Z P Z' for the fragile
        periods and any P_inf. Predictions have one more row, written at the end of the data.
        """
        if self.arena is None:
            self.by_entry = self.reader.keeps_order = True
            self.start(self.n, True)
        if not (self.by_entry and 0 < rows <= self.n - self.f.t):
            raise ValueError("the run does not have these periods")
        self.check_memory("The filter's output", rows, 2 * covariances, 0, False)
        return self.record(rows, 0, FILTER_COVARIANCES * covariances)

    def forecast(self, idx steps):
        """The filter's arrays for `steps` periods after the data."""
        self.check_memory("This forecast", steps, 2, steps, False)
        self.start(self.n + steps, True)
        self.filter_to(self.n)
        self.f.reader.data = <const char*>&MISSING
        self.f.reader.period_stride = self.f.reader.series_stride = 0
        return self.record(steps, steps if self.augmented.split else 0)

    def smoothed_moments(self):
        """The smoothed means and covariances alone, which lets many series be collapsed."""
        self.may_collapse = True
        outputs = self.smooth()
        return outputs.get("smoothed_mean"), outputs["smoothed_cov"]

    def smooth(self, bint steps=False, idx start_rows=0):
        """The filter's and smoother's arrays; with `steps`, also r, N and lag-one covariances."""
        return self.smooth_all(steps, True, steps, start_rows)

    def smooth_steps(self, bint covariances, bint lags, bint by_entry):
        """smooth(steps=True) with fewer matrices if asked, and with r and N before the data.

        `by_entry` adds the arrays of filter_entries(), the smoothing errors u, and for the fragile
        periods Z V Z' and the variances of u. Without it N is left out, and many series may be
        collapsed.
        """
        cdef idx m = self.system.model.m
        self.by_entry = self.reader.keeps_order = by_entry
        self.may_collapse = not by_entry
        outputs = self.smooth_all(True, covariances or lags, lags, self.n * by_entry)
        if self.f.status == FINE:
            if by_entry and self.system.model.correlated:
                with nogil:
                    recorrelate_errors(&self.backward, &self.f.reader, self.n)
            outputs["first_score"] = write_matrix(self.backward.score.mean, 1, m)[0]
            outputs["first_information"] = write_matrix(self.backward.score.cov, m, m)
        return outputs

    cdef dict smooth_all(self, bint steps, bint covariances, bint lags, idx start_rows):
        cdef Smoother* b = &self.backward
        cdef ColumnSmoother* w = &self.column_smoother
        cdef idx n = self.n, m = self.system.model.m, p = self.system.model.p, j
        self.check_memory("The smoother's output", n, 2 + covariances * (1 + steps) + lags,
                          start_rows, True)
        prepare_backward(&self.system.model, self.system.arena)
        self.start(n, True, True)
        cdef dict outputs = self.record(n, 0, FILTER_COVARIANCES + ("smoothed_cov",) * covariances)
        if self.f.status != FINE:
            return outputs
        allocate_smoother(b, self.arena, &self.f)
        b.repair = &self.repair
        allocate_repair(b.repair, self.arena, &self.f, &self.augmented)
        b.mean = new_output(outputs, "smoothed_mean", n, m)
        b.cov = self.f.out.filtered_cov + (n + self.by_entry) * m * m if covariances else NULL
        if steps:
            b.scores = new_output(outputs, "scores", n, m)
        if steps and covariances and not self.may_collapse:
            b.information = new_output(outputs, "information", n, m, m)
        if lags:
            b.lag_cov = new_output(outputs, "lag_cov", n, m, m)
        if self.augmented.split_periods:
            allocate_column_smoother(w, self.arena, &self.augmented)
        if self.by_entry:
            b.errors, w.start_rows = new_zeros(outputs, "smoothing_errors", n, p), n
            b.error_variances = new_zeros(outputs, "smoothing_error_variances", n, p)
            w.signal_cov = new_output(outputs, "smoothed_signal_cov", n, p, p)
        elif start_rows > 0:
            w.start_rows = min(start_rows, self.augmented.split_periods)
            w.diffuse = new_output(outputs, "smoothed_diffuse", w.start_rows, w.unidentified, m)
            w.signal_cov = new_output(outputs, "smoothed_signal_cov", w.start_rows, p, p)
        self.go_back()
        if b.repair.run_start == self.augmented.split_periods > 0 and not self.earliest_collapse:
            # The columns joined P too soon for their variance to be found by subtraction.
            outputs.clear()
            free(self.augmented.records)
            self.augmented.records, self.arena = NULL, None
            self.earliest_collapse = b.repair.run_stop
            return self.smooth_all(steps, covariances, lags, start_rows)
        for j in range(m if n else 0):  # whatever overflows on the way back stays so
            if not (isfinite(b.mean[j]) and (b.cov == NULL or isfinite(b.cov[j * (m + 1)]))):
                self.f.status, self.f.t = OVERFLOW, 0
        if b.repair.failed_period >= 0:
            note_imprecision(&self.f, b.repair.failed_period)
        return outputs

    cdef int go_back(self) except -1:
        cdef Smoother* b = &self.backward
        cdef unsigned mode
        b.t, b.unread = self.n, self.f.tape.used
        clear(b.score.mean, b.model.m)
        while b.t > 0:
            with nogil:
                mode = flush_subnormals()
                run_smoother(&self.column_smoother, b, self.augmented.split_periods,
                             max(0, b.t - self.chunk))
                restore_subnormals(mode)
            PyErr_CheckSignals()
        return 0

    def smooth_with_errors(self, cnp.ndarray starts not None, cnp.ndarray shocks not None,
                           cnp.ndarray normals not None):
        """smooth(steps=True), and draws of estimate - state with the r that goes with each.

        shocks is (draws, n, m), draws of R n[t]; starts (draws, 2 m) and normals (draws, n, p)
        are standard normal.
        """
        cdef Smoother* b = &self.backward
        cdef idx draws = len(starts), n = self.n, m = self.system.model.m, p = self.system.model.p
        cdef const double* start = buffer_of(starts, draws * 2 * m)
        cdef const double* shock = buffer_of(shocks, draws * n * m)
        cdef const double* normal = buffer_of(normals, draws * n * p)
        cdef idx draw, j
        cdef dict outputs = self.smooth(True)
        if self.f.status != FINE:
            return outputs
        cdef double* errors = new_output(outputs, "errors", draws, n, m)
        cdef double* scores = new_output(outputs, "error_scores", draws, n, m)
        cdef double* start_root = self.arena.zeros(m * padded(m))
        factorise_all(&self.repair.factor, self.system.model.start_cov, padded(m), m)
        for j in range(m):
            write_root_row(&self.repair.factor, j, m, start_root + j * padded(m))
        b.cov = b.information = b.lag_cov = NULL
        for draw in range(draws):
            b.mean = errors + draw * n * m
            b.filtered_mean, b.scores = b.mean, scores + draw * n * m
            self.column_smoother.error = start + (2 * draw + 1) * m
            with nogil:
                replay_errors(&self.f, &self.augmented, b.row, b.mean, start_root,
                              start + 2 * draw * m, shock + draw * n * m, normal + draw * n * p, n)
            self.go_back()
        return outputs

# The filter one step at a time, as the base of fastkf.OnlineFilter.
#
# A step is too short to be worth releasing the GIL, so each one is also atomic.
#
# Needs arena, vectors, transition, system, observations, filter, columns, deferred_collapse and
# augmented_filter.

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport NAN, isfinite, isinf

from buffers cimport holds_doubles
from simd cimport flush_subnormals, padded, restore_subnormals


cdef class Stream:
    """A subclass supplies _read(y), _refuse(cause) and _report(), for all that is unusual."""

    cdef System system
    cdef Arena arena
    cdef Filter f
    cdef Augmented augmented
    cdef double* values  # (p) the period's data
    cdef double* moments  # (m + 1, m) as last written
    cdef double* diffuse  # (columns, m)
    cdef idx periods  # that time-varying matrices cover; 0 if there are none
    cdef readonly bint _updated  # in this period
    # Under the augmented filter, the state is more than a mean and a covariance. The data
    # so far, a row per period, then serve to save it and to restore it after an error.
    cdef readonly bytearray _history

    def _begin(self, System system not None, idx periods):
        cdef const Model* s = &system.model
        self.periods = s.periods or periods  # the system takes a single period for a constant
        cdef Arena arena = Arena()
        memset(&self.f, 0, sizeof(Filter))
        memset(&self.augmented, 0, sizeof(Augmented))
        self.system, self.arena = None, arena
        allocate_filter(&self.f, arena, s, -1)
        allocate_augmented(&self.augmented, arena, &self.f, 0, True, False)
        self.values = arena.zeros(s.p)
        self.moments = arena.empty((s.m + 1) * s.m)
        self.diffuse = arena.empty(s.columns * s.m)
        self.f.reader.data = <const char*>self.values
        self.f.reader.series_stride = sizeof(double)
        self.system, self._updated, self._history = system, False, bytearray()
        self.begin_period()

    def _resume(self, idx period, bint updated, cnp.ndarray mean not None, cnp.ndarray cov not None,
                idx count, double loglike):
        """Go on, after _begin(), from a state of the univariate filter."""
        cdef idx m = self.model().m
        if period < 0 or 0 < self.periods < period + updated:
            raise ValueError("the model does not cover that period")
        pack(self.f.state.mean, buffer_of(mean, m), 1, m)
        pack(self.f.state.cov, buffer_of(cov, m * m), m, m)
        self.f.sums = Sums(count, -2 * loglike - count * LOG_TWO_PI, 1, 0)
        self.augmented.active = self.augmented.split = False
        self.f.t, self._updated, self._history = period, updated, None

    cdef inline const Model* model(self) except NULL:
        if self.system is None:
            raise RuntimeError("the filter was never given a model")
        return self.f.model

    cdef int begin_period(self) except -1:
        if self.augmented.active and not stays_augmented(&self.augmented, &self.f):
            self.augmented.active = False
        if self.augmented.active:
            begin_augmented_period(&self.augmented, &self.f)
        else:
            self._history = None
        return 0

    cdef inline int require_period(self) except -1:
        self.model()
        if 0 < self.periods <= self.f.t:
            self._refuse("ended")
        return 0

    cdef inline bint take(self, y) noexcept:
        """Copy y to self.values, if it is in a form that needs no conversion."""
        cdef idx p = self.f.model.p, i
        cdef cnp.ndarray array
        if isinstance(y, float):
            self.values[0] = PyFloat_AS_DOUBLE(y)
            return p == 1
        if not cnp.PyArray_CheckExact(y):
            return False
        array = <cnp.ndarray>y
        if not (array.ndim == 1 and array.shape[0] == p and cnp.PyArray_ISBEHAVED_RO(array)
                and holds_doubles(array)):
            return False
        for i in range(p):
            self.values[i] = (<const double*>cnp.PyArray_GETPTR1(array, i))[0]
        return True

    cdef int observe(self) except -1:
        cdef Filter* f = &self.f
        cdef Sums sums = Sums(0, 0, 1, 0)
        cdef idx m = f.model.m, imprecise = f.imprecise_period, count
        cdef Entry* entries
        cdef double* gains
        cdef unsigned mode = flush_subnormals()
        if self.augmented.active:
            observe_augmented(&self.augmented, f, &sums)
        else:
            copy(f.state.spare_mean, f.state.mean, m)
            copy(f.earlier_cov, f.state.cov, m * padded(m))
            count = begin_period(f, f.t, &entries, &gains, m)
            update(f, &sums, f.t, entries, gains, count, m, False)
        restore_subnormals(mode)
        if f.status == FINE and not isfinite(sums.squares):
            f.status = OVERFLOW
        cdef Status status = f.status
        if status == FINE:
            merge_sums(&f.sums, &sums)
            self._updated = True
            if self._history is not None:
                self._history += (<const char*>self.values)[:f.model.p * sizeof(double)]
        elif not self.augmented.active:  # otherwise _report() replays the history
            copy(f.state.mean, f.state.spare_mean, m)
            copy(f.state.cov, f.earlier_cov, m * padded(m))
            f.status, f.imprecise_period = FINE, imprecise
        if status != FINE or f.imprecise_period != imprecise:
            self._report(status, f.failed_series, self.augmented.mismatch)
        return 0

    @cython.binding(False)
    def update(self, y):
        """update($self, /, y)\n--\n\n\
Condition on this period's observations: a number, or one per series. NaN is missing."""
        cdef idx i
        if not (self.model() and self.take(y)) and not self.take(self._read(y)):
            raise ValueError("y is not one float64 per series")
        self.require_period()
        if self._updated:
            self._refuse("repeated")
        for i in range(self.f.model.p):
            if isinf(self.values[i]):
                self._refuse("infinite", i)
        self.observe()

    @cython.binding(False)
    def predict(self):
        """predict($self, /)\n--\n\n\
Move on to the next period. Without an update first, this one counts as missing."""
        self.require_period()
        cdef Filter* f = &self.f
        cdef const Model* s = f.model
        cdef idx i
        if self.augmented.active and not self._updated:
            for i in range(s.p):
                self.values[i] = NAN
            self.observe()
        cdef unsigned mode = flush_subnormals()
        if self.augmented.active:
            augmented_predict(&self.augmented, f)
        else:
            step_mean(&s.forward, f.t, &f.state, at(s.state_intercept, f.t), s.m, False)
            step_cov(&s.forward, f.t, &f.state, at(s.noise, f.t), s.m, False)
        restore_subnormals(mode)
        f.t += 1
        self._updated = False
        self.begin_period()

    cdef const Columns* refresh(self) except NULL:
        cdef Augmented* k = &self.augmented
        self.model()
        if k.deferred.open:
            try_deferred(&k.deferred, &k.columns, k.tolerance)
        return informed_columns(k)

    cdef object finite_copy(self, const double* values, idx rows, idx second=-1):
        cdef dict outputs = {}
        cdef double* out = new_output(outputs, "", rows, second)
        cdef idx i
        for i in range(rows * (second if second >= 0 else 1)):
            out[i] = values[i]
            if not isfinite(out[i]):
                self._report(OVERFLOW, 0, 0.0)
        return outputs[""]

    cdef int write_moments(self) except -1:
        self.refresh()
        cdef Filter* f = &self.f
        cdef idx m = f.model.m
        memset(self.diffuse, 0, f.model.columns * m * sizeof(double))
        f.out.first, self.augmented.start_rows = f.t, 1
        if not self.augmented.split:  # writing makes a covariance symmetric, so write a copy
            copy_values(self.moments, f.state.mean, m)
            copy(f.state.spare_cov, f.state.cov, m * padded(m))
            write_covariance(self.moments + m, f.state.spare_cov, m, False)
        else:
            write_state(&self.augmented, f, self.moments, self.moments + m, self.diffuse)
        return 0

    @property
    def mean(self):
        """(m,): the state's mean, given the data so far."""
        if not self.augmented.split and self.refresh():
            return self.finite_copy(self.f.state.mean, self.f.model.m)
        self.write_moments()
        return self.finite_copy(self.moments, self.f.model.m)

    @property
    def cov(self):
        """(m, m): its covariance; only the finite part while a state is diffuse."""
        self.write_moments()
        return self.finite_copy(self.moments + self.f.model.m, self.f.model.m, self.f.model.m)

    @property
    def _diffuse_columns(self):
        self.write_moments()
        return self.finite_copy(self.diffuse, self.f.model.columns, self.f.model.m)

    @property
    def period(self):
        """The current period, counted from zero."""
        return self.f.t

    @property
    def nobs(self):
        """The entries so far that count in the likelihood."""
        return self.f.sums.count

    @property
    def loglike(self):
        """The log-likelihood of the data so far."""
        self.refresh()
        cdef const Deferred* q = &self.augmented.deferred
        return loglike_of(&self.f.sums) + (loglike_of(&q.trial_sums) if q.open else 0.0)

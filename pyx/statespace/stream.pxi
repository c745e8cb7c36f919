# The filter one step at a time, as the base of fastkf.OnlineFilter.
#
# A step is too short to be worth releasing the GIL, so each one is also atomic.
#
# A step that is given its own matrices gets a System of its own, and the filter switches to it.
# That System pairs the shocks that lead into a period with the period's observations, so it knows
# whether an innovation can have zero variance. If one can, the augmented filter takes over again.
# So it does if an observation is exact: only it can tell what is left from round-off.
#
# Needs arena, vectors, transition, system, observations, sums, filter, update, columns,
# deferred_collapse, round_off and augmented_filter.

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport NAN, isfinite, isinf

from buffers cimport holds_doubles
from simd cimport flush_subnormals, padded, restore_subnormals


cdef class Stream:
    """A subclass supplies _read(y), _refuse(cause), _report(), _step_system() and _checkpoint(),
    for all that is unusual."""

    cdef System system  # the model's own
    cdef System arrival  # that led into this period
    cdef System current
    cdef Model switched  # a copy of the current one's, with what the start decided
    cdef Reader reader  # for the model's own
    cdef double* peak_design  # (p, ld) over all steps so far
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
        self.reader = self.f.reader
        self.peak_design = arena.empty(s.p * padded(s.m))
        copy(self.peak_design, s.peak_design, s.p * padded(s.m))
        self.system = self.arrival = self.current = system
        self._updated, self._history = False, bytearray()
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

    def _arrive(self, System system not None):
        """After _resume(), in a period that a step's own matrices led into."""
        self.switch(system)
        self.arrival = system

    cdef inline const Model* model(self) except NULL:
        if self.system is None:
            raise RuntimeError("the filter was never given a model")
        return self.f.model

    cdef int begin_period(self) except -1:
        if self.augmented.active and not stays_augmented(&self.augmented, &self.f):
            self.augmented.active = False
            if self.augmented.bounded and self.f.model == &self.switched:
                self.drop_round_off()
        if self.augmented.active:
            begin_augmented_period(&self.augmented, &self.f)
        else:
            self._history = None
        return 0

    cdef void drop_round_off(self) noexcept:
        """Once its bound is forgotten, a later step would take it for a variance."""
        cdef Filter* f = &self.f
        cdef const double* envelope = self.augmented.round_off.envelope.cov
        cdef const double* noise = at(f.model.noise, f.t - 1)
        cdef idx m = f.model.m, ld = padded(m), j, k
        for j in range(m):
            k = j * (ld + 1)
            if noise[k] == 0 and f.state.cov[k] <= ROUND_OFF * envelope[k]:
                for k in range(m):
                    f.state.cov[j * ld + k] = f.state.cov[k * ld + j] = 0

    cdef int switch(self, System system) except -1:
        cdef const Model* s = &system.model
        cdef idx j
        if system is None or s.m != self.f.model.m or s.p != self.f.model.p:
            raise ValueError("the step's matrices do not fit the model")
        cdef Reader reader = self.reader
        if s.correlated and system is not self.system:
            allocate_patterns(&reader, system.arena, s)
        for j in range(s.p * padded(s.m)):
            self.peak_design[j] = max(self.peak_design[j], s.peak_design[j])
        self.switched = s[0]
        self.switched.peak_design = self.peak_design
        self.switched.columns = self.system.model.columns
        self.switched.seeds = self.system.model.seeds
        self.f.model, self.f.reader, self.current = &self.switched, reader, system
        return 0

    cdef int bound_round_off(self) except -1:
        """Start to track round-off, if the matrices that were switched to need that."""
        cdef Augmented* k = &self.augmented
        cdef Filter* f = &self.f
        cdef idx count = f.model.m * padded(f.model.m)
        if k.active and k.bounded or not (may_lack_variance(f) or f.model.exact):
            return 0
        if not k.active:
            self._checkpoint()
            self._history = bytearray()
        if k.round_off.peak_mean == NULL:
            allocate_round_off(&k.round_off, self.arena, f)
        clear(k.round_off.envelope.cov, count)
        clear(k.round_off.drift.cov, count)
        widen_envelope(&k.round_off, f)
        k.active = k.bounded = True
        k.tolerance = CANCELLED if f.model.exact else k.tolerance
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
        cdef idx j
        cdef bint snaps = f.model.exact and not self.augmented.split and f.model.regular
        for j in range(m * snaps):
            self.moments[j * (m + 1)] = f.state.cov[j * (padded(m) + 1)]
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
            if snaps:  # a later step without shocks would take the round-off for a variance
                snap_covariance(f, self.moments)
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
    def update(self, y, *, design=None, obs_cov=None, obs_intercept=None):
        """update($self, /, y, *, design=None, obs_cov=None, obs_intercept=None)\n--\n\n\
Condition on this period's observations.

        Parameters
        ----------
        y : float or array_like, (p,)
            NaN is missing.
        design, obs_cov, obs_intercept : array_like, optional
            For this period only, in place of the model's, and of the same shapes.
        """
        cdef idx i
        if not (self.model() and self.take(y)) and not self.take(self._read(y)):
            raise ValueError("y is not one float64 per series")
        self.require_period()
        if self._updated:
            self._refuse("repeated")
        for i in range(self.f.model.p):
            if isinf(self.values[i]):
                self._refuse("infinite", i)
        if design is not None or obs_cov is not None or obs_intercept is not None:
            self.switch(self._step_system(True, design, obs_cov, obs_intercept))
            self.bound_round_off()
            if self.augmented.active and may_lack_variance(&self.f):
                start_drift(&self.augmented.round_off, &self.f)
        else:
            if self.current is not self.arrival:  # an update was refused
                self.switch(self.arrival)
            if self.arrival is not self.system:
                self.bound_round_off()
        self.observe()

    @cython.binding(False)
    def predict(self, *, transition=None, state_cov=None, selection=None, state_intercept=None):
        """predict($self, /, *, transition=None, state_cov=None, selection=None, \
state_intercept=None)\n--\n\n\
Move on to the next period. Without an update first, this one counts as missing.

        Parameters
        ----------
        transition, state_cov, selection, state_intercept : array_like, optional
            For this step only, in place of the model's. The number of shocks may differ.
        """
        self.require_period()
        cdef Filter* f = &self.f
        cdef System system = self.system
        cdef idx i
        if (transition is not None or state_cov is not None or selection is not None
                or state_intercept is not None):
            system = self._step_system(False, transition, state_cov, selection, state_intercept)
        if self.augmented.active and not self._updated:
            for i in range(f.model.p):
                self.values[i] = NAN
            self.observe()
        if system is not self.current:
            self.switch(system)
        self.arrival, self._updated = system, True
        cdef const Model* s = f.model
        if not s.regular or s.exact and self.augmented.split:
            self.bound_round_off()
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

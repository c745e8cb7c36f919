# What every pass over a data set shares: its state, its findings, and its turns for Ctrl-C.
#
# Needs arena, system, observations, collapse, sums, filter, columns, deferred_collapse,
# augmented_filter, smoother and column_smoother.

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isfinite, log
from libc.stdlib cimport realloc
from libc.string cimport memset

from buffers cimport holds_doubles
from simd cimport flush_subnormals, restore_subnormals

from fastkf._memory import require_memory

cdef double WORK_PER_CHUNK = 3e8  # multiplications between looks at Ctrl-C
cdef str LESS_OUTPUT = "Use fewer periods, or loglike(), which keeps nothing per period."


cdef int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


cdef int make_room_for_records(Augmented* k, idx n) except -1 with gil:
    """Nobody knows in advance how long the columns stay in use."""
    cdef idx capacity = min(n, 2 * k.record_capacity + k.columns.m + 8)
    cdef idx size = capacity * k.record_size
    require_memory(size, "Smoothing through the start of this model", LESS_OUTPUT)
    cdef void* records = realloc(k.records, size * sizeof(double))
    if records == NULL:
        raise MemoryError("cannot allocate the smoother's records")
    k.records, k.record_capacity = <double*>records, capacity
    return 0


cdef class Pass:
    """The outcome of the latest pass."""

    cdef cnp.ndarray y
    cdef Arena arena
    cdef idx n, chunk
    cdef Reader reader
    cdef Filter f
    cdef Augmented augmented
    cdef Smoother backward
    cdef ColumnSmoother column_smoother
    cdef Collapse* collapse
    cdef bint may_collapse
    cdef idx earliest_collapse  # of the columns
    cdef idx burnt_diffuse  # observations spent on a diffuse start, but left out of the sums
    cdef readonly idx unidentified  # diffuse directions left in the state after the data
    cdef readonly idx forgotten  # and those that left it unseen

    @property
    def status(self):
        return self.f.status

    @property
    def failure(self):
        """The period and series at which the status was set, and any mismatch found there."""
        return self.f.t, self.f.failed_series, self.augmented.mismatch

    @property
    def imprecise_period(self):
        return self.f.imprecise_period

    @property
    def untroubled(self):
        return self.f.status == FINE and self.f.imprecise_period < 0 and self.unidentified == 0

    @property
    def diffuse_periods(self):
        return self.augmented.diffuse_periods

    @property
    def fragile_periods(self):
        """In how many of the first periods Z P Z' may cancel, if it is formed from P."""
        cdef const Augmented* k = &self.augmented
        if k.split_periods and (k.deferred.ever_open or self.f.model.finite_columns):
            return k.split_periods
        return 0

    @property
    def sums(self):
        """Observations used, those of them spent on a diffuse start, sum log F, sum v^2 / F."""
        cdef const Sums* sums = &self.f.sums
        return (sums.count, self.diffuse_count() - self.burnt_diffuse,
                sums.log_det + log(sums.product), sums.squares)

    @property
    def loglike(self):
        return loglike_of(&self.f.sums)

    @cython.final
    cdef inline idx diffuse_count(self) noexcept nogil:
        if self.f.model == NULL:
            return 0
        return self.augmented.columns.finite - self.f.model.finite_columns

    @cython.final
    cdef int read(self, cnp.ndarray y, idx p) except -1:
        if not (y.ndim == 1 and p == 1 or y.ndim == 2 and y.shape[1] == p):
            raise ValueError("y does not have one column per series")
        if not holds_doubles(y) or not cnp.PyArray_ISBEHAVED_RO(y):
            raise ValueError("y is not an aligned float64 array")
        self.y, self.n = y, y.shape[0]
        self.reader.data = <const char*>cnp.PyArray_DATA(y)
        self.reader.period_stride = y.strides[0]
        self.reader.series_stride = y.strides[1] if y.ndim == 2 else 0
        return 0

    @cython.final
    cdef int begin(self, const Model* s, idx kept_periods, bint writing,
                   bint recording) except -1 nogil:
        cdef double m = s.m, p = s.p
        memset(&self.f, 0, sizeof(Filter))
        memset(&self.augmented, 0, sizeof(Augmented))
        self.f.reader, self.augmented.earliest_collapse = self.reader, self.earliest_collapse
        self.chunk = 1 + <idx>(WORK_PER_CHUNK / (
            (m + p) * (m * m + 100) + s.correlated * p * p * p / 6))
        self.collapse = NULL
        if self.may_collapse and can_collapse_series(s):
            self.collapse = new_collapse(self.arena, s)
        allocate_filter(&self.f, self.arena, s, kept_periods)
        return allocate_augmented(&self.augmented, self.arena, &self.f, self.n, writing, recording)

    @cython.final
    cdef int forget_terms(self) except -1 nogil:
        """Leave the periods so far out of the sums."""
        cdef Deferred* q = &self.augmented.deferred
        self.f.sums = Sums(0, 0, 1, 0)
        if q.open and self.f.status == FINE:  # it will add terms of those periods too
            try_deferred(q, &self.augmented.columns, self.augmented.tolerance)
            self.f.sums = negated(&q.trial_sums)
        return 0

    @cython.final
    cdef int advance(self, idx end) except -1 nogil:
        cdef Filter* f = &self.f
        cdef Augmented* k = &self.augmented
        cdef idx stop
        cdef unsigned mode
        while f.t < end and f.status == FINE:
            stop = min(end, f.t + self.chunk)
            if k.split and k.recording:
                if f.t - f.tape.first == k.record_capacity:
                    make_room_for_records(k, self.n)
                stop = min(stop, f.tape.first + k.record_capacity)
            mode = flush_subnormals()
            if k.active:
                run_augmented_filter(k, f, stop)
            if not k.active:
                f.collapse = self.collapse
                run_univariate_filter(f, stop)
            restore_subnormals(mode)
            if f.status == FINE and not isfinite(f.sums.squares):
                f.status = OVERFLOW
            if stop < end:
                check_signals()
        self.unidentified = live_diffuse(&k.columns)
        self.forgotten = k.columns.count - k.columns.finite - self.unidentified
        return 0

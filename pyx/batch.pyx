"""Many small models at once, one series in each vector lane.

The lanes run plain recursions, and measure as they go how much those magnify round-off. A series
for which that is too much, or that fails in any way, is only marked as not done: the engine has
the augmented filter and words the errors. The loops are in batch/. This file checks the arrays,
hands out groups of series, and releases the GIL.
"""

cimport cython
cimport numpy as cnp
from libc.stdlib cimport calloc, free, malloc

from buffers cimport floats, holds_doubles, indices, marks, outside
from simd cimport LANES, flush_subnormals, restore_subnormals, vec

cnp.import_array()

include "batch/group.pxi"
include "batch/diffuse.pxi"
include "batch/filter.pxi"
include "batch/smoother.pxi"
include "batch/output.pxi"
include "batch/passes.pxi"

WIDTH = LANES
MOST_STATES = STATES
MOST_SERIES = SERIES

cdef tuple PREDICTED = ("predicted_mean", "predicted_cov", "predicted_obs", "innovation_cov")
cdef tuple FILTERED = ("filtered_mean", "filtered_cov")
cdef tuple SMOOTHED = ("smoothed_mean", "smoothed_cov", "smoothed_obs", "smoothed_obs_cov")


def tape_size(idx m, idx n):
    """The doubles that each thread needs to smooth series of up to n periods."""
    return (n + 1.0) * tape_width(m) * LANES


cdef void* aligned(void* block) noexcept:
    return <void*>((<size_t>block + 63) & ~<size_t>63)


@cython.final
cdef class Lanes:
    """One computation on a batch. Threads may `run` separate parts of it at the same time.

    models: one or one per series, each as the arguments of kalman.System.
    values: (series, n, p); or (1, rows, p), in which series i begins at row starts[i].
    outputs: arrays to fill, under the names of a result's attributes. All need loglike, nobs,
        diffuse_periods, and done, which says for which series the others hold.
    steps: if positive, the predicted outputs are of that many periods after each series.
    """

    cdef Plan plan
    cdef Source* sources
    cdef bint shared
    cdef idx m, p, count, rows
    cdef const double* values
    cdef idx[3] strides
    cdef const idx* lengths
    cdef const idx* starts  # NULL if values has a row per series
    cdef unsigned char* done
    cdef tuple borrowed  # all that the pointers lead into

    def __cinit__(self, tuple models not None, cnp.ndarray values not None,
                  cnp.ndarray lengths not None, cnp.ndarray starts, dict outputs not None,
                  idx steps):
        cdef idx i
        self.count, self.shared = len(lengths), len(models) == 1
        if not (self.shared or len(models) == self.count > 0) or steps < 0:
            raise ValueError("the models do not match the series")
        lengths, starts = lengths.copy(), None if starts is None else starts.copy()
        self.borrowed = (models, values, lengths, starts, outputs.copy())
        self.lengths = indices(lengths, self.count)
        self.starts = NULL if starts is None else indices(starts, self.count)
        self.read_values(values)
        self.m = len(models[0][6])
        if not (1 <= self.m <= STATES and 1 <= self.p <= SERIES):
            raise ValueError("the model is too large for lanes")
        self.sources = <Source*>calloc(len(models), sizeof(Source))
        if self.sources == NULL:
            raise MemoryError("cannot allocate the table of models")
        for i in range(len(models)):
            self.read_model(self.sources + i, models[i])
        self.plan.steps = steps
        self.read_outputs(outputs)

    def __dealloc__(self):
        free(self.sources)

    cdef int read_values(self, cnp.ndarray values) except -1:
        cdef idx i, start
        if not (values.ndim == 3 and holds_doubles(values)
                and cnp.PyArray_ISBEHAVED_RO(values)
                and values.shape[0] == (self.count if self.starts == NULL else 1)):
            raise ValueError("the data are not an aligned float64 array of the right shape")
        self.values, self.p = <const double*>cnp.PyArray_DATA(values), values.shape[2]
        for i in range(3):
            if values.shape[i] > 1 and values.strides[i] % 8:
                raise ValueError("the data's strides are not whole numbers")
            self.strides[i] = values.strides[i] // 8
        for i in range(self.count):
            start = 0 if self.starts == NULL else self.starts[i]
            if start < 0 or not 0 <= self.lengths[i] <= values.shape[1] - start:
                raise ValueError("a series lies outside the data")
            self.rows = max(self.rows, self.lengths[i])
        return 0

    cdef int read_model(self, Source* source, tuple model) except -1:
        cdef idx m = self.m, p = self.p, j
        cdef idx[MATRICES] sizes = [m * m, p * m, m * m, p * p, m, p]
        if model is None or len(model) != MATRICES + 3:
            raise ValueError("a model has the wrong number of parts")
        for j in range(MATRICES):
            source.rows[j] = max(len(model[j]), 1)
            source.data[j] = floats(model[j], source.rows[j] * sizes[j])
        source.start_mean = floats(model[MATRICES], m)
        source.start_cov = floats(model[MATRICES + 1], m * m)
        for j in model[MATRICES + 2]:
            if outside(j, m):
                raise ValueError(f"state {j} cannot be diffuse")
            source.diffuse[j] = 1
        return 0

    cdef int read_outputs(self, dict outputs) except -1:
        cdef Plan* plan = &self.plan
        plan.loglike = floats(outputs["loglike"], self.count)
        plan.nobs = indices(outputs["nobs"], self.count)
        plan.diffuse_periods = indices(outputs["diffuse_periods"], self.count)
        self.done = marks(outputs["done"], self.count)
        plan.smoothing = (self.bind_estimates(&plan.smoothed, outputs, SMOOTHED)
                          | self.bind(&plan.lags, outputs.get("smoothed_lag_cov"), self.m * self.m))
        plan.recording = (self.bind_estimates(&plan.predicted, outputs, PREDICTED)
                          | self.bind_estimates(&plan.filtered, outputs, FILTERED)
                          | self.bind(&plan.terms, outputs.get("loglike_obs"), 1))
        if plan.steps and (plan.smoothing or plan.terms.data != NULL):
            raise ValueError("a forecast has only predicted outputs")
        return 0

    cdef int bind_estimates(self, Estimates* out, dict outputs, tuple names) except -1:
        cdef Output* parts[4]
        parts[:] = [&out.mean, &out.cov, &out.obs_mean, &out.obs_cov]
        cdef idx[4] widths = [self.m, self.m * self.m, self.p, self.p * self.p]
        cdef bint wanted = False
        cdef idx j
        for j in range(len(names)):
            wanted |= self.bind(parts[j], outputs.get(names[j]), widths[j])
        return wanted

    cdef int bind(self, Output* out, object array, idx width) except -1:
        if array is None:
            return False
        out.rows, out.width, out.padded = self.plan.steps or self.rows, width, not self.plan.steps
        if <double>self.count * out.rows * width > 1e18:
            raise ValueError("an output is too large")
        out.data = floats(array, self.count * out.rows * width)
        return True

    def cancel(self):
        """Make every `run` return soon, with its remaining series not done."""
        self.plan.cancelled = True

    def run(self, cnp.ndarray series not None):
        """Compute these series, in groups of WIDTH. Those of like length should be neighbours."""
        series = series.copy()
        cdef idx count = len(series), longest = 0, i
        cdef const idx* chosen = indices(series, count)
        for i in range(count):
            if outside(chosen[i], self.count):
                raise ValueError("there is no such series")
            longest = max(longest, self.lengths[chosen[i]])
        cdef double tape = tape_size(self.m, longest) if self.plan.smoothing else 0
        cdef void* block = malloc(sizeof(Worker) + 8 * <size_t>tape + 64) if tape < 1e17 else NULL
        if block == NULL:
            raise MemoryError("cannot allocate the lanes' scratch memory")
        cdef Worker* w = <Worker*>aligned(block)
        w.plan, w.work, w.smoother.tape = &self.plan, 0, <vec*>(w + 1)
        w.group.m, w.group.p = self.m, self.p
        w.float_mode = flush_subnormals()
        try:
            with nogil:
                i = 0
                while i < count and not self.plan.cancelled:
                    self.run_series(w, chosen + i, min(count - i, <idx>LANES))
                    i += LANES
        finally:
            restore_subnormals(w.float_mode)
            free(block)

    cdef int run_series(self, Worker* w, const idx* chosen, idx count) except -1 nogil:
        cdef Group* g = &w.group
        cdef idx lane, i
        for lane in range(LANES):
            i = chosen[min(lane, count - 1)]
            g.series[lane], g.lengths[lane], g.trusted[lane] = i, self.lengths[i], lane < count
            g.sources[lane] = self.sources + (0 if self.shared else i)
            w.data[lane] = self.values + (
                i * self.strides[0] if self.starts == NULL else self.starts[i] * self.strides[1])
        g.period_stride, g.series_stride = self.strides[1], self.strides[2]
        run_group(w)
        for lane in range(count):
            self.done[chosen[lane]] = g.trusted[lane]
        return 0

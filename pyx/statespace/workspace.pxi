# The engine for a fit: one vector of numbers, refilled and evaluated without Python.
#
# Each evaluation packs the model afresh, in memory that the first few have left behind.
#
# Needs arena, vectors, ldl, covariance, system, stationary, sums, filter, totals, augmented_filter,
# gradient_terms, gradient, passes and checkpoints.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy, memset

from interfaces cimport ACCEPTED, MALFORMED, REJECTED, TOO_COSTLY, Engine, export
from simd cimport padded

cdef double COVARIANCE_TOLERANCE = 1e-9  # these two are those of StateSpace and Initial.known
cdef double PRIOR_SLACK = 1e-15
cdef double LARGEST_BURNT = 1e4  # a greater sum of squares would cancel the rest's digits

cdef enum:  # the parts of the numbers
    TRANSITION, DESIGN, SELECTION, STATE_COV, OBS_COV, STATE_INTERCEPT, OBS_INTERCEPT
    START_MEAN, START_COV, PARTS

cdef enum:  # the start of a state; a higher number is that of its stationary block
    DIFFUSE = -1
    KNOWN = 0


cdef struct Part:
    idx first, periods, rows, columns
    bint moves


cdef void list_marked(Places* out, const double* marks, idx m) noexcept nogil:
    cdef idx j
    out.count = 0
    for j in range(m):
        out.places[out.count] = j
        out.count += marks[j] != 0


cdef idx last_length(cnp.ndarray array) except -1:
    if array is None or array.ndim == 0:
        raise ValueError("a stack of matrices is needed")
    return array.shape[array.ndim - 1]


def split_numbers(cnp.ndarray numbers not None, list like not None):
    """Views of consecutive parts, with these arrays' shapes."""
    cdef idx left = cnp.PyArray_SIZE(numbers)
    cdef double* data = buffer_of(numbers, left)
    cdef cnp.ndarray array, part
    cdef list parts = []
    for array in like:
        if array is None or cnp.PyArray_SIZE(array) > left:
            raise ValueError("there are too few numbers")
        part = cnp.PyArray_SimpleNewFromData(array.ndim, array.shape, cnp.NPY_DOUBLE, data)
        cnp.set_array_base(part, numbers)
        if not cnp.PyArray_ISWRITEABLE(numbers):
            cnp.PyArray_CLEARFLAGS(part, cnp.NPY_ARRAY_WRITEABLE)
        parts.append(part)
        data, left = data + cnp.PyArray_SIZE(array), left - cnp.PyArray_SIZE(array)
    return parts


cdef int evaluate_workspace(void* workspace, double budget) except -1 nogil:
    return (<Workspace>workspace).run(budget)


@cython.final
cdef class Workspace(Pass):
    """A model on data y, from stacks of T, Z, R, Q, H, c and d, and the start's mean and cov.

    `starts` has -1 for each diffuse state, 0 for a known one, and else the number of its
    stationary block. Without `checks`, the caller vouches for the covariances, and each block
    starts on its own whatever links the transition has. The likelihood is conditional on the
    first `burn` periods.
    """

    cdef Engine engine
    cdef Arena lasting
    cdef Workspace head  # the same model on the burnt periods, if there are any
    cdef readonly cnp.ndarray numbers, gradient
    cdef Part[PARTS] parts
    cdef Inputs given
    cdef Model model
    cdef Wanted wanted
    cdef Gradient totals
    cdef idx shocks, blocks
    cdef idx* starts
    cdef Places* stationary
    cdef double* marks  # (3, max(m, shocks)): columns of T and Z, rows of T, and shocks
    cdef bint checks, selects
    cdef readonly bint constrained  # y fixes part of the start, and the gradient is lost

    def __cinit__(self, tuple arrays not None, list starts not None, cnp.ndarray y not None,
                  bint checks, idx burn=0):
        cdef idx m = len(starts), p = last_length(arrays[OBS_COV])
        cdef idx r = last_length(arrays[STATE_COV])
        cdef idx[PARTS] rows = [m, p, m, r, p, 1, 1, 1, m]
        cdef idx[PARTS] columns = [m, m, r, r, p, m, p, m, m]
        cdef cnp.npy_intp size = 0
        cdef idx j
        if min(m, p, r) < 1:
            raise ValueError("a model needs a state, a shock and a series")
        self.read(y, p)
        self.given.m, self.given.p, self.shocks, self.checks = m, p, r, checks
        for j in range(PARTS):
            self.parts[j] = Part(size, 1, rows[j], columns[j], False)
            if j < START_MEAN:
                borrow(&self.given, arrays[j], rows[j] * columns[j])
                self.parts[j].periods = len(arrays[j])
            size += self.size_of(j)
        if 0 < self.given.periods != self.n:
            raise ValueError("the time-varying matrices must cover the periods of y")
        if size > SHORT_TAPE:
            require_memory(8.0 * size, "The gradient", "Use fewer periods.")
        self.arena, self.lasting = Arena.__new__(Arena), Arena.__new__(Arena)
        self.numbers = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        self.gradient = cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)
        self.engine.workspace, self.engine.evaluate = <void*>self, evaluate_workspace
        self.engine.size, self.engine.replan = size, True
        self.engine.numbers = <double*>cnp.PyArray_DATA(self.numbers)
        self.engine.gradient = <double*>cnp.PyArray_DATA(self.gradient)
        self.engine.moved = <unsigned char*>memset(self.lasting.reserve(size), 0, size)
        self.engine.work = (m + p) * (m * m + 100.0) * self.n + 20.0 * size
        for j in range(PARTS):
            memcpy(self.values_of(j), buffer_of(arrays[j], self.size_of(j)),
                   self.size_of(j) * sizeof(double))
        self.given.transition, self.given.design = self.path(TRANSITION), self.path(DESIGN)
        self.given.obs_cov = self.path(OBS_COV)
        self.given.state_intercept = self.path(STATE_INTERCEPT)
        self.given.obs_intercept = self.path(OBS_INTERCEPT)
        self.marks = self.lasting.empty(3 * max(m, r))
        self.wanted.states.places = self.lasting.indices(m)
        self.wanted.transition_rows.places = self.lasting.indices(m)
        self.wanted.noise_rows.places = self.lasting.indices(m)
        self.sort_starts(starts)
        if burn > 0:
            self.head = Workspace(
                tuple([arrays[j][:burn] for j in range(START_MEAN)]) + arrays[START_MEAN:], starts,
                y[:burn], False)

    @property
    def capsule(self):
        return export(&self.engine, "Engine")

    @property
    def fragile(self):
        return self.engine.fragile

    def want(self, idx part, bint diagonal=False):
        """Mark one of the nine arrays as moved, or just the diagonal of a covariance."""
        if not 0 <= part < PARTS:
            raise ValueError("there is no such part")
        cdef const Part* own = &self.parts[part]
        cdef unsigned char* moved = self.engine.moved + own.first
        cdef idx j
        if diagonal and own.rows == own.columns:
            for j in range(own.periods * own.rows):
                moved[j * own.rows + j % own.rows] = True
        else:
            memset(moved, True, self.size_of(part))
        self.engine.replan = True

    def evaluate(self, bint gradient):
        """Whether the numbers are a model of y. If the filter failed, `status` says why."""
        cdef int verdict
        with nogil:
            verdict = self.run(INFINITY if gradient else 0.0)
        return verdict == ACCEPTED

    def likelihood_terms(self):
        """Each period's log-likelihood, or None."""
        cdef dict outputs = {}
        if self.build(False) != ACCEPTED:
            return None
        self.may_collapse = False
        self.begin(&self.model, -1, False, False)
        self.f.out.loglike = new_output(outputs, "terms", self.n)
        self.advance(self.n)
        return outputs["terms"] if self.f.status == FINE else None

    cdef int sort_starts(self, list starts) except -1:
        cdef idx m = self.given.m, i, j, block
        cdef double* mean = self.values_of(START_MEAN)
        cdef double* cov = self.values_of(START_COV)
        self.blocks, self.starts = max(starts), self.lasting.indices(m)
        if min(starts) < DIFFUSE or self.blocks > m:
            raise ValueError("a state has no such start")
        self.given.diffuse_states = self.lasting.indices(m)
        self.stationary = <Places*>self.lasting.reserve(m * sizeof(Places))
        for block in range(self.blocks):
            self.stationary[block] = Places(self.lasting.indices(m), 0)
        for j in range(m):
            self.starts[j] = block = starts[j]
            if block == DIFFUSE:
                self.given.diffuse_states[self.given.diffuse_count] = j
                self.given.diffuse_count += 1
            elif block != KNOWN:
                self.stationary[block - 1].places[self.stationary[block - 1].count] = j
                self.stationary[block - 1].count += 1
        for block in range(self.blocks):
            if self.stationary[block].count == 0:
                raise ValueError("a stationary block has no state")
        for j in range(m):
            for i in range(m if self.starts[j] != KNOWN else 0):
                mean[j] = cov[i * m + j] = cov[j * m + i] = 0
        return 0

    cdef inline idx size_of(self, idx part) noexcept nogil:
        return self.parts[part].periods * self.parts[part].rows * self.parts[part].columns

    cdef inline double* values_of(self, idx part) noexcept nogil:
        return self.engine.numbers + self.parts[part].first

    cdef inline double* gradient_of(self, idx part) noexcept nogil:
        return self.engine.gradient + self.parts[part].first

    cdef Path path(self, idx part) noexcept nogil:
        cdef const Part* own = &self.parts[part]
        return Path(self.values_of(part), own.rows * own.columns * (own.periods > 1))

    cdef void plan(self) noexcept nogil:
        """From the moved numbers, the wanted parts of the gradient."""
        cdef idx m = self.given.m, stride = max(m, self.shocks), part, i, j
        cdef Wanted* wanted = &self.wanted
        cdef const unsigned char* moved = self.engine.moved
        cdef const double* selection = self.values_of(SELECTION)
        cdef Part* own
        for part in range(PARTS if self.head is not None else 0):
            memcpy(self.head.engine.moved + self.head.parts[part].first,
                   moved + self.parts[part].first, self.head.size_of(part))
            self.head.engine.replan = True
        memset(self.marks, 0, 3 * stride * sizeof(double))
        for part in range(PARTS):
            own = &self.parts[part]
            for _ in range(own.periods):
                for i in range(own.rows):
                    for j in range(own.columns):
                        if moved[j]:
                            own.moves = True
                            self.note_move(part, i, j, stride)
                    moved += own.columns
        wanted.transition, wanted.design = self.parts[TRANSITION].moves, self.parts[DESIGN].moves
        wanted.noise = self.parts[SELECTION].moves or self.parts[STATE_COV].moves
        wanted.state_intercept = self.parts[STATE_INTERCEPT].moves
        wanted.obs_cov = self.parts[OBS_COV].moves
        wanted.obs_intercept = self.parts[OBS_INTERCEPT].moves
        list_marked(&wanted.states, self.marks, m)
        list_marked(&wanted.transition_rows, self.marks + stride, m)
        self.selects = self.parts[SELECTION].moves or self.size_of(SELECTION) != m * m or (
            self.shocks != m)
        for i in range(m):
            self.marks[i] = self.parts[SELECTION].moves
        for i in range(self.parts[SELECTION].periods * m):
            for j in range(self.shocks):
                self.selects |= selection[j] != (i == j)
                if selection[j] != 0 and self.marks[2 * stride + j]:
                    self.marks[i % m] = True
            selection += self.shocks
        list_marked(&wanted.noise_rows, self.marks, m)
        self.engine.replan = False

    cdef inline void note_move(self, idx part, idx i, idx j, idx stride) noexcept nogil:
        if part == TRANSITION:
            self.marks[j] = self.marks[stride + i] = True
        elif part == DESIGN:
            self.marks[j] = True
        elif part == STATE_COV:
            self.marks[2 * stride + i] = self.marks[2 * stride + j] = True
        elif part == OBS_COV and i != j:
            self.wanted.error_covariances = True

    cdef int check_covariance(self, idx part) except -1 nogil:
        cdef idx size = self.parts[part].rows, t
        cdef double* cov = self.values_of(part)
        cdef double slack = 0
        cdef Fault fault
        cdef Ldl f
        if not self.parts[part].moves:
            return ACCEPTED
        cdef double* trial = self.arena.empty(size * size)
        allocate_ldl(&f, self.arena, size)
        for t in range(size if part == START_COV else 0):
            slack = max(slack, PRIOR_SLACK * cov[t * (size + 1)])
        for t in range(self.parts[part].periods):
            fault = repair_covariance(cov + t * size * size, size, COVARIANCE_TOLERANCE, slack,
                                      trial, &f)[0]
            if fault != NO_FAULT:
                return MALFORMED if fault == ASYMMETRIC else REJECTED
        return ACCEPTED

    cdef int check(self) except -1 nogil:
        cdef idx m = self.given.m, i, j
        cdef int verdict = (self.check_covariance(STATE_COV) or self.check_covariance(OBS_COV)
                            or self.check_covariance(START_COV))
        if verdict == ACCEPTED and self.blocks > 0 and self.wanted.transition:
            for i in range(m):
                for j in range(m if self.starts[i] > KNOWN else 0):
                    if self.starts[j] != self.starts[i] and self.given.transition.data[i * m + j]:
                        return MALFORMED
        return verdict

    cdef int build(self, bint seed_all) except -1 nogil:
        cdef Inputs* given = &self.given
        cdef idx m = given.m, periods, block
        cdef Path selection = self.path(SELECTION), cov = self.path(STATE_COV)
        cdef int verdict = ACCEPTED
        cdef double* noise
        memset(&self.f, 0, sizeof(Filter))
        memset(&self.augmented, 0, sizeof(Augmented))
        self.arena.reset()
        if self.engine.replan:
            self.plan()
        if self.checks:
            verdict = self.check()
        if verdict != ACCEPTED:
            return verdict
        given.noise = cov
        if self.selects:
            periods = given.periods if selection.step or cov.step else 1
            noise = self.arena.empty(periods * m * m)
            select_shocks(noise, self.arena, selection.data, selection.step, cov.data, cov.step,
                          periods, m, self.shocks)
            given.noise = Path(noise, m * m * (periods > 1))
        cdef double* start = self.values_of(START_MEAN)  # the covariance follows it
        if self.blocks > 0:
            start = <double*>memcpy(self.arena.empty(m + m * m), start,
                                    (m + m * m) * sizeof(double))
        given.start_mean, given.start_cov = start, start + m
        for block in range(self.blocks):
            if not fill_stationary(self.arena, given, self.stationary[block], start, start + m):
                return REJECTED
        build_model(&self.model, self.arena, given, seed_all)
        return ACCEPTED

    cdef double gradient_cost(self, idx recorded_periods) noexcept nogil:
        """In likelihoods, by a rough count of multiplications."""
        cdef const Model* s = &self.model
        cdef double m = s.m, p = s.p, n = max(self.n, 1), excess = 0
        cdef double period = m * m * (p + (1 if s.forward.sparse != NULL else m)) + 200 * p
        cdef double split = recorded_periods / n * s.columns * m
        if needs_joint_terms(s, &self.wanted):
            excess = p * p * (p + 4 * m) / 2
        return 3 + (excess + 8 * split * m) / (period + s.correlated * p * p / 2 + 4 * split)

    cdef int find_likelihood(self) except -1 nogil:
        self.may_collapse = True
        self.begin(&self.model, -1, False, False)
        if self.head is not None:
            self.advance(self.head.n)
            self.forget_terms()
        return self.advance(self.n)

    cdef int run(self, double budget) except -1 nogil:
        cdef int verdict = self.build(False)
        self.constrained = self.engine.fragile = False
        if verdict != ACCEPTED:
            return verdict
        if budget < self.gradient_cost(0):
            self.find_likelihood()
            verdict = TOO_COSTLY if budget > 0 else ACCEPTED
        else:
            verdict = self.differentiate(budget)
            if verdict == ACCEPTED and self.head is not None:
                verdict = self.subtract_head()
        cdef Engine* engine = &self.engine
        engine.loglike, engine.count = loglike_of(&self.f.sums), self.f.sums.count
        engine.diffuse_count = self.diffuse_count()
        engine.doubtful = self.f.imprecise_period >= 0 or self.unidentified > 0
        return verdict if self.f.status == FINE and isfinite(engine.loglike) else REJECTED

    cdef int subtract_head(self) except -1 nogil:
        """The terms of the first periods are the likelihood of those periods."""
        cdef idx part, j
        cdef Sums burnt
        for part in range(PARTS):
            copy_values(self.head.values_of(part), self.values_of(part), self.head.size_of(part))
        if self.head.run(INFINITY) != ACCEPTED:
            return REJECTED
        for part in range(PARTS):
            for j in range(self.head.size_of(part)):
                self.gradient_of(part)[j] -= self.head.gradient_of(part)[j]
        self.engine.fragile |= self.head.engine.fragile
        if self.head.f.sums.squares > LARGEST_BURNT:
            self.build(False)
            self.find_likelihood()
        else:
            burnt = negated(&self.head.f.sums)
            merge_sums(&self.f.sums, &burnt)
        return ACCEPTED

    cdef int differentiate(self, double budget) except -1 nogil:
        cdef bint seed_all = False
        prepare_backward(&self.model, self.arena)
        find_gradient(self, &self.totals, &self.model, &self.wanted, False)
        if self.f.status == NEEDS_RECORDS and budget < self.gradient_cost(self.n):
            self.find_likelihood()
            if budget < self.gradient_cost(self.augmented.split_periods):
                return TOO_COSTLY
            self.f.status = NEEDS_RECORDS
        while self.f.status == NEEDS_RECORDS or self.constrained and not seed_all:
            seed_all = self.constrained
            self.build(seed_all)
            prepare_backward(&self.model, self.arena)
            find_gradient(self, &self.totals, &self.model, &self.wanted, True)
            self.constrained = self.augmented.constrained
            self.engine.fragile = (self.augmented.deferred.ever_open
                                   or self.augmented.diffuse_periods > 2 * self.model.m + 8)
        if self.f.status != FINE or self.constrained or not self.write_gradient():
            return REJECTED
        return ACCEPTED

    cdef bint write_gradient(self) except -1 nogil:
        cdef const Gradient* g = &self.totals
        cdef const Wanted* wanted = &self.wanted
        cdef idx m = self.given.m, p = self.given.p, block
        cdef idx periods = self.given.periods if self.given.noise.step else 1
        cdef double* of_noise = self.gradient_of(STATE_COV)
        cdef Total start
        if self.selects:
            of_noise = self.arena.empty(periods * m * m)
        write_cov_total(of_noise, &g.noise, periods if wanted.noise else 1, m)
        write_total(self.gradient_of(TRANSITION), &g.transition, self.parts[TRANSITION].periods, m,
                    m)
        write_total(self.gradient_of(STATE_INTERCEPT), &g.state_intercept,
                    self.parts[STATE_INTERCEPT].periods, 1, m)
        if wanted.design:
            write_total(self.gradient_of(DESIGN), &g.design, self.parts[DESIGN].periods, p, m)
        if wanted.obs_cov:
            write_cov_total(self.gradient_of(OBS_COV), &g.obs_cov, self.parts[OBS_COV].periods, p)
        if wanted.obs_intercept:
            write_total(self.gradient_of(OBS_INTERCEPT), &g.obs_intercept,
                        self.parts[OBS_INTERCEPT].periods, 1, p)
        copy_values(self.gradient_of(START_MEAN), self.backward.score.mean, m)
        start = Total(self.backward.result, 0, m, m, NULL, NULL)
        write_cov_total(self.gradient_of(START_COV), &start, 1, m)
        if wanted.transition or wanted.noise or wanted.state_intercept:
            for block in range(self.blocks):
                if not stationary_adjoint(
                        self.arena, &self.given, self.stationary[block],
                        self.gradient_of(START_MEAN), self.gradient_of(START_COV),
                        self.gradient_of(TRANSITION), of_noise, self.gradient_of(STATE_INTERCEPT)):
                    return False
        if self.selects and wanted.noise:
            selection_adjoint(self.gradient_of(SELECTION), self.gradient_of(STATE_COV), self.arena,
                              of_noise, self.path(SELECTION), self.path(STATE_COV), periods, m,
                              self.shocks)
        return True

# A model, packed once for the kernels, and what can be known of it before any data arrive.
#
# Needs arena, vectors, products, matrices, ldl, sparse, transition, relabel and start.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcmp, memset

from simd cimport LANES, load, padded, splat, store, total, vec

cdef double REGULAR_SHARE = 1e-7  # of a series' variance, that the others must leave unexplained
cdef double DWARFED = 1e-6


cdef struct Path:
    # A matrix through time.
    const double* data
    idx step  # doubles from one period to the next; 0 if constant


cdef inline const double* at(Path path, idx t) noexcept nogil:
    return path.data + t * path.step


cdef struct Inputs:
    # Unpadded.
    idx m, p
    idx periods  # of the time-varying matrices; 0 if there are none
    Path transition, design, noise, obs_cov, state_intercept, obs_intercept
    const double* start_mean
    const double* start_cov
    idx* diffuse_states
    idx diffuse_count


cdef struct Model:
    idx m, p
    idx periods  # of the time-varying matrices; 0 if there are none
    Path transition  # (m, m), unpadded
    Transition forward  # T
    Transition backward  # T', built for the first smoother
    Path design  # (p, ld)
    Path obs_cov  # (p, p), unpadded
    Path obs_intercept  # (p), unpadded
    Path noise  # R Q R', (m, ld)
    Path state_intercept  # (ld)
    Rows sparse_design  # its start is NULL unless the zeros of Z pay
    Rows sparse_transition, sparse_noise  # likewise, and built for the first smoother
    Relabelling relabelling
    const double* zeros  # (m, ld)

    bint constant  # only intercepts vary, so the covariance can settle
    bint correlated  # H is not diagonal
    bint exact  # H is singular in some period
    double least_share  # of an error's variance that the others leave unexplained
    bint regular  # after the first period, no innovation can have zero variance
    double* least_noise  # (p) the least variance that one period's shocks give each series
    double* least_error  # (p) the least diagonal of H
    double* least_shock  # (m) the least diagonal of R Q R'
    double* shock_scale  # (m) see find_shock_scales()
    double* peak_design  # (p, ld) the largest square of each entry of Z
    double* best_signal  # (ld) the largest loading on each state, per deviation of a series
    double* negligible  # (m) for the smoother: a variance beside which round-off is harmless

    # The first state is mean + N(0, cov) + columns' d. The first `finite_columns` entries of d
    # are standard normal, and the rest are diffuse.
    double* start_mean
    double* start_cov
    double* start_columns  # (columns, ld)
    idx columns, finite_columns
    double* seeds  # (columns) the deviation that cov adds to each diffuse one; NULL if none


cdef inline double weighted_trace(const double* z, const double* cov, idx m) noexcept nogil:
    """z' diag(cov) z: the size of the terms of z' cov z."""
    cdef idx j
    cdef double result = 0
    for j in range(m):
        result += z[j] * (z[j] * cov[j * (padded(m) + 1)])
    return result


cdef int pack_path(Path* out, Arena arena, Path source, idx periods, idx rows,
                   idx m) except -1 nogil:
    cdef idx count = periods if source.step else 1
    cdef double* data = arena.zeros(count * rows * padded(m))
    pack(data, source.data, count * rows, m)
    out[0] = Path(data, rows * padded(m) if source.step else 0)
    return 0


cdef int build_model(Model* s, Arena arena, const Inputs* given, bint seed_all) except -1 nogil:
    """The model goes on pointing into the transition, obs_cov and obs_intercept of `given`."""
    cdef idx m = given.m, p = given.p, periods = given.periods
    memset(s, 0, sizeof(Model))
    prepare_products(max(m, p))
    s.m, s.p, s.periods, s.transition = m, p, periods, given.transition
    s.zeros = arena.zeros(m * padded(m))
    build_transition(&s.forward, arena, by_rows(s.transition.data, m),
                     periods if s.transition.step else 1, m)
    pack_path(&s.design, arena, given.design, periods, p, m)
    pack_path(&s.noise, arena, given.noise, periods, m, m)
    pack_path(&s.state_intercept, arena, given.state_intercept, periods, 1, m)
    s.obs_cov, s.obs_intercept = given.obs_cov, given.obs_intercept
    s.constant = not (s.forward.step or s.design.step or s.noise.step or s.obs_cov.step)
    survey_observations(s, arena)
    find_shock_scales(s, arena)
    if not (s.correlated or s.design.step):
        index_if_sparse(&s.sparse_design, arena, by_rows(s.design.data, padded(m)), p, m)
    plan_relabelling(&s.relabelling, arena, s)
    return set_start(s, arena, given, seed_all)


cdef int prepare_backward(Model* s, Arena arena) except -1 nogil:
    cdef Transition backward = s.backward
    if backward.transposed == NULL:
        s.negligible = negligible_variances(s, arena)
        build_transition(&backward, arena, by_columns(s.transition.data, s.m),
                         s.periods if s.forward.step else 1, s.m)
        if not s.forward.step:
            index_if_sparse(&s.sparse_transition, arena,
                            by_columns(s.forward.transposed, padded(s.m)), s.m, s.m)
        if not s.noise.step:
            index_if_sparse(&s.sparse_noise, arena, by_rows(s.noise.data, padded(s.m)), s.m, s.m)
        s.backward = backward
    return 0


cdef Path borrow(Inputs* given, cnp.ndarray stack, idx size) except *:
    """A contiguous stack of one matrix, or of one per period."""
    cdef idx periods = len(stack)
    if periods == 0 or (periods > 1 and given.periods not in (0, periods)):
        raise ValueError("time-varying matrices must cover the same periods")
    if periods > 1:
        given.periods = periods
    return Path(buffer_of(stack, periods * size), size if periods > 1 else 0)


@cython.final
cdef class System:
    """The system matrices, each a contiguous stack of one matrix or of one per period."""

    cdef Arena arena
    cdef Model model
    cdef tuple borrowed  # arrays that the model points into

    def __cinit__(self, cnp.ndarray transition not None, cnp.ndarray design not None,
                  cnp.ndarray noise not None, cnp.ndarray obs_cov not None,
                  cnp.ndarray state_intercept not None, cnp.ndarray obs_intercept not None,
                  cnp.ndarray start_mean not None, cnp.ndarray start_cov not None,
                  list diffuse_states not None):
        cdef Inputs given
        cdef idx m = len(start_mean), p = len(obs_intercept[0]), j
        if m < 1 or p < 1:
            raise ValueError("a model needs a state and a series")
        self.arena = Arena()
        self.borrowed = (transition, obs_cov, obs_intercept)
        given.m, given.p, given.periods = m, p, 0
        given.transition = borrow(&given, transition, m * m)
        given.design = borrow(&given, design, p * m)
        given.noise = borrow(&given, noise, m * m)
        given.obs_cov = borrow(&given, obs_cov, p * p)
        given.state_intercept = borrow(&given, state_intercept, m)
        given.obs_intercept = borrow(&given, obs_intercept, p)
        given.start_mean, given.start_cov = buffer_of(start_mean, m), buffer_of(start_cov, m * m)
        given.diffuse_count, given.diffuse_states = 0, self.arena.indices(m)
        for j in diffuse_states:
            if not 0 <= j < m or given.diffuse_count == m or given.start_cov[j * (m + 1)] != 0:
                raise ValueError(f"state {j} cannot be diffuse")
            given.diffuse_states[given.diffuse_count] = j
            given.diffuse_count += 1
        build_model(&self.model, self.arena, &given, False)


cdef int survey_observations(Model* s, Arena arena) except -1 nogil:
    """Decide which filter the observations need.

    Whatever went before, a period's observations have covariance at least H + Z R Q R' Z'.
    If that is safely positive definite, the univariate filter cannot divide by round-off.
    """
    cdef idx m = s.m, p = s.p, ld = padded(m), t, i, j
    cdef idx periods = s.periods if s.design.step or s.noise.step or s.obs_cov.step else 1
    cdef double share = 1, noise
    cdef bint noisy_enough, varies = s.noise.step or s.obs_cov.step
    cdef const double* h
    cdef const double* z
    cdef double* work = NULL
    cdef double* shocks = arena.zeros(ld)
    cdef idx changed, first_changed = 0  # rows of Z, since the last period and the last test
    cdef vec squares, sums
    cdef Ldl f
    allocate_ldl(&f, arena, p)
    s.peak_design = arena.zeros(p * ld)
    s.least_noise = arena.empty(p)
    s.least_error = arena.empty(p)
    for i in range(p):
        s.least_noise[i] = s.least_error[i] = INFINITY
    s.least_shock = arena.empty(m)
    for j in range(m):
        s.least_shock[j] = INFINITY
        for t in range(s.periods if s.noise.step else 1):
            s.least_shock[j] = min(s.least_shock[j], at(s.noise, t)[j * (ld + 1)])
    s.regular, s.least_share = True, 1
    for t in range(periods):
        h = at(s.obs_cov, t)
        if t == 0 or s.obs_cov.step:
            share = survey_errors(s, h, &f)
        for j in range(m if t == 0 or s.noise.step else 0):
            shocks[j] = at(s.noise, max(t - 1, 0))[j * (ld + 1)]
        noisy_enough, changed = share > REGULAR_SHARE, 0 if t == 0 or varies else p
        for i in range(p):
            z = at(s.design, t) + i * ld
            if changed == p and memcmp(z, z - s.design.step, m * sizeof(double)):
                changed = i
            sums = splat(0)
            for j from 0 <= j < m by LANES:
                squares = load(z + j) * load(z + j)
                store(s.peak_design + i * ld + j, larger(load(s.peak_design + i * ld + j), squares))
                sums = sums + load(z + j) * (load(z + j) * load(shocks + j))
            noise = total(sums)
            s.least_noise[i] = min(s.least_noise[i], noise)
            s.least_error[i] = min(s.least_error[i], h[i * p + i])
            noisy_enough &= share * h[i * p + i] > REGULAR_SHARE * noise
        first_changed = min(first_changed, changed)
        if s.regular and not noisy_enough and first_changed < p:
            if work == NULL:
                work = arena.empty(p * p + ld)
            s.regular, first_changed = has_own_variance(s, t, first_changed, work, &f), p
    return 0


cdef double survey_errors(Model* s, const double* h, Ldl* f) noexcept nogil:
    """Note whether H is diagonal or singular; return its least unexplained share."""
    cdef idx p = s.p, i, j
    cdef double share = 1
    cdef bint correlated = s.correlated
    for i in range(p):
        if h[i * p + i] == 0:
            share = 0
        for j in range(i):
            correlated |= h[i * p + j] != 0
    if correlated:
        share = factorise_all(f, h, p, p)
    s.correlated = correlated
    s.exact |= share == 0
    s.least_share = min(s.least_share, share)
    return share


cdef inline double least_deviation(const Model* s, idx series) noexcept nogil:
    return sqrt(s.least_error[series] + s.least_noise[series])


cdef int spread_scales(double* squares, Arena arena, const Model* s,
                       bint downstream) except -1 nogil:
    """Give each state without a scale one from the nearest states that T links it to."""
    cdef idx m = s.m, ld = padded(m), count = 0, done = 0, nearer, t, i, j
    cdef idx* queue = arena.indices(m)
    cdef double* settled = arena.zeros(m)
    cdef double link
    while True:
        for j in range(m):
            if squares[j] > 0 and not settled[j]:
                settled[j], queue[count] = True, j
                count += 1
        if done == count or count == m:
            return 0
        for nearer in range(done, count):
            i = queue[nearer]
            for j in range(m):
                for t in range(0 if settled[j] else s.periods if s.forward.step else 1):
                    link = s.forward.transposed[
                        t * s.forward.step + (i * ld + j if downstream else j * ld + i)]
                    squares[j] = max(squares[j], link * (link * squares[i]))
        done = count


cdef int find_shock_scales(Model* s, Arena arena) except -1 nogil:
    """The variance that shocks soon give each state; zero if they never reach it.

    A state's own shock counts unless it is dwarfed by one that arrives a period later.
    """
    cdef idx m = s.m, ld = padded(m), t, i, j
    cdef double* own = arena.empty(m)
    cdef double link
    cdef bint changed = True
    s.shock_scale = arena.empty(m)
    copy_values(own, s.least_shock, m)
    while changed:
        copy_values(s.shock_scale, own, m)
        spread_scales(s.shock_scale, arena, s, True)
        changed = False
        for t in range(s.periods if s.forward.step else 1):
            for i in range(m):
                for j in range(m):
                    link = s.forward.transposed[t * s.forward.step + i * ld + j]
                    if 0 < own[j] < DWARFED * link * (link * s.shock_scale[i]) and i != j:
                        own[j], changed = 0, True
    return 0


cdef double* negligible_variances(const Model* s, Arena arena) except NULL nogil:
    """With exact observations a smoothed variance may be a true zero, which needs no repair."""
    cdef double* variances = arena.zeros(s.m)
    cdef idx j
    for j in range(s.m if s.exact else 0):
        variances[j] = 1e-3 * s.shock_scale[j]
        if variances[j] == 0 and not s.regular:
            variances[j] = INFINITY
    return variances


cdef bint has_own_variance(const Model* s, idx t, idx first, double* work, Ldl* f) noexcept nogil:
    """Whether H + Z R Q R' Z' is safely positive definite. `work` has its rows before `first`."""
    cdef idx m = s.m, p = s.p, ld = padded(m), i, j
    cdef const double* z = at(s.design, t)
    cdef const double* h = at(s.obs_cov, t)
    cdef const double* noise = at(s.noise, max(t - 1, 0))
    cdef double* cov = work + ld
    for i in range(first, p):
        product(work, NULL, 1, by_rows(z + i * ld, 0), noise, 1, m, m)
        for j in range(i + 1):
            cov[i * p + j] = cov[j * p + i] = h[i * p + j] + dot(work, z + j * ld, m)
        if not cov[i * p + i] > REGULAR_SHARE * weighted_trace(z + i * ld, noise, m):
            return False
    return factorise_all(f, cov, p, p) > REGULAR_SHARE

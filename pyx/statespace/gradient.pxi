# The gradient of the log-likelihood, from the smoother's r and N.
#
# With r and N of the next state, the smoothed state s and the filtered covariance P:
#   c: r        R Q R': (r r' - N) / 2        T: r s' - N T P
# With r and N taken back through T, a period's gain K, u = F^-1 v - K'r and D = F^-1 + K'N K:
#   d: u        H: (u u' - D) / 2             Z: u s' - K' + K'N P
#
# No covariance is inverted, so any may be singular. In split periods these are averaged over
# the columns' coefficients, which adds terms in the W and S of column_smoother.pxi.

from simd cimport LANES, load, padded, splat, store, vec

cdef enum:
    ERROR_BLOCK = 12


cdef struct Gradient:
    Total transition, noise, state_intercept, design, obs_cov, obs_intercept  # covariances: twice
    Reader* reader
    bint skips_transition  # its total is left unfinished, which saves a dense product a period
    double* later  # (ld) r before the step back through T
    double* moved  # (m, ld) N T, for a sparse T
    double* identity  # (p, padded(p))
    # With a column per series:
    double* decorrelator  # (entries) from the data to the entries' values
    double* whitener  # (entries) M, from the data to the entries' innovations
    double* weighted  # (entries) M / F
    double* gain  # (m) K
    double* carried  # (m) N K
    double* error_score  # u
    double* column_terms  # (3, columns)


cdef int allocate_gradient(Gradient* g, Arena arena, Filter* f) except -1:
    cdef const Model* s = f.model
    cdef idx m = s.m, p = s.p, n = s.periods, width = padded(p), i
    allocate_total(&g.transition, arena, n * (s.forward.step > 0), m, m)
    allocate_total(&g.noise, arena, n * (s.noise.step > 0), m, m)
    allocate_total(&g.state_intercept, arena, n * (s.state_intercept.step > 0), 1, m)
    allocate_total(&g.design, arena, n * (s.design.step > 0), p, m)
    allocate_total(&g.obs_cov, arena, n * (s.obs_cov.step > 0), p, p)
    allocate_total(&g.obs_intercept, arena, n * (s.obs_intercept.step > 0), 1, p)
    g.reader = &f.reader
    g.later = arena.zeros(padded(m))
    g.moved = arena.empty(m * padded(m))
    g.identity = arena.zeros(p * width)
    for i in range(p):
        g.identity[i * width + i] = 1
    g.decorrelator = arena.empty(p * width)
    g.whitener = arena.empty(p * width)
    g.weighted = arena.empty(p * width)
    g.gain = arena.empty(m * width)
    g.carried = arena.empty(max(m * width, padded(m)))
    g.error_score = arena.empty(max(width, padded(m)))
    g.column_terms = arena.empty(3 * s.columns * width)
    return 0


cdef inline void small_product(double* out, const double* base, double sign, Factor a,
                               const double* b, idx rows, idx inner, idx columns,
                               bint small) noexcept nogil:
    """product(), inlined if `small`: then `inner` is positive and the rows are one vector or so."""
    cdef idx ld = padded(columns), i, j
    if not small:
        product(out, base, sign, a, b, rows, inner, columns)
        return
    for j from 0 <= j < columns by LANES:
        for i in range(rows):
            tile(1, 1, out + i * ld + j, shifted(base, i * ld + j), sign, from_row(a, i), b + j,
                 inner, ld, NULL)


cdef inline void step_back(Gradient* g, Smoother* b, idx t, const double* mean, const double* cov,
                           idx m, bint fixed) noexcept nogil:
    """Take r and N through T, adding the state equation's terms. Leaves s in b.row."""
    cdef const Model* s = b.model
    cdef idx ld = padded(m), i, j
    cdef double* noise = total_at(&g.noise, t)
    cdef double* transition = total_at(&g.transition, t)
    cdef const double* moved = b.score.work
    cdef vec weight
    copy(g.later, b.score.mean, m)
    add_scaled(total_at(&g.state_intercept, t), 1, g.later, m)
    step_mean(&s.backward, t, &b.score, NULL, m, fixed)
    times_row(b.row, mean, b.score.mean, cov, m, fixed)
    for i in range(m):
        weight = splat(g.later[i])
        for j from i * ld <= j < (i + 1) * ld by LANES:
            store(noise + j, load(noise + j) + (weight * load(g.later + j - i * ld)
                                                - load(b.score.cov + j)))
            store(transition + j, load(transition + j) + weight * load(b.row + j - i * ld))
    if not fixed and s.backward.sparse != NULL and not g.skips_transition:
        moved = g.moved
        for i in range(m):
            advance_mean(&s.backward, t, g.moved + i * ld, NULL, b.score.cov + i * ld, m, False)
    step_cov(&s.backward, t, &b.score, s.zeros, m, fixed)  # a dense T leaves N T in score.work
    if not g.skips_transition:
        square_product(transition, transition, -1, by_rows(moved, ld), cov, m, fixed, False)


cdef inline void add_lone_series(Gradient* g, Smoother* b, idx t, const Entry* entry,
                                 const double* gain, const double* cov, idx m,
                                 bint fixed) noexcept nogil:
    cdef double* design = total_at(&g.design, t)
    cdef double score = entry.value * entry.precision - short_dot(gain, b.score.mean, m, fixed)
    times_row(g.carried, NULL, gain, b.score.cov, m, fixed)
    total_at(&g.obs_intercept, t)[0] += score
    total_at(&g.obs_cov, t)[0] += (score * score - entry.precision
                                   - short_dot(gain, g.carried, m, fixed))
    times_row(g.error_score, NULL, g.carried, cov, m, fixed)
    add_scaled(g.error_score, score, b.row, m)
    add_scaled(g.error_score, -1, gain, m)
    add_scaled(design, 1, g.error_score, m)


cdef void invert_errors(Gradient* g, const Ldl* errors, const Entry* entries, idx count,
                        idx p) noexcept nogil:
    """g.decorrelator for many series. Blocks of rows take the earlier ones from one product."""
    cdef idx width = padded(p), first, size, i
    cdef double* block
    for first from 0 <= first < count by ERROR_BLOCK:
        size, block = min(<idx>ERROR_BLOCK, count - first), g.decorrelator + first * width
        product(block, NULL, -1, by_columns(errors.upper + first, errors.ld), g.decorrelator, size,
                first, p)
        for i in range(size):
            block[i * width + entries[first + i].series] += 1
            product(block + i * width, block + i * width, -1,
                    by_columns(errors.upper + first * (errors.ld + 1) + i, errors.ld), block,
                    1, i, p)


cdef inline void gather_entries(Gradient* g, Smoother* b, idx t, const Entry* entries,
                                const double* gains, idx count, idx m, idx p,
                                bint small) noexcept nogil:
    """Turn entries taken one at a time into the period's M, K, N K and u."""
    cdef idx width = padded(p), i
    cdef const Ldl* errors = NULL
    cdef const double* start
    cdef double* row
    if b.model.correlated:
        errors = &find_pattern(g.reader, b.model, t).errors
    cdef bint blocked = errors != NULL and not small and count > 2 * ERROR_BLOCK
    if blocked:
        invert_errors(g, errors, entries, count, p)
    clear(g.error_score, p)
    for i in range(count):
        row, start = g.whitener + i * width, g.identity + entries[i].series * width
        if i == 0:
            copy(row, start, p)
            copy(g.decorrelator, start, p)
        else:
            if blocked:
                start = g.decorrelator + i * width
            elif errors != NULL:
                small_product(g.decorrelator + i * width, start, -1,
                              by_columns(errors.upper + i, errors.ld), g.decorrelator, 1, i, p,
                              small)
                start = g.decorrelator + i * width
            small_product(row, start, -1, by_rows(entries[i].z, 0), g.gain, 1, m, p, small)
        small_product(g.gain, g.gain if i else NULL, 1, by_rows(gains + i * padded(m), 1), row, m,
                      1, p, small)
        scale(g.weighted + i * width, entries[i].precision, row, p)
        add_scaled(g.error_score, entries[i].value, g.weighted + i * width, p)
    small_product(g.error_score, g.error_score, -1, by_rows(b.score.mean, 0), g.gain, 1, m, p,
                  small)
    small_product(g.carried, NULL, 1, by_columns(b.score.cov, padded(m)), g.gain, m, m, p, small)


cdef inline void add_series(Gradient* g, Smoother* b, idx t, const double* gains, idx count,
                            const double* cov, idx m, idx p, bint small) noexcept nogil:
    """Add the observation equation's terms, after gather_entries()."""
    cdef idx width = padded(p), rows = b.model.p
    cdef double* errors = total_at(&g.obs_cov, t)
    cdef double* design = total_at(&g.design, t)
    cdef Factor whitener = by_columns(g.whitener, width), score = by_rows(g.error_score, 1)
    add_scaled(total_at(&g.obs_intercept, t), 1, g.error_score, p)
    small_product(errors, errors, 1, score, g.error_score, rows, 1, p, small)
    small_product(errors, errors, -1, whitener, g.weighted, rows, count, p, small)
    small_product(errors, errors, -1, by_columns(g.gain, width), g.carried, rows, m, p, small)
    small_product(design, design, 1, score, b.row, rows, 1, m, small)
    small_product(design, design, -1, whitener, gains, rows, count, m, small)
    small_product(design, design, 1, by_columns(g.carried, width), cov, rows, m, m, small)


cdef void add_any_series(Gradient* g, Smoother* b, idx t, const Entry* entries, const double* gains,
                         idx count, const double* cov) noexcept nogil:
    cdef idx m = b.model.m, p = b.model.p
    gather_entries(g, b, t, entries, gains, count, m, p, False)
    add_series(g, b, t, gains, count, cov, m, p, False)


cdef inline void gradient_periods(Gradient* g, Smoother* b, idx stop, idx m,
                                  bint fixed) noexcept nogil:
    cdef idx ld = padded(m), p = b.model.p, t, count, i
    cdef const Entry* entries
    cdef const double* gains
    cdef const double* mean
    for t in range(b.t - 1, stop - 1, -1):
        mean = b.tape.moments + t * (m + 1) * ld
        step_back(g, b, t, mean, mean + ld, m, fixed)
        count = unread_period(b, t, &entries, &gains, m)
        if count == 0:
            continue
        if p == 1:
            add_lone_series(g, b, t, entries, gains, mean + ld, m, fixed)
        elif fixed and p <= LANES:
            gather_entries(g, b, t, entries, gains, count, m, LANES, True)
            add_series(g, b, t, gains, count, mean + ld, m, LANES, True)
        else:
            add_any_series(g, b, t, entries, gains, count, mean + ld)
        for i in range(count - 1, -1, -1):
            retract_score(b.score.mean, entries + i, entries[i].value, gains + i * ld, m, fixed)
        retract_blocks(b, entries, gains, count, m, fixed)
    b.t = stop


cdef void run_fast_gradient(Gradient* g, Smoother* b, idx stop) noexcept nogil:
    cdef idx m = b.model.m
    if m == 1:
        gradient_periods(g, b, stop, 1, True)
    elif m == 2:
        gradient_periods(g, b, stop, 2, True)
    elif m == 3:
        gradient_periods(g, b, stop, 3, True)
    elif m == 4:
        gradient_periods(g, b, stop, 4, True)
    elif m == 5:
        gradient_periods(g, b, stop, 5, True)
    elif m == 6:
        gradient_periods(g, b, stop, 6, True)
    elif m == 7:
        gradient_periods(g, b, stop, 7, True)
    elif m == 8:
        gradient_periods(g, b, stop, 8, True)
    else:
        gradient_periods(g, b, stop, m, False)


cdef void add_column_terms(Gradient* g, const ColumnSmoother* w, idx t, const double* columns,
                           idx entries, idx m, idx p) noexcept nogil:
    """For errors that load on d by E, and G = E'M / F:  N K -= W G, and with V = W'K + S'S G,
    D -= G'V and Z gains V'A'."""
    cdef idx ld = padded(m), width = padded(p), count = w.count, ldc = padded(count)
    cdef double* loadings = g.column_terms
    cdef double* rooted = loadings + count * width
    cdef double* moved = rooted + count * width
    cdef double* errors = total_at(&g.obs_cov, t)
    cdef double* design = total_at(&g.design, t)
    product(loadings, NULL, 1, by_rows(columns + ld + ldc, ld + w.tail), g.weighted, count, entries,
            p)
    product(rooted, NULL, 1, by_rows(w.root, ldc), loadings, count, count, p)
    product(moved, NULL, 1, by_columns(w.root, ldc), rooted, count, count, p)
    product(moved, moved, 1, by_rows(w.cross, ld), g.gain, count, m, p)
    product(g.carried, g.carried, -1, by_columns(w.cross, ld), loadings, m, count, p)
    product(errors, errors, 1, by_columns(loadings, width), moved, p, count, p)
    product(design, design, 1, by_columns(moved, width), w.state_part, p, count, m)


cdef void gradient_split_period(Gradient* g, ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    cdef idx m = b.model.m, p = b.model.p, ld = padded(m), i
    cdef const double* cov = w.forward.records + t * w.forward.record_size
    cdef const double* columns = cov + m * ld
    cdef double* transition = total_at(&g.transition, t)
    cdef const Entry* entries
    cdef const double* gains
    cdef idx count = unread_period(b, t, &entries, &gains, m)
    shift_coefficients(w, columns, m)
    spread_columns(w, columns, m)
    product(transition, transition, -1, by_columns(w.cross, ld), w.state_part, m, w.count, m)
    step_back(g, b, t, w.shift, cov, m, False)
    step_cross(w, b, t)
    for i in range(count):  # the innovations given d, at its smoothed value
        (<Entry*>entries)[i].value = w.coefficients[padded(w.count) + i]
    if count > 0:
        gather_entries(g, b, t, entries, gains, count, m, p, False)
        add_column_terms(g, w, t, columns, count, m, p)
        add_series(g, b, t, gains, count, cov, m, p, False)
    retract_split_scores(w, b, entries, gains, count)
    retract_split_entries(w, b, entries, gains, count, columns)


cdef void run_gradient(Gradient* g, ColumnSmoother* w, Smoother* b, idx split_periods,
                       idx stop) noexcept nogil:
    """Go back to period `stop`."""
    if b.t > split_periods:
        run_fast_gradient(g, b, max(stop, split_periods))
    while b.t > stop:
        if b.t == split_periods:
            unfold(w, b, True)
        b.t -= 1
        gradient_split_period(g, w, b, b.t)


cdef void find_start_gradient(Smoother* b) noexcept nogil:
    """Leave r in b.score.mean and r r' - N in b.result, with zeros for the diffuse states."""
    cdef const Model* s = b.model
    cdef idx m = s.m, ld = padded(m), i, j
    cdef double* known = b.row
    cdef double* score = b.score.mean
    for i in range(m):
        known[i] = 1
    for j in range(s.finite_columns, s.columns):
        add_scaled(known, -1, s.start_columns + j * ld, m)
    for i in range(m):
        score[i] *= known[i]
    for i in range(m):
        for j in range(m):
            b.result[i * ld + j] = (score[i] * score[j]
                                    - known[i] * known[j] * b.score.cov[i * ld + j])

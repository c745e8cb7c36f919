# The backward pass for the gradient of the log-likelihood, from the smoother's r and N.
#
# With r and N of the next state, the smoothed state s and the filtered covariance P:
#   c: r        R Q R': (r r' - N) / 2        T: r s' - N T P
#
# Only wanted rows and columns are summed, so variances need no P (Koopman and Shephard 1992).
# No covariance is inverted, so any may be singular. In a steady state N settles too, and its terms
# are then counted once for all those periods.
#
# The limits of r and N under a diffuse start obey the ordinary recursions with the total gains.
# That is all that the split periods need, unless P is wanted where it is diffuse or vague, or rows
# were deferred. Then the filter keeps records, and the terms are averaged over the columns'
# coefficients with the W and S of column_smoother.pxi, which is cubic in the states.
#
# Needs arena, vectors, products, transition, system, observations, collapse, filter, steady_state,
# totals, smoother, column_smoother and gradient_terms.

from simd cimport LANES, load, padded, splat, store, vec

cdef double INFORMATION_SETTLED = 1e-13


cdef bint needs_joint_terms(const Model* s, const Wanted* wanted) noexcept nogil:
    return s.p > 1 and (wanted.error_covariances or s.correlated and observes(wanted))


cdef inline bint observes(const Wanted* wanted) noexcept nogil:
    return wanted.design or wanted.obs_cov or wanted.obs_intercept


cdef idx moments_width(const Model* s, const Wanted* wanted, bint recording) noexcept nogil:
    """How many columns of P the tape must hold."""
    cdef idx count = wanted.states.count
    if recording or needs_joint_terms(s, wanted) or observes(wanted) and can_collapse_series(s):
        return s.m
    return s.m if count and (s.m <= LARGEST_FIXED or 2 * count > s.m) else count


cdef int allocate_gradient(Gradient* g, Arena arena, Filter* f, const Wanted* wanted,
                           Collapse* collapse, bint recording) except -1 nogil:
    cdef const Model* s = f.model
    cdef idx m = s.m, p = s.p, n = s.periods, ld = padded(m), width = padded(p), i
    cdef bint sparse = s.backward.sparse != NULL and not recording, large = m > LARGEST_FIXED
    g.wanted, g.reader, g.collapse, g.frozen = wanted, &f.reader, collapse, 0
    g.earlier_repeats = 0
    g.observes, g.joint = observes(wanted), needs_joint_terms(s, wanted)
    allocate_total(&g.transition, arena, n * (s.forward.step > 0),
                   wanted.transition_rows.count if sparse else m * wanted.transition, f.tape.width)
    allocate_total(&g.noise, arena, n * (s.noise.step > 0),
                   wanted.noise_rows.count if large else m * wanted.noise, m)
    allocate_total(&g.state_intercept, arena, n * (s.state_intercept.step > 0), 1, m)
    allocate_total(&g.design, arena, n * (s.design.step > 0), p * g.observes, f.tape.width)
    allocate_total(&g.obs_cov, arena, n * (s.obs_cov.step > 0), p * g.observes, p)
    allocate_total(&g.obs_intercept, arena, n * (s.obs_intercept.step > 0), 1, p)
    g.transition.picked_rows = wanted.transition_rows.places if sparse else NULL
    g.noise.picked_rows = wanted.noise_rows.places if large else NULL
    g.transition.picked_columns = g.design.picked_columns = f.tape.picked
    g.later, g.deviations = arena.zeros(ld), arena.empty(ld)
    g.moved, g.earlier, g.remainder = arena.empty(m * ld), arena.empty(m * ld), arena.empty(m * ld)
    g.carried = arena.empty(max(m * width, ld))
    g.error_score = arena.empty(max(width, ld))
    if collapse != NULL:
        g.loading_totals, g.variance_totals = arena.zeros(m * width), arena.zeros(width)
    if g.joint or recording and g.observes:
        g.identity = arena.zeros(p * width)
        for i in range(p):
            g.identity[i * width + i] = 1
        g.decorrelator, g.whitener = arena.empty(p * width), arena.empty(p * width)
        g.weighted, g.gain = arena.empty(p * width), arena.empty(m * width)
        g.column_terms = arena.empty(3 * s.columns * width)
    return 0


cdef inline idx picked_row(const Total* x, idx i, bint fixed) noexcept nogil:
    return i if fixed or x.picked_rows == NULL else x.picked_rows[i]


cdef inline void step_back(Gradient* g, Smoother* b, idx t, const double* mean, const double* cov,
                           double weight, idx m, bint fixed) noexcept nogil:
    """Take r and N through T, adding the state equation's terms. Leaves s in b.row.

    The terms in N count `weight` times, and if that is zero N stays as it is.
    """
    cdef const Model* s = b.model
    cdef idx ld = padded(m), width = m if fixed else b.tape.width, i, j, row
    cdef idx rows = m if fixed else g.transition.rows
    cdef double* noise = total_at(&g.noise, t)
    cdef double* transition = total_at(&g.transition, t)
    cdef const double* moved = b.score.work
    cdef vec score
    copy(g.later, b.score.mean, m)
    if g.wanted.state_intercept:
        add_scaled(total_at(&g.state_intercept, t), 1, g.later, m)
    step_mean(&s.backward, t, &b.score, NULL, m, fixed)
    if mean != NULL:
        small_product(b.row, mean, 1, by_rows(b.score.mean, 0), cov, 1, m, width, fixed)
    if g.wanted.noise:
        for i in range(m if fixed else g.noise.rows):
            row = picked_row(&g.noise, i, fixed)
            score = splat(g.later[row])
            for j from 0 <= j < m by LANES:
                store(noise + i * ld + j, load(noise + i * ld + j) + (
                    score * load(g.later + j) - splat(weight) * load(b.score.cov + row * ld + j)))
    if g.wanted.transition:
        for i in range(rows):
            add_scaled(transition + i * padded(width), g.later[picked_row(&g.transition, i, fixed)],
                       b.row, width)
    if weight == 0:
        return
    if not fixed and s.backward.sparse != NULL and g.wanted.transition:
        moved = g.moved
        for i in range(rows):
            advance_mean(&s.backward, t, g.moved + i * ld, NULL,
                         b.score.cov + picked_row(&g.transition, i, False) * ld, m, False)
    step_cov(&s.backward, t, &b.score, s.zeros, m, fixed)  # a dense T leaves N T in score.work
    if g.wanted.transition and fixed:
        square_product(transition, transition, -weight, by_rows(moved, ld), cov, m, True, False)
    elif g.wanted.transition:
        product(transition, transition, -weight, by_rows(moved, ld), cov, rows, m, width)


cdef double steady_weight(Gradient* g, const Smoother* b, idx repeats) noexcept nogil:
    """For a period that ends `repeats` steady ones: how often its terms in N count."""
    cdef idx m = b.model.m
    if repeats % SETTLE_PERIOD == 0:
        copy(g.earlier, b.score.cov, m * padded(m))
        g.earlier_repeats = repeats
    elif repeats + 1 == g.earlier_repeats and repeats % SETTLE_PERIOD == SETTLE_PERIOD - 1:
        g.earlier_repeats = 0
        if has_settled(b.score.cov, g.earlier, g.deviations, m, INFORMATION_SETTLED):
            g.frozen = repeats - 1
            return repeats
    return 1


cdef inline void gradient_periods(Gradient* g, Smoother* b, idx stop, idx m,
                                  bint fixed) noexcept nogil:
    cdef const Tape* tape = b.tape
    cdef idx ld = padded(m), width = ld if fixed else padded(tape.width), t, count, repeats, i
    cdef const Entry* entries
    cdef const double* gains
    cdef const double* mean = NULL
    cdef const double* cov = NULL
    cdef double weight
    for t in range(b.t - 1, stop - 1, -1):
        repeats = tape.repeats[t - tape.first] if tape.repeats != NULL else 0
        weight = 1
        if g.frozen:
            weight, g.frozen = 0, g.frozen - 1
        elif repeats:
            weight = steady_weight(g, b, repeats)
        if tape.moments != NULL:
            mean = tape.moments + (t - tape.first) * (m + 1) * width
            cov = mean + width - repeats * (m + 1) * width
        step_back(g, b, t, mean, cov, weight, m, fixed)
        count = unread_period(b, t, &entries, &gains, m)
        if count == 0:
            continue
        if entries.series == COLLAPSED:
            if g.observes:
                add_collapsed_series(g, b, t, cov)
        elif not g.joint and g.observes:
            retract_entries(g, b, t, entries, gains, count, cov, weight, m, fixed)
            continue
        elif g.joint and fixed and b.model.p <= LANES:
            if weight != 0:
                gather_entries(g, b, t, entries, gains, count, m, LANES, True)
            add_series(g, b, t, entries, gains, count, cov, weight, m, LANES, True)
        elif g.joint:
            add_any_series(g, b, t, entries, gains, count, cov, weight)
        for i in range(count - 1, -1, -1):
            retract_score(b.score.mean, entries + i, entries[i].value, gains + i * ld, m, fixed)
        if weight == 0:
            continue
        if not fixed and b.model.p == 1 and b.model.sparse_design.start != NULL:
            times_row(g.carried, NULL, gains, b.score.cov, m, False)
            retract_sparse_information(b, entries, gains, g.carried)
        else:
            retract_blocks(b, entries, gains, count, m, fixed)
    b.t = stop


cdef void run_univariate_gradient(Gradient* g, Smoother* b, idx stop) noexcept nogil:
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


cdef void gradient_split_period(Gradient* g, ColumnSmoother* w, Smoother* b, idx t) noexcept nogil:
    cdef idx m = b.model.m, p = b.model.p, ld = padded(m), i
    cdef const double* cov = w.forward.records + (t - b.tape.first) * w.forward.record_size
    cdef const double* columns = cov + m * ld
    cdef double* transition = total_at(&g.transition, t)
    cdef const Entry* entries
    cdef const double* gains
    cdef idx count = unread_period(b, t, &entries, &gains, m)
    shift_coefficients(w, columns, m)
    spread_columns(w, columns, m)
    if g.wanted.transition:
        product(transition, transition, -1, by_columns(w.cross, ld), w.state_part, m, w.count, m)
    step_back(g, b, t, w.shift, cov, 1, m, False)
    step_cross(w, b, t)
    for i in range(count):  # the innovations given d, at its smoothed value
        (<Entry*>entries)[i].value = w.coefficients[padded(w.count) + i]
    if count > 0 and g.observes:
        gather_entries(g, b, t, entries, gains, count, m, p, False)
        add_column_terms(g, w, t, columns, count, m, p)
        add_series(g, b, t, entries, gains, count, cov, 1, m, p, False)
    retract_split_scores(w, b, entries, gains, count)
    retract_split_entries(w, b, entries, gains, count, columns)


cdef void run_gradient(Gradient* g, ColumnSmoother* w, Smoother* b, idx split_periods,
                       idx stop) noexcept nogil:
    """Go back to period `stop`."""
    if b.t > split_periods:
        run_univariate_gradient(g, b, max(stop, split_periods))
    while b.t > stop:
        if b.t == split_periods:
            undo_collapse(w, b, True)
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

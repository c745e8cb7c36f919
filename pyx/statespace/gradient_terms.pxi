# The observation equation's terms of the gradient, in three ways.
#
# With the smoothed state s and covariance V, the filtered covariance P, and the smoother's r and N:
#
# - Entry by entry, where the errors are independent. With u = v / F - K'r and D = 1 / F + K'N K,
#     d: u        H: (u u - D) / 2        Z: u s - A K,
#   where A is I - P N after the period's last entry, and A (I - K z') before each.
# - Jointly, for correlated errors. With the period's gain K, u = F^-1 v - K'r, D = F^-1 + K'N K,
#     d: u        H: (u u' - D) / 2       Z: u s' - K' + K'N P.
# - From s and V, for collapsed series. With W = H^-1 and u = W (y - d - Z s),
#     d: u        H: (u u' + W Z V Z'W - W) / 2        Z: u s' - W Z V.
#
# Needs arena, vectors, products, ldl, sparse, system, observations, collapse, totals, smoother and
# column_smoother.

from simd cimport LANES, load, padded, splat, store, vec

cdef enum:
    ERROR_BLOCK = 12


cdef struct Gradient:
    Total transition, noise, state_intercept, design, obs_cov, obs_intercept  # covariances: twice
    const Wanted* wanted
    Reader* reader
    bint observes  # part of the observation equation is wanted
    bint joint
    idx frozen  # periods for which N stays as it is
    double* later  # (ld) r before the step back through T
    double* moved  # (m, ld) the wanted rows of N T, for a sparse T
    double* earlier  # (m, ld) N at the last look
    idx earlier_repeats  # when that was
    double* deviations  # (ld)
    double* remainder  # (m, padded(width)) A'
    double* carried  # N K: (ld), or with a column per series
    double* error_score  # A K or u
    # For collapsed series, with a column for each:
    Collapse* collapse
    double* loading_totals  # (m)
    double* variance_totals
    # For the joint way, with a column per series:
    double* identity  # (p)
    double* decorrelator  # (entries) from the data to the entries' values
    double* whitener  # (entries) M, from the data to the entries' innovations
    double* weighted  # (entries) M / F
    double* gain  # (m) K
    double* column_terms  # (3, columns)


cdef void retract_sparse_information(Smoother* b, const Entry* entry, const double* gain,
                                     double* carried) noexcept nogil:
    """retract_information() for a sparse z, given N K in `carried`."""
    cdef const Rows* z = &b.model.sparse_design
    cdef idx m = b.model.m, ld = padded(m), i, k
    cdef double* information = b.score.cov
    cdef double* target
    cdef double overlap
    copy(b.block, carried, m)
    for k in range(z.start[entry.series], z.start[entry.series + 1]):
        target, overlap = information + z.columns[k], 0
        for i in range(m):
            target[i * ld] -= carried[i] * z.values[k]
            overlap += gain[i] * target[i * ld]
        b.block[z.columns[k]] = overlap - entry.precision * z.values[k]
    for k in range(z.start[entry.series], z.start[entry.series + 1]):
        add_scaled(information + z.columns[k] * ld, -z.values[k], b.block, m)


cdef void start_remainder(Gradient* g, const Smoother* b, const double* cov) noexcept nogil:
    cdef idx m = b.model.m, width = b.tape.width, j
    product(g.remainder, NULL, -1, by_columns(b.score.cov, padded(m)), cov, m, m, width)
    for j in range(width):
        g.remainder[(j if b.tape.picked == NULL else b.tape.picked[j]) * padded(width) + j] += 1


cdef inline void add_loading_term(Gradient* g, const Smoother* b, double* total, double weight,
                                  const Entry* entry, const double* gain, const double* cov,
                                  bint alone, idx m, bint fixed) noexcept nogil:
    """total -= weight A K. For a period's only entry that is K - P N K, with no need of A."""
    cdef idx width = m if fixed else b.tape.width, j
    if not alone:
        small_product(g.error_score, NULL, 1, by_rows(gain, 0), g.remainder, 1, m, width, fixed)
        add_scaled(total, -weight, g.error_score, width)
        small_product(g.remainder, g.remainder, -1, by_rows(entry.z, 1), g.error_score, m, 1, width,
                      fixed)
        return
    small_product(g.error_score, NULL, 1, by_rows(g.carried, 0), cov, 1, m, width, fixed)
    add_scaled(total, weight, g.error_score, width)
    if fixed or b.tape.picked == NULL:
        add_scaled(total, -weight, gain, m)
    else:
        for j in range(width):
            total[j] -= weight * gain[b.tape.picked[j]]


cdef inline void retract_entries(Gradient* g, Smoother* b, idx t, const Entry* entries,
                                 const double* gains, idx count, const double* cov, double weight,
                                 idx m, bint fixed) noexcept nogil:
    """Take r and N back through each entry, adding its terms. Those in N count `weight` times."""
    cdef idx width = m if fixed else b.tape.width, i
    cdef const Entry* entry
    cdef const double* gain
    cdef double* design = NULL
    cdef double score, excess
    if g.wanted.design and weight != 0 and count > 1:
        start_remainder(g, b, cov)
    for i in range(count - 1, -1, -1):
        entry, gain = entries + i, gains + i * padded(m)
        score = entry.value * entry.precision - short_dot(gain, b.score.mean, m, fixed)
        add_scaled(b.score.mean, score, entry.z, m)
        excess = score * score
        if g.wanted.design:
            design = total_at(&g.design, t) + entry.series * padded(width)
            add_scaled(design, score, b.row, width)
        if weight != 0:
            times_row(g.carried, NULL, gain, b.score.cov, m, fixed)
            excess -= weight * (entry.precision + short_dot(gain, g.carried, m, fixed))
            if design != NULL:
                add_loading_term(g, b, design, weight, entry, gain, cov, count == 1, m, fixed)
            if not fixed and b.model.sparse_design.start != NULL:
                retract_sparse_information(b, entry, gain, g.carried)
            else:
                retract_information(b, entry, gain, 1, m, fixed)
        total_at(&g.obs_intercept, t)[entry.series] += score
        total_at(&g.obs_cov, t)[entry.series * (padded(b.model.p) + 1)] += excess


cdef void add_collapsed_series(Gradient* g, Smoother* b, idx t, const double* cov) noexcept nogil:
    cdef const Model* s = b.model
    cdef Collapse* c = g.collapse
    cdef idx m = s.m, p = s.p, ld = padded(m), width = padded(p), i, j
    cdef const double* scores = c.weighted + m * width
    cdef vec weights, spread, part
    weigh_errors(c, g.reader, s, t, b.row)
    add_scaled(total_at(&g.obs_intercept, t), 1, scores, p)
    product(b.packed, NULL, 1, by_columns(b.score.cov, ld), cov, m, m, m)
    product(b.result, cov, -1, by_columns(cov, ld), b.packed, m, m, m)
    product(c.weighted, NULL, 1, by_columns(b.result, ld), c.transposed, m, m, p)
    for i from 0 <= i < p by LANES:
        weights, spread = load(c.weights + i), splat(0)
        for j in range(m):
            part = weights * load(c.weighted + j * width + i)
            spread = spread + part * load(c.transposed + j * width + i)
            store(g.loading_totals + j * width + i, load(g.loading_totals + j * width + i)
                  + (splat(b.row[j]) * load(scores + i) - part))
        store(g.variance_totals + i, load(g.variance_totals + i)
              + (load(scores + i) * load(scores + i) + weights * (spread - splat(1))))


cdef void finish_collapsed_series(Gradient* g, idx m, idx p) noexcept nogil:
    cdef idx i, j
    for i in range(p if g.collapse != NULL and g.observes else 0):
        g.obs_cov.data[i * (padded(p) + 1)] += g.variance_totals[i]
        for j in range(m):
            g.design.data[i * padded(m) + j] += g.loading_totals[j * padded(p) + i]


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
    """Turn entries taken one at a time into the period's M, K and N K."""
    cdef idx width = padded(p), i
    cdef const Ldl* errors = NULL
    cdef const double* start
    cdef double* row
    if b.model.correlated:
        errors = &find_pattern(g.reader, b.model, t).errors
    cdef bint blocked = errors != NULL and not small and count > 2 * ERROR_BLOCK
    if blocked:
        invert_errors(g, errors, entries, count, p)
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
    small_product(g.carried, NULL, 1, by_columns(b.score.cov, padded(m)), g.gain, m, m, p, small)


cdef inline void add_series(Gradient* g, Smoother* b, idx t, const Entry* entries,
                            const double* gains, idx count, const double* cov, double weight, idx m,
                            idx p, bint small) noexcept nogil:
    """Add the observation equation's terms, after gather_entries() for these gains."""
    cdef idx width = padded(p), rows = b.model.p, i
    cdef double* errors = total_at(&g.obs_cov, t)
    cdef double* design = total_at(&g.design, t)
    cdef Factor whitener = by_columns(g.whitener, width), score = by_rows(g.error_score, 1)
    small_product(g.error_score, NULL, -1, by_rows(b.score.mean, 0), g.gain, 1, m, p, small)
    for i in range(count):
        add_scaled(g.error_score, entries[i].value, g.weighted + i * width, p)
    add_scaled(total_at(&g.obs_intercept, t), 1, g.error_score, p)
    if g.wanted.obs_cov:
        small_product(errors, errors, 1, score, g.error_score, rows, 1, p, small)
    if g.wanted.obs_cov and weight != 0:
        small_product(errors, errors, -weight, whitener, g.weighted, rows, count, p, small)
        small_product(errors, errors, -weight, by_columns(g.gain, width), g.carried, rows, m, p,
                      small)
    if g.wanted.design:
        small_product(design, design, 1, score, b.row, rows, 1, m, small)
    if g.wanted.design and weight != 0:
        small_product(design, design, -weight, whitener, gains, rows, count, m, small)
        small_product(design, design, weight, by_columns(g.carried, width), cov, rows, m, m, small)


cdef void add_any_series(Gradient* g, Smoother* b, idx t, const Entry* entries, const double* gains,
                         idx count, const double* cov, double weight) noexcept nogil:
    cdef idx m = b.model.m, p = b.model.p
    if weight != 0:
        gather_entries(g, b, t, entries, gains, count, m, p, False)
    add_series(g, b, t, entries, gains, count, cov, weight, m, p, False)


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

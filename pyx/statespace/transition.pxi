# Applying a transition T to means (T x) and covariances (T P T'), using its zeros when it pays.
#
# In the sparse form, T P is a few row operations, and a row of T that only copies a state costs
# nothing. Multiplying by T' from the right then needs no transpose: each vector of the result is
# a sum of "terms", one for each diagonal or column of T that has entries in those rows. A "long"
# row of T, such as a seasonal sum, would need a term per entry, so its column of the result is
# copied from its row instead.

from libc.math cimport fabs
from libc.string cimport memset

from simd cimport LANES, load, padded, splat, store, vec

cdef enum:
    LONG_ROW = 4  # entries
    GUARD = 8  # doubles: the widest vector


cdef struct Term:
    idx offset  # where in a row the term reads
    bint column  # it reads one value for all lanes, rather than one per lane
    double[LANES] weights


cdef struct Transition:
    double* transposed  # (periods, m, ld)
    idx step  # doubles from one period to the next; 0 if constant
    idx symmetry_mask  # covariances are made symmetric again when period & mask is 0
    bint sparse
    bint unit_entries  # sparse, with no entries but 1 and -1
    # The sparse form: the entries row by row, ...
    idx* row_start
    idx* columns
    double* values
    # ... the rows that do more than copy a state, ...
    idx mixed_count
    idx* mixed_rows
    idx* sources  # (2, m) from Moments.work to each row of T P, with P before or after it
    # ... the long rows, ...
    idx long_count
    idx* long_rows
    double* long_values  # (long_count, ld)
    # ... and the terms that cover the other rows, vector by vector.
    idx* term_start
    Term* terms


cdef double* guarded_zeros(Arena arena, idx count) except NULL:
    """Memory that a term may read, since its unused lanes can reach past either end."""
    return arena.zeros(count + 2 * GUARD) + GUARD


cdef struct Moments:
    # A vector and a symmetric matrix that move through a transition together.
    double* mean
    double* spare_mean
    double* cov
    double* work  # lies between cov and spare_cov, matrix_span(m) from each
    double* spare_cov


cdef inline idx matrix_span(idx m) noexcept nogil:
    return padded(m) * padded(m) + GUARD


cdef int allocate_moments(Moments* x, Arena arena, idx m) except -1:
    x.mean = guarded_zeros(arena, padded(m))
    x.spare_mean = guarded_zeros(arena, padded(m))
    x.cov = guarded_zeros(arena, 3 * matrix_span(m) - GUARD)
    x.work = x.cov + matrix_span(m)
    x.spare_cov = x.work + matrix_span(m)
    return 0


cdef idx cover_with_terms(Term* terms, double* rows, idx m) noexcept nogil:
    """Move the entries of LANES padded rows into terms, the fullest diagonal or column first."""
    cdef idx ld = padded(m), count = 0, lane, other, k, at, on_diagonal, in_column
    cdef Term* term
    for lane in range(LANES):
        for k in range(m):
            if rows[lane * ld + k] == 0:
                continue
            on_diagonal = in_column = 0
            for other in range(lane, LANES):
                on_diagonal += k + other - lane < m and rows[other * ld + k + other - lane] != 0
                in_column += rows[other * ld + k] != 0
            term = terms + count
            count += 1
            term.column = in_column > on_diagonal
            term.offset = k if term.column else k - lane
            for other in range(LANES):
                at = k if term.column else term.offset + other
                term.weights[other] = 0
                if 0 <= at < m:
                    term.weights[other] = rows[other * ld + at]
                    rows[other * ld + at] = 0
    if count == 0:
        memset(terms, 0, sizeof(Term))
    return max(count, 1)


cdef void locate_source(Transition* op, idx i, idx m) noexcept nogil:
    cdef idx start = op.row_start[i], ld = padded(m)
    if op.row_start[i + 1] == start + 1 and op.values[start] == 1:
        op.sources[i] = op.columns[start] * ld - matrix_span(m)
        op.sources[m + i] = op.columns[start] * ld + matrix_span(m)
    else:
        op.sources[i] = op.sources[m + i] = i * ld
        op.mixed_rows[op.mixed_count] = i
        op.mixed_count += 1


cdef int find_structure(Transition* op, Arena arena, idx m) except -1:
    """Build the sparse form of a constant transition, if it is cheaper than the dense one."""
    cdef idx ld = padded(m), vectors = ld // LANES, entries = 0, i, k, v
    cdef double value
    for i in range(m * ld):
        entries += op.transposed[i] != 0
    if 3 * entries > m * m:
        return 0
    op.row_start = arena.indices(m + 1)
    op.columns = arena.indices(entries)
    op.values = arena.empty(entries)
    op.mixed_rows = arena.indices(m)
    op.sources = arena.indices(2 * m)
    op.long_rows = arena.indices(m)
    op.long_values = arena.zeros(min(m, entries // LONG_ROW) * ld)
    op.term_start = arena.indices(vectors + 1)
    op.terms = <Term*>arena.reserve((min(entries, LONG_ROW * m) + vectors) * sizeof(Term))
    cdef double* short_rows = arena.zeros(LANES * ld)
    cdef double* target
    op.unit_entries = True
    op.row_start[0] = op.term_start[0] = entries = 0
    for v in range(vectors):
        for i in range(v * LANES, min(m, (v + 1) * LANES)):
            for k in range(m):
                value = op.transposed[k * ld + i]
                if value != 0:
                    op.columns[entries], op.values[entries] = k, value
                    op.unit_entries &= fabs(value) == 1
                    entries += 1
            op.row_start[i + 1] = entries
            locate_source(op, i, m)
            target = short_rows + (i % LANES) * ld
            if entries - op.row_start[i] >= LONG_ROW:
                target = op.long_values + op.long_count * ld
                op.long_rows[op.long_count] = i
                op.long_count += 1
            for k in range(op.row_start[i], entries):
                target[op.columns[k]] = op.values[k]
        op.term_start[v + 1] = op.term_start[v] + cover_with_terms(
            op.terms + op.term_start[v], short_rows, m)
    # Rough cycle counts of the two forms.
    op.sparse = (entries * vectors + 2 * op.term_start[vectors] * m
                 + op.long_count * (2 * m + op.long_count * (vectors + 6))) < m * m * vectors
    op.unit_entries &= op.sparse
    return 0


cdef bint is_explosive(const Transition* op, double* x, double* y, idx m) noexcept nogil:
    """Whether eight steps multiply some state by more than 100, by power iteration."""
    cdef idx i, step
    cdef double earlier = 0, size = 0
    for i in range(m):
        x[i] = 1 / (i + 1.618)
    for step in range(32):
        advance_mean(op, 0, y, NULL, x, m, False)
        x, y = y, x
        if step % 8 == 7:
            earlier, size = size, 0
            for i in range(m):
                size += fabs(x[i])
    return not size <= 100 * earlier < 1e300


cdef int build_transition(Transition* op, Arena arena, Factor matrix, idx periods,
                          idx m) except -1:
    cdef idx ld = padded(m), t, i, k
    op.transposed = arena.zeros(periods * m * ld)
    op.step = m * ld if periods > 1 else 0
    for t in range(periods):
        for k in range(m):
            for i in range(m):
                op.transposed[(t * m + k) * ld + i] = matrix.data[
                    t * m * m + i * matrix.row_step + k * matrix.column_step]
    if periods == 1:
        if m > LARGEST_FIXED:
            find_structure(op, arena, m)
        # No update damps the round-off that makes P asymmetric: it grows as T does.
        if not is_explosive(op, guarded_zeros(arena, ld), guarded_zeros(arena, ld), m):
            op.symmetry_mask = 7
    return 0


cdef inline void add_terms(const Term* terms, idx count, bint first_is_column, double* out,
                           const double* base, const double* source, const idx* rows,
                           idx m) noexcept nogil:
    """One or two terms, down one vector of every row. Only the first may be a column."""
    cdef const double* first = source + terms[0].offset
    cdef const double* second = source + terms[count - 1].offset
    cdef vec first_weights = load(terms[0].weights), second_weights = load(terms[count - 1].weights)
    cdef vec result
    cdef idx ld = padded(m), i, row
    for i in range(m):
        row = rows[i]
        result = load(base + i * ld) + first_weights * (
            splat(first[row]) if first_is_column else load(first + row))
        if count == 2:
            result = result + second_weights * load(second + row)
        store(out + i * ld, result)


cdef void mix_rows(const Transition* op, double* out, const double* cov, idx m) noexcept nogil:
    """The rows of T P that are not rows of P."""
    cdef idx k, i, start
    for k in range(op.mixed_count):
        i = op.mixed_rows[k]
        start = op.row_start[i]
        combine_rows(out + i * padded(m), op.values + start, op.columns + start,
                     op.row_start[i + 1] - start, cov, m)


cdef void sparse_sandwich(const Transition* op, const Moments* x, const double* base,
                          idx m) noexcept nogil:
    """x.spare_cov = base + T x.cov T'"""
    cdef idx ld = padded(m), i, j, k, other, count
    cdef const idx* rows = op.sources + (m if x.cov > x.work else 0)
    cdef double* out = x.spare_cov
    cdef const Term* term
    cdef const Term* end
    cdef const double* so_far
    mix_rows(op, x.work, x.cov, m)
    for j from 0 <= j < m by LANES:
        term = op.terms + op.term_start[j // LANES]
        end = op.terms + op.term_start[j // LANES + 1]
        so_far = base + j
        while term < end:
            count = 2 if term + 1 < end and not term[1].column else 1
            if count == 2 and term.column:
                add_terms(term, 2, True, out + j, so_far, x.work, rows, m)
            elif count == 2:
                add_terms(term, 2, False, out + j, so_far, x.work, rows, m)
            elif term.column:
                add_terms(term, 1, True, out + j, so_far, x.work, rows, m)
            else:
                add_terms(term, 1, False, out + j, so_far, x.work, rows, m)
            term += count
            so_far = out + j
    for k in range(op.long_count):
        j = op.long_rows[k]
        for i in range(m):
            out[i * ld + j] = out[j * ld + i]
        for other in range(k + 1):
            i = op.long_rows[other]
            out[i * ld + j] = out[j * ld + i] = (
                base[j * ld + i] + dot(x.work + j * ld, op.long_values + other * ld, m))


cdef void sparse_advance(const Transition* op, double* out, const double* base, const double* x,
                         idx m) noexcept nogil:
    cdef idx j, k
    cdef const Term* term
    cdef vec result
    for j from 0 <= j < m by LANES:
        result = load(base + j) if base != NULL else splat(0)
        for k in range(op.term_start[j // LANES], op.term_start[j // LANES + 1]):
            term = op.terms + k
            result = result + load(term.weights) * (
                splat(x[term.offset]) if term.column else load(x + term.offset))
        store(out + j, result)
    for k in range(op.long_count):
        out[op.long_rows[k]] += dot(x, op.long_values + k * padded(m), m)


cdef inline void advance_mean(const Transition* op, idx t, double* out, const double* base,
                              const double* x, idx m, bint fixed) noexcept nogil:
    """out = base + T x; base may be NULL, and x must be guarded."""
    if not fixed and op.sparse:
        sparse_advance(op, out, base, x, m)
    else:
        times_row(out, base, x, op.transposed + t * op.step, m, fixed)


cdef void snapped_advance(const Transition* op, idx t, double* out, const double* x, idx m,
                          double tolerance) noexcept nogil:
    """out = T x, with exact zeros where the terms cancel."""
    cdef idx i, k
    cdef double term, result, size
    if not op.sparse:
        snapped_combination(out, x, op.transposed + t * op.step, m, m, padded(m), tolerance)
        return
    for i in range(m):
        result = size = 0
        for k in range(op.row_start[i], op.row_start[i + 1]):
            term = op.values[k] * x[op.columns[k]]
            result += term
            size += fabs(term)
        out[i] = 0.0 if fabs(result) < tolerance * size else result


cdef inline void step_mean(const Transition* op, idx t, Moments* x, const double* base, idx m,
                           bint fixed) noexcept nogil:
    """mean = base + T mean"""
    if fixed:  # the whole result is in registers before any of it is stored
        advance_mean(op, t, x.mean, base, x.mean, m, True)
    else:
        advance_mean(op, t, x.spare_mean, base, x.mean, m, False)
        x.mean, x.spare_mean = x.spare_mean, x.mean


cdef inline void step_cov(const Transition* op, idx t, Moments* x, const double* base, idx m,
                          bint fixed) noexcept nogil:
    """cov = base + T cov T'"""
    cdef const double* transposed = op.transposed + t * op.step
    cdef bint whole = fixed or op.sparse
    if not fixed and op.sparse:
        sparse_sandwich(op, x, base, m)
        x.cov, x.spare_cov = x.spare_cov, x.cov
    else:
        square_product(x.work, NULL, 1, x.cov, transposed, m, fixed, False)
        square_product(x.cov, base, 1, transposed, x.work, m, fixed, True)
    if m > 1 and (not whole or t & op.symmetry_mask == 0):
        if fixed:
            mirror_tiles(x.cov, m)
        else:
            mirror(x.cov, m)

# T P T' for a transition that is mostly zeros, as seasonal and companion forms are.
#
# T = S + sum of c[k] e[k]' over its long columns k, which enter as updates of rank two.
# S P is a few row operations, and a row of S that only copies a state costs nothing.
# Multiplying by S' from the right needs no transpose: each vector of the result is a sum of
# "terms", one for each diagonal of S that has entries in those rows. A long row of S, such as a
# seasonal sum, would need a term per entry, so its column of the result is copied from its row.
#
# Needs arena, vectors, products and transition.

from libc.math cimport fabs
from libc.string cimport memset

from simd cimport LANES, load, magnitude, padded, splat, store, vec, zero_below

cdef enum:
    LONG_ROW = 4  # entries


cdef struct Rows:
    # The entries of a matrix, row by row.
    idx* start
    idx* columns
    double* values


cdef struct Lines:
    # Whole rows or columns.
    idx count
    idx* places
    double* values  # (count, ld)


cdef struct Term:
    idx offset  # where in a row its first lane reads
    double[LANES] weights


cdef struct Sparse:
    Rows entries  # of S
    Lines long_rows
    Lines long_columns
    idx* term_start  # per vector of the result
    Term* terms
    idx mixed_count  # rows of S that do more than copy a state
    idx* mixed_rows
    idx* sources  # (2, m) from Moments.work to each row of S P, with P before it or after it
    bint unit_entries  # T has no entries but 1 and -1


cdef idx count_nonzero(const double* values, idx n) noexcept nogil:
    cdef idx j, count = 0
    for j in range(n):
        count += values[j] != 0
    return count


cdef int index_rows(Rows* rows, Arena arena, Factor matrix, idx n, idx m,
                    idx entries) except -1 nogil:
    cdef idx i, k, used = 0
    cdef double value
    rows.start = arena.indices(n + 1)
    rows.columns = arena.indices(entries)
    rows.values = arena.empty(entries)
    rows.start[0] = 0
    for i in range(n):
        for k in range(m):
            value = matrix.data[i * matrix.row_step + k * matrix.column_step]
            if value != 0:
                rows.columns[used], rows.values[used] = k, value
                used += 1
        rows.start[i + 1] = used
    return 0


cdef int index_if_sparse(Rows* rows, Arena arena, Factor matrix, idx n, idx m) except -1 nogil:
    """Leave `rows` as it is unless the zeros of this padded matrix pay."""
    cdef idx entries = count_nonzero(matrix.data, n * padded(m))
    if m > LARGEST_FIXED and 2 * entries <= n * m:
        index_rows(rows, arena, matrix, n, m, entries)
    return 0


cdef inline void times_sparse_row(double* out, const Rows* rows, idx i, const double* cov,
                                  idx m) noexcept nogil:
    cdef idx start = rows.start[i]
    combine_rows(out, rows.values + start, rows.columns + start, rows.start[i + 1] - start, cov, m)


cdef void times_matrix(double* out, const Rows* rows, Factor dense, const double* matrix,
                       idx m) noexcept nogil:
    """out = A matrix, for a square A whose entries may be indexed in `rows`."""
    cdef idx i
    if rows.start == NULL or 4 * rows.start[m] > m * m:
        product(out, NULL, 1, dense, matrix, m, m, m)
        return
    for i in range(m):
        times_sparse_row(out + i * padded(m), rows, i, matrix, m)


cdef int allocate_lines(Lines* lines, Arena arena, idx most, idx m) except -1 nogil:
    lines.places = arena.indices(most)
    lines.values = arena.zeros(most * padded(m))
    return 0


cdef double* add_line(Lines* lines, idx place, idx m) noexcept nogil:
    lines.places[lines.count] = place
    lines.count += 1
    return lines.values + (lines.count - 1) * padded(m)


cdef idx add_to_terms(Term* terms, idx count, idx offset, idx lane, double value) noexcept nogil:
    """Put an entry into the term for its diagonal, and return the new number of terms."""
    cdef idx k = 0
    while k < count and terms[k].offset != offset:
        k += 1
    terms[k].offset = offset
    terms[k].weights[lane] = value
    return max(count, k + 1)


cdef void sort_rows(Sparse* s, idx m) noexcept nogil:
    """Decide how each row of S is applied, from the left and from the right."""
    cdef const Rows* rows = &s.entries
    cdef idx ld = padded(m), i, k, start, length, count = 0
    cdef double* line
    s.term_start[0] = 0
    for i in range(m):
        start = rows.start[i]
        length = rows.start[i + 1] - start
        if length == 1 and rows.values[start] == 1:
            s.sources[i] = rows.columns[start] * ld - matrix_span(m)
            s.sources[m + i] = rows.columns[start] * ld + matrix_span(m)
        else:
            s.sources[i] = s.sources[m + i] = i * ld
            s.mixed_rows[s.mixed_count] = i
            s.mixed_count += 1
        line = add_line(&s.long_rows, i, m) if length >= LONG_ROW else NULL
        for k in range(start, start + length):
            if line != NULL:
                line[rows.columns[k]] = rows.values[k]
            else:
                count = add_to_terms(s.terms + s.term_start[i // LANES], count,
                                     rows.columns[k] - i % LANES, i % LANES, rows.values[k])
        if i % LANES == LANES - 1 or i == m - 1:  # every vector has a term, if only of zeros
            s.term_start[i // LANES + 1] = s.term_start[i // LANES] + max(count, 1)
            count = 0


cdef Sparse* build_sparse(Arena arena, const double* transposed, idx m) except? NULL nogil:
    """The sparse form of T, or NULL if the dense one is cheaper."""
    cdef idx ld = padded(m), vectors = ld // LANES, long_column = max(6, m // 3), k
    cdef idx entries = count_nonzero(transposed, m * ld)
    if 3 * entries > m * m:
        return NULL
    cdef Sparse* s = <Sparse*>memset(arena.reserve(sizeof(Sparse)), 0, sizeof(Sparse))
    cdef double* rest = arena.zeros(m * ld)
    cdef size_t term_bytes = (min(entries, LONG_ROW * m) + vectors) * sizeof(Term)
    s.unit_entries = True
    for k in range(m * ld):
        s.unit_entries &= transposed[k] == 0 or fabs(transposed[k]) == 1
    allocate_lines(&s.long_columns, arena, entries // long_column, m)
    for k in range(m):
        if count_nonzero(transposed + k * ld, m) >= long_column:
            copy(add_line(&s.long_columns, k, m), transposed + k * ld, m)
        else:
            copy(rest + k * ld, transposed + k * ld, m)
    index_rows(&s.entries, arena, by_columns(rest, ld), m, m, entries)
    allocate_lines(&s.long_rows, arena, min(m, entries // LONG_ROW), m)
    s.term_start = arena.indices(vectors + 1)
    s.terms = <Term*>memset(arena.reserve(term_bytes), 0, term_bytes)
    s.mixed_rows = arena.indices(m)
    s.sources = arena.indices(2 * m)
    sort_rows(s, m)
    cdef idx cycles = (
        s.entries.start[m] * vectors + 2 * s.term_start[vectors] * m
        + s.long_rows.count * (2 * m + s.long_rows.count * (vectors + 6))
        + s.long_columns.count * 3 * m * vectors)
    return s if cycles < m * m * vectors else NULL


cdef void advance_without_columns(const Sparse* s, double* out, const double* base, const double* x,
                                  idx m) noexcept nogil:
    """out = base + S x"""
    cdef const Term* term = s.terms
    cdef idx j, k
    cdef vec result
    for j from 0 <= j < m by LANES:
        result = load(base + j) if base != NULL else splat(0)
        while term < s.terms + s.term_start[j // LANES + 1]:
            result = result + load(term.weights) * load(x + term.offset)
            term += 1
        store(out + j, result)
    for k in range(s.long_rows.count):
        out[s.long_rows.places[k]] += dot(x, s.long_rows.values + k * padded(m), m)


cdef inline void sparse_advance(const Sparse* s, double* out, const double* base, const double* x,
                                idx m) noexcept nogil:
    cdef idx k
    advance_without_columns(s, out, base, x, m)
    for k in range(s.long_columns.count):
        add_scaled(out, x[s.long_columns.places[k]], s.long_columns.values + k * padded(m), m)


cdef void sparse_snapped_advance(const Sparse* s, double* out, const double* x, idx m,
                                 double tolerance) noexcept nogil:
    cdef const Term* term = s.terms
    cdef idx ld = padded(m), j, k
    cdef vec part, result, size
    for j from 0 <= j < m by LANES:
        result, size = splat(0), splat(0)
        while term < s.terms + s.term_start[j // LANES + 1]:
            part = load(term.weights) * load(x + term.offset)
            result, size = result + part, size + magnitude(part)
            term += 1
        store(out + j, zero_below(result, splat(tolerance) * size))
    for k in range(s.long_rows.count):
        out[s.long_rows.places[k]] = snapped_dot(x, s.long_rows.values + k * ld, m, tolerance)
    for k in range(s.long_columns.count):
        snapped_add(out, x[s.long_columns.places[k]], s.long_columns.values + k * ld, m, tolerance)


cdef inline void add_terms(const Term* terms, idx count, double* out, const double* base,
                           const double* source, const idx* rows, idx m) noexcept nogil:
    """One or two terms, down one vector of every row."""
    cdef const double* first = source + terms[0].offset
    cdef const double* second = source + terms[count - 1].offset
    cdef vec first_weights = load(terms[0].weights), second_weights = load(terms[count - 1].weights)
    cdef vec result
    cdef idx ld = padded(m), i
    for i in range(m):
        result = load(base + i * ld) + first_weights * load(first + rows[i])
        if count == 2:
            result = result + second_weights * load(second + rows[i])
        store(out + i * ld, result)


cdef void add_long_columns(const Sparse* s, const Moments* x, idx m) noexcept nogil:
    """Add c g' + g c' for each long column, where g = S P e + (T - S) P e / 2."""
    cdef const Lines* lines = &s.long_columns
    cdef idx ld = padded(m), k, j
    cdef const double* row
    for k in range(lines.count):
        row = x.cov + lines.places[k] * ld
        if is_zero(row, m):  # the state has just been seen without error, as in an ARMA
            continue
        advance_without_columns(s, x.work, NULL, row, m)
        for j in range(lines.count):
            add_scaled(x.work, 0.5 * row[lines.places[j]], lines.values + j * ld, m)
        any_outer(x.spare_cov, 1, lines.values + k * ld, x.work, m)
        any_outer(x.spare_cov, 1, x.work, lines.values + k * ld, m)


cdef void sparse_sandwich(const Sparse* s, const Moments* x, const double* base,
                          idx m) noexcept nogil:
    """x.spare_cov = base + T x.cov T'"""
    cdef idx ld = padded(m), i, j, k, other
    cdef const idx* rows = s.sources + (m if x.cov > x.work else 0)
    cdef double* out = x.spare_cov
    cdef const Term* term = s.terms
    cdef const Term* end
    cdef const double* so_far
    for k in range(s.mixed_count):
        i = s.mixed_rows[k]
        times_sparse_row(x.work + i * ld, &s.entries, i, x.cov, m)
    for j from 0 <= j < m by LANES:
        end = s.terms + s.term_start[j // LANES + 1]
        so_far = base + j
        while term + 1 < end:
            add_terms(term, 2, out + j, so_far, x.work, rows, m)
            term, so_far = term + 2, out + j
        if term < end:
            add_terms(term, 1, out + j, so_far, x.work, rows, m)
            term += 1
    for k in range(s.long_rows.count):
        j = s.long_rows.places[k]
        for i in range(m):
            out[i * ld + j] = out[j * ld + i]
        for other in range(k + 1):
            i = s.long_rows.places[other]
            out[i * ld + j] = out[j * ld + i] = (
                base[j * ld + i] + dot(x.work + j * ld, s.long_rows.values + other * ld, m))
    if s.long_columns.count:
        add_long_columns(s, x, m)

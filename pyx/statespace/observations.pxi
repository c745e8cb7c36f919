# Turning a period's data into scalar observations with independent errors.
#
# Taken one at a time, observations need no matrix inverse, and a gap is a skipped update.
#
# Needs arena, vectors, products, ldl and system.

from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

from simd cimport padded

cdef double CANCELLED = 1e-11  # a sum this small beside its terms is zero

cdef enum:
    KEY_BITS = 64
    COLLAPSED = -1  # the series of an entry that stands for many


cdef struct Entry:
    # value = z' state + N(0, error_variance). The update turns the value into its innovation.
    const double* z
    double value
    double error_variance
    double precision  # 1 / the innovation's variance; 0 if the entry brings no news
    idx series


cdef struct Pattern:
    # The decorrelated form of one set of observed series.
    idx count  # -1 while unused
    uint64_t key  # a bit per missing series, which tells patterns apart up to 64 series
    idx* series
    Ldl errors
    double* design  # (count, ld)


cdef struct Reader:
    const char* data
    idx period_stride, series_stride  # bytes
    # For correlated errors:
    bint keeps_order
    Pattern* patterns
    Pattern* current
    idx pattern_mask
    idx* observed
    double* values


cdef int allocate_patterns(Reader* reader, Arena arena, const Model* s) except -1 nogil:
    cdef idx k
    cdef Pattern* pattern
    cdef idx places = 1 if s.obs_cov.step else 1 << (min(s.p, 4) if s.p <= 256 else 2)
    reader.pattern_mask = places - 1
    reader.patterns = <Pattern*>arena.reserve(places * sizeof(Pattern))
    reader.observed = arena.indices(s.p)
    reader.values = arena.zeros(padded(s.p))
    for k in range(places):
        pattern = reader.patterns + k
        pattern.count = -1
        pattern.series = arena.indices(s.p)
        pattern.design = arena.empty(s.p * padded(s.m))
        allocate_ldl(&pattern.errors, arena, s.p)
        pattern.errors.keeps_order = reader.keeps_order
    return 0


cdef inline double datum(const Reader* reader, idx t, idx series) noexcept nogil:
    return (<const double*>(
        reader.data + t * reader.period_stride + series * reader.series_stride))[0]


cdef void decorrelate_design(Pattern* pattern, const double* design, idx m) noexcept nogil:
    cdef idx ld = padded(m), i, j, k
    cdef const Ldl* errors = &pattern.errors
    cdef const double* z
    cdef double* row
    cdef double size
    for i in range(pattern.count):
        z = design + errors.order[i] * ld
        row = pattern.design + i * ld
        if i < LARGEST_FIXED:
            copy(row, z, m)
            for k in range(i):
                add_scaled(row, -errors.upper[k * errors.ld + i], pattern.design + k * ld, m)
        else:
            product(row, z, -1, by_columns(errors.upper + i, errors.ld), pattern.design, 1, i, m)
        if errors.variance[i] == 0:  # the series may repeat others, state and all
            for j in range(m):
                size = fabs(z[j])
                for k in range(i):
                    size += fabs(errors.upper[k * errors.ld + i] * pattern.design[k * ld + j])
                if fabs(row[j]) < CANCELLED * size:
                    row[j] = 0


cdef void refresh_pattern(Pattern* pattern, const Reader* reader, const Model* s, idx t, idx count,
                          uint64_t key) noexcept nogil:
    """Make `pattern` that of the series in reader.observed, reusing what it already has."""
    if (s.obs_cov.step or pattern.count != count
            or memcmp(pattern.series, reader.observed, count * sizeof(idx)) != 0):
        pattern.count, pattern.key = count, key
        memcpy(pattern.series, reader.observed, count * sizeof(idx))
        memcpy(pattern.errors.order, reader.observed, count * sizeof(idx))
        factorise(&pattern.errors, at(s.obs_cov, t), s.p, count, count)
        if not s.design.step:
            decorrelate_design(pattern, s.design.data, s.m)


cdef inline Pattern* find_pattern(Reader* reader, const Model* s, idx t) noexcept nogil:
    """That of the series observed in period t; NULL if there are none."""
    cdef idx count = 0, series
    cdef uint64_t key = 0
    cdef double value
    for series in range(s.p):
        value = datum(reader, t, series)
        reader.observed[count] = series
        count += value == value
        key = (key << 1 | key >> (KEY_BITS - 1)) ^ (value != value)
    if count == 0:
        return NULL
    cdef Pattern* pattern = reader.patterns + (key % 29 & reader.pattern_mask)
    if pattern.count != count or pattern.key != key or s.p > KEY_BITS or s.obs_cov.step:
        refresh_pattern(pattern, reader, s, t, count, key)
    return pattern


cdef idx observe_correlated(Reader* reader, const Model* s, idx t, Entry* entries,
                            double* kept_design) noexcept nogil:
    cdef Pattern* pattern = find_pattern(reader, s, t)
    if pattern == NULL:
        return 0
    cdef idx ld = padded(s.m), count = pattern.count, i, series
    cdef const double* design = pattern.design
    reader.current = pattern
    if s.design.step:
        decorrelate_design(pattern, at(s.design, t), s.m)
    for i in range(count):
        series = pattern.errors.order[i]
        reader.values[i] = datum(reader, t, series) - at(s.obs_intercept, t)[series]
    decorrelate(&pattern.errors, reader.values, count, count)
    if kept_design != NULL:  # the smoother reads it after the pattern is gone
        copy(kept_design, design, count * ld)
        design = kept_design
    for i in range(count):
        entries[i] = Entry(design + i * ld, reader.values[i], pattern.errors.variance[i], 0,
                           pattern.errors.order[i])
    return count


cdef inline idx observe(Reader* reader, const Model* s, idx t, Entry* entries,
                        double* kept_design, idx m) noexcept nogil:
    """Fill `entries` with period t's observations, and return their number."""
    if s.correlated:
        return observe_correlated(reader, s, t, entries, kept_design)
    cdef idx p = s.p, count = 0, series
    cdef const double* design = at(s.design, t)
    cdef const double* intercept = at(s.obs_intercept, t)
    cdef const double* errors = at(s.obs_cov, t)
    cdef double value
    for series in range(p):
        value = datum(reader, t, series)
        entries[count].z = design + series * padded(m)
        entries[count].value = value - intercept[series]
        entries[count].error_variance = errors[series * (p + 1)]
        entries[count].series = series
        count += value == value
    return count

# Check a series and its regressors, difference them, and make the columns orthonormal.
#
# The search then sees the same numbers in any units, and the products of the columns are well
# conditioned. A gap among the first values, which differencing spends, is an unknown with a flat
# prior: a regressor whose determinant counts (Gómez, Maravall and Peña 1999). So are all the gaps
# of a fit that has fewer of them than lags, since such a column is cheaper than one of U.
#
# Needs arena, recursion and gaps.

from libc.math cimport INFINITY, fabs, frexp, isfinite, isnan, ldexp, sqrt
from libc.string cimport memcpy

from simd cimport splat

cpdef enum Status:
    FINE
    INFINITE
    ALL_MISSING
    TOO_SHORT
    CONSTANT
    UNSEEN_SEASON  # the observations do not determine the first values
    COLLINEAR
    EXACT  # differences and regressors leave nothing of y
    NO_LIKELIHOOD  # round-off has spoilt it at every start
    OUT_OF_RANGE  # an estimate or its variance is beyond float64

# What is left of a column, beside its largest value.
cdef double COLLINEAR_SHARE = 1e-10, EXACT_SHARE = 1e-14


cdef struct Regression:
    idx d, big_d, period  # (1 - B)^d (1 - B^period)^big_d
    bint constant  # in the differences
    idx regressors
    idx shortest, fewest  # that a fit needs: differences, and observations after those spent
    idx first  # the period of the first observation
    double* filled  # y from then on
    double* factor  # (columns, columns) R: the columns were those now held times R
    double* sizes
    idx culprit  # a period or a regressor


cdef void difference(const Regression* r, double* x, idx n) noexcept nogil:
    """The differences replace the first entries."""
    cdef idx k, t, lag
    for k in range(r.d + r.big_d):
        lag = 1 if k < r.d else r.period
        n -= lag
        for t in range(n):
            x[t] = x[t + lag] - x[t]


cdef Status survey(Regression* r, Series* s, const double* y, idx n, bint fitting) noexcept nogil:
    """Find the span of the observations, and count them."""
    cdef double low = INFINITY, high = -INFINITY
    cdef idx seen = 0, last = 0, t
    for t in range(n):
        if isfinite(y[t]):
            if not seen:
                r.first = t
            seen, last, low, high = seen + 1, t, min(low, y[t]), max(high, y[t])
        elif not isnan(y[t]):
            r.culprit = t
            return INFINITE
    s.count, s.length = seen - s.degree, last + 1 - r.first - s.degree
    if not seen:
        return ALL_MISSING
    if s.count < 1 or fitting and (s.count < r.fewest or s.length < r.shortest):
        return TOO_SHORT
    return CONSTANT if fitting and low == high else FINE


cdef void put_column(Regression* r, Series* s, idx c, double* x, double shift) noexcept nogil:
    cdef idx n = s.length + s.degree, t
    cdef double size = 0
    cdef int exponent
    for t in range(n):
        size = max(size, fabs(x[t]))
    frexp(size, &exponent)
    r.sizes[c] = size = ldexp(0.5, exponent)  # dividing by it is exact
    difference(r, x, n)
    for t in range(s.length):
        s.values[t * s.columns + c] = (x[t] - shift) / size


cdef int lay_out(Regression* r, Series* s, Arena arena, const double* y, idx given,
                 const double* exog, double shift, idx few_gaps) except -1 nogil:
    """Periods from `given` on are gaps. Without `exog`, `shift` is the mean of the differences."""
    cdef idx n = s.length + s.degree, c = 0, unknown_until = s.degree, t, j
    cdef bint regress = exog != NULL
    cdef double* x = arena.empty(n)
    cdef unsigned char* missing = <unsigned char*>arena.reserve(n)
    r.filled, s.missing, s.gaps, s.unknown = arena.empty(n), missing + s.degree, 0, 0
    for t in range(n):
        missing[t] = r.first + t >= given or isnan(y[r.first + t])
        r.filled[t] = r.filled[t - 1] if missing[t] else y[r.first + t]
        s.gaps += missing[t] * (t >= s.degree)
        s.unknown += missing[t] * (t < s.degree)
    if s.gaps <= few_gaps:
        s.unknown, s.gaps, unknown_until = s.unknown + s.gaps, 0, n
    s.columns = s.unknown + regress * (r.constant + r.regressors) + 1
    s.values = arena.empty(s.length * s.columns)
    r.factor, r.sizes = arena.zeros(s.columns * s.columns), arena.empty(s.columns)
    for j in range(unknown_until):
        if missing[j]:
            for t in range(n):
                x[t] = t == j
            put_column(r, s, c, x, 0)
            c += 1
    if regress and r.constant:
        for t in range(s.length):
            s.values[t * s.columns + c] = 1
        r.sizes[c], c = r.period if r.big_d else 1, c + 1  # a drift is per period
    for j in range(r.regressors if regress else 0):
        for t in range(n):
            x[t] = x[t - 1] if missing[t] else exog[(r.first + t) * r.regressors + j]
        put_column(r, s, c + j, x, 0)
    memcpy(x, r.filled, n * sizeof(double))
    put_column(r, s, s.columns - 1, x, shift)
    return 0


cdef int allocate_filter(Filter* f, Arena arena, const Process* p, const Series* s) except -1 nogil:
    cdef idx rows = s.columns + root_capacity(p, s) + 1
    f.states = new_vectors(arena, rows * state_width(p, s))
    f.response = new_vectors(arena, 2 * state_width(p, s))
    f.waiting = new_vectors(arena, (s.columns + 1) * STRIDE)
    f.errors, f.products = new_vectors(arena, rows), new_vectors(arena, triangle(s.columns))
    return 0


cdef int whiten(double* out, Filter* f, Process* p, const Series* s, Arena arena) except -1 nogil:
    """What is left of each column if the differences are white noise; zero at a gap."""
    cdef Record record = Record(out, arena.empty(s.length))
    cdef idx t, c
    clear_vectors(p.ar, p.order + 1)
    clear_vectors(p.autocovariances, p.order + 1)
    p.autocovariances[0] = splat(1)
    filter_gaps(f, p, s, &record)
    for t in range(s.length):
        for c in range(s.columns):
            out[t * s.columns + c] *= 0.0 if s.missing[t] else 1 / sqrt(record.variances[t])
    return 0


cdef void mean_products(double* out, const double* x, const Series* s, idx first,
                        idx j) noexcept nogil:
    """Of column j with each from `first` to itself."""
    cdef const double* row
    cdef double even, odd
    cdef idx i, t
    for i in range(first, j + 1):
        row, even, odd = x, 0, 0
        for t in range(s.length // 2):
            even += row[i] * row[j]
            odd += row[s.columns + i] * row[s.columns + j]
            row += 2 * s.columns
        out[i] = (even + odd + (row[i] * row[j] if s.length % 2 else 0.0)) / s.count


cdef void project_out(double* x, const Series* s, idx j, const double* parts, idx count,
                      double factor) noexcept nogil:
    """Column j, less these parts of the first columns, times the factor."""
    cdef double value
    cdef idx t, i
    for t in range(s.length):
        value = x[j]
        for i in range(count):
            value -= parts[i] * x[i]
        x[j] = value * factor
        x += s.columns


cdef int orthonormalise(Regression* r, Series* s, Filter* f, Process* p,
                        Arena arena) except -1 nogil:
    """Classical Gram-Schmidt, twice over, on the whitened columns. Returns a Status."""
    cdef idx columns = s.columns, count, i, j, turn
    cdef double* white = s.values
    cdef double* parts = arena.empty(columns)
    cdef double size
    if s.gaps:
        white = arena.empty(s.length * columns)
        whiten(white, f, p, s, arena)
    for j in range(columns):
        for turn in range(0 if j else 2, 3):  # the last only scales
            count = j if turn < 2 else 0
            mean_products(parts, white, s, j - count, j)
            size = 1 if turn < 2 else sqrt(parts[j])
            if not size > (EXACT_SHARE if j == columns - 1 else COLLINEAR_SHARE):
                r.culprit = j - s.unknown
                return UNSEEN_SEASON if j < s.unknown else COLLINEAR if j < columns - 1 else EXACT
            for i in range(count):
                r.factor[i * columns + j] += parts[i] * r.sizes[j]
            project_out(s.values, s, j, parts, count, 1 / size)
            if s.gaps:
                project_out(white, s, j, parts, count, 1 / size)
        r.factor[j * columns + j] = size * r.sizes[j]
    return FINE

# The Chandrasekhar recursions (Morf, Sidhu and Kailath 1974) for a series without gaps.
#
# With T the companion matrix of the autoregression and v = w - a[0], a period is
#     a' = T a + K v / F,    K' = K - ρ T L,    L' = T L - ρ K,    F' = F - ρ L[0],
# where ρ = L[0] / F. The state's covariance falls by L L' / F, so it has settled once L is zero.

from simd cimport (
    LANES, below, binary_exponent, choose, in_any_lane, magnitude, mantissa, splat, vec
)

cdef enum:
    STRIDE = 8  # periods between looks at the determinant's exponent and at L
    SMALL_ORDER = 3  # up to this many lags, and two columns, the state stays in registers

cdef double NEGLIGIBLE = 1e-10  # beside F; only its square enters the likelihood


cdef struct Process:
    idx order  # r: the longest lag, of either kind
    idx lag_count
    idx* lags  # those of the autoregression that can be other than zero
    vec* ar  # (r + 1) by lag
    vec* autocovariances  # (r + 1) near one in size


cdef struct Series:
    idx length, columns  # the differences: unknown first values, regressors, and y last
    double* values  # (length, columns)
    unsigned char* missing  # (length)
    idx gaps, unknown
    idx count  # the observations, less those that the differences spend
    idx degree
    double* differencing  # (degree + 1) its polynomial


cdef struct Filter:
    vec* gain  # K
    vec* change  # L
    vec* states  # a row per column
    vec* errors  # v, per column
    vec* products  # Σ v v' / F, a lower triangle
    vec* sums
    idx steady_periods  # whose F is left out of the determinant

cdef enum:  # the sums
    MANTISSA, EXPONENT, LAST_VARIANCE, LEAST_VARIANCE, SUMS


cdef vec* new_vectors(Arena arena, idx count) except NULL nogil:
    """Zeros. The checked build's blocks have no alignment of their own."""
    cdef size_t size = sizeof(vec)
    return <vec*>((<size_t>arena.zeros((count + 1) * LANES - 1) + size - 1) & ~(size - 1))


cdef inline idx triangle(idx i) noexcept nogil:
    return i * (i + 1) // 2


cdef void clear_vectors(vec* x, idx count) noexcept nogil:
    cdef idx i
    for i in range(count):
        x[i] = splat(0)


cdef void begin_filter(Filter* f, const Process* p, idx columns, idx width) noexcept nogil:
    """K = L = cov(a[1], w[0])"""
    cdef idx i, j
    cdef vec value
    for i in range(p.order):
        value = p.autocovariances[i + 1]
        for j in range(p.lag_count):
            if p.lags[j] <= i:
                value = value - p.ar[p.lags[j]] * p.autocovariances[i + 1 - p.lags[j]]
        f.gain[i] = value
        f.change[i] = value
    f.change[p.order] = splat(0)
    clear_vectors(f.states, columns * width)
    clear_vectors(f.products, triangle(columns))
    f.steady_periods = 0


cdef inline void feed_back(vec* x, const vec* ar, const Process* p, idx r,
                           bint small) noexcept nogil:
    """The first half of T x, after which x[1:] is the result. x[r] begins as zero."""
    cdef idx j, lag
    for j in range(r if small else p.lag_count):
        lag = j + 1 if small else p.lags[j]
        x[lag] = x[lag] + ar[lag] * x[0]


cdef inline void advance(vec* a, const vec* gain, vec weight, idx r) noexcept nogil:
    cdef idx i
    for i in range(r):
        a[i] = a[i + 1] + gain[i] * weight
    a[r] = splat(0)


cdef inline void add_products(vec* products, const vec* v, vec precision,
                              idx columns) noexcept nogil:
    cdef idx i, j
    cdef vec weight
    for i in range(columns):
        weight = v[i] * precision
        for j in range(i + 1):
            products[triangle(i) + j] = products[triangle(i) + j] + weight * v[j]


cdef inline bint is_negligible(const vec* x, idx count, vec beside) noexcept nogil:
    cdef idx i
    cdef vec size = splat(0)
    for i in range(count):
        size = size + magnitude(x[i])
    return not in_any_lane(below(splat(NEGLIGIBLE) * beside, size))


cdef inline void filter_with(Filter* f, const Process* p, const Series* s, const vec* ar,
                             vec* gain, vec* change, vec* states, vec* v, vec* products, idx r,
                             idx columns, bint small) noexcept nogil:
    cdef const double* w = s.values
    cdef vec* a = states + (columns - 1) * (r + 1)
    cdef vec variance = p.autocovariances[0], least = variance, determinant = splat(1)
    cdef vec exponent = splat(0), precision, ratio, weight, k, shifted
    cdef idx n = s.length, t = 0, i, c
    while t < n:
        precision, ratio = splat(1) / variance, change[0] / variance
        determinant = determinant * variance
        least = choose(below(variance, least), variance, least)
        variance = variance - ratio * change[0]
        for c in range(columns):
            v[c] = splat(w[t * columns + c]) - states[c * (r + 1)]
            feed_back(states + c * (r + 1), ar, p, r, small)
        add_products(products, v, precision, columns)
        for c in range(columns - 1):
            advance(states + c * (r + 1), gain, v[c] * precision, r)
        feed_back(change, ar, p, r, small)
        weight = v[columns - 1] * precision
        t += 1
        # Entry i first matters i periods later.
        for i in range(r if small else min(r, n - t)):
            k, shifted = gain[i], change[i + 1]
            a[i] = a[i + 1] + k * weight
            gain[i] = k - ratio * shifted
            change[i] = shifted - ratio * k
        a[r] = splat(0)
        change[r] = splat(0)
        if t % STRIDE == 0:
            exponent = exponent + binary_exponent(determinant)
            determinant = mantissa(determinant)
            if (small or is_negligible(change, 1, variance)) and is_negligible(change, r, variance):
                break
    f.sums[MANTISSA], f.sums[EXPONENT] = determinant, exponent
    f.sums[LAST_VARIANCE], f.sums[LEAST_VARIANCE] = variance, least
    f.steady_periods, precision = n - t, splat(1) / variance
    for i in range(r):
        gain[i] = gain[i] * precision
    while t < n:
        for c in range(columns):
            v[c] = splat(w[t * columns + c]) - states[c * (r + 1)]
            feed_back(states + c * (r + 1), ar, p, r, small)
            advance(states + c * (r + 1), gain, v[c], r)
        add_products(products, v, precision, columns)
        t += 1


cdef inline void filter_small(Filter* f, const Process* p, const Series* s, idx r,
                              idx columns) noexcept nogil:
    cdef vec[SMALL_ORDER + 1] ar, gain, change
    cdef vec[2 * SMALL_ORDER + 2] states
    cdef vec[3] v, products
    cdef idx i
    for i in range(r + 1):
        ar[i], gain[i], change[i] = p.ar[i], f.gain[i], f.change[i]
    for i in range(columns * (r + 1)):
        states[i] = splat(0)
    for i in range(triangle(columns)):
        products[i] = splat(0)
    filter_with(f, p, s, ar, gain, change, states, v, products, r, columns, True)
    for i in range(triangle(columns)):
        f.products[i] = products[i]


cdef inline void filter_columns(Filter* f, const Process* p, const Series* s,
                                idx columns) noexcept nogil:
    cdef vec[3] v, products
    cdef idx i
    if p.order == 1:
        filter_small(f, p, s, 1, columns)
    elif p.order == 2:
        filter_small(f, p, s, 2, columns)
    elif p.order == 3:
        filter_small(f, p, s, 3, columns)
    else:
        for i in range(triangle(columns)):
            products[i] = splat(0)
        filter_with(f, p, s, p.ar, f.gain, f.change, f.states, v, products, p.order, columns, False)
        for i in range(triangle(columns)):
            f.products[i] = products[i]


cdef void filter_complete(Filter* f, const Process* p, const Series* s) noexcept nogil:
    begin_filter(f, p, s.columns, p.order + 1)
    if s.columns == 1:
        filter_columns(f, p, s, 1)
    elif s.columns == 2:
        filter_columns(f, p, s, 2)
    else:
        filter_with(f, p, s, p.ar, f.gain, f.change, f.states, f.errors, f.products, p.order,
                    s.columns, False)

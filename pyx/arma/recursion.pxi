# The Chandrasekhar recursions (Morf, Sidhu and Kailath 1974) for a series without gaps.
#
# With T the companion matrix of the autoregression and v = w - a[0], a period is
#     a' = T a + K v / F,    K' = K - ρ T L,    L' = T L - ρ K,    F' = F - ρ L[0],
# where ρ = L[0] / F. The state's covariance falls by L L' / F, so it has settled once L is zero.
#
# Needs arena.

from simd cimport (
    LANES, below, binary_exponent, choose, in_any_lane, magnitude, mantissa, splat, vec
)

cdef enum:
    STRIDE = 8  # periods between looks at the determinant's exponent and at L
    SMALL_ORDER = 3  # up to this many lags, and two columns, the state stays in registers

cdef double NEGLIGIBLE = 1e-8  # beside F; only its square enters the likelihood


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
    vec* response  # two rows, for a series with gaps
    vec* errors  # v, per column
    vec* waiting  # (columns + 1, STRIDE) v and 1 / F, not yet in the products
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


cdef inline void add_errors(Filter* f, vec* v, vec* products, vec precision, idx t,
                            idx columns, bint few) noexcept nogil:
    """Many columns wait for a stride of periods, so that each product is stored once for all."""
    if few:
        add_products(products, v, precision, columns)
        return
    v[columns * STRIDE] = precision
    if (t & (STRIDE - 1)) == STRIDE - 1:
        add_waiting(f, columns)


cdef void add_waiting(Filter* f, idx columns) noexcept nogil:
    cdef vec[STRIDE] weighted
    cdef vec* row = f.products
    cdef const vec* v
    cdef vec even, odd
    cdef idx i, j, t
    for i in range(columns):
        for t in range(STRIDE):
            weighted[t] = f.waiting[i * STRIDE + t] * f.waiting[columns * STRIDE + t]
        for j in range(i + 1):
            v = f.waiting + j * STRIDE
            even, odd = row[j] + weighted[0] * v[0], weighted[1] * v[1]
            for t in range(2, STRIDE, 2):
                even, odd = even + weighted[t] * v[t], odd + weighted[t + 1] * v[t + 1]
            row[j] = even + odd
        row += i + 1
    for t in range(STRIDE):
        f.waiting[columns * STRIDE + t] = splat(0)


cdef inline vec two_periods(Filter* f, const Process* p, const double* w, vec variance,
                            vec* products, idx needed, idx columns) noexcept nogil:
    """One sweep of long vectors serves both, since stores limit it. Returns the second's F.

    The products are followed by room for the F after that.
    """
    cdef idx r = p.order, width = r + 2, i, j, c
    cdef vec* gain = f.gain
    cdef vec* change = f.change
    cdef vec* a = f.states
    cdef vec[2] v, first, second, head
    cdef vec precision = splat(1) / variance, ratio = change[0] / variance, k, shifted, middle
    variance = variance - ratio * change[0]
    feed_back(change, p.ar, p, r, False)
    for c in range(columns):
        v[c] = splat(w[c]) - a[c * width]
        feed_back(a + c * width, p.ar, p, r, False)
        first[c] = v[c] * precision
        head[c] = a[c * width + 1] + gain[0] * first[c]
    add_products(products, v, precision, columns)
    cdef vec next_head = change[1] - ratio * gain[0], next_gain = gain[0] - ratio * change[1]
    cdef vec next_ratio = next_head / variance
    precision = splat(1) / variance
    for c in range(columns):
        v[c] = splat(w[columns + c]) - head[c]
        second[c] = v[c] * precision
    add_products(products, v, precision, columns)
    products[triangle(columns)] = variance - next_ratio * next_head
    for i in range(needed):
        k, shifted = gain[i + 1], change[i + 2]
        middle = shifted - ratio * k
        for c in range(columns):
            a[c * width + i] = a[c * width + i + 2] + k * first[c] + next_gain * second[c]
        gain[i] = next_gain - next_ratio * middle
        change[i] = middle - next_ratio * next_gain
        next_gain = k - ratio * shifted
    change[r] = splat(0)
    for c in range(columns):
        a[c * width + r] = splat(0)
    for j in range(p.lag_count):  # the second period's feedback, which is linear
        i, k = p.lags[j] - 1, p.ar[p.lags[j]]
        change[i] = change[i] + k * next_head
        gain[i] = gain[i] - next_ratio * (k * next_head)
        for c in range(columns):
            a[c * width + i] = a[c * width + i] + k * head[c]
    return variance


cdef inline void filter_with(Filter* f, const Process* p, const Series* s, const vec* ar,
                             vec* gain, vec* change, vec* states, vec* v, vec* products, idx r,
                             idx columns, bint small, bint few) noexcept nogil:
    """`small` and `few` say that the order and the columns are literal."""
    cdef const double* w = s.values
    cdef vec* a
    cdef vec variance = p.autocovariances[0], determinant = splat(1), exponent = splat(0)
    cdef vec least = variance, precision, ratio, k, shifted
    cdef vec* waiting = f.waiting
    cdef idx n = s.length, t = 0, apart = 1 if few else STRIDE, i, c
    while t < n:
        if not few:
            v = waiting + (t & (STRIDE - 1))
        determinant = determinant * variance
        least = choose(below(variance, least), variance, least)
        if few and not small and t + 1 < n:  # entry i first matters i periods later
            variance = two_periods(f, p, w + t * columns, variance, products, min(r, n - t - 2),
                                   columns)
            determinant = determinant * variance
            least = choose(below(variance, least), variance, least)
            variance, t = products[triangle(columns)], t + 2
        else:
            precision, ratio = splat(1) / variance, change[0] / variance
            variance = variance - ratio * change[0]
            for c in range(columns):
                a = states + c * (r + 2)
                k = splat(w[t * columns + c]) - a[0]
                feed_back(a, ar, p, r, small)
                advance(a, gain, k * precision, r)
                v[c * apart] = k
            add_errors(f, v, products, precision, t, columns, few)
            feed_back(change, ar, p, r, small)
            for i in range(r):
                k, shifted = gain[i], change[i + 1]
                gain[i] = k - ratio * shifted
                change[i] = shifted - ratio * k
            change[r], t = splat(0), t + 1
        if (t & (STRIDE - 1)) == 0:
            exponent = exponent + binary_exponent(determinant)
            determinant = mantissa(determinant)
            if (small or is_negligible(change, 1, variance)) and is_negligible(change, r, variance):
                break
    f.sums[MANTISSA], f.sums[EXPONENT] = determinant, exponent
    f.sums[LAST_VARIANCE], f.sums[LEAST_VARIANCE] = variance, least
    f.steady_periods, precision = n - t, splat(1) / variance
    for i in range(r if small or t < n else 0):
        gain[i] = gain[i] * precision
        change[i] = ar[i + 1] - gain[i]
    while t < n:  # a' = (T - K Z / F) a + K w / F, where each period waits for one operation
        if not few:
            v = waiting + (t & (STRIDE - 1))
        for c in range(columns):
            a, k = states + c * (r + 2), splat(w[t * columns + c])
            shifted = a[0]
            v[c * apart] = k - shifted
            for i in range(r):
                ratio = gain[i] * k
                a[i] = (ratio if small and i == r - 1 else a[i + 1] + ratio) + change[i] * shifted
        add_errors(f, v, products, precision, t, columns, few)
        t += 1
    if not few:
        add_waiting(f, columns)


cdef inline void filter_order(Filter* f, const Process* p, const Series* s, idx r, idx columns,
                              bint small, bint few) noexcept nogil:
    """What has a literal size is copied, so that it can stay in registers."""
    cdef vec[SMALL_ORDER + 1] ar, gain, change
    cdef vec[2 * SMALL_ORDER + 4] states
    cdef vec[4] v, products
    cdef idx i
    for i in range(r + 1 if small else 0):
        ar[i], gain[i], change[i] = p.ar[i], f.gain[i], f.change[i]
    for i in range(columns * (r + 2) if small and few else 0):
        states[i] = splat(0)
    for i in range(triangle(columns) if few else 0):
        products[i] = splat(0)
    filter_with(f, p, s, &ar[0] if small else p.ar, &gain[0] if small else f.gain,
                &change[0] if small else f.change, &states[0] if small and few else f.states,
                v, products, r, columns, small, few)
    for i in range(triangle(columns) if few else 0):
        f.products[i] = products[i]


cdef inline void filter_columns(Filter* f, const Process* p, const Series* s, idx columns,
                                bint few) noexcept nogil:
    if p.order == 1:
        filter_order(f, p, s, 1, columns, True, few)
    elif p.order == 2:
        filter_order(f, p, s, 2, columns, True, few)
    elif p.order == 3:
        filter_order(f, p, s, 3, columns, True, few)
    else:
        filter_order(f, p, s, p.order, columns, False, few)


cdef void filter_complete(Filter* f, const Process* p, const Series* s) noexcept nogil:
    begin_filter(f, p, s.columns, p.order + 2)
    if s.columns == 1:
        filter_columns(f, p, s, 1, True)
    elif s.columns == 2:
        filter_columns(f, p, s, 2, True)
    else:
        clear_vectors(f.waiting, (s.columns + 1) * STRIDE)
        filter_columns(f, p, s, s.columns, False)

# The same recursions for a series with gaps, which are filled with any numbers.
#
# Here the state also takes in the errors μ of those numbers, through φ*(B) = φ(B) δ(B):
#     a'[i] = a[i + 1] + φ[i] w + (K / F - φ)[i] (v + μ) - φ*[i] μ,
# where μ is -v at a gap, and else zero.
# Each gap adds a column to U, the root of the covariance that gaps have added to the state's, and
# an observation updates U by Potter's formula. So a period costs O(r g) after g gaps, and never
# more than O(r²), since reflections keep U about square.
#
# Needs arena and recursion.

from libc.string cimport memcpy

from simd cimport (
    below, binary_exponent, choose, equal, lane_of, mantissa, splat, square_root, vec
)


cdef struct Record:
    # The first lane of each period. At a gap, an error is the filling less its prediction.
    double* errors  # (length, columns)
    double* variances


cdef inline idx state_width(const Process* p, const Series* s) noexcept nogil:
    return max(p.order, s.degree + (p.lags[p.lag_count - 1] if p.lag_count else 0)) + 2


cdef inline idx root_capacity(const Process* p, const Series* s) noexcept nogil:
    return min(s.gaps, 3 * state_width(p, s) // 2)


cdef void add_multiple(vec* out, vec factor, const vec* x, idx count) noexcept nogil:
    cdef idx i
    for i in range(count):
        out[i] = out[i] + factor * x[i]


cdef void reflect(vec* root, idx rank, idx width, const vec* h, vec factor,
                  vec* image) noexcept nogil:
    """image = U h, and U -= factor image h'"""
    cdef idx j
    clear_vectors(image, width)
    for j in range(rank):
        add_multiple(image, h[j], root + j * width, width)
    for j in range(rank):
        add_multiple(root + j * width, -factor * h[j], image, width)


cdef void compress(vec* root, idx rank, idx width, vec* h, vec* image) noexcept nogil:
    """Householder reflections leave all of U U' in the first `width` columns."""
    cdef idx i, j
    cdef vec norm, half
    for i in range(width):
        norm = splat(0)
        for j in range(rank - i):
            h[j] = root[(i + j) * width + i]
            norm = norm + h[j] * h[j]
        norm = choose(below(norm, splat(1e-200)), splat(0), square_root(norm))
        norm = choose(below(h[0], splat(0)), -norm, norm)
        h[0] = h[0] + norm
        half = choose(equal(norm, splat(0)), splat(0), splat(1) / (norm * h[0]))
        reflect(root + i * width, rank - i, width, h, half, image)


cdef void full_polynomial(vec* out, idx width, const Process* p, const Series* s) noexcept nogil:
    """φ*, from lag one."""
    cdef idx i, j
    clear_vectors(out, width)
    for i in range(s.degree + 1):
        if i:
            out[i - 1] = out[i - 1] + splat(s.differencing[i])
        for j in range(p.lag_count if s.differencing[i] != 0 else 0):
            out[i + p.lags[j] - 1] = (out[i + p.lags[j] - 1]
                                      - splat(s.differencing[i]) * p.ar[p.lags[j]])


cdef void filter_gaps(Filter* f, const Process* p, const Series* s, Record* record) noexcept nogil:
    cdef idx r = p.order, columns = s.columns, width = state_width(p, s), rank = 0, t, c, i
    cdef vec* image = f.states + (columns + root_capacity(p, s)) * width
    cdef vec* root = f.states + columns * width
    cdef vec* if_seen = f.response
    cdef vec* if_missing = f.response + width
    cdef vec* v = f.errors
    cdef vec* h = v + columns
    cdef vec* a
    cdef vec base = p.autocovariances[0], least = base, determinant = splat(1), exponent = splat(0)
    cdef vec variance, precision, ratio, shifted, w
    begin_filter(f, p, columns, width)
    full_polynomial(if_missing, width, p, s)
    for t in range(s.length):
        if s.missing[t] and rank == root_capacity(p, s):
            compress(root, rank, width, h, image)
            rank = width
        variance, precision = base, splat(1) / base
        for i in range(r):
            if_seen[i] = f.gain[i] * precision - p.ar[i + 1]
        for c in range(columns + rank):
            a, w = f.states + c * width, splat(s.values[t * columns + c] if c < columns else 0.0)
            v[c] = w - a[0]
            advance(a, if_missing if s.missing[t] else if_seen, v[c], width - 1)
            if c >= columns:
                variance = variance + v[c] * v[c]
            for i in range(p.lag_count if c < columns else 0):
                a[p.lags[i] - 1] = a[p.lags[i] - 1] + p.ar[p.lags[i]] * w
        if record != NULL:
            record.variances[t] = lane_of(variance, 0)
            for c in range(columns):
                record.errors[t * columns + c] = lane_of(v[c], 0)
        if s.missing[t]:  # the innovation itself is the new unknown
            a, ratio = root + rank * width, square_root(base)
            for i in range(width):
                a[i] = ratio * (if_seen[i] - if_missing[i])
            rank += 1
        else:
            determinant = determinant * variance
            exponent = exponent + binary_exponent(determinant)
            determinant = mantissa(determinant)
            ratio = splat(1) / variance
            add_products(f.products, v, ratio, columns)
            if rank:
                reflect(root, rank, width, h, splat(1) / (variance + square_root(base * variance)),
                        image)
                for c in range(columns):
                    add_multiple(f.states + c * width, -ratio * v[c], image, width)
        least = choose(below(base, least), base, least)
        ratio = f.change[0] * precision
        base = base - ratio * f.change[0]
        feed_back(f.change, p.ar, p, r, False)
        for i in range(r):
            shifted = f.change[i + 1]
            f.change[i] = shifted - ratio * f.gain[i]
            f.gain[i] = f.gain[i] - ratio * shifted
        f.change[r] = splat(0)
        if rank and t % (2 * STRIDE) == 0 and is_negligible(root, width, square_root(base)):
            rank -= 1  # the data have made up for an old gap
            if rank:
                memcpy(root, root + rank * width, width * sizeof(vec))
    f.sums[MANTISSA], f.sums[EXPONENT] = determinant, exponent
    f.sums[LAST_VARIANCE], f.sums[LEAST_VARIANCE] = base, least

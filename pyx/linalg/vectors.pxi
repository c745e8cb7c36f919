# Operations on padded rows. A row of n values is stored in padded(n) doubles, and the padding
# is zero, so loops run over whole vectors. They are spelt `for ... from ... by LANES` because
# Cython compiles range() to C only when it can see the sign of the step.
#
# Needs arena.

from libc.math cimport INFINITY, fabs

from simd cimport (
    LANES, load, magnitude, padded, splat, store, total, transpose, vec, zero_below
)


cdef double scalar_dot(const double* x, const double* y, idx n) noexcept nogil:
    """Four sums, so that an addition need not wait for the last."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef idx j
    for j from 3 <= j < n by 4:
        a += x[j - 3] * y[j - 3]
        b += x[j - 2] * y[j - 2]
        c += x[j - 1] * y[j - 1]
        d += x[j] * y[j]
    for j in range(n - n % 4, n):
        a += x[j] * y[j]
    return (a + b) + (c + d)


cdef inline double dot(const double* x, const double* y, idx n) noexcept nogil:
    if LANES == 1 and n > 8:
        return scalar_dot(x, y, n)
    cdef idx j
    cdef vec lanes = load(x) * load(y)
    for j from LANES <= j < n by LANES:
        lanes = lanes + load(x + j) * load(y + j)
    return total(lanes)


cdef inline double short_dot(const double* x, const double* y, idx n, bint fixed) noexcept nogil:
    """dot(), but without the sum across lanes when a few scalar steps are quicker."""
    if not fixed or n > 3:
        return dot(x, y, n)
    cdef idx j
    cdef double result = x[0] * y[0]
    for j in range(1, n):
        result += x[j] * y[j]
    return result


cdef inline double dot_of_magnitudes(const double* x, const double* y, idx n) noexcept nogil:
    cdef idx j
    cdef vec size = splat(0)
    for j from 0 <= j < n by LANES:
        size = size + magnitude(load(x + j) * load(y + j))
    return total(size)


cdef inline double size_from(const double* x, idx first, idx n) noexcept nogil:
    """The sum of the magnitudes of x[first:n]."""
    cdef idx j
    cdef double head = 0
    cdef vec size = splat(0)
    for j in range(first, padded(first)):
        head += fabs(x[j])
    for j from padded(first) <= j < n by LANES:
        size = size + magnitude(load(x + j))
    return head + total(size)


cdef inline bint is_zero(const double* x, idx n) noexcept nogil:
    return size_from(x, 0, n) == 0


cdef inline void copy(double* out, const double* x, idx n) noexcept nogil:
    cdef idx j
    for j from 0 <= j < n by LANES:
        store(out + j, load(x + j))


cdef inline void clear(double* out, idx n) noexcept nogil:
    cdef idx j
    for j from 0 <= j < n by LANES:
        store(out + j, splat(0))


cdef inline void scale(double* out, double factor, const double* x, idx n) noexcept nogil:
    """out = factor x"""
    cdef idx j
    for j from 0 <= j < n by LANES:
        store(out + j, splat(factor) * load(x + j))


cdef inline void add_scaled(double* out, double factor, const double* x, idx n) noexcept nogil:
    """out += factor x"""
    cdef idx j
    for j from 0 <= j < n by LANES:
        store(out + j, load(out + j) + splat(factor) * load(x + j))


cdef inline void copy_values(double* out, const double* x, idx n) noexcept nogil:
    """Copy exactly n values, to or from a row without padding."""
    cdef idx j, whole = n - n % LANES
    for j from 0 <= j < whole by LANES:
        store(out + j, load(x + j))
    for j in range(LANES - 1):
        if whole + j < n:
            out[whole + j] = x[whole + j]


cdef inline void pack(double* out, const double* x, idx rows, idx n) noexcept nogil:
    """Copy unpadded rows into padded ones, whose padding is already zero."""
    cdef idx i
    for i in range(rows):
        copy_values(out + i * padded(n), x + i * n, n)


# A sum that is tiny beside its own terms is the round-off of a zero. The `snapped` operations
# return that zero. The test is entry by entry, so it does not depend on any unit.

cdef inline double snapped_dot(const double* x, const double* y, idx n,
                               double tolerance) noexcept nogil:
    cdef idx j
    cdef vec term, lanes = splat(0), size = splat(0)
    for j from 0 <= j < n by LANES:
        term = load(x + j) * load(y + j)
        lanes = lanes + term
        size = size + magnitude(term)
    cdef double result = total(lanes)
    return 0.0 if fabs(result) < tolerance * total(size) else result


cdef inline void snapped_add(double* out, double factor, const double* x, idx n,
                             double tolerance) noexcept nogil:
    """out += factor x"""
    cdef idx j
    cdef vec old
    for j from 0 <= j < n by LANES:
        old = load(out + j)
        store(out + j, zero_below(old + splat(factor) * load(x + j),
                                  splat(tolerance) * magnitude(old)))


cdef void snapped_combination(double* out, const double* weights, const double* rows, idx count,
                              idx n, idx ld, double tolerance) noexcept nogil:
    """out = sum over k of weights[k] rows[k]"""
    cdef idx j, k
    cdef vec term, lanes, size
    for j from 0 <= j < n by LANES:
        lanes = splat(0)
        size = splat(0)
        for k in range(count):
            term = splat(weights[k]) * load(rows + k * ld + j)
            lanes = lanes + term
            size = size + magnitude(term)
        store(out + j, zero_below(lanes, splat(tolerance) * size))


cdef inline void mirror_tiles(double* matrix, idx n) noexcept nogil:
    cdef idx ld = padded(n), i, j, k
    cdef vec[LANES] block
    cdef double* lower
    for i from 0 <= i < n by LANES:
        for j from 0 <= j <= i by LANES:
            lower = matrix + i * ld + j
            for k in range(LANES):
                block[k] = load(lower + k * ld)
            transpose(block)
            if j < i:
                for k in range(LANES):
                    store(matrix + (j + k) * ld + i, block[k])
            else:
                for k in range(LANES):
                    store(lower + k * ld, splat(0.5) * (block[k] + load(lower + k * ld)))


cdef void mirror(double* matrix, idx n) noexcept nogil:
    """Make a matrix of padded(n) rows symmetric, from the tiles on and below its diagonal."""
    mirror_tiles(matrix, n)


cdef inline void write_lower(double* out, const double* cov, idx n) noexcept nogil:
    cdef idx ld = padded(n), i, j
    cdef double least = 0
    for i in range(n):
        for j in range(i):
            out[i * n + j] = out[j * n + i] = cov[i * ld + j]
        out[i * n + i] = cov[i * ld + i]
        least = min(least, cov[i * ld + i])
    if least < 0:
        clear_negative_variances(out, n)


cdef void write_symmetric(double* out, const double* cov, idx n) noexcept nogil:
    cdef idx ld = padded(n), i
    cdef double least = cov[(n - 1) * (ld + 1)]
    if n <= 8:
        write_lower(out, cov, n)
        return
    for i in range(n - 1):  # each row overwrites the padding of the one before
        copy(out + i * n, cov + i * ld, n)
        least = min(least, cov[i * ld + i])
    copy_values(out + (n - 1) * n, cov + (n - 1) * ld, n)
    if least < 0:
        clear_negative_variances(out, n)


cdef inline void write_covariance(double* out, double* cov, idx n, bint fixed) noexcept nogil:
    """Unpad a covariance from its lower tiles. A variance rounded below zero is zero."""
    if fixed:
        write_lower(out, cov, n)
        return
    if n > 8:
        mirror(cov, n)
    write_symmetric(out, cov, n)


cdef inline void read_covariance(double* out, const double* cov, idx n, bint fixed) noexcept nogil:
    """pack() for a square matrix of finite values."""
    cdef idx ld = padded(n), last = ld - LANES, i
    cdef double[LANES] floors
    if fixed or n < LANES:
        pack(out, cov, n, n)
        return
    for i in range(LANES):
        floors[i] = 0 if last + i < n else INFINITY
    for i in range(n - 1):  # the last vector runs into the next row, and is cut back
        copy(out + i * ld, cov + i * n, last)
        store(out + i * ld + last, zero_below(load(cov + i * n + last), load(floors)))
    copy_values(out + (n - 1) * ld, cov + (n - 1) * n, n)


cdef void clear_negative_variances(double* cov, idx n) noexcept nogil:
    cdef idx i, j
    for i in range(n):
        if cov[i * n + i] < 0:
            for j in range(n):
                cov[i * n + j] = cov[j * n + i] = 0

# Lag polynomials: partial autocorrelations, autocovariances, and the invertible moving average.
#
# Needs arena.

from libc.math cimport M_PI, cos, fabs, sin

from simd cimport splat, vec

cdef enum:
    MOST_ROOT_STEPS = 100


cdef void raise_order(vec* ar, idx k) noexcept nogil:
    """Durbin and Levinson: ar[1:k] is of order k - 1, and ar[k] the next partial correlation."""
    cdef idx j
    cdef vec low, high
    for j in range(1, k // 2 + 1):
        low, high = ar[j], ar[k - j]
        ar[j] = low - ar[k] * high
        ar[k - j] = high - ar[k] * low


cdef void to_partials(vec* ar, idx p) noexcept nogil:
    """Coefficients in ar[1:p + 1] become partial autocorrelations."""
    cdef idx k, j
    cdef vec low, high, factor
    for k in range(p, 1, -1):
        factor = splat(1) / ((splat(1) - ar[k]) * (splat(1) + ar[k]))
        for j in range(1, k // 2 + 1):
            low, high = ar[j], ar[k - j]
            ar[j] = (low + ar[k] * high) * factor
            ar[k - j] = (high + ar[k] * low) * factor


cdef void ar_autocovariances(vec* out, vec* partials, idx p) noexcept nogil:
    """Up to lag p, for shocks of variance one. The partials become the coefficients."""
    cdef idx k, j
    cdef vec left = splat(1), value
    for k in range(1, p + 1):
        left = left * (splat(1) - partials[k]) * (splat(1) + partials[k])
    left = splat(1) / left
    out[0] = left
    for k in range(1, p + 1):
        value = partials[k] * left
        for j in range(k - 1, 0, -1):
            value = value + partials[j] * out[k - j]
        out[k] = value
        left = left * (splat(1) - partials[k]) * (splat(1) + partials[k])
        raise_order(partials, k)


cdef double scalar_partials(double* x, idx p) noexcept nogil:
    """As to_partials() for x[:p], until a magnitude reaches one. Returns the largest."""
    cdef idx k, j
    cdef double low, high, top = 0
    for k in range(p - 1, -1, -1):
        top = max(top, fabs(x[k]))
        if not top < 1:
            break
        for j in range((k + 1) // 2):
            low, high = x[j], x[k - 1 - j]
            x[j] = (low + x[k] * high) / ((1 - x[k]) * (1 + x[k]))
            x[k - 1 - j] = (high + x[k] * low) / ((1 - x[k]) * (1 + x[k]))
    return top


cdef double largest_ma_partial(const double* ma, idx q, double* work) noexcept nogil:
    """Under one if 1 + ma[0] B + ... is invertible, and one for a root on the unit circle."""
    cdef idx j
    for j in range(q):
        work[j] = -ma[j]
    return scalar_partials(work, q)


cdef inline double squared(double complex z) noexcept nogil:
    return z.real * z.real + z.imag * z.imag


cdef inline double complex reciprocal(double complex z) noexcept nogil:
    return z.conjugate() * (1 / (squared(z) + 1e-300))


cdef void make_invertible(double* ma, idx q, double* work) noexcept nogil:
    """Reflect roots in the unit circle, which changes the autocovariances by a factor alone.

    Aberth's method finds the inverse roots. `work` has 4 q + 2 doubles.
    """
    cdef double complex* roots = <double complex*>work
    cdef double complex* coefficients = roots + q
    cdef double complex value, slope, repulsion
    cdef double moved
    cdef idx i, j
    if largest_ma_partial(ma, q, work) <= 1:
        return
    if q == 1:
        ma[0] = 1 / ma[0]
        return
    for i in range(q):
        roots[i].real, roots[i].imag = cos(2 * M_PI * i / q + 0.4), sin(2 * M_PI * i / q + 0.4)
    for _ in range(MOST_ROOT_STEPS):
        moved = 0
        for i in range(q):
            value, slope, repulsion = 1, 0, 0
            for j in range(q):
                slope, value = slope * roots[i] + value, value * roots[i] + ma[j]
                repulsion = repulsion + reciprocal(roots[i] - roots[j])
            value = value * reciprocal(slope - value * repulsion)
            roots[i] = roots[i] - value
            moved += squared(value)
        if moved < 1e-24:
            break
    coefficients[0] = 1
    for i in range(q):
        value = reciprocal(roots[i].conjugate()) if squared(roots[i]) > 1 else roots[i]
        coefficients[i + 1] = 0
        for j in range(i + 1, 0, -1):
            coefficients[j] = coefficients[j] - value * coefficients[j - 1]
    for j in range(q):
        ma[j] = coefficients[j + 1].real

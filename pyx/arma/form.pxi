# From a search's coordinates x to a model's entries, and to the process of its differences.
#
# ARIMA: the entries are ar, ma, seasonal ar, seasonal ma and the variance. An autoregression has
# partial autocorrelations sin x. A moving average is x itself: its likelihood is symmetric about
# the unit circle, so a root there is an ordinary maximum, and one inside can be reflected.
#
# Structural: the entries are the variances, and then any cycle's damping and frequency. One
# component, the pivot, has a share of one in the variance of the differences, and the others x².
#
# Needs arena, recursion, gaps and polynomials.

from libc.math cimport asin, cos, fabs, sin, sqrt

from simd cimport LANES, lane_of, load, mantissa, splat, vec

cdef double LARGEST_DAMPING = 1 - 1e-7
cdef double LEAST_MARGIN = 1e-8


cdef struct Form:
    idx size, entry_count  # of x, which has one fewer
    idx first_variance, variances
    idx[4] orders
    idx period
    double margin  # between a partial autocorrelation and one
    idx ma_order, ma_count, spread_count
    idx* ma_lags
    idx* spread  # the lags at which the moving average has an autocovariance
    # A structural model:
    idx components, degree, pivot
    const double* basis  # (components, degree + 1) autocovariances; the first is the noise's
    bint cycle
    double slowest, fastest  # frequencies
    # Of the latest points:
    vec* entries
    vec* unit  # the process is in this unit of variance
    vec* work
    double* scalars


cdef inline vec map_lanes(const double* points, idx size, idx j,
                          double (*function)(double) noexcept nogil) noexcept nogil:
    """A function of coordinate j. Most lanes of a difference share their value."""
    cdef double[LANES] out
    cdef idx lane
    for lane in range(LANES):
        if lane and points[lane * size + j] == points[(lane - 1) * size + j]:
            out[lane] = out[lane - 1]
        else:
            out[lane] = function(points[lane * size + j])
    return load(out)


cdef double identity(double x) noexcept nogil:
    return x


cdef double sine(double x) noexcept nogil:
    return sin(x)


cdef void multiply_out(vec* out, idx length, const vec* plain, idx p, const vec* seasonal,
                       idx big_p, idx period, double sign) noexcept nogil:
    """1 + sign out = (1 + sign plain(B)) (1 + sign seasonal(B^period)), from lag one."""
    cdef idx i, j
    clear_vectors(out, length + 1)
    for i in range(p):
        out[i + 1] = plain[i]
    for j in range(big_p):
        out[(j + 1) * period] = out[(j + 1) * period] + seasonal[j]
        add_multiple(out + (j + 1) * period + 1, splat(sign) * seasonal[j], plain, p)


cdef inline void add_filtered(vec* out, idx r, const vec* g, idx lag, vec weight) noexcept nogil:
    """The terms at ± lag of the autocovariances of a moving average of a series that has g."""
    cdef idx h
    if lag == 0:
        weight = weight * splat(0.5)
    for h in range(r + 1):
        out[h] = out[h] + weight * (g[h + lag] + g[lag - h if lag > h else h - lag])


cdef void set_arima(Form* form, Process* p, const double* points, vec variance) noexcept nogil:
    cdef idx r = p.order, q = form.ma_order, first = 0, part, i, j, a, b
    cdef idx order = form.orders[0] + form.orders[2] * form.period
    cdef vec* partials = form.work
    cdef vec* ma = partials + r + 1
    cdef vec* c = ma + r + 1
    cdef vec* g = c + r + 1
    cdef vec* e = form.entries
    cdef (vec*)[4] parts
    cdef vec value
    clear_vectors(partials, order + 1)
    for part in range(4):
        parts[part] = e + first
        for j in range(form.orders[part]):
            if part % 2:
                e[first + j] = map_lanes(points, form.size, first + j, identity)
            else:
                value = splat(1 - form.margin) * map_lanes(points, form.size, first + j, sine)
                e[first + j], partials[(j + 1) * (form.period if part else 1)] = value, value
                raise_order(e + first - 1, j + 1)
        first += form.orders[part]
    e[first] = variance
    multiply_out(p.ar, r, parts[0], form.orders[0], parts[2], form.orders[2], form.period, -1)
    multiply_out(ma, q, parts[1], form.orders[1], parts[3], form.orders[3], form.period, 1)
    ma[0] = splat(1)
    if order == 0:
        c = p.autocovariances
    clear_vectors(c, r + 1)
    for i in range(form.ma_count):
        a = form.ma_lags[i]
        value = variance * ma[a]
        for j in range(i + 1):
            b = form.ma_lags[j]
            c[a - b] = c[a - b] + value * ma[b]
    if order == 0:
        return
    if form.orders[0] and form.orders[2]:
        for j in range(order + 1):
            partials[j] = p.ar[j]
        to_partials(partials, order)
    ar_autocovariances(g, partials, order)
    for i in range(order + 1, r + q + 1):
        value = splat(0)
        for j in range(p.lag_count - 1, -1, -1):
            value = value + p.ar[p.lags[j]] * g[i - p.lags[j]]
        g[i] = value
    clear_vectors(p.autocovariances, r + 1)
    for j in range(form.spread_count):
        add_filtered(p.autocovariances, r, g, form.spread[j], c[form.spread[j]])


cdef inline double weight_of(const Form* form, idx i) noexcept nogil:
    """What a unit of variance i adds to that of the differences; for the cycle, roughly."""
    return form.basis[i * (form.degree + 1) if i < form.components else 0]


cdef void set_structural(Form* form, Process* p, const double* points, vec size) noexcept nogil:
    cdef idx r = p.order, degree = form.degree, last = form.variances - 1, i, h, lane
    cdef vec* e = form.entries
    cdef vec* g = form.work
    cdef vec x, damping
    cdef double[LANES] cosines
    clear_vectors(p.autocovariances, r + 1)
    for i in range(form.variances):
        x = splat(1)
        if i != form.pivot:
            x = map_lanes(points, form.size, i - (i > form.pivot), identity)
        e[i] = size * x * x / splat(weight_of(form, i))
        for h in range(degree + 1 if i < form.components else 0):
            p.autocovariances[h] = p.autocovariances[h] + e[i] * splat(
                form.basis[i * (degree + 1) + h])
    if not form.cycle:
        return
    # The cycle's own variance V is the coordinate, so that its damping can go to one.
    x = map_lanes(points, form.size, last, sine)
    damping = splat(LARGEST_DAMPING) * x * x
    x = map_lanes(points, form.size, last + 1, sine)
    e[last + 1] = damping
    e[last + 2] = splat(form.slowest) + splat(form.fastest - form.slowest) * x * x
    for lane in range(LANES):
        cosines[lane] = cos(lane_of(e[last + 2], lane))
    p.ar[1], p.ar[2] = splat(2) * damping * load(cosines), -damping * damping
    g[0], g[1] = e[last], e[last] * damping * load(cosines)  # V ρ^h cos λh
    for h in range(2, r + degree + 1):
        g[h] = p.ar[1] * g[h - 1] + p.ar[2] * g[h - 2]
    for h in range(degree + 1):
        if form.basis[h] != 0:
            add_filtered(p.autocovariances, r, g, h, splat(form.basis[h]))
    e[last] = e[last] * (splat(1) - damping) * (splat(1) + damping)


cdef void set_points(Form* form, Process* p, const double* points, vec size) noexcept nogil:
    """A row of `points` per lane. `size` multiplies the variances, which moves only round-off."""
    cdef idx h
    if form.components:
        set_structural(form, p, points, size)
    else:
        set_arima(form, p, points, size)
    cdef vec inverse = mantissa(p.autocovariances[0]) / p.autocovariances[0]  # a power of two
    form.unit[0] = splat(1) / inverse
    for h in range(p.order + 1):
        p.autocovariances[h] = p.autocovariances[h] * inverse


cdef inline double arcsine(double x) noexcept nogil:
    return asin(min(max(x, -1.0), 1.0))


cdef void set_shares(Form* form, double* x, const double* shares) noexcept nogil:
    """The largest becomes the pivot."""
    cdef idx i
    form.pivot = 0
    for i in range(form.variances):
        if shares[i] > shares[form.pivot]:
            form.pivot = i
    for i in range(form.variances):
        if i != form.pivot:
            x[i - (i > form.pivot)] = sqrt(shares[i] / shares[form.pivot])


cdef void find_coordinates(Form* form, double* x, const double* entries) noexcept nogil:
    """Of entries that are allowed, up to a common factor of the variances."""
    cdef idx last = form.variances - 1, part, j
    cdef double* shares = form.scalars
    if not form.components:
        for j in range(form.size):
            x[j] = entries[j]
        for part in range(0, 4, 2):
            scalar_partials(x, form.orders[part])
            for j in range(form.orders[part]):
                x[j] = arcsine(x[j] / (1 - form.margin))
            x += form.orders[part] + form.orders[part + 1]
        return
    for j in range(form.variances):
        shares[j] = entries[j] * weight_of(form, j)
    if form.cycle:
        shares[last] /= (1 - entries[last + 1]) * (1 + entries[last + 1])
        x[last] = arcsine(sqrt(entries[last + 1] / LARGEST_DAMPING))
        x[last + 1] = arcsine(sqrt(
            max(entries[last + 2] - form.slowest, 0.0) / (form.fastest - form.slowest)))
    set_shares(form, x, shares)


cdef bint normalise(Form* form, double* x, double tolerance) noexcept nogil:
    """Give the same model its usual coordinates. Returns whether they moved by over `tolerance`."""
    cdef double* old = form.scalars
    cdef double top = 0
    cdef idx part, j
    if form.components:
        for j in range(form.variances):
            old[j] = 1 if j == form.pivot else x[j - (j > form.pivot)] ** 2
            top = max(top, old[j])
        if top > 4:
            set_shares(form, x, old)
        return top > 4
    for part in range(1, 4, 2):
        x += form.orders[part - 1]
        for j in range(form.orders[part]):
            old[j] = x[j]
        make_invertible(x, form.orders[part], old + form.size)
        for j in range(form.orders[part]):
            top = max(top, fabs(x[j] - old[j]))
        x += form.orders[part]
    return top > tolerance

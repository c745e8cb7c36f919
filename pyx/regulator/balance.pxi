# The Riccati problem, in units of the states and controls that make its entries alike in size.
#
# The first guess comes from the costs, so it changes along with the user's units, and what follows
# does not depend on them. All factors are powers of two, which round nothing.
#
# Needs arena, vectors, products and matrices.

from libc.math cimport fabs, sqrt

from simd cimport LANES, load, magnitude, padded, splat, store, vec

cdef enum:
    MOST_SWEEPS = 30


cdef struct Problem:
    idx n, m  # states and controls
    double* a
    double* b
    double* bt  # B'
    double* q
    double* r
    double* st  # S'
    double* state_units  # a user's state is this times ours
    double* control_units
    double* factors  # scratch: three rows


cdef void scale_states(Problem* p, const double* factors) noexcept nogil:
    cdef idx n = p.n, m = p.m, i
    cdef double* inverses = p.factors + padded(max(n, m))
    clear(inverses, n)
    for i in range(n):
        inverses[i] = 1 / factors[i]
        p.state_units[i] *= factors[i]
    rescale(p.a, inverses, factors, n, n)
    rescale(p.q, factors, factors, n, n)
    rescale(p.bt, NULL, inverses, m, n)
    rescale(p.st, NULL, factors, m, n)


cdef void scale_controls(Problem* p) noexcept nogil:
    """So that R + B'B has a diagonal of about one."""
    cdef idx n = p.n, m = p.m, k
    cdef double* factors = p.factors
    cdef double size
    clear(factors, m)
    for k in range(m):
        size = max(sqrt(fabs(p.r[k * padded(m) + k])), largest(p.bt + k * padded(n), n))
        factors[k] = 1 / power_of_two(size if size > 0 else largest(p.st + k * padded(n), n))
        p.control_units[k] *= factors[k]
    rescale(p.r, factors, factors, m, m)
    rescale(p.bt, factors, NULL, m, n)
    rescale(p.st, factors, NULL, m, n)
    transpose_into(p.b, p.bt, m, n)


cdef void spread_sizes(double* sizes, Factor links, idx n) noexcept nogil:
    """Give each state without a size the largest of |links[i, j]| sizes[j], while any gains one."""
    cdef idx i, j
    cdef double size
    cdef bint gained = True
    while gained:
        gained = False
        for i in range(n):
            if sizes[i] == 0:
                size = 0
                for j in range(n):
                    size = max(size, sizes[j] * fabs(
                        links.data[i * links.row_step + j * links.column_step]))
                sizes[i] = size
                gained |= size > 0


cdef void guess_units(Problem* p) noexcept nogil:
    """A unit of a state costs about one, now or later; or else a unit of control moves it so."""
    cdef idx n = p.n, m = p.m, ld = padded(n), i, k
    cdef double* sizes = p.factors
    cdef double reach
    clear(sizes, n)
    for i in range(n):
        sizes[i] = sqrt(fabs(p.q[i * ld + i]))
    spread_sizes(sizes, by_columns(p.a, ld), n)
    for i in range(n):
        if sizes[i] > 0:
            sizes[i] = 1 / sizes[i]
            continue
        for k in range(m):
            reach = sqrt(fabs(p.r[k * padded(m) + k]))
            if reach > 0:
                sizes[i] = max(sizes[i], fabs(p.bt[k * ld + i]) / reach)
    spread_sizes(sizes, by_rows(p.a, ld), n)
    for i in range(n):
        sizes[i] = power_of_two(sizes[i])
    scale_states(p, sizes)
    scale_controls(p)


cdef bint sweep(Problem* p) noexcept nogil:
    """Weigh what each state moves and costs against what moves it. Returns whether any changed."""
    cdef idx n = p.n, m = p.m, ld = padded(n), i, j, k
    cdef double* outward = p.factors
    cdef double* steered = p.factors + 2 * padded(max(n, m))
    cdef double own, ratio
    cdef vec effect
    cdef bint changed = False
    clear(outward, n)
    clear(steered, n)
    for j from 0 <= j < n by LANES:
        for i in range(n):
            store(outward + j, load(outward + j) + magnitude(load(p.a + i * ld + j))
                  + magnitude(load(p.q + i * ld + j)))
        for k in range(m):
            store(outward + j, load(outward + j) + magnitude(load(p.st + k * ld + j)))
            effect = load(p.bt + k * ld + j)
            store(steered + j, load(steered + j) + effect * effect)
    for i in range(n):
        own = max(1 - fabs(p.a[i * ld + i]), 0.0)  # entries below one do no harm
        ratio = (size_from(p.a + i * ld, 0, n) + steered[i] + own) / (outward[i] + own)
        outward[i] = 1 if 0.125 < ratio < 8 else power_of_two(sqrt(sqrt(ratio)))
        changed |= outward[i] != 1
    if changed:
        scale_states(p, outward)
        scale_controls(p)
    return changed


cdef void balance(Problem* p) noexcept nogil:
    cdef idx ld = padded(p.n), i
    cdef double factor
    guess_units(p)
    # Q and B R^-1 B' are made equal in size: X is then about one, if roots are near the circle.
    factor = power_of_two(sqrt(largest(p.bt, p.m * ld) / sqrt(largest(p.q, p.n * ld))))
    if factor < 0.5:
        clear(p.factors, p.n)
        for i in range(p.n):
            p.factors[i] = factor
        scale_states(p, p.factors)
        scale_controls(p)
    for i in range(MOST_SWEEPS):
        if not sweep(p):
            break

# Smooth maps from unconstrained coordinates x onto the entries that parameters may take.
#
# A bound is a fold, as in variance = x^2, and not an asymptote, as in exp(x). So a search can reach
# it, a maximum there is an ordinary maximum in x, and a false one shows as a saddle.
#
# Needs arena, vectors and products.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, M_PI, NAN, cos, fabs, floor, isfinite, isnan, rint, sin
from libc.string cimport memcpy, memset

from simd cimport padded

cpdef enum Kind:
    FREE
    HALF_LINE  # near + far x^2, where far is 1 or -1
    INTERVAL  # near + (far - near) sin^2 x
    AUTOREGRESSION  # with partial autocorrelations far sin x, by Durbin and Levinson
    VECTOR_AUTOREGRESSION  # x itself, rejected where it is not stationary
    COVARIANCE  # the lower triangle of L L', for the lower triangle L


cdef struct Block:
    Kind kind
    idx first, size
    idx order  # the rows of a matrix
    double near, far


cdef cnp.ndarray write_vector(const double* x, idx n):
    cdef cnp.npy_intp size = n
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(array), x, n * sizeof(double))
    return array


cdef inline idx lower(idx i, idx j) noexcept nogil:
    return i * (i + 1) // 2 + j


cdef void levinson(double* orders, const double* x, idx p, double largest) noexcept nogil:
    """The coefficients of every order, as the rows of a lower triangle."""
    cdef idx k, j
    cdef double partial
    for k in range(p):
        partial = orders[lower(k, k)] = largest * sin(x[k])
        for j in range(k):
            orders[lower(k, j)] = (orders[lower(k - 1, j)]
                                   - partial * orders[lower(k - 1, k - 1 - j)])


cdef void levinson_adjoint(double* out, double* work, const double* x, idx p,
                           double largest) noexcept nogil:
    """`out` holds the gradient in the coefficients, and then that in x."""
    cdef double* orders = work + p
    cdef idx k, j
    levinson(orders, x, p, largest)
    for k in range(p - 1, -1, -1):
        for j in range(k):
            out[k] -= out[j] * orders[lower(k - 1, k - 1 - j)]
            work[j] = out[j] - orders[lower(k, k)] * out[k - 1 - j]
        memcpy(out, work, k * sizeof(double))
        out[k] *= largest * cos(x[k])


cdef bint is_stationary(double* work, const double* lags, idx size, idx m) noexcept nogil:
    """Whether the powers of the companion matrix vanish."""
    cdef idx n = size // m, ld = padded(n), i, j
    cdef double* power = work
    cdef double* spare = work + n * ld
    cdef double norm
    clear(power, n * ld)
    for i in range(m):
        for j in range(n):
            power[i * ld + j] = lags[(j // m * m + i) * m + j % m]
    for i in range(m, n):
        power[i * ld + i - m] = 1
    for _ in range(48):
        norm = dot(power, power, n * ld)
        if norm < 1 or not isfinite(norm):
            return norm < 1
        product(spare, NULL, 1, by_rows(power, ld), power, n, n, n)
        power, spare = spare, power
    return False


@cython.final
cdef class Constraints:
    """For a list of (kind, size, order, near, far): consecutive blocks of x and of the entries."""

    cdef Arena arena
    cdef readonly idx size
    cdef Block* blocks
    cdef idx count
    cdef idx* owners  # (size) each coordinate's block
    cdef idx* groups  # (size) coordinates that scale together, like a deviation; -1 for none
    cdef idx group_count
    cdef double* work

    def __cinit__(self, list blocks not None):
        cdef idx room = 0, n, b, j, row
        cdef Block* own
        self.arena, self.count = Arena.__new__(Arena), len(blocks)
        self.blocks = <Block*>self.arena.reserve(self.count * sizeof(Block))
        for b in range(self.count):
            own = self.blocks + b
            own.kind, own.size, own.order, own.near, own.far = blocks[b]
            if (min(own.size, own.order) < 1
                    or own.kind == COVARIANCE and own.size != lower(own.order, 0)
                    or own.kind == VECTOR_AUTOREGRESSION and own.size % (own.order * own.order)):
                raise ValueError("a block's size does not fit its order")
            own.first = self.size
            self.size += own.size
            if own.kind == AUTOREGRESSION or own.kind == VECTOR_AUTOREGRESSION:
                n = own.size // own.order
                prepare_products(n)
                room = max(room, 2 * (n + 1) * padded(n))
        self.work = self.arena.empty(room)
        self.owners, self.groups = self.arena.indices(self.size), self.arena.indices(self.size)
        for b in range(self.count):
            own, row = self.blocks + b, 0
            for j in range(own.size):
                self.owners[own.first + j], self.groups[own.first + j] = b, -1
                if own.kind == HALF_LINE or own.kind == COVARIANCE:
                    self.groups[own.first + j] = self.group_count
                    if own.kind == HALF_LINE or j == lower(row, row):
                        self.group_count += 1
                        row += 1

    def entries(self, cnp.ndarray x not None):
        """None where a vector autoregression is not stationary."""
        cdef cnp.ndarray result = write_vector(buffer_of(x, self.size), self.size)
        cdef bint allowed = self.constrain(buffer_of(x, self.size), buffer_of(result, self.size))
        return result if allowed else None

    def jacobian(self, cnp.ndarray x not None):
        """d entries / d x"""
        cdef cnp.npy_intp[2] shape = [self.size, self.size]
        cdef cnp.ndarray result = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
        cdef double* rows = buffer_of(result, self.size * self.size)
        cdef const double* point = buffer_of(x, self.size)
        cdef Arena arena = Arena.__new__(Arena)
        cdef double* unit = arena.zeros(self.size)
        cdef idx j
        for j in range(self.size):
            unit[j] = 1
            self.block_adjoint(self.blocks + self.owners[j], point, unit, rows + j * self.size)
            unit[j] = 0
        return result

    def nearest_bounds(self, cnp.ndarray x not None):
        """The closest fold of each coordinate; NaN where there is none."""
        cdef cnp.ndarray result = write_vector(buffer_of(x, self.size), self.size)
        cdef double* out = buffer_of(result, self.size)
        cdef idx j
        for j in range(self.size):
            out[j] = self.nearest_bound(j, out[j])
        return result

    cdef double nearest_bound(self, idx j, double x) noexcept nogil:
        cdef Kind kind = self.blocks[self.owners[j]].kind
        if kind == INTERVAL:
            return rint(x / (M_PI / 2)) * (M_PI / 2)
        if kind == AUTOREGRESSION:
            return (floor(x / M_PI) + 0.5) * M_PI
        if kind == HALF_LINE or kind == COVARIANCE and (
                j + 1 == self.size or self.groups[j + 1] != self.groups[j]):
            return 0
        return NAN

    cdef double max_step(self, idx j) noexcept nogil:
        """The longest that means anything in a periodic coordinate."""
        cdef Kind kind = self.blocks[self.owners[j]].kind
        return 0.25 if kind == INTERVAL else 0.5 if kind == AUTOREGRESSION else INFINITY

    cdef double difference_step(self, idx j, double x, double unit, double share) noexcept nogil:
        """A share of the coordinate's scale that is not lost in its round-off.

        A coordinate may be large only because its bound is far, and still need a short step.
        """
        cdef double step = max(share * unit, 1e-11 * fabs(x))
        if not isnan(self.nearest_bound(j, 0)):
            step = min(step, 0.03 * unit)
        return (x + step) - x

    cdef bint constrain(self, const double* x, double* entries) noexcept nogil:
        cdef idx b
        cdef bint allowed = True
        for b in range(self.count):
            allowed &= self.constrain_block(self.blocks + b, x + self.blocks[b].first,
                                            entries + self.blocks[b].first)
        return allowed

    cdef bint constrain_block(self, const Block* own, const double* x, double* out) noexcept nogil:
        cdef idx i, j, k
        cdef double share
        if own.kind == HALF_LINE:
            for j in range(own.size):
                out[j] = own.near + own.far * (x[j] * x[j])
        elif own.kind == INTERVAL:
            for j in range(own.size):
                share = sin(x[j] - M_PI * rint(x[j] / M_PI))
                share *= share
                out[j] = min(max((1 - share) * own.near + share * own.far, min(own.near, own.far)),
                             max(own.near, own.far))
        elif own.kind == AUTOREGRESSION:
            levinson(self.work, x, own.size, own.far)
            memcpy(out, self.work + lower(own.size - 1, 0), own.size * sizeof(double))
        elif own.kind == COVARIANCE:
            for i in range(own.order):
                for j in range(i + 1):
                    out[lower(i, j)] = 0
                    for k in range(j + 1):
                        out[lower(i, j)] += x[lower(i, k)] * x[lower(j, k)]
        else:
            memcpy(out, x, own.size * sizeof(double))
        return own.kind != VECTOR_AUTOREGRESSION or is_stationary(self.work, x, own.size, own.order)

    cdef void adjoint(self, const double* x, const double* of_entries, double* out) noexcept nogil:
        cdef idx b
        for b in range(self.count):
            self.block_adjoint(self.blocks + b, x, of_entries, out)

    cdef void block_adjoint(self, const Block* own, const double* x, const double* given,
                            double* out) noexcept nogil:
        cdef idx i, j, k
        x, given, out = x + own.first, given + own.first, out + own.first
        memcpy(out, given, own.size * sizeof(double))
        if own.kind == HALF_LINE:
            for j in range(own.size):
                out[j] *= 2 * own.far * x[j]
        elif own.kind == INTERVAL:
            for j in range(own.size):
                out[j] *= (own.far - own.near) * sin(2 * (x[j] - M_PI * rint(x[j] / M_PI)))
        elif own.kind == AUTOREGRESSION:
            levinson_adjoint(out, self.work, x, own.size, own.far)
        elif own.kind == COVARIANCE:
            memset(out, 0, own.size * sizeof(double))
            for i in range(own.order):
                for j in range(i + 1):
                    for k in range(j + 1 if given[lower(i, j)] != 0 else 0):
                        out[lower(i, k)] += given[lower(i, j)] * x[lower(j, k)]
                        out[lower(j, k)] += given[lower(i, j)] * x[lower(i, k)]

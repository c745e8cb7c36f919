"""The vintage sum over ragged investment histories, and its derivatives.

With rate = log(1 + gamma), x = exp(-rate) and lead = t - t0,

    J = exp(rate * lead) * sum over s of  I[t-s] * D[s] * x^s,

a polynomial in x, which Horner's rule evaluates together with its derivatives. Rows come in
cells that share an industry and a year, and so D, the rate and the lead. The coefficients I * D
are packed once, in blocks of rows with one row per vector lane. A block is as deep as its longest
history, so rows of similar length should be neighbours.
"""

cimport numpy as cnp
from buffers cimport codes, floats, indices, outside, prefetch
from libc.math cimport exp
from libc.stdint cimport int32_t
from simd cimport LANES, load, splat, store, vec

import numpy as np

cnp.import_array()

cdef enum:
    VECTORS = 2  # per block, to overlap the latencies of Horner's rule
    BLOCK = 16  # room for the rows of a block at any vector width
    AHEAD = 8  # rows between a prefetch and its use, while packing
    STREAM_AHEAD = 512  # the same in packed values, while summing

cdef enum Output:
    LEVEL_ONLY, WITH_SLOPE, WITH_LOG_DERIVATIVES

LEVEL = LEVEL_ONLY  # J
SLOPE = WITH_SLOPE  # J, dJ/drate
LOG_DERIVATIVES = WITH_LOG_DERIVATIVES  # J, dlogJ/drate, d2logJ/drate2
BLOCK_ROWS = VECTORS * LANES


cdef inline void sum_block(
    Output output,
    const double* packed,  # (depth, VECTORS * LANES), oldest vintage first
    Py_ssize_t depth,
    vec x,
    vec quality,
    vec lead,
    double* out,  # (output + 1, stride)
    Py_ssize_t stride,
) noexcept nogil:
    cdef vec[VECTORS] level, first, second  # p(x), p'(x), p''(x) / 2
    cdef vec ratio, mean_age
    cdef Py_ssize_t v
    for v in range(VECTORS):
        level[v] = first[v] = second[v] = splat(0)
    for _ in range(depth):
        prefetch(packed + STREAM_AHEAD)
        for v in range(VECTORS):
            second[v] = second[v] * x + first[v]
            first[v] = first[v] * x + level[v]
            level[v] = level[v] * x + load(packed + v * LANES)
        packed += VECTORS * LANES
    for v in range(VECTORS):
        store(out, quality * level[v])
        if output == WITH_SLOPE:
            store(out + stride, quality * (lead * level[v] - x * first[v]))
        elif output == WITH_LOG_DERIVATIVES:
            # The derivatives of log J are the mean and the variance of the vintage.
            ratio = x / level[v]
            mean_age = first[v] * ratio
            store(out + stride, lead - mean_age)
            store(
                out + 2 * stride,
                splat(2) * x * second[v] * ratio + mean_age * (splat(1) - mean_age),
            )
        out += LANES


cdef inline void sum_cell(
    Output output,
    const double* packed,
    const Py_ssize_t* depth,
    Py_ssize_t n,
    double rate,
    double lead,
    double* out,
    Py_ssize_t stride,
) noexcept nogil:
    cdef vec x = splat(exp(-rate)), quality = splat(exp(rate * lead))
    cdef double[3 * BLOCK] last
    cdef Py_ssize_t i, j
    while n >= VECTORS * LANES:
        sum_block(output, packed, depth[0], x, quality, splat(lead), out, stride)
        packed += depth[0] * VECTORS * LANES
        depth += 1
        out += VECTORS * LANES
        n -= VECTORS * LANES
    if n:
        sum_block(output, packed, depth[0], x, quality, splat(lead), last, BLOCK)
        for j in range(output + 1):
            for i in range(n):
                out[j * stride + i] = last[j * BLOCK + i]


cdef class Histories:
    """Investment histories times their decay, packed once and then summed at any rates.

    history : (slots,) investment, each plant's newest year first
    starts, lengths : (rows,) the slice of `history` from a row's own year back
    bounds : (cells + 1,) the first row of each cell
    shares : (cells, ages) or (1, ages), D by age
    leads : (cells,) t - t0
    """

    cdef readonly Py_ssize_t n_empty  # rows whose stock is zero
    cdef object arrays  # owns what the pointers point to
    cdef Py_ssize_t cells
    cdef double* packed
    cdef const double* lead
    cdef Py_ssize_t* bound
    cdef Py_ssize_t* depth  # by block
    cdef Py_ssize_t* first_block  # by cell
    cdef Py_ssize_t* offset  # by cell, into `packed`

    def __cinit__(self, history, starts, lengths, bounds, shares, leads):
        cdef Py_ssize_t n = len(starts), cells = len(leads), slots = len(history)
        cdef Py_ssize_t schedules = len(shares), ages = shares.shape[1], size
        cdef const double* invested = floats(history, slots)
        cdef const double* share = floats(shares, schedules * ages)
        cdef const int32_t* start = codes(starts, n)
        cdef const int32_t* length = codes(lengths, n)
        by_cell = np.zeros((3, cells + 1), np.intp)
        by_cell[0] = bounds
        sizes = np.diff(by_cell[0])
        if schedules not in (1, cells) or bounds[0] or bounds[cells] != n or np.any(sizes < 1):
            raise ValueError("the cells do not match the rows")
        depths, leads = np.zeros(n // (VECTORS * LANES) + cells, np.intp), leads.copy()
        self.cells, self.lead = cells, floats(leads, cells)
        self.bound = indices(by_cell, 3 * (cells + 1))
        self.first_block, self.offset = self.bound + cells + 1, self.bound + 2 * (cells + 1)
        self.depth = indices(depths, len(depths))
        with nogil:
            size = self.measure(start, length, ages, slots)
        packed = np.empty(size + BLOCK)
        self.arrays = by_cell, depths, leads, packed
        self.packed = floats(packed, size + BLOCK)
        self.packed += -(<size_t>self.packed // sizeof(double)) % BLOCK  # whole cache lines
        with nogil:
            self.pack(invested, start, length, share, ages if schedules > 1 else 0)

    cdef Py_ssize_t measure(
        self, const int32_t* start, const int32_t* length, Py_ssize_t ages, Py_ssize_t slots
    ) except -1 nogil:
        """Find each block's depth and each cell's place, and return the packed size."""
        cdef Py_ssize_t block = 0, size = 0, cell, row, end, depth
        for cell in range(self.cells):
            self.first_block[cell], self.offset[cell] = block, size
            row = self.bound[cell]
            while row < self.bound[cell + 1]:
                end, depth = min(row + VECTORS * LANES, self.bound[cell + 1]), 0
                while row < end:
                    if outside(length[row], ages + 1) or not 0 <= start[row] <= slots - length[row]:
                        raise ValueError("a row's past lies outside the history")
                    depth = max(depth, length[row])
                    row += 1
                self.depth[block] = depth
                size += depth * VECTORS * LANES
                block += 1
        return size

    cdef void pack(
        self,
        const double* invested,
        const int32_t* start,
        const int32_t* length,
        const double* share,
        Py_ssize_t share_step,
    ) noexcept nogil:
        cdef Py_ssize_t n = self.bound[self.cells], cell, block, row, lane, s, known
        cdef double* packed = self.packed
        cdef double* place
        cdef const double* past
        cdef double stock
        cdef bint real
        block = 0
        for cell in range(self.cells):
            row = self.bound[cell]
            while row < self.bound[cell + 1]:
                packed += self.depth[block] * VECTORS * LANES
                for lane in range(VECTORS * LANES):
                    known, past, place = 0, invested, packed + lane
                    real = row < self.bound[cell + 1]
                    if real:
                        known, past = length[row], invested + start[row]
                        if row + AHEAD < n:
                            prefetch(invested + start[row + AHEAD])
                            prefetch(invested + start[row + AHEAD] + length[row + AHEAD])
                        row += 1
                    stock = 0 if real else 1
                    for s in range(known):
                        place -= VECTORS * LANES
                        place[0] = past[s] * share[s]
                        stock += place[0]
                    self.n_empty += stock == 0
                    for _ in range(known, self.depth[block]):
                        place -= VECTORS * LANES
                        place[0] = 0
                block += 1
            share += share_step

    def sum(self, rates, Py_ssize_t first_cell, Py_ssize_t end_cell, int output, out):
        """Sum a range of cells at each row of `rates`, (trials, cells).

        `out` is (trials * (output + 1), rows of the range).
        """
        if not (0 <= first_cell <= end_cell <= self.cells and 0 <= output <= WITH_LOG_DERIVATIVES):
            raise ValueError("the cells or the output are out of range")
        cdef Py_ssize_t stride = self.bound[end_cell] - self.bound[first_cell], trials = len(rates)
        cdef const double* all_rates = floats(rates, trials * self.cells)
        cdef double* result = floats(out, trials * (output + 1) * stride)
        cdef const double* packed
        cdef const Py_ssize_t* depth
        cdef double* to
        cdef Py_ssize_t cell, trial, n
        cdef double rate, lead
        with nogil:
            for cell in range(first_cell, end_cell):
                packed, depth = self.packed + self.offset[cell], self.depth + self.first_block[cell]
                n, lead = self.bound[cell + 1] - self.bound[cell], self.lead[cell]
                for trial in range(trials):
                    rate = all_rates[trial * self.cells + cell]
                    to = result + trial * (output + 1) * stride
                    if output == LEVEL_ONLY:
                        sum_cell(LEVEL_ONLY, packed, depth, n, rate, lead, to, stride)
                    elif output == WITH_SLOPE:
                        sum_cell(WITH_SLOPE, packed, depth, n, rate, lead, to, stride)
                    else:
                        sum_cell(WITH_LOG_DERIVATIVES, packed, depth, n, rate, lead, to, stride)
                result += n

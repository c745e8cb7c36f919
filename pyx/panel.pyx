"""Index a long table in linear time: place and sort its rows.

In an unsorted table nearly every step is a cache miss, so the loops prefetch, and what is kept
for each row has 32 bits.
"""

cimport numpy as cnp
from buffers cimport codes, floats, marks, outside, prefetch
from libc.stdint cimport INT32_MAX, int32_t

import numpy as np

cnp.import_array()

cdef enum:
    AHEAD = 16  # rows between a prefetch and its use

ctypedef fused item:
    double
    int32_t


cdef int gather_items(
    const item* source, Py_ssize_t size, const int32_t* row, Py_ssize_t n, item* target
) except -1 nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if outside(row[i], size):
            raise ValueError("a row is out of range")
        if i + 4 * AHEAD < n:
            prefetch(source + row[i + 4 * AHEAD])
        target[i] = source[row[i]]
    return 0


def gather(values, rows):
    """values[rows], for an array of floats or of codes."""
    cdef Py_ssize_t n = len(rows), size = len(values)
    if not (values.flags.c_contiguous and values.flags.aligned):
        return values[rows]
    result = np.empty(n, values.dtype)
    if values.dtype.kind == "f":
        gather_items[double](floats(values, size), size, codes(rows, n), n, floats(result, n))
    else:
        gather_items[int32_t](codes(values, size), size, codes(rows, n), n, codes(result, n))
    return result


def scatter(values, slots, Py_ssize_t n_slots):
    """The values in their slots, with 0 in the other slots."""
    cdef Py_ssize_t n = len(values), row
    values, result = np.require(values, requirements="CA"), np.zeros(n_slots)
    cdef const double* source = floats(values, n)
    cdef const int32_t* slot = codes(slots, n)
    cdef double* target = floats(result, n_slots)
    with nogil:
        for row in range(n):
            if outside(slot[row], n_slots):
                raise ValueError("a slot is out of range")
            if row + 2 * AHEAD < n:
                prefetch(target + slot[row + 2 * AHEAD])
            target[slot[row]] = source[row]
    return result


def renumber(plants, Py_ssize_t n_plants):
    """Number the plants afresh, in place and in order of appearance. Returns their old numbers."""
    cdef Py_ssize_t n = len(plants), count = 0, row
    cdef int32_t* plant = codes(plants, n)
    numbers, olds = np.full(n_plants, -1, "i4"), np.empty(n_plants + 1, "i4")
    cdef int32_t* number = codes(numbers, n_plants)
    cdef int32_t* old = codes(olds, n_plants + 1)
    cdef int32_t own, fresh
    with nogil:
        for row in range(n):  # no branch on whether a plant is new
            own = plant[row]
            if outside(own, n_plants):
                raise ValueError("a plant is out of range")
            fresh = number[own] < 0
            number[own] += fresh * (count + 1)
            plant[row], old[count] = number[own], own
            count += fresh
    return olds[:count]


def year_ranges(plants, years, Py_ssize_t n_plants):
    """Each plant's first and last year, as (plants, 2)."""
    cdef Py_ssize_t n = len(plants), row
    cdef const int32_t* plant = codes(plants, n)
    cdef const int32_t* year = codes(years, n)
    ranges = np.empty((n_plants, 2), "i4")
    cdef int32_t* ends = codes(ranges, 2 * n_plants)
    cdef int32_t* own
    with nogil:
        for row in range(n_plants):
            ends[2 * row], ends[2 * row + 1] = INT32_MAX, -INT32_MAX
        for row in range(n):
            if outside(plant[row], n_plants):
                raise ValueError("a plant is out of range")
            own = ends + 2 * <Py_ssize_t>plant[row]
            own[0], own[1] = min(own[0], year[row]), max(own[1], year[row])
    return ranges


def place_rows(plants, years, anchors, Py_ssize_t n_slots):
    """Each row's slot, origin - year, and length, year - first + 1; and the slots that are taken.

    `anchors` holds each plant's origin and first year, as (plants, 2).
    """
    cdef Py_ssize_t n = len(plants), n_plants = len(anchors), row
    cdef const int32_t* plant = codes(plants, n)
    cdef const int32_t* year = codes(years, n)
    cdef const int32_t* anchor = codes(anchors, 2 * n_plants)
    cdef const int32_t* own
    slots, lengths, taken = np.empty(n, "i4"), np.empty(n, "i4"), np.zeros(n_slots, bool)
    cdef int32_t* slot = codes(slots, n)
    cdef int32_t* length = codes(lengths, n)
    cdef unsigned char* is_taken = marks(taken, n_slots)
    with nogil:
        for row in range(n):
            if outside(plant[row], n_plants):
                raise ValueError("a plant is out of range")
            own = anchor + 2 * <Py_ssize_t>plant[row]
            slot[row], length[row] = own[0] - year[row], year[row] - own[1] + 1
        for row in range(n):
            if outside(slot[row], n_slots):
                raise ValueError("a slot is out of range")
            is_taken[slot[row]] = True
    return slots, lengths, taken


def sort_rows(chosen, cell_keys, lengths, Py_ssize_t n_keys, Py_ssize_t n_classes, int shift):
    """The chosen rows in order of key, then of length >> shift; and the count of each key."""
    cdef Py_ssize_t n = len(chosen), n_bins = n_keys * n_classes, count = 0, row, i
    if max(n, n_bins) > INT32_MAX:
        raise ValueError("there are too many rows or keys")
    cdef const unsigned char* is_chosen = marks(chosen, n)
    cdef const int32_t* key = codes(cell_keys, n)
    cdef const int32_t* length = codes(lengths, n)
    counts, picked = np.zeros(n_bins, "i4"), np.empty((2, n), "i4")
    cdef int32_t* size = codes(counts, n_bins)
    cdef int32_t* picked_row = codes(picked, 2 * n)
    cdef int32_t* picked_bin = picked_row + n
    with nogil:
        for row in range(n):  # no branch on the choice, which is as good as random
            picked_row[count] = row
            picked_bin[count] = key[row] * n_classes + (length[row] >> shift)
            count += is_chosen[row] != 0
        for i in range(count):
            if outside(picked_bin[i], n_bins):
                raise ValueError("a key is out of range")
            size[picked_bin[i]] += 1
    starts, rows = np.cumsum(counts, dtype="i4") - counts, np.empty(count, "i4")
    cdef int32_t* place = codes(starts, n_bins)
    cdef int32_t* result = codes(rows, count)
    with nogil:
        for i in range(count):
            result[place[picked_bin[i]]] = picked_row[i]
            place[picked_bin[i]] += 1
    return rows, counts.reshape(n_keys, n_classes).sum(axis=1, dtype=np.intp)

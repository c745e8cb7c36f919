"""Index a long table in linear time: number its text ids, and place and sort its rows.

In an unsorted table nearly every step is a cache miss, so the loops prefetch, and what is kept
for each row has 32 bits.
"""

cimport numpy as cnp
from buffers cimport codes, data, floats, indices, marks, outside, prefetch
from cpython.object cimport PyObject
from libc.stdint cimport INT32_MAX, int32_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy

import numpy as np

cnp.import_array()

cdef extern from "Python.h":
    bint PyUnicode_CheckExact(PyObject* value)
    bint Py_UNICODE_ISSPACE(Py_UCS4 letter)
    Py_UCS4 PyUnicode_READ_CHAR(PyObject* text, Py_ssize_t position)
    bint PyUnicode_IS_COMPACT(PyObject* text)
    int PyUnicode_KIND(PyObject* text)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject* text)
    const char* PyUnicode_DATA(PyObject* text)
    Py_hash_t PyObject_Hash(PyObject* value) except -1

cdef enum:
    AHEAD = 16  # rows between a prefetch and its use
    BATCH = 64
    RECENT = 512
    LONG = 255
    CACHED_KEYS = 65536  # about what the L2 cache holds

cdef struct Key:
    # Up to 11 one-byte characters are stored whole, with their count in the top byte of `tail`.
    # Any other string is stored as its hash, with LONG there.
    uint64_t head
    uint32_t tail
    int32_t number  # from 1; 0 marks a free slot


cdef inline int read_key(PyObject* text, Key* key) except -1:
    cdef Py_ssize_t size = PyUnicode_GET_LENGTH(text), i
    cdef const unsigned char* letters = <const unsigned char*>PyUnicode_DATA(text)
    cdef uint64_t head = 0
    cdef uint32_t tail = 0
    if size > 11 or PyUnicode_KIND(text) != 1:
        key.head, key.tail = <uint64_t>PyObject_Hash(text), <uint32_t>LONG << 24
        return 0
    if size >= 8:
        memcpy(&head, letters, 8)
        for i in range(8, size):
            tail = tail << 8 | letters[i]
    else:
        for i in range(size):
            head = head << 8 | letters[i]
    key.head, key.tail = head, tail | <uint32_t>size << 24
    return 0


cdef inline size_t first_slot(const Key* key, size_t size) noexcept nogil:
    cdef uint64_t mixed = (key.head ^ key.head >> 29) * 0x9E3779B97F4A7C15ULL + key.tail
    return ((mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL >> 32) & (size - 1)


cdef inline bint same_text(PyObject* a, PyObject* b) noexcept:
    cdef Py_ssize_t size = PyUnicode_GET_LENGTH(a)
    return a == b or (
        size == PyUnicode_GET_LENGTH(b)
        and PyUnicode_KIND(a) == PyUnicode_KIND(b)
        and memcmp(PyUnicode_DATA(a), PyUnicode_DATA(b), size * PyUnicode_KIND(a)) == 0
    )


cdef inline bint is_tidy(PyObject* text) noexcept:
    """Neither empty nor padded with spaces."""
    cdef Py_ssize_t size = PyUnicode_GET_LENGTH(text)
    if size == 0:
        return False
    cdef Py_UCS4 first = PyUnicode_READ_CHAR(text, 0), last = PyUnicode_READ_CHAR(text, size - 1)
    return not (Py_UNICODE_ISSPACE(first) or Py_UNICODE_ISSPACE(last))


cdef Key* rehash(Key* table, size_t size, size_t new_size) except NULL:
    cdef Key* grown = <Key*>calloc(new_size, sizeof(Key))
    cdef size_t old, slot
    if grown == NULL:
        raise MemoryError
    for old in range(size):
        if table[old].number:
            slot = first_slot(&table[old], new_size)
            while grown[slot].number:
                slot = (slot + 1) & (new_size - 1)
            grown[slot] = table[old]
    free(table)
    return grown


cdef Py_ssize_t number_all(
    PyObject** texts, Py_ssize_t n, int32_t* numbers, int32_t* first
) except -2:
    """The count of distinct strings, or -1 if an entry is not a plain, tidy str."""
    cdef size_t size = 4096, grown, slot
    cdef Key* table = rehash(NULL, 0, size)
    cdef Key[BATCH] keys
    cdef size_t[BATCH] slots
    cdef Py_ssize_t[BATCH] waiting
    # A column with few labels repeats a few objects, which are known again by their address.
    cdef PyObject* recent[RECENT]
    cdef Py_ssize_t[RECENT] recent_code
    cdef Py_ssize_t count = 0, row = 0, batch, j
    cdef PyObject* text
    cdef Key* found
    for j in range(RECENT):
        recent[j] = NULL
    try:
        while row < n:
            if 8 * <size_t>(count + BATCH) > 5 * size:
                grown = size * (4 if size < CACHED_KEYS else 2)
                table, size = rehash(table, size, grown), grown
            batch = 0
            while row < n and batch < BATCH:
                text = texts[row]
                if text == NULL:
                    return -1
                if count < RECENT and recent[(<size_t>text >> 6) % RECENT] == text:
                    numbers[row] = recent_code[(<size_t>text >> 6) % RECENT]
                else:
                    if row + AHEAD < n:
                        prefetch(texts[row + AHEAD])
                        prefetch(<char*>texts[row + AHEAD] + 56)
                    if not (PyUnicode_CheckExact(text) and PyUnicode_IS_COMPACT(text)):
                        return -1
                    read_key(text, &keys[batch])
                    slots[batch] = first_slot(&keys[batch], size)
                    prefetch(&table[slots[batch]])
                    waiting[batch] = row
                    batch += 1
                row += 1
            for j in range(batch):
                text, slot = texts[waiting[j]], slots[j]
                while True:
                    found = &table[slot]
                    if found.head == keys[j].head and found.tail == keys[j].tail and found.number:
                        if found.tail >> 24 != LONG or same_text(
                            text, texts[first[found.number - 1]]
                        ):
                            break
                    elif not found.number:
                        if not is_tidy(text):
                            return -1
                        first[count] = waiting[j]
                        count += 1
                        found[0] = Key(keys[j].head, keys[j].tail, count)
                        break
                    slot = (slot + 1) & (size - 1)
                numbers[waiting[j]] = found.number - 1
                if count < RECENT:
                    recent[(<size_t>text >> 6) % RECENT] = text
                    recent_code[(<size_t>text >> 6) % RECENT] = found.number - 1
        return count
    finally:
        free(table)


def number_strings(values):
    """Number the strings of an object array in order of appearance.

    Returns each row's number and the count of numbers, or None if any entry is not a str, or is
    empty or padded with spaces.
    """
    cdef Py_ssize_t n = len(values), count
    if n > INT32_MAX:
        return None
    values, numbers, first = np.ascontiguousarray(values), np.empty(n, "i4"), np.empty(n, "i4")
    count = number_all(
        <PyObject**>data(values, cnp.NPY_OBJECT, n), n, codes(numbers, n), codes(first, n)
    )
    return None if count < 0 else (numbers, count)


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

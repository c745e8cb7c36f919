"""Index a long table in linear time: number its text ids, and place and sort its rows.

In an unsorted table nearly every step is a cache miss, so the loops prefetch.
"""

cimport numpy as cnp
from buffers cimport data, indices, marks, outside, prefetch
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
    PyObject** texts, Py_ssize_t n, Py_ssize_t* codes, Py_ssize_t* first
) except -2:
    """The count of distinct strings, or -1 if an entry is not a plain, tidy str."""
    cdef size_t size = 4096, slot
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
                table = rehash(table, size, 4 * size)
                size *= 4
            batch = 0
            while row < n and batch < BATCH:
                text = texts[row]
                if text == NULL:
                    return -1
                if count < RECENT and recent[(<size_t>text >> 6) % RECENT] == text:
                    codes[row] = recent_code[(<size_t>text >> 6) % RECENT]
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
                codes[waiting[j]] = found.number - 1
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
    values, codes, first = np.ascontiguousarray(values), np.empty(n, np.intp), np.empty(n, np.intp)
    count = number_all(
        <PyObject**>data(values, cnp.NPY_OBJECT, n), n, indices(codes, n), indices(first, n)
    )
    return None if count < 0 else (codes, count)


def gather(values, rows):
    """values[rows], for an array of floats or of indices."""
    cdef Py_ssize_t n = len(rows), size = len(values), i
    cdef int kind = cnp.NPY_DOUBLE if values.dtype.kind == "f" else cnp.NPY_INTP
    if values.itemsize != 8 or not (values.flags.c_contiguous and values.flags.aligned):
        return values[rows]
    result = np.empty(n, values.dtype)
    cdef const Py_ssize_t* row = indices(rows, n)
    cdef const uint64_t* source = <uint64_t*>data(values, kind, size)
    cdef uint64_t* target = <uint64_t*>data(result, kind, n)
    with nogil:
        for i in range(n):
            if outside(row[i], size):
                raise ValueError("a row is out of range")
            if i + 4 * AHEAD < n:
                prefetch(source + row[i + 4 * AHEAD])
            target[i] = source[row[i]]
    return result


def year_ranges(plants, years, Py_ssize_t n_plants):
    """Each plant's first and last year, as (plants, 2)."""
    cdef Py_ssize_t n = len(plants), row
    cdef const Py_ssize_t* plant = indices(plants, n)
    cdef const Py_ssize_t* year = indices(years, n)
    ranges = np.tile(np.array([INT32_MAX, -INT32_MAX], np.int32), (n_plants, 1))
    cdef int32_t* ends = <int32_t*>data(ranges, cnp.NPY_INT32, 2 * n_plants)
    cdef int32_t* own
    with nogil:
        for row in range(n):
            if outside(plant[row], n_plants):
                raise ValueError("a plant is out of range")
            own = ends + 2 * plant[row]
            own[0] = min(own[0], <int32_t>year[row])
            own[1] = max(own[1], <int32_t>year[row])
    return ranges.astype(np.intp)


def place_rows(plants, years, anchors, Py_ssize_t n_slots):
    """Each row's slot, origin - year, and length, year - first + 1; and the slots that are taken.

    `anchors` holds each plant's origin and first year, as (plants, 2).
    """
    cdef Py_ssize_t n = len(plants), n_plants = len(anchors), row
    cdef const Py_ssize_t* plant = indices(plants, n)
    cdef const Py_ssize_t* year = indices(years, n)
    cdef const Py_ssize_t* anchor = indices(anchors, 2 * n_plants)
    slots, lengths, taken = np.empty(n, np.intp), np.empty(n, np.intp), np.zeros(n_slots, bool)
    cdef Py_ssize_t* slot = indices(slots, n)
    cdef Py_ssize_t* length = indices(lengths, n)
    cdef unsigned char* is_taken = marks(taken, n_slots)
    with nogil:
        for row in range(n):
            if outside(plant[row], n_plants):
                raise ValueError("a plant is out of range")
            length[row] = year[row] - anchor[2 * plant[row] + 1] + 1
            slot[row] = anchor[2 * plant[row]] - year[row]
            if outside(slot[row], n_slots):
                raise ValueError("a slot is out of range")
            is_taken[slot[row]] = True
    return slots, lengths, taken


def sort_rows(chosen, cell_keys, lengths, Py_ssize_t n_keys, Py_ssize_t n_classes, int shift):
    """The chosen rows in order of key, then of length >> shift; and the count of each key."""
    cdef Py_ssize_t n = len(chosen), n_bins = n_keys * n_classes, count = 0, row, i
    cdef const unsigned char* is_chosen = marks(chosen, n)
    cdef const Py_ssize_t* key = indices(cell_keys, n)
    cdef const Py_ssize_t* length = indices(lengths, n)
    counts, picked = np.zeros(n_bins, np.intp), np.empty((2, n), np.intp)
    cdef Py_ssize_t* size = indices(counts, n_bins)
    cdef Py_ssize_t* picked_row = indices(picked, 2 * n)
    cdef Py_ssize_t* picked_bin = picked_row + n
    with nogil:
        for row in range(n):  # no branch on the choice, which is as good as random
            picked_row[count] = row
            picked_bin[count] = key[row] * n_classes + (length[row] >> shift)
            count += is_chosen[row] != 0
        for i in range(count):
            if outside(picked_bin[i], n_bins):
                raise ValueError("a key is out of range")
            size[picked_bin[i]] += 1
    starts, rows = np.cumsum(counts) - counts, np.empty(count, np.intp)
    cdef Py_ssize_t* place = indices(starts, n_bins)
    cdef Py_ssize_t* result = indices(rows, count)
    with nogil:
        for i in range(count):
            result[place[picked_bin[i]]] = picked_row[i]
            place[picked_bin[i]] += 1
    return rows, counts.reshape(n_keys, n_classes).sum(axis=1)

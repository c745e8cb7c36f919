"""Index a long table in linear time: number its text ids, and place and sort its rows.

In an unsorted table nearly every step is a cache miss, so the loops prefetch, and what is kept
for each row has 32 bits.
"""

cimport cython
cimport numpy as cnp
from buffers cimport codes, data, floats, marks, outside, prefetch
from cpython.object cimport PyObject
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy

import numpy as np

cnp.import_array()

cdef extern from "Python.h":
    bint PyUnicode_CheckExact(PyObject* value)
    bint PyUnicode_IS_COMPACT(PyObject* text)
    int PyUnicode_KIND(PyObject* text)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject* text)
    const unsigned char* PyUnicode_DATA(PyObject* text)
    Py_UCS4 PyUnicode_READ(int kind, const void* letters, Py_ssize_t position)
    bint Py_UNICODE_ISSPACE(Py_UCS4 letter)

cdef enum:
    AHEAD = 16  # rows between a prefetch and its use
    BATCH = 64
    RECENT = 512
    CACHED_KEYS = 65536  # about what the L2 cache holds
    LONG = 255
    UTF8 = 0

cdef struct Text:
    const unsigned char* letters
    Py_ssize_t size  # in bytes
    int kind  # bytes per letter, or UTF8

cdef struct Key:
    # Up to 11 bytes are stored whole, with their count in the top byte of `tail`.
    # Any other text is stored as its hash, with LONG there.
    uint64_t head
    uint32_t tail
    int32_t number  # from 1; 0 marks a free slot


cdef inline uint64_t mix(uint64_t bits) noexcept nogil:
    return (bits ^ bits >> 29) * 0x9E3779B97F4A7C15ULL


cdef inline uint64_t word_at(const unsigned char* letters) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, letters, 8)
    return word


cdef inline Key key_of(Text text) noexcept nogil:
    """Reads from the two ends overlap, which spares a loop over the bytes."""
    cdef const unsigned char* at = text.letters
    cdef Py_ssize_t size = text.size, i
    cdef uint64_t head = 0
    cdef uint32_t tail = <uint32_t>size << 24, low, high
    if size >= 8:
        head = word_at(at)
        tail |= at[size - 3] << 16 | at[size - 2] << 8 | at[size - 1]
    elif size >= 4:
        memcpy(&low, at, 4)
        memcpy(&high, at + size - 4, 4)
        head = <uint64_t>high << 32 | low
    elif size:
        head = at[0] << 16 | at[size >> 1] << 8 | at[size - 1]
    if size > 11 or text.kind > 1:
        tail |= <uint32_t>LONG << 24
        for i in range(8, size, 8):
            head = mix(head) + word_at(at + min(i, size - 8))
    return Key(head, tail, 0)


cdef inline size_t first_slot(const Key* key, size_t size) noexcept nogil:
    cdef uint64_t mixed = mix(key.head) + key.tail
    return ((mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL >> 32) & (size - 1)


cdef inline bint same_text(Text a, Text b) noexcept nogil:
    return a.size == b.size and a.kind == b.kind and memcmp(a.letters, b.letters, a.size) == 0


cdef inline bint is_tidy(Text text) noexcept:
    """Neither empty nor padded. In UTF-8, an end that is not ASCII may be a space."""
    if text.size == 0:
        return False
    cdef int width = max(text.kind, 1)
    cdef Py_UCS4 first = PyUnicode_READ(width, text.letters, 0)
    cdef Py_UCS4 last = PyUnicode_READ(width, text.letters + text.size - width, 0)
    if text.kind == UTF8 and (first > 127 or last > 127):
        return False
    return not (Py_UNICODE_ISSPACE(first) or Py_UNICODE_ISSPACE(last))


@cython.final
@cython.internal
cdef class Numbering:
    """A hash table of labels. Rows go in batches, whose slots are prefetched and then probed."""

    cdef object numbers
    cdef int32_t* number  # by row
    cdef Key* table
    cdef size_t size
    cdef Text* long_text  # by number, for the keys that are hashes
    cdef int32_t count
    cdef Py_ssize_t waiting
    cdef Text[BATCH] texts
    cdef Key[BATCH] keys
    cdef size_t[BATCH] slots
    cdef Py_ssize_t[BATCH] rows

    def __cinit__(self, Py_ssize_t n):
        self.numbers = np.empty(n, "i4")
        self.number = codes(self.numbers, n)
        self.long_text = <Text*>malloc((n + 1) * sizeof(Text))
        if self.long_text == NULL:
            raise MemoryError
        self.rehash(4096)

    def __dealloc__(self):
        free(self.table)
        free(self.long_text)

    cdef int rehash(self, size_t size) except -1:
        cdef Key* grown = <Key*>calloc(size, sizeof(Key))
        cdef size_t old, slot
        if grown == NULL:
            raise MemoryError
        for old in range(self.size):
            if self.table[old].number:
                slot = first_slot(&self.table[old], size)
                while grown[slot].number:
                    slot = (slot + 1) & (size - 1)
                grown[slot] = self.table[old]
        free(self.table)
        self.table, self.size = grown, size
        return 0

    cdef inline void queue(self, Py_ssize_t row, Text text) noexcept:
        cdef Py_ssize_t j = self.waiting
        self.rows[j], self.texts[j], self.keys[j] = row, text, key_of(text)
        self.slots[j] = first_slot(&self.keys[j], self.size)
        prefetch(&self.table[self.slots[j]])
        self.waiting = j + 1

    cdef bint settle(self) except -1:
        """Number the waiting rows. False if a label is not tidy."""
        cdef Py_ssize_t j
        cdef size_t slot, mask = self.size - 1
        cdef Key key
        cdef Key* found
        cdef bint is_long
        for j in range(self.waiting):
            key, slot = self.keys[j], self.slots[j]
            is_long = key.tail >> 24 == LONG
            while True:
                found = &self.table[slot]
                if not found.number:
                    if not is_tidy(self.texts[j]):
                        return False
                    if is_long:
                        self.long_text[self.count] = self.texts[j]
                    self.count += 1
                    found[0] = Key(key.head, key.tail, self.count)
                    break
                if found.head == key.head and found.tail == key.tail:
                    if not is_long or same_text(self.texts[j], self.long_text[found.number - 1]):
                        break
                slot = (slot + 1) & mask
            self.number[self.rows[j]] = found.number - 1
        self.waiting = 0
        if 8 * <size_t>(self.count + BATCH) > 5 * self.size:
            self.rehash(self.size * (4 if self.size < CACHED_KEYS else 2))
        return True


def number_strings(values):
    """Each row's number and the count of numbers, for an object array of under 2**31 entries.

    None unless every entry is a tidy str.
    """
    cdef Py_ssize_t n = len(values), row = 0, batch, place, j
    values = np.ascontiguousarray(values)
    cdef PyObject** strings = <PyObject**>data(values, cnp.NPY_OBJECT, n)
    cdef Numbering found = Numbering(n)
    # A column with few labels repeats a few objects, which are known again by their address.
    cdef PyObject* recent[RECENT]
    cdef int32_t[RECENT] recent_number
    cdef PyObject* string
    cdef Text text
    for j in range(RECENT):
        recent[j] = NULL
    while row < n:
        while row < n and found.waiting < BATCH:
            string = strings[row]
            place = (<size_t>string >> 6) % RECENT
            if string == NULL:
                return None
            if found.count < RECENT and recent[place] == string:
                found.number[row] = recent_number[place]
            else:
                if row + AHEAD < n:
                    prefetch(strings[row + AHEAD])
                    prefetch(<char*>strings[row + AHEAD] + 56)
                if not (PyUnicode_CheckExact(string) and PyUnicode_IS_COMPACT(string)):
                    return None
                text.letters, text.kind = PyUnicode_DATA(string), PyUnicode_KIND(string)
                text.size = PyUnicode_GET_LENGTH(string) * text.kind
                found.queue(row, text)
            row += 1
        batch = found.waiting
        if not found.settle():
            return None
        for j in range(batch if found.count < RECENT else 0):
            string = strings[found.rows[j]]
            place = (<size_t>string >> 6) % RECENT
            recent[place], recent_number[place] = string, found.number[found.rows[j]]
    return found.numbers, found.count


def number_utf8(letters, offsets):
    """As `number_strings`, for the texts letters[offsets[i]:offsets[i + 1]]."""
    cdef Py_ssize_t n = len(offsets) - 1, size = len(letters), row
    cdef const unsigned char* start = <unsigned char*>data(letters, cnp.NPY_UINT8, size)
    cdef const int64_t* offset = <int64_t*>data(offsets, cnp.NPY_INT64, n + 1)
    cdef Numbering found = Numbering(n)
    for row in range(n):
        if not 0 <= offset[row] <= offset[row + 1] <= size:
            raise ValueError("a text lies outside the letters")
        found.queue(row, Text(start + offset[row], offset[row + 1] - offset[row], UTF8))
        if (found.waiting == BATCH or row == n - 1) and not found.settle():
            return None
    return found.numbers, found.count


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

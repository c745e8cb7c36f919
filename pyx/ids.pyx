"""Number text ids in order of first appearance, with a hash table that prefetches."""

cimport cython
cimport numpy as cnp
from buffers cimport codes, data, prefetch
from cpython.object cimport PyObject
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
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

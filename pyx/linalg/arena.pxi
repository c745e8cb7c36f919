# Scratch memory that lives as long as its owner, and arrays that cross to Python.
#
# Needs no other file.

cimport cython
cimport numpy as cnp
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from buffers cimport holds_doubles
from simd cimport CHECKED

cnp.import_array()

ctypedef Py_ssize_t idx

cdef enum:
    ALIGNMENT = 64
    BLOCK_BYTES = 16384


cdef inline size_t header_bytes() noexcept nogil:
    """The checked build ends each block with its piece, so that an overrun is caught."""
    return sizeof(void*) if CHECKED else ALIGNMENT


cdef inline char* first_byte(void** block) noexcept nogil:
    return <char*>((<size_t>block + header_bytes()) & ~(header_bytes() - 1))


@cython.final
@cython.internal
cdef class Arena:
    """Hands out aligned pieces of a few large blocks, and takes them all back at once."""

    cdef void** last_block  # each block starts with the address of the one before
    cdef char* cursor
    cdef size_t room
    cdef size_t held  # bytes in all blocks
    cdef idx blocks

    def __dealloc__(self):
        self.release()

    cdef void release(self) noexcept nogil:
        cdef void** block = self.last_block
        while block != NULL:
            self.last_block = <void**>block[0]
            free(block)
            block = self.last_block
        self.room = self.held = self.blocks = 0

    cdef int reset(self) except -1 nogil:
        """Start again in one block, so that the same requests need no more memory."""
        cdef size_t size = self.held
        if CHECKED:
            self.release()
        elif self.blocks > 1:
            self.release()
            self.cursor, self.room = self.new_block(size), size
        elif self.blocks:
            self.cursor, self.room = first_byte(self.last_block), size
        return 0

    cdef char* new_block(self, size_t size) except NULL nogil:
        cdef void** block = <void**>malloc(size + header_bytes())
        if block == NULL:
            with gil:
                raise MemoryError(f"cannot allocate {size} bytes of scratch memory")
        block[0] = self.last_block
        self.last_block = block
        self.held += size + ALIGNMENT * (self.blocks > 0)
        self.blocks += 1
        return first_byte(block)

    cdef int expect(self, double count) except -1 nogil:
        """Take room for that many doubles as one block, for the reason in new_outputs()."""
        if not CHECKED and count > BLOCK_BYTES and count * sizeof(double) > self.room:
            self.room = <size_t>count * sizeof(double)
            self.cursor = self.new_block(self.room)
        return 0

    cdef void* reserve(self, size_t size) except NULL nogil:
        """Uninitialised bytes."""
        if CHECKED or size > BLOCK_BYTES // 2 and size + ALIGNMENT >= self.room:
            return self.new_block(size)
        size = (size + ALIGNMENT - 1) & ~<size_t>(ALIGNMENT - 1)
        if size >= self.room:
            self.cursor = self.new_block(BLOCK_BYTES)
            self.room = BLOCK_BYTES
        self.cursor += size
        self.room -= size
        return self.cursor - size

    cdef double* empty(self, idx count) except NULL nogil:
        return <double*>self.reserve(count * sizeof(double))

    cdef double* zeros(self, idx count) except NULL nogil:
        return <double*>memset(self.empty(count), 0, count * sizeof(double))

    cdef idx* indices(self, idx count) except NULL nogil:
        return <idx*>self.reserve(count * sizeof(idx))


cdef double* buffer_of(cnp.ndarray array, idx count) except NULL:
    """The data of a contiguous float64 array, after checking that it holds `count` values."""
    if not (holds_doubles(array) and cnp.PyArray_ISCARRAY_RO(array)
            and cnp.PyArray_SIZE(array) == count):
        raise ValueError(f"the kernel expected {count} contiguous float64 values")
    return <double*>cnp.PyArray_DATA(array)


cdef double* new_output(dict outputs, str name, idx rows, idx second=-1, idx third=-1) except NULL:
    """Add an array that Python may only read to `outputs`, and return its data."""
    cdef cnp.npy_intp[3] shape = [rows, second, third]
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(
        1 + (second >= 0) + (third >= 0), shape, cnp.NPY_DOUBLE, 0)
    cnp.PyArray_CLEARFLAGS(array, cnp.NPY_ARRAY_WRITEABLE)
    outputs[name] = array
    return <double*>cnp.PyArray_DATA(array)


cdef double* new_outputs(dict outputs, tuple names, idx rows, idx m) except NULL:
    """Consecutive outputs of shape (rows, m, m), as views of one array.

    glibc keeps one large block for the next call, but gives several back to the system, and
    faulting their pages in again can take as long as filling them.
    """
    cdef dict whole = {}
    cdef double* data = new_output(whole, "all", len(names) * rows, m, m)
    cdef idx k
    for k in range(len(names)):
        outputs[names[k]] = whole["all"][k * rows:(k + 1) * rows]
    return data

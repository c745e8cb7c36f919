# Pointers into NumPy arrays, handed out only after a check of type, layout and size.
# Unlike typed memoryviews, these add next to nothing to a call or to the time to compile.

cimport numpy as cnp
from libc.stdint cimport int32_t
from simd cimport prefetch as prefetch_double


cdef inline void prefetch(const void* address) noexcept nogil:
    prefetch_double(<const double*>address)


cdef inline bint holds_doubles(cnp.ndarray array) noexcept:
    """On Windows and Apple's Arm, long double is float64 under another type number."""
    cdef int kind = cnp.PyArray_TYPE(array)
    return kind == cnp.NPY_DOUBLE or cnp.PyArray_EquivTypenums(kind, cnp.NPY_DOUBLE)


cdef inline void* data(object array, int kind, Py_ssize_t size) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(<cnp.ndarray>array), kind)
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
        and cnp.PyArray_SIZE(<cnp.ndarray>array) == size
    ):
        raise ValueError("an array has the wrong type, layout or size")
    return cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline double* floats(object array, Py_ssize_t size) except NULL:
    return <double*>data(array, cnp.NPY_DOUBLE, size)


cdef inline Py_ssize_t* indices(object array, Py_ssize_t size) except NULL:
    return <Py_ssize_t*>data(array, cnp.NPY_INTP, size)


cdef inline int32_t* codes(object array, Py_ssize_t size) except NULL:
    return <int32_t*>data(array, cnp.NPY_INT32, size)


cdef inline unsigned char* marks(object array, Py_ssize_t size) except NULL:
    return <unsigned char*>data(array, cnp.NPY_BOOL, size)


cdef inline bint outside(Py_ssize_t index, Py_ssize_t size) noexcept nogil:
    return <size_t>index >= <size_t>size

# A user's function from named parameters to the arguments of StateSpace, called with the GIL.
#
# Plain numbers, lists and arrays are copied straight into the engine's order. Anything else goes
# through Python, which builds the model and words any fault.
#
# Needs arena, constraints and polynomial.

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from buffers cimport holds_doubles

from numpy import float64


cdef bint copy_plain(object value, double* out, tuple shape) except -1:
    cdef cnp.ndarray array
    cdef idx axis
    if isinstance(value, float) or type(value) is int and abs(value) < 2 ** 53:
        out[0] = PyFloat_AS_DOUBLE(value) if isinstance(value, float) else value
        return len(shape) == 0
    if type(value) is list:
        try:
            value = cnp.PyArray_FROM_O(value)
        except (TypeError, ValueError):
            return False
    if not cnp.PyArray_CheckExact(value):
        return False
    array = value
    if array.ndim != len(shape) or not (holds_doubles(array) or cnp.PyArray_ISINTEGER(array)):
        return False
    for axis in range(array.ndim):
        if array.shape[axis] != <idx>shape[axis]:
            return False
    array = cnp.PyArray_FROM_OTF(array, cnp.NPY_DOUBLE,
                                 cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST)
    memcpy(out, cnp.PyArray_DATA(array), cnp.PyArray_SIZE(array) * sizeof(double))
    return True


def named_values(list names not None, dict fixed not None, cnp.ndarray entries not None):
    """For (name, shape, whether its entries are a lower triangle): scalars and read-only arrays."""
    cdef idx left = cnp.PyArray_SIZE(entries), size, i, j
    cdef const double* source = buffer_of(entries, left)
    cdef dict values = fixed.copy()
    cdef cnp.npy_intp[64] lengths
    cdef cnp.ndarray array
    cdef double* out
    cdef tuple shape
    cdef bint triangle
    for name, shape, triangle in names:
        if len(shape) > 64 or triangle and (len(shape) != 2 or shape[0] != shape[1]):
            raise ValueError("a parameter has no such shape")
        size = 1
        for i in range(len(shape)):
            lengths[i] = shape[i]
            size *= lengths[i]
        size = lower(lengths[0], 0) if triangle else size
        if size > left:
            raise ValueError("there are too few entries")
        if shape:
            values[name] = array = cnp.PyArray_EMPTY(len(shape), lengths, cnp.NPY_DOUBLE, 0)
            out = <double*>cnp.PyArray_DATA(array)
            memcpy(out, source, size * sizeof(double))
            for i in range(lengths[0] if triangle else 0):
                for j in range(i + 1):
                    out[i * lengths[0] + j] = out[j * lengths[0] + i] = source[lower(i, j)]
            cnp.PyArray_CLEARFLAGS(array, cnp.NPY_ARRAY_WRITEABLE)
        else:
            values[name] = float64(source[0])  # which overflows without raising
        source, left = source + size, left - size
    return values


@cython.final
cdef class Function:
    """`form` is that of the first result, and `numbers` are its numbers in the engine's order.

    The form has `keys`; `plain`, a list of (name, first place, shape) with no shape for a None;
    `starts`, a list of (kind, size, first state); `flatten(result)`; and `reject(error, values)`,
    which raises unless the error marks a bad point.
    """

    cdef object build, form, keys
    cdef list names, plain, starts
    cdef dict fixed
    cdef cnp.ndarray buffer
    cdef double* numbers  # of the latest call
    cdef idx size, states

    def __cinit__(self, build, list names not None, dict fixed not None, form,
                  cnp.ndarray numbers not None, idx states):
        self.build, self.names, self.fixed, self.form = build, names, fixed, form
        self.keys, self.plain, self.starts = form.keys, list(form.plain), list(form.starts)
        self.size, self.states = cnp.PyArray_SIZE(numbers), states
        self.buffer = write_vector(buffer_of(numbers, self.size), self.size)
        self.numbers = buffer_of(self.buffer, self.size)
        cdef idx room = self.size - states * (states + 1), end
        for _, first, shape in self.plain:
            end = 1
            for length in shape or ():
                end *= length
            if states < 1 or not 0 <= first <= room - end:
                raise ValueError("a matrix lies outside the numbers")

    def sample(self, cnp.ndarray points not None, cnp.ndarray places=None):
        """For each row of entries, the numbers or those in `places`; None if a point is bad."""
        cdef idx rows = len(points), k = cnp.PyArray_SIZE(points) // max(rows, 1), i, j
        cdef idx count = self.size if places is None else len(places)
        cdef const idx* picked = NULL
        if places is not None:
            picked = checked_places(places, self.size)
        cdef const double* entries = buffer_of(points, rows * k)
        cdef cnp.npy_intp[2] shape = [rows, count]
        cdef cnp.ndarray result = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
        cdef double* out = buffer_of(result, rows * count)
        for i in range(rows):
            if not self.call(entries + i * k, k):
                return None
            for j in range(count):
                out[i * count + j] = self.numbers[j if picked == NULL else picked[j]]
        return result

    cdef bint call(self, const double* entries, idx k) except -1:
        cdef dict values = named_values(self.names, self.fixed, write_vector(entries, k))
        cdef idx j
        cdef bint finite = True
        try:
            result = self.build(**values)
            if not self.copy_result(result):
                flat = self.form.flatten(result)  # named, so that it outlives the copy
                memcpy(self.numbers, buffer_of(flat, self.size), self.size * sizeof(double))
        except Exception as error:
            self.form.reject(error, values)
            return False
        for j in range(self.size):
            finite &= fabs(self.numbers[j]) < INFINITY
        return finite

    cdef bint copy_result(self, result) except -1:
        if not (type(result) is dict and (<dict>result).keys() == self.keys):
            return False
        cdef idx first
        for name, first, shape in self.plain:
            value = (<dict>result)[name]
            if not (value is None if shape is None
                    else copy_plain(value, self.numbers + first, shape)):
                return False
        initial = (<dict>result).get("initial")
        if initial is None or not self.starts:
            return initial is None and not self.starts
        return self.copy_start(getattr(initial, "_blocks", ()))

    cdef bint copy_start(self, blocks) except -1:
        cdef idx m = self.states, first, count, i
        cdef double* mean = self.numbers + self.size - m * (m + 1)
        cdef const double* cov
        if len(blocks) != len(self.starts):
            return False
        for (kind, size, first), block in zip(self.starts, blocks):
            if block[0] != kind or block[1] != size:
                return False
            if kind == "known":
                count = size
                if not 0 <= first <= m - count:
                    return False
                memcpy(mean + first, buffer_of(block[2], count), count * sizeof(double))
                cov = buffer_of(block[3], count * count)
                for i in range(count):
                    memcpy(mean + (first + i + 1) * m + first, cov + i * count,
                           count * sizeof(double))
        return True

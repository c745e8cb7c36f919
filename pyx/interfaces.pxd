# What one kernel module may call in another. Each struct crosses in a PyCapsule of its own name,
# since a cimport cannot reach between the folders of the builds. Its owner serves one thread.

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from libc.math cimport INFINITY


cdef enum Verdict:
    ACCEPTED
    REJECTED  # the numbers are no model of these data, but others could be
    MALFORMED  # a covariance is not symmetric, or a stationary state depends on another
    TOO_COSTLY  # the likelihood is there, but its gradient would exceed the budget


cdef struct Engine:
    # A state-space model on one data set, which is refilled and evaluated many times.
    void* workspace
    Py_ssize_t size
    double* numbers  # IN: T, Z, R, Q, H, c, d, and the known start's mean and covariance
    unsigned char* moved  # IN: the numbers that change, and so have a gradient
    bint replan  # IN: `moved` has changed
    double* gradient  # OUT
    double loglike  # OUT
    Py_ssize_t count, diffuse_count  # OUT: observations used, and those spent on a diffuse start
    bint doubtful  # OUT: digits were lost, or the start is not identified
    bint fragile  # OUT: the gradient came through a long diffuse phase, which may cost its digits
    double work  # about the multiplications of one likelihood
    # Returns a Verdict. The budget for a gradient is in likelihoods, and 0 asks for none.
    int (*evaluate)(void* workspace, double budget) except -1 nogil


cdef enum Accuracy:
    ROUGH  # for quasi-Newton steps
    PRECISE
    CENTRE  # precise, and calls BESIDE this point will follow
    BESIDE  # only its difference from the opposite side's need be precise


cdef struct Objective:
    # A function to maximise.
    void* data
    Py_ssize_t size
    double work  # about the multiplications of one value
    bint differenced  # OUT: the latest gradient came from differences of values
    # Minus infinity at a rejected point. `gradient` may be NULL. `scales` are the coordinates'
    # conditional standard errors, for an objective that takes differences.
    double (*evaluate)(void* data, const double* x, double* gradient, const double* scales,
                       Accuracy accuracy) except? INFINITY nogil


cdef struct Barrier:
    # A concave function of the first `size` coordinates, minus infinity outside their domain.
    void* data
    Py_ssize_t size
    # The gradient and minus the Hessian, (size, size), may each be NULL.
    double (*evaluate)(void* data, const double* x, double* gradient,
                       double* information) noexcept nogil


cdef struct Maximiser:
    # A search on one objective, whose data may change between calls.
    void* search
    Objective* objective
    double* x  # IN and OUT
    double* scales  # IN where `scaled`; OUT
    double value  # OUT
    # Quasi-Newton steps to near a maximum, which end early if they are too slow to beat `rival`.
    # Returns whether they ended before `max_iter`.
    int (*ascend)(Maximiser* self, bint scaled, double rival, Py_ssize_t max_iter) except -1 nogil
    # From there to the maximum itself, for values with that round-off. The rest is its output.
    int (*maximise)(Maximiser* self, double noise, Py_ssize_t max_iter) except -1 nogil
    int ending
    bint converged
    Py_ssize_t* at_bound
    Py_ssize_t axis_count, stride
    double* axes  # (axis_count, stride) of the information within the bounds, in scales
    double* curvatures  # along them; not positive if flat


cdef inline object export(void* table, const char* name):
    return PyCapsule_New(table, name, NULL)


cdef inline void* table_of(object owner, const char* name) except NULL:
    """The caller must keep the owner alive."""
    return PyCapsule_GetPointer(owner.capsule, name)

# Cython takes `vec` for a double, so + - * / on it compile to vector instructions.
# Make a `vec` from a number with splat(); a plain assignment does not compile.

cdef extern from "simd.h" nogil:
    ctypedef double vec
    enum:
        LANES  # doubles in a vec
        TILE_SUMS  # vectors that a matrix product may keep in registers
        BLAS_SIZE  # rows and columns from which BLAS is quicker
        CHECKED  # 1 in the bounds-checked build
    const char* INSTRUCTIONS "FK_INSTRUCTIONS"

    vec load(const double* p)  # p needs no alignment
    void store(double* p, vec x)
    vec splat(double x)
    vec gather(const double* p, Py_ssize_t step)  # p[0], p[step], ...
    double total(vec x)  # the sum of the lanes
    vec magnitude(vec x)
    vec zero_below(vec x, vec floor)  # 0 where |x| < floor, else x
    void transpose(vec* rows)  # LANES of them, in place
    void prefetch(const double* p)

    ctypedef long long lane_mask  # true or false in each lane; combine with & | ~
    lane_mask below(vec x, vec y)  # x < y, so false for NaN
    lane_mask equal(vec x, vec y)
    vec choose(lane_mask where, vec x, vec y)  # x where true, else y
    bint in_lane(lane_mask where, Py_ssize_t lane)
    bint in_any_lane(lane_mask where)
    double lane_of(vec x, Py_ssize_t lane)
    vec collect(const double** p, Py_ssize_t i)  # p[0][i], p[1][i], ...
    vec square_root(vec x)
    vec mantissa(vec x)  # in [1, 2), for a positive normal x
    vec binary_exponent(vec x)  # x = mantissa 2^exponent

    unsigned flush_subnormals()  # these two return the mode to restore
    unsigned keep_subnormals()
    void restore_subnormals(unsigned mode)


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """n rounded up to whole vectors."""
    return (n + LANES - 1) & -<Py_ssize_t>LANES

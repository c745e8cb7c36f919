# Calls to SciPy's LAPACK, on matrices stored by columns. They follow the rules of blas.pxi.
#
# Needs arena and blas.

from simd cimport keep_subnormals, restore_subnormals

# Whether a root (real + i imaginary) / divisor goes first. A whole register suits either integer.
ctypedef idx (*RootTest)(double* real, double* imaginary, double* divisor) noexcept nogil

ctypedef void (*Gebal)(const char*, Int*, double*, Int*, Int*, Int*, double*, Int*) noexcept nogil
ctypedef void (*Gees)(const char*, const char*, void*, Int*, double*, Int*, Int*, double*, double*,
                      double*, Int*, double*, Int*, void*, Int*) noexcept nogil
ctypedef void (*Geqrf)(Int*, Int*, double*, Int*, double*, double*, Int*, Int*) noexcept nogil
ctypedef void (*Ormqr)(const char*, const char*, Int*, Int*, Int*, double*, Int*, double*, double*,
                       Int*, double*, Int*, Int*) noexcept nogil
ctypedef void (*Gges)(const char*, const char*, const char*, RootTest, Int*, double*, Int*, double*,
                      Int*, Int*, double*, double*, double*, double*, Int*, double*, Int*, double*,
                      Int*, void*, Int*) noexcept nogil
ctypedef void (*Syev)(const char*, const char*, Int*, double*, Int*, double*, double*, Int*,
                      Int*) noexcept nogil

cdef Gebal dgebal = NULL
cdef Gees dgees = NULL
cdef Geqrf dgeqrf = NULL
cdef Ormqr dormqr = NULL
cdef Gges dgges = NULL
cdef Syev dsyev = NULL


cdef int load_lapack() except -1 nogil:
    global dgebal, dgees, dgeqrf, dormqr, dgges, dsyev
    if dsyev == NULL:
        with gil:
            dgebal = <Gebal>scipy_routine("dgebal", "cidiiidi")
            dgees = <Gees>scipy_routine("dgees", "ccfidiidddidiii")
            dgeqrf = <Geqrf>scipy_routine("dgeqrf", "iididdii")
            dormqr = <Ormqr>scipy_routine("dormqr", "cciiididdidii")
            dgges = <Gges>scipy_routine("dgges", "cccfididiiddddididiii")
            dsyev = <Syev>scipy_routine("dsyev", "ccididdii")  # last: it says that all are there
    return 0


cdef bint syev(idx size, double* a, idx lda, double* values, double* work, idx room) noexcept nogil:
    """Replace a symmetric A by its eigenvectors, in rising order. Returns whether it converged."""
    cdef Int n = to_blas(size), step = to_blas(lda), lwork = to_blas(room), info
    cdef unsigned mode = keep_subnormals()
    dsyev("V", "L", &n, a, &step, values, work, &lwork, &info)
    restore_subnormals(mode)
    return from_blas(info) == 0


cdef void gebal(idx size, double* a, idx lda, double* units) noexcept nogil:
    """A = D^-1 A D, with rows and columns of like norms. The diagonal of D goes in `units`."""
    cdef Int n = to_blas(size), step = to_blas(lda), low, high, info
    cdef unsigned mode = keep_subnormals()
    dgebal("S", &n, a, &step, &low, &high, units, &info)
    restore_subnormals(mode)


cdef bint gees(idx size, double* a, idx lda, double* real, double* imaginary, double* basis,
               double* work, idx room) noexcept nogil:
    """Replace A by its real Schur form, and return whether that converged."""
    cdef Int n = to_blas(size), step = to_blas(lda), lwork = to_blas(room), count, info
    cdef unsigned mode = keep_subnormals()
    dgees("V", "N", NULL, &n, a, &step, &count, real, imaginary, basis, &step, work, &lwork, NULL,
          &info)
    restore_subnormals(mode)
    return from_blas(info) == 0


cdef void apply_qr(idx height, idx width, double* a, idx columns, double* c, double* reflectors,
                   double* work, idx room) noexcept nogil:
    """C = Q'C for A = Q R, where A has `width` columns and is overwritten."""
    cdef Int m = to_blas(height), k = to_blas(width), n = to_blas(columns)
    cdef Int lwork = to_blas(room), info
    cdef unsigned mode = keep_subnormals()
    dgeqrf(&m, &k, a, &m, reflectors, work, &lwork, &info)
    dormqr("L", "T", &m, &n, &k, a, &m, reflectors, c, &m, work, &lwork, &info)
    restore_subnormals(mode)


cdef idx gges(RootTest goes_first, idx size, double* a, double* b, idx ld, double* real,
              double* imaginary, double* divisor, double* basis, double* work,
              idx room) noexcept nogil:
    """The ordered QZ form of (A, B), and its right basis. `work` holds room + size doubles.

    Returns how many roots go first, or -1 on failure.
    """
    cdef Int n = to_blas(size), step = to_blas(ld), one = to_blas(1), lwork = to_blas(room)
    cdef Int count, info
    cdef unsigned mode = keep_subnormals()
    dgges("N", "V", "S", goes_first, &n, a, &step, b, &step, &count, real, imaginary, divisor,
          basis, &one, basis, &n, work, &lwork, work + room, &info)
    restore_subnormals(mode)
    return from_blas(count) if from_blas(info) == 0 else -1

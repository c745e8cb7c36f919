# Matrix products, out = base + sign A B, accumulated in register tiles.
#
# out, base and B are padded rows with one stride, ld; base may be NULL, or out itself. A is read
# one value at a time through two strides, so it may be unpadded or transposed.
#
# `fixed` says that the caller's sizes are literals. The product is then inlined and unrolled.

from libc.string cimport memcpy, memset

from simd cimport LANES, load, padded, splat, store, vec

ctypedef void (*gemm_function)(char*, char*, int*, int*, int*, double*, double*, int*, double*,
                               int*, double*, double*, int*) noexcept nogil

cdef enum:
    LARGEST_FIXED = 8  # states; larger models share one kernel
    BLAS_SIZE = 72  # rows and columns from which dgemm is quicker than the tiles
    BLAS_STRIP = 48  # rows per dgemm call when only a lower triangle is wanted

cdef gemm_function blas_gemm = NULL


cdef struct Factor:
    # Entry (i, k) is data[i * row_step + k * column_step].
    const double* data
    idx row_step
    idx column_step


cdef inline Factor by_rows(const double* data, idx ld) noexcept nogil:
    return Factor(data, ld, 1)


cdef inline Factor by_columns(const double* data, idx ld) noexcept nogil:
    """The transpose of the stored rows."""
    return Factor(data, 1, ld)


cdef int prepare_products(idx largest_size) except -1:
    global blas_gemm
    if largest_size >= BLAS_SIZE and blas_gemm == NULL:
        from fastkf._kernels.blas import dgemm_address
        blas_gemm = <gemm_function><size_t>dgemm_address()
    return 0


cdef inline void tile(idx rows, idx vectors, double* out, const double* base, double sign,
                      Factor a, const double* b, idx inner, idx ld,
                      const idx* pick) noexcept nogil:
    """A few rows by a few vectors. With `pick`, column k of A meets row pick[k] of B."""
    cdef vec[16] sums
    cdef vec weight
    cdef const double* row = b + pick[0] * ld if pick != NULL else b
    cdef idx i, j, k
    for i in range(rows):
        weight = splat(a.data[i * a.row_step])
        for j in range(vectors):
            sums[i * vectors + j] = weight * load(row + j * LANES)
    for k in range(1, inner):
        row = b + (pick[k] if pick != NULL else k) * ld
        for i in range(rows):
            weight = splat(a.data[i * a.row_step + k * a.column_step])
            for j in range(vectors):
                sums[i * vectors + j] = sums[i * vectors + j] + weight * load(row + j * LANES)
    if base != NULL:
        for i in range(rows):
            for j in range(vectors):
                store(out + i * ld + j * LANES,
                      load(base + i * ld + j * LANES) + splat(sign) * sums[i * vectors + j])
    else:
        for i in range(rows):
            for j in range(vectors):
                store(out + i * ld + j * LANES, splat(sign) * sums[i * vectors + j])


cdef inline const double* shifted(const double* base, idx offset) noexcept nogil:
    return base + offset if base != NULL else NULL


cdef inline Factor from_row(Factor a, idx row) noexcept nogil:
    return Factor(a.data + row * a.row_step, a.row_step, a.column_step)


cdef inline void strip(idx rows, double* out, const double* base, double sign, Factor a,
                       const double* b, idx inner, idx columns, idx ld,
                       const idx* pick) noexcept nogil:
    """A few rows by all columns, cut so that no tile is needlessly narrow."""
    cdef idx j = 0, left = padded(columns) // LANES, width
    while left > 0:
        if rows == 1 and left >= 4:
            width = 4
            tile(1, 4, out + j, shifted(base, j), sign, a, b + j, inner, ld, pick)
        elif left == 3 or left > 4:
            width = 3
            tile(rows, 3, out + j, shifted(base, j), sign, a, b + j, inner, ld, pick)
        elif left > 1:
            width = 2
            tile(rows, 2, out + j, shifted(base, j), sign, a, b + j, inner, ld, pick)
        else:
            width = 1
            tile(rows, 1, out + j, shifted(base, j), sign, a, b + j, inner, ld, pick)
        left -= width
        j += width * LANES


cdef void blas_product(double* out, const double* base, double sign, Factor a, const double* b,
                       int rows, int inner, int columns, int ld) noexcept nogil:
    cdef idx i
    cdef double keep = base != NULL
    cdef int lda = <int>(a.row_step if a.column_step == 1 else a.column_step)
    cdef char plain = b"N", a_form = b"N" if a.column_step == 1 else b"T"
    if base != NULL and base != out:
        for i in range(rows):
            memcpy(out + i * ld, base + i * ld, columns * sizeof(double))
    # BLAS is column-major, so it is asked for the transpose: B' A'.
    blas_gemm(&plain, &a_form, &columns, &rows, &inner, &sign, <double*>b, &ld,
              <double*>a.data, &lda, &keep, out, &ld)


cdef void any_product(double* out, const double* base, double sign, const Factor* left,
                      const double* b, idx rows, idx inner, idx columns, idx ld,
                      bint lower) noexcept nogil:
    """With `lower`, only the tiles on and below the diagonal are computed."""
    cdef Factor a = left[0]
    cdef idx i, height, width
    if inner == 0:
        for i in range(rows):
            if base == NULL:
                memset(out + i * ld, 0, padded(columns) * sizeof(double))
            elif base != out:
                memcpy(out + i * ld, base + i * ld, padded(columns) * sizeof(double))
        return
    if min(rows, columns) >= BLAS_SIZE and inner > 8 and blas_gemm != NULL:
        i = 0
        while i < rows:
            height = min(<idx>BLAS_STRIP, rows - i) if lower else rows
            blas_product(out + i * ld, shifted(base, i * ld), sign, from_row(a, i), b, height,
                         inner, padded(i + height if lower else columns), ld)
            i += height
        return
    i = 0
    while i < rows:
        # A last strip of one row would leave the adders idle, so five rows are cut 3 + 2.
        height = 3 if rows - i == 5 else min(4, rows - i)
        width = i + height if lower else columns
        if height == 4:
            strip(4, out, base, sign, a, b, inner, width, ld, NULL)
        elif height == 3:
            strip(3, out, base, sign, a, b, inner, width, ld, NULL)
        elif height == 2:
            strip(2, out, base, sign, a, b, inner, width, ld, NULL)
        else:
            strip(1, out, base, sign, a, b, inner, width, ld, NULL)
        i += height
        out += height * ld
        base = shifted(base, height * ld)
        a = from_row(a, height)


cdef inline void product(double* out, const double* base, double sign, Factor a, const double* b,
                         idx rows, idx inner, idx columns, bint fixed=False,
                         bint lower=False) noexcept nogil:
    """The product for rows of stride padded(columns)."""
    cdef idx ld = padded(columns), vectors = ld // LANES, i
    cdef idx height = 4 if vectors <= 3 else 2
    if not fixed:
        any_product(out, base, sign, &a, b, rows, inner, columns, ld, lower)
        return
    for i in range(rows // height):
        tile(height, vectors, out + i * height * ld, shifted(base, i * height * ld), sign,
             from_row(a, i * height), b, inner, ld, NULL)
    i = rows - rows % height
    if i < rows:
        tile(rows % height, vectors, out + i * ld, shifted(base, i * ld), sign, from_row(a, i),
             b, inner, ld, NULL)


cdef void combine_rows(double* out, const double* weights, const idx* pick, idx count,
                       const double* rows, idx n) noexcept nogil:
    """out = sum over k of weights[k] rows[pick[k]]"""
    if count == 0:
        memset(out, 0, padded(n) * sizeof(double))
    elif pick != NULL:
        strip(1, out, NULL, 1, by_rows(weights, 0), rows, count, n, padded(n), pick)

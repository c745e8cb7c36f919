# Matrix products, out = base + sign A B, accumulated in register tiles.
#
# out, base and B are padded rows with one stride, ld; base may be NULL, or out itself. A is read
# one value at a time through two strides, so it may be unpadded or transposed.
#
# `fixed` says that the caller's sizes are literals. The product is then inlined and unrolled.
#
# Needs arena, vectors and blas.

from libc.string cimport memcpy

from simd cimport BLAS_SIZE, LANES, TILE_SUMS, load, padded, splat, store, vec

cdef enum:
    LARGEST_FIXED = 8  # states; larger models share one kernel
    WIDEST_ROW = 8  # vectors in a tile of one row
    BLAS_STRIP = 48  # rows per dgemm call when only a lower triangle is wanted
    BLAS_WORK = 128  # multiplications from which BLAS beats scalar code, whatever the shape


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


cdef int prepare_products(idx largest_size) except -1 nogil:
    if largest_size >= BLAS_SIZE and dgemm == NULL:
        with gil:
            load_blas()
    return 0


cdef inline bint prefers_blas(idx rows, idx inner, idx columns) noexcept nogil:
    if LANES == 1:
        return (rows * inner * columns >= BLAS_WORK and max(rows, inner) >= BLAS_SIZE
                and dgemm != NULL)
    return min(rows, columns) >= BLAS_SIZE and inner > 8 and dgemm != NULL


cdef inline void tile(idx rows, idx vectors, double* out, const double* base, double sign,
                      Factor a, const double* b, idx inner, idx ld,
                      const idx* pick) noexcept nogil:
    """A few rows by a few vectors. With `pick`, column k of A meets row pick[k] of B."""
    cdef vec[24] sums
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


cdef inline void panel(idx height, idx vectors, double* out, const double* base, double sign,
                       Factor a, const double* b, idx rows, idx inner, idx ld) noexcept nogil:
    """All rows by a few vectors, in tiles of `height` rows and then of four, two and one."""
    while rows >= height and (rows != 4 or height == 4):
        tile(height, vectors, out, base, sign, a, b, inner, ld, NULL)
        out, base, a = out + height * ld, shifted(base, height * ld), from_row(a, height)
        rows -= height
    if height > 4 and rows >= 4:
        tile(4, vectors, out, base, sign, a, b, inner, ld, NULL)
        out, base, a = out + 4 * ld, shifted(base, 4 * ld), from_row(a, 4)
        rows -= 4
    while rows >= 2:
        tile(2, vectors, out, base, sign, a, b, inner, ld, NULL)
        out, base, a = out + 2 * ld, shifted(base, 2 * ld), from_row(a, 2)
        rows -= 2
    if rows:
        tile(1, vectors, out, base, sign, a, b, inner, ld, NULL)


cdef inline void any_panel(idx sums, idx vectors, double* out, const double* base, double sign,
                           Factor a, const double* b, idx rows, idx inner, idx ld) noexcept nogil:
    """A panel whose tiles keep up to `sums` registers."""
    if vectors == 4:
        panel(sums // 4, 4, out, base, sign, a, b, rows, inner, ld)
    elif vectors == 3:
        panel(sums // 3, 3, out, base, sign, a, b, rows, inner, ld)
    elif vectors == 2:
        panel(max(sums // 3, 4), 2, out, base, sign, a, b, rows, inner, ld)
    else:
        panel(max(sums // 3, 4), 1, out, base, sign, a, b, rows, inner, ld)


cdef void strided_panel(idx vectors, double* out, const double* base, double sign, const Factor* a,
                        const double* b, idx rows, idx inner, idx ld) noexcept nogil:
    any_panel(TILE_SUMS, vectors, out, base, sign, a[0], b, rows, inner, ld)


cdef void column_panel(idx vectors, double* out, const double* base, double sign, const Factor* a,
                       const double* b, idx rows, idx inner, idx ld) noexcept nogil:
    """For A stored by columns, where one pointer serves a tile of any height."""
    any_panel(2 * TILE_SUMS if LANES == 8 else TILE_SUMS, vectors, out, base, sign,
              by_columns(a.data, a.column_step), b, rows, inner, ld)


cdef inline void row_tiles(double* out, const double* base, double sign, Factor a, const double* b,
                           idx inner, idx columns, idx ld, const idx* pick) noexcept nogil:
    cdef idx vectors = padded(columns) // LANES
    while vectors > WIDEST_ROW:
        tile(1, 6, out, base, sign, a, b, inner, ld, pick)
        out, base, b = out + 6 * LANES, shifted(base, 6 * LANES), b + 6 * LANES
        vectors -= 6
    if vectors == 1:
        tile(1, 1, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 2:
        tile(1, 2, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 3:
        tile(1, 3, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 4:
        tile(1, 4, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 5:
        tile(1, 5, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 6:
        tile(1, 6, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 7:
        tile(1, 7, out, base, sign, a, b, inner, ld, pick)
    elif vectors == 8:
        tile(1, 8, out, base, sign, a, b, inner, ld, pick)


cdef void row_product(double* out, const double* base, double sign, const double* a, idx step,
                      const double* b, idx inner, idx columns, idx ld) noexcept nogil:
    """The product when A is one row, with its entries `step` apart."""
    cdef bint by_blas = LANES == 1 and step > 0 and prefers_blas(1, inner, columns)
    if inner > 0 and not by_blas:
        row_tiles(out, base, sign, by_columns(a, step), b, inner, columns, ld, NULL)
        return
    if base == NULL:
        clear(out, columns)
    elif base != out:
        copy(out, base, columns)
    if by_blas:
        gemv(columns, inner, sign, b, ld, a, step, out)


cdef inline void combine_rows(double* out, const double* weights, const idx* pick, idx count,
                              const double* rows, idx n) noexcept nogil:
    """out = sum over k of weights[k] rows[pick[k]]"""
    if count == 0:
        clear(out, n)
    elif pick != NULL:
        row_tiles(out, NULL, 1, by_rows(weights, 0), rows, count, n, padded(n), pick)


cdef inline void outer_panel(idx vectors, double* out, double sign, const double* x,
                             const double* y, idx rows, idx ld) noexcept nogil:
    cdef vec[WIDEST_ROW] row
    cdef vec weight
    cdef idx i, j
    for j in range(vectors):
        row[j] = splat(sign) * load(y + j * LANES)
    for i in range(rows):
        weight = splat(x[i])
        for j in range(vectors):
            store(out + j * LANES, load(out + j * LANES) + weight * row[j])
        out += ld


cdef void any_outer(double* out, double sign, const double* x, const double* y,
                    idx n) noexcept nogil:
    cdef idx ld = padded(n), vectors = ld // LANES
    if LANES == 1 and prefers_blas(n, 1, n):
        gemm(False, n, n, 1, sign, y, ld, x, 1, 1, out, ld)
        return
    while vectors >= WIDEST_ROW:
        outer_panel(WIDEST_ROW, out, sign, x, y, n, ld)
        out, y, vectors = out + WIDEST_ROW * LANES, y + WIDEST_ROW * LANES, vectors - WIDEST_ROW
    if vectors == 1:
        outer_panel(1, out, sign, x, y, n, ld)
    elif vectors == 2:
        outer_panel(2, out, sign, x, y, n, ld)
    elif vectors == 3:
        outer_panel(3, out, sign, x, y, n, ld)
    elif vectors == 4:
        outer_panel(4, out, sign, x, y, n, ld)
    elif vectors == 5:
        outer_panel(5, out, sign, x, y, n, ld)
    elif vectors == 6:
        outer_panel(6, out, sign, x, y, n, ld)
    elif vectors == 7:
        outer_panel(7, out, sign, x, y, n, ld)


cdef void blas_product(double* out, const double* base, double sign, Factor a, const double* b,
                       idx rows, idx inner, idx columns, idx ld) noexcept nogil:
    cdef idx i
    cdef bint by_row = a.column_step == 1
    # The stride of a lone row or column means nothing, but BLAS checks it.
    cdef idx lda = max(a.row_step, inner) if by_row else max(a.column_step, rows)
    if base != NULL and base != out:
        for i in range(rows):
            memcpy(out + i * ld, base + i * ld, columns * sizeof(double))
    # BLAS is column-major, so it is asked for the transpose: B' A'.
    gemm(not by_row, columns, rows, inner, sign, b, ld, a.data, lda, base != NULL, out, ld)


cdef void any_product(double* out, const double* base, double sign, Factor a, const double* b,
                      idx rows, idx inner, idx columns, bint lower) noexcept nogil:
    cdef idx ld = padded(columns), left = ld // LANES, i = 0, j = 0, height, width
    cdef Factor part
    if inner == 0:
        for i in range(rows):
            row_product(out + i * ld, shifted(base, i * ld), sign, NULL, 0, NULL, 0, columns, ld)
    elif prefers_blas(rows, inner, columns):
        while i < rows:
            height = min(<idx>BLAS_STRIP, rows - i) if lower else rows
            blas_product(out + i * ld, shifted(base, i * ld), sign, from_row(a, i), b, height,
                         inner, padded(i + height if lower else columns), ld)
            i += height
    elif lower and left == 2 and LANES == 8 and a.row_step == 1 and rows > LANES:
        part = from_row(a, LANES)
        column_panel(1, out, base, sign, &a, b, LANES, inner, ld)
        column_panel(2, out + LANES * ld, shifted(base, LANES * ld), sign, &part, b, rows - LANES,
                     inner, ld)
    else:
        while left > 0:
            # Narrow panels follow the diagonal more closely.
            width = 3 if left > 4 else 2 if left == 4 and lower else left
            i = j if lower else 0
            part = from_row(a, i)
            (column_panel if a.row_step == 1 else strided_panel)(
                width, out + i * ld + j, shifted(base, i * ld + j), sign, &part, b + j, rows - i,
                inner, ld)
            left -= width
            j += width * LANES


cdef inline void product(double* out, const double* base, double sign, Factor a, const double* b,
                         idx rows, idx inner, idx columns, bint lower=False) noexcept nogil:
    """With `lower`, only the tiles on and below the diagonal need be computed."""
    if rows == 1:
        row_product(out, base, sign, a.data, a.column_step, b, inner, columns, padded(columns))
    else:
        any_product(out, base, sign, a, b, rows, inner, columns, lower)


cdef inline void times_row(double* out, const double* base, const double* x, const double* b,
                           idx m, bint fixed) noexcept nogil:
    """out = base + x' B, for a square B."""
    if fixed:
        tile(1, padded(m) // LANES, out, base, 1, by_rows(x, 0), b, m, padded(m), NULL)
    else:
        row_product(out, base, 1, x, 1, b, m, m, padded(m))


cdef inline void subtract_outer(double* out, const double* x, const double* y, idx count, idx m,
                                bint fixed) noexcept nogil:
    """out -= X' Y, for `count` rows of X and Y; that is one row if `fixed`."""
    if fixed:
        outer_panel(padded(m) // LANES, out, -1, x, y, m, padded(m))
    elif count == 1:
        any_outer(out, -1, x, y, m)
    else:
        any_product(out, out, -1, by_columns(x, padded(m)), y, m, count, m, False)


cdef inline void subtract_symmetric(double* out, const double* x, const double* y, idx count,
                                    idx m, bint fixed) noexcept nogil:
    """subtract_outer() for a symmetric result, in a matrix of padded(m) rows."""
    if fixed or count < 6 or m <= 4 * LANES:
        subtract_outer(out, x, y, count, m, fixed)
    else:
        any_product(out, out, -1, by_columns(x, padded(m)), y, m, count, m, True)
        mirror(out, m)


cdef inline void square_product(double* out, const double* base, double sign, Factor a,
                                const double* b, idx m, bint fixed, bint lower) noexcept nogil:
    """product() for square A and B."""
    cdef idx ld = padded(m), vectors = ld // LANES, i
    cdef idx height = 4 if vectors <= 3 else 2
    if not fixed:
        any_product(out, base, sign, a, b, m, m, m, lower)
        return
    for i in range(m // height):
        tile(height, vectors, out + i * height * ld, shifted(base, i * height * ld), sign,
             from_row(a, i * height), b, m, ld, NULL)
    i = m - m % height
    if i < m:
        tile(m % height, vectors, out + i * ld, shifted(base, i * ld), sign, from_row(a, i), b, m,
             ld, NULL)

# Small dense algebra on rows without padding.


cdef inline double dot(const double* x, const double* y, idx n) noexcept nogil:
    cdef idx j = 0
    cdef vec lanes = splat(0)
    while j + LANES <= n:
        lanes = lanes + load(x + j) * load(y + j)
        j += LANES
    cdef double result = total(lanes)
    while j < n:
        result += x[j] * y[j]
        j += 1
    return result


cdef inline void add_scaled(double* y, double a, const double* x, idx n) noexcept nogil:
    cdef idx j
    for j in range(n):
        y[j] += a * x[j]


cdef void multiply(double* out, const double* a, const double* b, idx n, bint flip) noexcept nogil:
    """out = A B, or A B' if `flip`, for square matrices."""
    cdef idx down = 1 if flip else n, across = n if flip else 1, i, j, k
    cdef double entry
    for i in range(n):
        for j in range(n):
            entry = 0
            for k in range(n):
                entry += a[i * n + k] * b[k * down + j * across]
            out[i * n + j] = entry


cdef bint cholesky(double* a, idx n) noexcept nogil:
    """Overwrite the lower triangle with L, holding 1 / L[i,i] on the diagonal."""
    cdef idx i, j
    cdef double pivot
    for j in range(n):
        pivot = a[j * n + j] - dot(a + j * n, a + j * n, j)
        if not pivot > 0:
            return False
        pivot = a[j * n + j] = 1 / sqrt(pivot)
        for i in range(j + 1, n):
            a[i * n + j] = pivot * (a[i * n + j] - dot(a + i * n, a + j * n, j))
    return True


cdef void solve(const double* root, double* x, idx n) noexcept nogil:
    """x = (L L')^-1 x, with the output of cholesky()."""
    cdef idx i
    for i in range(n):
        x[i] = (x[i] - dot(root + i * n, x, i)) * root[i * n + i]
    for i in range(n - 1, -1, -1):
        x[i] *= root[i * n + i]
        add_scaled(x, -x[i], root + i * n, i)


cdef double* new_array(list owner, shape) except NULL:
    """Zeros that live as long as `owner`."""
    cdef cnp.ndarray array = np.zeros(shape)
    owner.append(array)
    return <double*>cnp.PyArray_DATA(array)

# Splitting the first state into a covariance and columns (see columns.pxi).
#
# Needs arena, vectors, products, ldl and system.

from libc.math cimport INFINITY, sqrt

from simd cimport padded

cdef double VAGUE_RATIO = 1e4  # a prior variance this far above the noise is held as columns
cdef double USUAL_RATIO = 16  # but not a part of it that is within this of the shocks' variance


cdef int set_start(Model* s, Arena arena, const Inputs* given, bint seed_all) except -1 nogil:
    cdef const double* cov = given.start_cov
    cdef idx m = s.m, ld = padded(m), j
    cdef double* root
    cdef Ldl f
    s.start_mean = arena.zeros(ld)
    s.start_cov = arena.zeros(m * ld)
    pack(s.start_mean, given.start_mean, 1, m)
    pack(s.start_cov, cov, m, m)
    cdef bint vague = has_vague_start(s)
    s.start_columns = arena.zeros((vague * m + given.diffuse_count) * ld)
    if vague:
        allocate_ldl(&f, arena, m)
        factorise_all(&f, cov, m, m)
        clear(s.start_cov, m * ld)
        for j in range(m):
            root = s.start_columns + s.columns * ld
            if f.variance[j] > 0:
                write_root_row(&f, j, m, root)
                if is_vague_root(s, root):
                    s.columns += 1
                else:
                    any_outer(s.start_cov, 1, root, root, m)
                    clear(root, m)
    s.finite_columns = s.columns
    for j in range(given.diffuse_count):
        s.start_columns[s.columns * ld + given.diffuse_states[j]] = 1
        s.columns += 1
    if s.columns:
        find_best_signals(s, arena)
        if has_faint_errors(s):
            seed_start(s, arena, seed_all)
    return 0


cdef bint has_vague_start(const Model* s) noexcept nogil:
    """Whether updating the prior covariance directly would cancel many of its digits."""
    cdef idx ld = padded(s.m), i, j
    cdef double prior, noise
    for j in range(s.m):
        noise = s.noise.data[j * (ld + 1)]
        if s.start_cov[j * (ld + 1)] > VAGUE_RATIO * noise and (noise > 0 or is_left_alone(s, j)):
            return True
    for i in range(s.p):
        prior = 0
        for j in range(s.m):
            prior += s.peak_design[i * ld + j] * s.start_cov[j * (ld + 1)]
        if prior > VAGUE_RATIO * (s.least_error[i] + s.least_noise[i]):
            return True
    return False


cdef bint is_vague_root(const Model* s, const double* root) noexcept nogil:
    cdef idx j
    for j in range(s.m):
        if root[j] * root[j] > USUAL_RATIO * s.shock_scale[j]:
            return True
    return False


cdef bint is_left_alone(const Model* s, idx j) noexcept nogil:
    """Whether state j just carries itself forward, as a coefficient or a fixed slope does."""
    cdef idx k
    for k in range(s.m):
        if s.forward.transposed[k * padded(s.m) + j] != (k == j):
            return False
    return True


cdef int find_best_signals(Model* s, Arena arena) except -1 nogil:
    cdef idx ld = padded(s.m), i, j
    cdef double variance
    s.best_signal = arena.zeros(ld)
    for i in range(s.p):
        variance = s.least_error[i] + s.least_noise[i]
        for j in range(s.m if variance > 0 else 0):
            s.best_signal[j] = max(s.best_signal[j], s.peak_design[i * ld + j] / variance)
    spread_scales(s.best_signal, arena, s, False)
    for j in range(s.m):
        s.best_signal[j] = sqrt(s.best_signal[j])
    return 0


cdef bint has_faint_errors(const Model* s) noexcept nogil:
    cdef idx i, j
    cdef double noise
    for i in range(s.p):
        noise = 0
        for j in range(s.m):
            noise += s.peak_design[i * padded(s.m) + j] * s.shock_scale[j]
        if VAGUE_RATIO * s.least_error[i] < noise:
            return True
    return VAGUE_RATIO * s.least_share < 1


cdef int seed_start(Model* s, Arena arena, bint seed_all) except -1 nogil:
    """Move about one shock's variance from each column into the covariance.

    A filter that knew the start exactly would recover every shock by inverting the model, and
    if that is not invertible its round-off would explode. From any variance at all it is stable.
    With `seed_all`, states without shocks get one too, so that no entry ties the columns exactly.
    """
    cdef idx m = s.m, ld = padded(m), i, j
    cdef double* scales = arena.empty(m)
    copy_values(scales, s.shock_scale, m)
    cdef double* root
    cdef double share, signal
    for j in range(m if seed_all else 0):
        signal = s.best_signal[j] * s.best_signal[j]
        for i in range(s.p if signal == 0 else 0):
            signal = max(signal, s.peak_design[i * ld + j])
        if scales[j] == 0:
            scales[j] = 1 / signal if signal > 0 else 1.0
    s.seeds = arena.zeros(s.columns)
    for j in range(s.columns):
        root = s.start_columns + j * ld
        share = 0.5 if j < s.finite_columns else INFINITY
        for i in range(m):
            if root[i] != 0:
                share = min(share, scales[i] / (root[i] * root[i]))
        for i in range(m):
            if root[i] != 0:
                add_scaled(s.start_cov + i * ld, share * root[i], root, m)
        if j < s.finite_columns:
            scale(root, sqrt(1 - share), root, m)
        else:
            s.seeds[j] = sqrt(share)
    return 0

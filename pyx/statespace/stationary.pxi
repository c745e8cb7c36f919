# The stationary start, a = c + T a and P = T P T' + R Q R', and its adjoint.
#
# Needs arena, vectors, products, matrices, stein, refinement, sylvester and system.

cimport numpy as cnp

from simd cimport padded

cdef double LARGEST_ROOT = 1 - 6e-10
cdef enum:
    LARGEST_ROOT_SQUARINGS = 34  # after which the powers of such a root have vanished


cdef struct Places:
    # Some of the states, in order.
    idx* places
    idx count


cdef bint solve_stationary(Arena arena, const double* transposed, double* mean, double* cov,
                           idx m) except -1 nogil:
    """Turn c and any symmetric Q into a and P. False unless the roots are inside the circle."""
    cdef Stein s
    cdef idx j
    prepare_products(m)
    if not solve_accurately(arena, &s, transposed, transposed, cov, m, m) < SCHUR_ERROR:
        return False
    if spectral_radius(s.left) > LARGEST_ROOT if s.schur else s.squarings > LARGEST_ROOT_SQUARINGS:
        return False
    if is_zero(mean, m):
        return True
    cdef double* one = new_matrix(arena, 1, 1)
    cdef double* column = new_matrix(arena, m, 1)
    one[0] = 1
    for j in range(m):
        column[j * padded(1)] = mean[j]
    if not solve_accurately(arena, &s, transposed, one, column, m, 1) < SCHUR_ERROR:
        return False
    for j in range(m):
        mean[j] = column[j * padded(1)]
    return True


def stationary_moments(cnp.ndarray transition not None, cnp.ndarray intercept not None,
                       cnp.ndarray noise not None):
    """a and P, or None."""
    cdef idx m = len(transition)
    cdef Arena arena = Arena()
    cdef double* transposed = new_matrix(arena, m, m)
    cdef double* mean = read_matrix(arena, intercept, 1, m)
    cdef double* cov = read_matrix(arena, noise, m, m)
    cdef bint solved
    transpose_into(transposed, read_matrix(arena, transition, m, m), m, m)
    with nogil:
        solved = solve_stationary(arena, transposed, mean, cov, m)
    return (write_matrix(mean, 1, m)[0], write_matrix(cov, m, m)) if solved else None


cdef double* take_block(Arena arena, Factor matrix, Places states, idx rows) except NULL nogil:
    """The states' entries of a square matrix, or with `rows` 1, of a vector."""
    cdef idx size = states.count, i, j
    cdef double* block = new_matrix(arena, rows, size)
    for i in range(rows):
        for j in range(size):
            block[i * padded(size) + j] = matrix.data[
                states.places[i] * matrix.row_step + states.places[j] * matrix.column_step]
    return block


cdef bint fill_stationary(Arena arena, const Inputs* given, Places states, double* start_mean,
                          double* start_cov) except -1 nogil:
    cdef idx m = given.m, size = states.count, i, j
    cdef double* transposed = take_block(arena, by_columns(given.transition.data, m), states, size)
    cdef double* mean = take_block(arena, by_rows(given.state_intercept.data, 0), states, 1)
    cdef double* cov = take_block(arena, by_rows(given.noise.data, m), states, size)
    if not solve_stationary(arena, transposed, mean, cov, size):
        return False
    for i in range(size):
        start_mean[states.places[i]] = mean[i]
        for j in range(size):
            start_cov[states.places[i] * m + states.places[j]] = cov[i * padded(size) + j]
    clear_negative_variances(start_cov, m)
    return True


cdef bint stationary_adjoint(Arena arena, const Inputs* given, Places states, double* of_mean,
                             double* of_cov, double* of_transition, double* of_noise,
                             double* of_intercept) except -1 nogil:
    """Move the states' gradient from the start to the first period's matrices.

    With x and X from the transposed equations, c gains x, Q gains X, and T gains x a' + 2 X T P.
    """
    cdef idx m = given.m, size = states.count, ld = padded(size), i, j, place
    cdef double* transition = take_block(arena, by_rows(given.transition.data, m), states, size)
    cdef double* cov = take_block(arena, by_rows(given.start_cov, m), states, size)
    cdef double* x = take_block(arena, by_rows(of_mean, 0), states, 1)
    cdef double* big_x = take_block(arena, by_rows(of_cov, m), states, size)
    cdef double* moved = arena.empty(size * ld)
    if not solve_stationary(arena, transition, x, big_x, size):
        return False
    product(moved, NULL, 2, by_rows(transition, ld), cov, size, size, size)
    product(cov, NULL, 1, by_rows(big_x, ld), moved, size, size, size)
    for i in range(size):
        place = states.places[i]
        of_intercept[place] += x[i]
        of_mean[place] = 0
        for j in range(size):
            of_noise[place * m + states.places[j]] += big_x[i * ld + j]
            of_transition[place * m + states.places[j]] += (
                x[i] * given.start_mean[states.places[j]] + cov[i * ld + j])
        for j in range(m):
            of_cov[place * m + j] = of_cov[j * m + place] = 0
    return True

"""Matrix arguments, checked against each other."""

from typing import Any, NamedTuple

import numpy as np

from fastkf._arrays import DOUBLE_TOLERANCE, SINGLE_TOLERANCE, Array, finite_copy
from fastkf._errors import InputError
from fastkf._kernels.kalman import plain_copy
from fastkf._kernels.riccati import asymmetry, plain_problem
from fastkf._label_order import check_orders, read_orders

_AXES = [("states", "states"), ("states", "controls")]  # of A and B, then Q, R and S
_AXES += [("states", "states"), ("controls", "controls"), ("states", "controls")]


class Problem(NamedTuple):
    a: Array
    b: Array
    q: Array
    r: Array
    s: Array | None


def read_matrix(value: Any, name: str, rows: int | None, columns: int | None, why: str) -> Array:
    """A private copy. A number is 1 × 1, and a vector is the column or row that fits."""
    matrix = plain_copy(value)
    if matrix is None:
        matrix = finite_copy(value, name, advice="")
    shape = matrix.shape
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, matrix.size) if rows == 1 else (matrix.size, 1))
    height, width = matrix.shape[:2]
    if matrix.ndim > 2 or not matrix.size or (rows or height, columns or width) != (height, width):
        wanted = f"({rows or 'n'}, {columns or 'any'}), {why}" if rows else why
        raise InputError(f"{name} has shape {shape}, but it must be {wanted}.")
    return matrix


def read_square(value: Any, name: str) -> Array:
    matrix = read_matrix(value, name, None, None, "a square matrix")
    if len(matrix) != matrix.shape[1]:
        raise InputError(f"{name} has shape {np.shape(value)}, but it must be a square matrix.")
    return matrix


def read_symmetric(value: Any, name: str, size: int, why: str) -> Array:
    matrix = read_matrix(value, name, size, size, why)
    place = asymmetry(matrix, DOUBLE_TOLERANCE)
    if place is not None and getattr(value, "dtype", None) == np.float32:
        place = asymmetry(matrix, SINGLE_TOLERANCE)
    if place is not None:
        i, j = place
        raise InputError(
            f"{name} must be symmetric, but [{i}, {j}] is {matrix[i, j]:.12g} and [{j}, {i}] is "
            f"{matrix[j, i]:.12g}. For M, the same quadratic form has the matrix (M + M.T) / 2."
        )
    return matrix


def read_problem(names: tuple[str, ...], a: Any, b: Any, q: Any, r: Any, s: Any) -> Problem:
    if plain := plain_problem(a, b, q, r, s, DOUBLE_TOLERANCE):
        return Problem._make(plain)
    given = dict(zip(names, (a, b, q, r, s), strict=True))
    tables = {name: value for name, value in given.items() if getattr(value, "ndim", 0) == 2}
    check_orders(read_orders(tables, dict(zip(names, _AXES, strict=True))))
    a = read_square(a, names[0])
    b = read_matrix(b, names[1], len(a), None, "with a row per state")
    n, m = b.shape
    return Problem(
        a,
        b,
        read_symmetric(q, names[2], n, "as it is the cost of the states"),
        read_symmetric(r, names[3], m, "as it is the cost of the controls"),
        None if s is None else read_matrix(s, names[4], n, m, "for states by controls"),
    )

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk
from tests.regulator import exact
from tests.regulator.exact import assert_close, rotation

pytestmark = pytest.mark.kernel


def square(kind, rng, n):
    u = rotation(rng, n)
    return {
        "stable": 0.2 * rng.normal(size=(n, n)),
        "unstable": 2 * rng.normal(size=(n, n)),
        "near the circle": u * (1 - 1e-6),
        "repeated root": u @ (0.9 * np.eye(n) + np.eye(n, k=1)) @ u.T,
        "nilpotent": np.eye(n, k=1),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["stable", "unstable", "near the circle", "repeated root", "nilpotent"]
)
@pytest.mark.parametrize(("n", "k"), [(1, 3), (3, 2)])
def test_exact_in_any_units(kind, n, k):
    rng = np.random.default_rng(n)
    a, b, c = square(kind, rng, n), square(kind, rng, k), rng.normal(size=(n, k))
    d, e = 2.0 ** rng.integers(-40, 40, (n, 1)), 2.0 ** rng.integers(-40, 40, k)
    x = fk.solve_discrete_sylvester(a * d / d.T, b * e / e[:, None], c * d * e)
    assert_close(x / d / e, exact.sylvester(a, b, c))
    for q in (c @ c.T, rng.normal(size=(n, n))):
        x = fk.solve_discrete_lyapunov(a * d / d.T, q * d * d.T)
        assert_close(x / d / d.T, exact.sylvester(a, a.T, q))
        assert (x == x.T).all() == (q == q.T).all()


@pytest.mark.parametrize("radius", [0.9, 1.7])
@pytest.mark.parametrize("n", [4, 7, 9, 17, 40, 110])
def test_every_size(n, radius):
    rng = np.random.default_rng(n)
    a, c, q, b, _ = exact.random_problem(rng, n, n // 2, radius)
    assert_close(fk.solve_discrete_lyapunov(a, q), scipy.linalg.solve_discrete_lyapunov(a, q), 1e-9)
    b = b / 5
    x = fk.solve_discrete_sylvester(a, b, c)
    assert_close(a @ x @ b + c, x, 1e-13)


@pytest.mark.parametrize("roots", [(1, 0.5), (2, 0.5), (-1, 0.2)])
def test_roots_that_multiply_to_one(roots):
    u = rotation(np.random.default_rng(0), 2)
    with pytest.raises(fk.NumericalError, match=r"no single solution: the root .* is one"):
        fk.solve_discrete_lyapunov(u @ np.diag(roots) @ u.T, np.eye(2))


def test_errors():
    with pytest.raises(fk.NumericalError, match=r"root 4 of A times the root 0\.25 of B"):
        fk.solve_discrete_sylvester(4, 0.25, 1)
    with pytest.raises(fk.NumericalError, match="overflows"):
        fk.solve_discrete_lyapunov(0.9, 1e308)
    with pytest.raises(fk.InputError, match=r"C has shape \(3, 2\), but it must be \(2, 3\)"):
        fk.solve_discrete_sylvester(np.eye(2), np.eye(3), np.ones((3, 2)))

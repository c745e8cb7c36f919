import json

import numpy as np
import pytest
import scipy.linalg

import fastkf as fk
from tests.regulator.exact import assert_close, newton_step, random_problem, rotation

pytestmark = pytest.mark.kernel
every_method = pytest.mark.parametrize("method", ["auto", "schur", "doubling"])


def hard_problem(kind, rng):
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    a, b, q, r, s = random_problem(rng, n, m, rng.choice([0.5, 1.1, 3]))
    if kind == "singular A":
        a[:, rng.integers(n)] = 0
    elif kind == "indefinite":  # The solution moves by −shift.
        shift = rng.normal(size=(n, n)) * 5
        shift += shift.T
        q, r, s = q + a.T @ shift @ a - shift, r + b.T @ shift @ b, s + a.T @ shift @ b
        q, r = (q + q.T) / 2, (r + r.T) / 2
    elif kind == "maximum":
        q, r, s = -q, -r, -s
    elif kind != "cross term":
        s = 0 * s
    if kind == "singular R":
        r = np.ones((m, m)) * (m - 1)
    elif kind == "dear or cheap control":
        r = r * 10 ** rng.uniform(-14, 14)
    elif kind == "unstable and free":
        a, q = 3 * rotation(rng, n), 0 * q
    elif kind == "integrators":
        a, q = np.eye(n) + np.eye(n, k=1), q * 10 ** rng.uniform(-12, 0)
    elif kind == "near the circle":
        a = rotation(rng, n) * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-10, -2))
        q = q * 10 ** rng.uniform(-12, 0)
    return a, b, q, r, s


@every_method
@pytest.mark.parametrize(
    "kind",
    [
        *("cross term", "singular A", "singular R", "indefinite", "maximum", "unstable and free"),
        *("dear or cheap control", "integrators", "near the circle"),
    ],
)
def test_solution_is_exact_and_stabilising_in_any_units(kind, method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        a, b, q, r, s = hard_problem(kind, rng)
        d, e = (2.0 ** rng.integers(-60, 60, size) for size in b.shape)
        rows = d[:, None]
        scaled = a * d / rows, b * e / rows, q * d * rows, r * e * e[:, None], s * e * rows
        found = fk.solve_dare(*scaled, method=method)
        x = found.x / d / rows
        step, gain, closed = newton_step(a, b, q, r, s, x)
        assert_close(x, x + step, 1e-10)
        ours, weight = found.gain * e[:, None] / d, r + b.T @ x @ b
        terms = abs(s.T) + abs(b.T) @ abs(x) @ (abs(a) + abs(b) @ abs(gain)) + abs(r) @ abs(gain)
        assert (abs(weight @ (ours - gain)) <= 1e-14 * terms).all()
        assert_close(found.closed_loop * rows / d + b @ ours, a)
        assert abs(np.linalg.eigvals(closed)).max() < 1
        assert (found.x == found.x.T).all()


@every_method
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 25, 33, 70, 130])
def test_every_size_agrees_with_scipy(n, method):
    *matrices, s = random_problem(np.random.default_rng(n), n, n // 3 + 1 + 2 * (n == 3))
    found = fk.solve_dare(*matrices, s, method)
    assert_close(found.x, scipy.linalg.solve_discrete_are(*matrices, s=s), 1e-10)
    assert found.method == ("schur" if method == "schur" else "doubling")
    assert found.residual < 2e-13


def residual(a, b, q, r, s, x):
    a, b, q, r, s, x = (matrix.astype(np.longdouble) for matrix in (a, b, q, r, s, x))
    pull, weight = b.T @ x @ a + s.T, r + b.T @ x @ b
    gain = np.linalg.solve(weight.astype(float), pull.astype(float))
    left = a.T @ x @ a - x + q - pull.T @ gain - gain.T @ (pull - weight @ gain)
    return np.linalg.norm(left.astype(float)) / np.linalg.norm(x.astype(float))


@pytest.mark.parametrize("method", ["auto", "schur"])
def test_darex(reference_data, method):
    problems = json.loads((reference_data / "darex.json").read_text())
    assert len(problems) == 22
    for problem in problems:
        a, b, q, r = (np.array(problem[name], float) for name in "ABQR")
        s = np.array(problem["S"] or 0 * b, float)
        found = fk.solve_dare(a, b, q, r, s, method)
        theirs = residual(a, b, q, r, s, scipy.linalg.solve_discrete_are(a, b, q, r, s=s))
        assert residual(a, b, q, r, s, found.x) <= max(10 * theirs, 1e-13), problem["note"]
        assert abs(np.linalg.eigvals(a - b @ found.gain)).max() < 1
        if problem["X"]:
            assert_close(found.x, np.array(problem["X"]), 1e-8)


@every_method
class TestKnownValues:
    def test_tiny_costs(self, method):
        a, q, r = 0.99, 1e-15, 1e-12
        slope = r * (1 - a * a) - q  # X² + slope X − Q R = 0
        root = 2 * q * r / (slope + np.sqrt(slope**2 + 4 * q * r))
        assert root == pytest.approx(2.36e-14, rel=2e-3, abs=0)
        assert_close(fk.solve_dare(a, 1, q, r, method=method).x, root)

    def test_singular_a_and_r(self, method):
        matrices = [[0, -1], [0, 2]], [[1, 0], [1, 1]], np.diag([1, 0]), [[4, 2], [2, 1]]
        with pytest.warns(fk.FastKFWarning, match="the root 1 remains"):
            found = fk.solve_dare(*matrices, method=method)
        assert_close(found.x, np.diag([1, 0]))
        assert_close(found.closed_loop, np.diag([0, 1]))  # so this solution does not stabilise

    def test_cost_with_a_round_off_negative_root(self, method):
        a, b, c = np.array([[1, 1], [0, 0.5]]), np.array([[0], [1.0]]), np.array([[-100, 1.0]])
        x = fk.solve_dare(a, b, c.T @ c, 1, method=method).x
        assert_close(x, x + newton_step(a, b, c.T @ c, np.eye(1), 0 * b, x)[0])

    def test_a_stable_system_without_costs_is_left_alone(self, method):
        for seed in range(40):
            a, b, q, r, _ = random_problem(np.random.default_rng(seed), 4, 2, 0.8)
            assert not fk.solve_dare(a, b, 0 * q, r, method=method).x.any()

    def test_zero_is_not_taken_for_an_unstable_system(self, method):
        assert_close(fk.solve_dare(2, 1, 0, 1, method=method).x, 3)


def test_auto_turns_to_schur_where_doubling_fails():
    a = np.array([[2e-4, -1, -0.03], [-0.03, -20, -0.006], [20, -7, -20]])
    b = np.array([[0.02], [-0.002], [-0.03]])
    matrices = a, b, np.diag([30, 0.002, 0.05]), np.eye(1), np.zeros((3, 1))
    found = fk.solve_dare(*matrices)
    assert found.method == "schur"
    assert_close(found.x, found.x + newton_step(*matrices, found.x)[0], 1e-7)
    with pytest.raises(fk.NumericalError, match="Doubling does not reach"):
        fk.solve_dare(*matrices, method="doubling")


TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


@every_method
@pytest.mark.parametrize(
    ("block", "fault", "reason"),
    [
        ([[2]], "out of reach", "not stabilisable. A has the root 2,"),
        ([[-1]], "out of reach", "not stabilisable. A has the root -1,"),
        ([[1, 1], [0, 1]], "out of reach", "not stabilisable. A has the root 1"),
        ([[1]], "free", "keep the root 1 on the unit circle"),
        ([[1, 1], [0, 1]], "free", "on the unit circle"),
        (TURN, "free", r"keep the root 0.6 ± 0.8i"),
        ([[0.5]], "twin controls", "gain is not determined"),
    ],
)
def test_no_solution_is_explained_in_any_basis(block, fault, reason, method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a = scipy.linalg.block_diag(0.3 * rng.normal(size=(3, 3)), block)
        n = len(a)
        b, c, r = rng.normal(size=(n, 2)), rng.normal(size=(n, n)), np.eye(2)
        if fault == "out of reach":
            b[3:] = 0
        elif fault == "free":
            c[:, 3:] = 0
        else:
            b[:, 1], r = 0.3 * b[:, 0], 0 * r
        u = rotation(rng, n) if seed else np.eye(n)
        with pytest.raises(fk.NumericalError, match=reason):
            fk.solve_dare(u @ a @ u.T, u @ b, u @ c.T @ c @ u.T, r, method=method)


@pytest.mark.parametrize(
    ("matrices", "reason"),
    [
        ((2, 0, 1, 1), "not stabilisable"),
        ((0.5, 1, -1, 1), "on the unit circle"),
        ((1e3, 1e-150, 1e150, 1e150), "too large|orders of magnitude"),
    ],
)
def test_scalar_problems_without_a_solution(matrices, reason):
    with pytest.raises(np.linalg.LinAlgError, match=reason):
        fk.solve_dare(*matrices)


def test_a_gain_with_few_digits_gives_a_warning():
    with pytest.warns(fk.FastKFWarning, match="ill-conditioned") as caught:
        fk.solve_dare(0.9, [[1, 0.7]], 1, 1e-12 * np.eye(2))
    assert caught[0].filename == __file__


I2 = np.eye(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\).*square"),
        ({"A": np.ones((0, 0))}, "A has shape"),
        ({"A": np.ones((1, 2, 2))}, "A has shape"),
        ({"B": np.ones((3, 2))}, r"B has shape \(3, 2\)"),
        ({"Q": 1.0}, r"Q has shape \(\).*\(2, 2\)"),
        ({"R": np.eye(3)}, "R has shape"),
        ({"s": np.ones((2, 1))}, "s has shape"),
        ({"Q": np.triu(np.ones((2, 2)))}, r"Q must be symmetric, but \[0, 1\] is 1"),
        ({"R": np.diag([1, np.nan])}, r"R\[1, 1\] is nan, but it must be finite.$"),
        ({"s": np.full((2, 2), np.inf)}, "must be finite"),
        ({"A": I2 * 1j}, "complex|real"),
        ({"B": "two"}, "B"),
        ({"method": "newton"}, "method must be one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.solve_dare(**({"A": I2, "B": I2, "Q": I2, "R": I2} | change))


def test_any_layout_is_read_and_left_unchanged():
    a, b, q, r, s = random_problem(np.random.default_rng(0), 5, 2)
    q = q + np.triu(q) * 1e-14
    kept, truth = q.copy(), scipy.linalg.solve_discrete_are(a, b, q, r, s=s)
    for convert in (np.asarray, np.asfortranarray, np.ndarray.tolist, lambda x: x.astype(">f8")):
        assert_close(fk.solve_dare(*map(convert, (a, b, q, r, s))).x, truth)
    assert (q == kept).all()

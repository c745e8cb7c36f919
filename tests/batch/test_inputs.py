"""The forms that a batch may take, the errors for those it may not, and the manual."""

import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf import _memory
from fastkf._kernels.batch import Lanes
from tests.statespace import models

from .compare import COUNT, seen_twice, trend, walks

pytestmark = pytest.mark.kernel

ROOT = Path(__file__).parents[2]
Y = walks(np.random.default_rng(0), COUNT, 40).round()
DATES = pd.date_range("2000", periods=40)
PAIR = seen_twice(np.eye(2))
VARYING = models.regression(np.ones((40, 1)))

FORMS = {
    "three axes": Y[:, :, None],
    "Fortran order": np.asfortranarray(Y),
    "negative strides": Y[::-1, ::-1].copy()[::-1, ::-1],
    "float32": Y.astype(np.float32),
    "big-endian": Y.astype(">f8"),
    "unaligned": np.frombuffer(b"." + Y.tobytes(), offset=1).reshape(Y.shape),
    "masked": np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y)),
    "lists with None": np.where(np.isnan(Y), None, Y).tolist(),
    "tuple of columns": tuple(Y[:, :, None]),
    "DataFrame": pd.DataFrame(Y, columns=DATES),
    "list of Series": [pd.Series(y, DATES, dtype="Float64") for y in Y],
    "array of arrays": pd.Series(list(Y)).to_numpy(),
    "Series of arrays": pd.Series(list(Y)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same(form):
    plain = fk.batch.smooth(trend(), Y)
    assert (fk.batch.loglike(trend(), FORMS[form]) == plain.loglike).all()
    assert (fk.batch.smooth(trend(), FORMS[form]).smoothed_mean == plain.smoothed_mean).all()


@pytest.mark.parametrize("form", ["DataFrame", "list of Series"])
def test_one_series_keeps_its_dates(form):
    assert fk.batch.filter(trend(), FORMS[form]).series(3).bands().index.equals(DATES)


def test_results_are_frozen_and_cut_off_from_the_data():
    data = Y.copy()
    result = fk.batch.smooth(trend(), data)
    data[:] = 0
    result = pickle.loads(pickle.dumps(result))
    assert (result.filtered_mean == fk.batch.filter(trend(), Y).filtered_mean).all()
    with pytest.raises(ValueError, match="read-only"):
        result.filtered_mean[0] = 0
    with pytest.raises(AttributeError):
        result.loglike = 0
    assert repr(result) == "<BatchSmoothResult: 11 series, up to 40 periods, 2 states, 0 failed>"


def test_no_series_and_no_periods():
    known = trend(initial=fk.Initial.known([1, 2], np.eye(2)))
    assert fk.batch.loglike(known, []).shape == (0,)
    assert fk.batch.smooth(known, np.empty((0, 5))).smoothed_cov.shape == (0, 5, 2, 2)
    assert fk.batch.forecast(known, [], 3, future={}).mean.shape == (0, 3, 1)
    assert (fk.batch.smooth(known, np.empty((3, 0))).loglike == 0).all()
    assert fk.batch.smooth(known, [[], [1.0]]).nobs.tolist() == [0, 1]
    assert fk.batch.forecast(known, [[], [1.0]], 2).mean[..., 0].tolist() == [[1, 3], [3, 5]]


@pytest.mark.parametrize(
    ("given", "data", "message"),
    [
        (trend(), Y[0], r"shape \(40,\).*single series"),
        (trend(), [1.0, 2.0], r"list of numbers.*pass \[y\]"),
        (PAIR, Y, r"must be \(series, periods, 2\)"),
        (PAIR, [np.ones((3, 2)), np.ones((3, 1))], r"In Y\[1\]: y has shape \(3, 1\)"),
        (trend(), [[1.0], ["a"]], r"In Y\[1\]: y must hold real numbers"),
        (trend(), Y + 0j, "Y must hold real numbers"),
        (trend(), {"a": Y[0]}, "not a dict"),
        (trend(), iter(Y), "array or a list of series"),
        (trend(), None, r"Y has shape \(\)"),
        (trend(), pd.DataFrame(Y.T, DATES), r"Pass Y\.T"),
        (trend(), pd.DataFrame(Y, columns=DATES[::-1]), "not in increasing order"),
        ([trend()], Y, "1 models for 11 series"),
        ([], Y, "models must be a StateSpace"),
        (None, Y, "models must be a StateSpace"),
        (Y, trend(), r"models\[0\] must be a StateSpace"),
        ([trend(), models.local_level()], Y[:2], r"models\[1\] has 1 states"),
        (VARYING, [Y[0], Y[1, :30]], r"Y\[1\] has 30 periods.*design"),
        ([models.local_level(), VARYING], Y[:2, :30], r"Y\[1\] has 30 periods.*design"),
    ],
)
def test_bad_input_is_named(given, data, message):
    with pytest.raises(fk.InputError, match=message):
        fk.batch.loglike(given, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"workers": workers}, "workers must be") for workers in (0, -1, 1.5, True, 10**6)),
        ({"steps": 0}, "steps must be"),
        ({"level": 95}, "level must lie"),
        ({"future": None}, r"For Y\[0\]: A forecast needs the future"),
        ({"future": [{"design": 1}]}, "future has 1 entries for 11 series"),
        ({"future": {"design": [1, 2]}}, r"future\['design'\] has shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.batch.forecast(VARYING, Y, **{"steps": 2, "future": {"design": 1}} | options)


@pytest.mark.parametrize("position", [COUNT, -COUNT - 1, 1.0, "a"])
def test_a_series_that_is_not_there(position):
    with pytest.raises(fk.InputError, match="There is no series"):
        fk.batch.filter(trend(), Y).series(position)


def test_memory_is_checked_before_it_is_taken(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2**27)
    for call, cause in [
        (lambda: fk.batch.smooth(trend(), np.broadcast_to(1.0, (10**6, 10**6))), "A copy of Y"),
        (lambda: fk.batch.loglike(trend(), np.broadcast_to(1.0, (10**12, 1))), "Keeping track"),
        (lambda: fk.batch.filter(trend(), [np.ones(10**5), *[[1.0]] * 999]), "batch's output"),
        (lambda: fk.batch.forecast(trend(), Y, 10**17), "batch's output"),
    ]:
        with pytest.raises(fk.TooLargeError, match=cause):
            call()


def test_the_kernel_checks_its_arrays():
    x = trend()._matrices
    parts = x.transition, x.design, x.noise, x.obs_cov, x.state_intercept, x.obs_intercept
    totals = {"loglike": np.empty(2), "done": np.zeros(2, bool)}
    totals |= {name: np.zeros(2, np.intp) for name in ("nobs", "diffuse_periods")}
    fine = {
        "models": ((*parts, *trend()._start[:3]),),
        "values": np.ones((2, 5, 1)),
        "lengths": np.array([5, 5], np.intp),
        "starts": None,
        "outputs": totals,
        "steps": 0,
    }
    with pytest.raises(ValueError, match="no such series"):
        Lanes(**fine).run(np.array([2], np.intp))
    for change, message in [
        ({"lengths": np.array([5, 6], np.intp)}, "outside the data"),
        ({"values": np.ones((1, 9, 1)), "starts": np.array([0, 5], np.intp)}, "outside the data"),
        ({"values": np.ones((2, 5, 2))}, "wrong type, layout or size"),
        ({"outputs": totals | {"smoothed_mean": np.empty(19)}}, "wrong type, layout or size"),
        ({"models": fine["models"] * 3}, "do not match"),
    ]:
        with pytest.raises(ValueError, match=message):
            Lanes(**fine | change)


def test_the_code_in_the_manual_runs():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/batch.md").read_text("utf-8"), re.S)
    assert blocks
    exec("\n".join(blocks), {})


def test_the_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples/batch.py"))
    output = capsys.readouterr().out
    shares = [float(share) for share in re.findall(r"([\d.]+)% of", output)]
    assert len(shares) == 2
    assert all(93 <= share <= 97 for share in shares)

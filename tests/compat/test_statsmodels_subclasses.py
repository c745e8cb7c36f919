"""Users' own models, whose parameters reach the likelihood by unusual routes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastkf as fk

from .statsmodels_models import CYCLE, EXOG, QUIET_PEER, N

pytestmark = QUIET_PEER
X = EXOG[:, 0]
Y = 3 * X + CYCLE
SLOPE = X @ Y / (X @ X)
DEVIATION = np.sqrt(np.mean((Y - SLOPE * X) ** 2))


class Regression(MLEModel):
    """y = b x + e, so least squares gives the maximum."""

    start_params = np.array([0.0, 2.0])

    def __init__(self):
        super().__init__(Y.copy(), 1, initialization="stationary")
        self["design", 0, 0] = self["selection", 0, 0] = 1

    def update(self, params, **options):
        slope, deviation = super().update(params, **options)
        self["state_cov", 0, 0] = deviation**2
        self.apply(slope)

    def apply(self, slope):
        self["obs_intercept"] = slope * X[None]


class Rebinding(Regression):
    def apply(self, slope):
        self.ssm.bind((Y - slope * X)[:, None])
        self.ssm._representations, self.ssm._statespaces = {}, {}


class Overwriting(Regression):
    def apply(self, slope):
        self.ssm._initialize_representation()
        self.ssm._representations[self.ssm.prefix]["obs"][0] = Y - slope * X


class Rounding(Regression):
    def apply(self, slope):
        super().apply(round(slope.real, 7))


def reasons(model):
    return set(fk.acceleration_report(model).reason) - {""}


@pytest.mark.parametrize(
    ("style", "expected"),
    [
        (Regression, set()),
        (Rebinding, {"the data change with the parameters"}),
        (Overwriting, {"the data change with the parameters"}),
        (Rounding, set()),
    ],
)
def test_every_parameter_is_estimated(style, expected):
    model = fk.accelerate(style())
    assert_allclose(abs(model.fit(disp=False, return_params=True)), [SLOPE, DEVIATION], rtol=5e-3)
    assert reasons(model) == expected


@pytest.mark.parametrize("style", [Rebinding, Overwriting])
def test_complex_steps_see_the_data_move(style):
    results = fk.accelerate(style()).fit(disp=False, method="bfgs", cov_type="approx")
    assert_allclose(abs(results.params), [SLOPE, DEVIATION], rtol=1e-4)
    assert_allclose(results.bse, DEVIATION / np.sqrt([X @ X, 2 * N]), rtol=1e-3)


def test_every_call_filters_the_data_of_the_first():
    """As in statsmodels, whose own code serves some calls."""
    plain, fast = Regression(), fk.accelerate(Regression())
    for model in plain, fast:
        model.loglike([1, 1])
        model.ssm.bind(2 * Y[:, None])
    assert fast.loglike([1, 1]) == pytest.approx(plain.loglike([1, 1]), rel=1e-12)


def test_a_likelihood_set_on_the_representation_is_the_one_maximised():
    model = fk.accelerate(Regression())
    usual = model.ssm.loglike
    model.ssm.loglike = lambda **options: usual(**options) - N / 2 / model["state_cov", 0, 0]
    expected = [SLOPE, np.sqrt(DEVIATION**2 + 1)]
    assert_allclose(abs(model.fit(disp=False, return_params=True)), expected, rtol=1e-3)


def test_a_registry_of_subclasses_hears_of_no_new_one():
    registry = {}

    class Registered(Regression):
        __slots__ = ("note",)

        def __init_subclass__(cls, key):
            registry[key] = cls

    class Member(Registered, key="member"):
        pass

    results = fk.accelerate(Member()).fit(disp=False)
    assert_allclose(abs(results.params), [SLOPE, DEVIATION], rtol=1e-5)
    assert registry == {"member": Member}

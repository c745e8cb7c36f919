"""Heavy work that statsmodels does itself appears in the report."""

import pytest
from statsmodels.tsa import api as tsa
from statsmodels.tsa.statespace.tools import compute_smoothed_state_weights

import fastkf as fk

from .statsmodels_models import CYCLE, QUIET_PEER

pytestmark = QUIET_PEER
DIRECT = "it runs statsmodels' compiled code directly"
WEIGHTS = "statsmodels finds the weights of the observations"
CALLS = {
    "cfa": (
        lambda r: r.model.simulation_smoother(method="cfa").simulate(),
        ("CFASimulationSmoother.simulate", DIRECT),
    ),
    "filter": (lambda r: r.model.ssm._filter(), ("KalmanFilter._filter", DIRECT)),
    "simulator": (
        lambda r: r.model.ssm.simulate(5, return_simulator=True),
        ("KalmanFilter.simulate", DIRECT),
    ),
    "weights": (compute_smoothed_state_weights, ("compute_smoothed_state_weights", WEIGHTS)),
    "decomposition": (
        lambda r: r.get_smoothed_decomposition(),
        ("MLEResults.get_smoothed_decomposition", WEIGHTS),
    ),
    "news": (lambda r: r.news(CYCLE[:22], start=22, periods=1), ("MLEResults.news", WEIGHTS)),
    "impulses": (lambda r: r.impulse_responses(4), ("simulate", "")),
    "forecast": (lambda r: r.forecast(4), ("filter", "")),
}


def smoothed():
    model = fk.accelerate(tsa.UnobservedComponents(CYCLE[:20], "llevel"))
    return model.smooth([1, 0.5], cov_type="none")


def rows(subject):
    return fk.acceleration_report(subject).set_index(["step", "reason"]).calls.to_dict()


@pytest.mark.parametrize("name", CALLS)
def test_each_heavy_call_is_listed(name):
    results, (call, row) = smoothed(), CALLS[name]
    assert rows(results) == {("smooth", ""): 1}
    call(results)
    assert rows(results)[row] == 1


def test_a_fallback_is_listed_once():
    model = smoothed().model
    model.ssm.loglike(tolerance=0)
    model.ssm._filter()
    assert rows(model) == {
        ("smooth", ""): 1,
        ("loglike", "the call has the option tolerance"): 1,
        ("KalmanFilter._filter", DIRECT): 1,
    }

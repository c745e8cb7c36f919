"""An adapter calls a subclass's members where its peer does, and has no private names but its."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest

from .matching import assert_same
from .sides import DATA, EYE, LEVEL, PUSH, TREND, Y, changed, sides, system, tracker

ONES = np.ones((2, 1))
FILTERPY = [
    lambda kf: (kf.predict(), kf.update(DATA[0]), kf.update(None), kf.get_prediction()),
    lambda kf: (kf.update_correlated(DATA[1]), kf.likelihood, kf.mahalanobis, repr(kf) and 0),
    lambda kf: (kf.predict_steadystate(), kf.update_steadystate(DATA[2]), kf.get_update(DATA[3])),
    lambda kf: (kf.update_sequential(1, 2.0), kf.residual_of(DATA[0]), kf.test_matrix_dimensions()),
    lambda kf: (kf.log_likelihood_of(DATA[0]), kf.measurement_of_state(ONES)),
    lambda kf: kf.rts_smoother(*kf.batch_filter(DATA[..., None])[:2]),
    lambda kf: kf.batch_filter([ONES, ONES], Rs=[1, 2], update_first=True),
]
PYKALMAN = [
    lambda kf: (kf.filter(Y), kf.smooth(Y), kf.loglikelihood(Y), kf.sample(3, random_state=0)),
    lambda kf: (kf.filter_update(DATA[0], EYE, 1.0), kf.em(Y, n_iter=2).transition_covariance),
]
SIMDKALMAN = [
    lambda kf: (kf.smooth(DATA.T), kf.predict(Y, 2), kf.smooth(Y, observations=False)),
    lambda kf: kf.compute(DATA.T, 1, filtered=True, gains=True, log_likelihood=True),
    lambda kf: (kf.update(ONES, EYE, Y[:1], True), kf.smooth_current(ONES, EYE, ONES, EYE)),
    lambda kf: (kf.em(DATA.T, 2) and 0, kf.em(Y, 1).observation_noise, kf.em(Y, 0) is kf),
]
REGULATOR = [
    lambda lq: (lq.compute_sequence([1, 2], 3, random_state=0), lq.P, lq.d),
    lambda lq: (lq.update_values(), lq.stationary_values(), repr(lq) and 0),
]
KALMAN = [
    lambda kf: (kf.update(1.0), kf.x_hat, kf.stationary_innovation_covar(), repr(kf) and 0),
    lambda kf: (kf.stationary_coefficients(2), kf.whitener_lss(), kf.set_state(None, None)),
]
SUBJECTS = {
    "filterpy": ("KalmanFilter", lambda K: tracker(SimpleNamespace(KalmanFilter=K)), FILTERPY),
    "pykalman": ("KalmanFilter", lambda K: K(TREND, LEVEL), PYKALMAN),
    "simdkalman": ("KalmanFilter", lambda K: K(TREND, EYE, LEVEL, 1), SIMDKALMAN),
    "quantecon endless": ("LQ", lambda K: K(1, EYE, TREND, PUSH, PUSH, beta=0.9), REGULATOR),
    "quantecon horizon": (
        "LQ",
        lambda K: K(1, EYE, TREND, PUSH, PUSH, beta=0.9, T=4, Rf=EYE),
        REGULATOR,
    ),
    "quantecon filter": ("Kalman", lambda K: K(system()), KALMAN),
}
pytestmark = pytest.mark.filterwarnings("ignore:EM's process noise")


def members(kind):
    return [
        name
        for name, member in vars(kind).items()
        if (inspect.isfunction(member) or isinstance(member, property)) and name != "__init__"
    ]


def traced(name, call, log):
    """Notes the name, and the shape of each argument."""

    def member(*arguments, **options):
        shapes = {key: np.shape(value) for key, value in options.items()}
        log.append((name, [np.shape(value) for value in arguments], shapes))
        return call(*arguments, **options)

    return member


def traced_class(kind, names, log):
    body = {}
    for name in names:
        member = vars(kind)[name]
        is_property = isinstance(member, property)
        body[name] = (
            member.getter(traced(name, member.fget, log))
            if is_property
            else traced(name, member, log)
        )
    return type("Traced", (kind,), body)


@pytest.mark.parametrize("subject", SUBJECTS)
def test_the_same_calls_in_the_same_order(subject):
    name, build, uses = SUBJECTS[subject]
    kinds = [getattr(module, name) for module in sides(subject.split()[0])]
    everything = members(kinds[1])
    # Each alone too, since one replaced member must be enough to stop a shortcut.
    for names in [everything, *([own] for own in everything)]:
        logs, outcomes = ([], []), []
        for kind, log in zip(kinds, logs, strict=True):
            instance = build(traced_class(kind, names, log))
            outcomes.append([use(instance) for use in uses])
        assert logs[0] == logs[1], names
        assert_same(*outcomes, 1e-8)


@pytest.mark.parametrize("where", ["instance", "class"])
@pytest.mark.parametrize(
    ("subject", "method"),
    [
        ("filterpy", "predict"),
        ("pykalman", "_initialize_parameters"),
        ("simdkalman", "update"),
        ("quantecon horizon", "update_values"),
    ],
)
def test_a_patched_method(monkeypatch, subject, method, where):
    name, build, uses = SUBJECTS[subject]
    logs = [], []
    for module, log in zip(sides(subject.split()[0]), logs, strict=True):
        instance = build(getattr(module, name))
        owner = instance if where == "instance" else type(instance)
        monkeypatch.setattr(owner, method, traced(method, getattr(owner, method), log))
        for use in uses:
            use(instance)
    assert logs[0] == logs[1] != []


@pytest.mark.parametrize("subject", SUBJECTS)
def test_no_private_name_is_ours_alone(subject):
    name, build, uses = SUBJECTS[subject]
    private = []
    for module in sides(subject.split()[0]):
        instance = build(getattr(module, name))
        for use in uses:
            use(instance)
        private.append({own for own in dir(instance) if own[0] == "_" and own[-2:] != "__"})
    assert private[0] == private[1]


def test_a_state_that_is_a_property():
    def run(module):
        class Bounded(module.KalmanFilter):
            x = property(lambda self: self._x, lambda self, x: setattr(self, "_x", x.clip(-1, 1)))

        kf = changed(Bounded(2, 2), F=TREND, H=EYE)
        return kf.batch_filter(DATA[..., None]), kf.x_prior, kf.x_post

    assert_same(*map(run, sides("filterpy")))


def test_pykalmans_hooks_change_the_model_and_the_data():
    def run(module):
        class Logged(module.KalmanFilter):
            def _parse_observations(self, obs):
                return np.ma.log(super()._parse_observations(obs))

            def _initialize_parameters(self):
                return [2 * value for value in super()._initialize_parameters()]

        return Logged(0.4 * TREND, LEVEL, transition_offsets=[1, 2]).smooth([1, -1, 3.0])

    assert_same(*map(run, sides("pykalman")))

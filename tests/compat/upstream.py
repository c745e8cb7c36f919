"""A pytest plugin that runs statsmodels' own tests with every model accelerated.

    pytest -c /dev/null -p tests.compat.upstream --pyargs statsmodels.tsa.statespace.tests

It reports how many tests reached the kernels, in their own body or in a fixture that they use.
"""

from collections import Counter
from fnmatch import fnmatchcase

import pytest

import fastkf as fk

DIFFERENT = (
    "test_chandrasekhar.py::test_chandrasekhar_conventional",
    "test_chandrasekhar.py::test_chandrasekhar_univariate",
    "test_collapsed.py::TestDFM*::test_simulation_smoothed_state_disturbance",
    "test_dynamic_factor.py::TestDynamicFactor_exog1::test_bse_approx",
    "test_dynamic_factor.py::test_extend_results",
    "test_mlemodel.py::test_cov_params",
    "test_mlemodel.py::test_fit_misc",
    "test_multivariate_switch_univariate.py::test_*_output?*-diffuse-*",
    "test_multivariate_switch_univariate.py::test_sarimax*",
    "test_multivariate_switch_univariate.py::test_time_varying_model",
    "test_multivariate_switch_univariate.py::test_unobserved_components*",
    "test_simulation_smoothing.py::TestDFM::test_simulation_smoothing_[12]",
    "test_smoothing.py::TestMultivariateVARUnivariate*::test_forecasts_error_cov",
    "test_smoothing.py::TestMultivariateVARUnivariate*::test_smoothed_states_cov",
    "test_univariate.py::TestMultivariateGeneralObsCov::test_forecasts",
    "test_univariate.py::TestMultivariateGeneralObsCov::test_forecasts_error",
)
BLOCK = pytest.StashKey()
REACHED, FELL_BACK, COUNTS = set(), set(), Counter()


def pytest_configure(config):
    block = fk.accelerated()
    config.stash[BLOCK] = block.__enter__()
    config.add_cleanup(lambda: block.__exit__(None, None, None))


def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.partition("::")[2]
        if any(fnmatchcase(f"{item.path.name}::{name}", pattern) for pattern in DIFFERENT):
            item.add_marker(pytest.mark.xfail(reason="see docs/statsmodels.md", strict=False))


def calls(item):
    served = Counter()
    for (_, reason), count in item.config.stash[BLOCK].items():
        served[not reason] += count
    return served


def note(item, before, owner):
    after = calls(item)
    if after[True] > before[True]:
        REACHED.add(owner)
    if after[False] > before[False]:
        FELL_BACK.add(owner)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    before = calls(item)
    try:
        return (yield)
    finally:
        note(item, before, item.parent if item.cls else item)  # setup_class serves its whole class


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    before = calls(item)
    try:
        return (yield)
    finally:
        note(item, before, item)
        COUNTS["reached"] += bool({item, item.parent} & REACHED)
        COUNTS["alone"] += bool(
            {item, item.parent} & REACHED and not {item, item.parent} & FELL_BACK
        )


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("acceleration")
    terminalreporter.line(fk.acceleration_report(config.stash[BLOCK]).to_string(index=False))
    terminalreporter.line(
        f"{COUNTS['reached']} tests reached the kernels, {COUNTS['alone']} with no fallback"
    )

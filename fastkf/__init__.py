"""Fast, exact state-space econometrics on compiled Kalman kernels."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastkf import datasets
from fastkf._config import show_config
from fastkf._errors import (
    BuildError,
    FastKFError,
    FastKFWarning,
    InputError,
    NumericalError,
    TooLargeError,
)
from fastkf._version import __version__
from fastkf.statespace import Initial, OnlineFilter, StateSpace

if TYPE_CHECKING:
    from fastkf import batch, decay, industry
    from fastkf.compat.statsmodels import accelerate, accelerated, acceleration_report
    from fastkf.estimation import CustomModel, Parameter, Results, compare, em, repeat
    from fastkf.io import read_table
    from fastkf.models.capital_technology import CapitalTechnologyModel
    from fastkf.models.ces import CESModel, CESRegression, NestedCESModel, simulate_ces
    from fastkf.models.time_series import ARIMAModel, FactorModel, StructuralModel, fit_each
    from fastkf.models.translog import TranslogIndustries, TranslogModel, simulate_translog
    from fastkf.models.vintage import VintageModel, simulate_plants, vintage_stock
    from fastkf.regulator import (
        Regulator,
        solve_dare,
        solve_discrete_lyapunov,
        solve_discrete_sylvester,
    )

# These need pandas, scipy or kernels of their own, so they load when first used.
_LAZY = {
    "ARIMAModel": "fastkf.models.time_series",
    "CapitalTechnologyModel": "fastkf.models.capital_technology",
    "CESModel": "fastkf.models.ces",
    "CESRegression": "fastkf.models.ces",
    "CustomModel": "fastkf.estimation",
    "FactorModel": "fastkf.models.time_series",
    "NestedCESModel": "fastkf.models.ces",
    "Parameter": "fastkf.estimation",
    "Regulator": "fastkf.regulator",
    "Results": "fastkf.estimation",
    "StructuralModel": "fastkf.models.time_series",
    "TranslogIndustries": "fastkf.models.translog",
    "TranslogModel": "fastkf.models.translog",
    "VintageModel": "fastkf.models.vintage",
    "accelerate": "fastkf.compat.statsmodels",
    "accelerated": "fastkf.compat.statsmodels",
    "acceleration_report": "fastkf.compat.statsmodels",
    "batch": "fastkf.batch",
    "compare": "fastkf.estimation",
    "decay": "fastkf.decay",
    "em": "fastkf.estimation",
    "fit_each": "fastkf.models.time_series",
    "industry": "fastkf.industry",
    "read_table": "fastkf.io",
    "repeat": "fastkf.estimation",
    "simulate_ces": "fastkf.models.ces",
    "simulate_plants": "fastkf.models.vintage",
    "simulate_translog": "fastkf.models.translog",
    "solve_dare": "fastkf.regulator",
    "solve_discrete_lyapunov": "fastkf.regulator",
    "solve_discrete_sylvester": "fastkf.regulator",
    "vintage_stock": "fastkf.models.vintage",
}

__all__ = [
    "ARIMAModel",
    "BuildError",
    "CESModel",
    "CESRegression",
    "CapitalTechnologyModel",
    "CustomModel",
    "FactorModel",
    "FastKFError",
    "FastKFWarning",
    "Initial",
    "InputError",
    "NestedCESModel",
    "NumericalError",
    "OnlineFilter",
    "Parameter",
    "Regulator",
    "Results",
    "StateSpace",
    "StructuralModel",
    "TooLargeError",
    "TranslogIndustries",
    "TranslogModel",
    "VintageModel",
    "__version__",
    "accelerate",
    "accelerated",
    "acceleration_report",
    "batch",
    "compare",
    "datasets",
    "decay",
    "em",
    "fit_each",
    "industry",
    "read_table",
    "repeat",
    "show_config",
    "simulate_ces",
    "simulate_plants",
    "simulate_translog",
    "solve_dare",
    "solve_discrete_lyapunov",
    "solve_discrete_sylvester",
    "vintage_stock",
]

# Pickles then refer to these by their public names, so private modules are free to move.
Initial.__module__ = OnlineFilter.__module__ = StateSpace.__module__ = __name__


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fastkf' has no attribute {name!r}")
    module = import_module(_LAZY[name])
    globals()[name] = module if module.__name__ == f"fastkf.{name}" else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__

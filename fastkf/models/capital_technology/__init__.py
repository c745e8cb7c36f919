"""Unobserved capital and technology from prices and quantities (Chen and Zadrozny)."""

from fastkf.models.capital_technology._equilibrium import Equilibrium
from fastkf.models.capital_technology._model import CapitalTechnologyModel
from fastkf.models.capital_technology._parameters import PAPER_ESTIMATES
from fastkf.models.capital_technology._prepare import splice, standardize
from fastkf.models.capital_technology._results import CapitalTechnologyResults

__all__ = [
    "PAPER_ESTIMATES",
    "CapitalTechnologyModel",
    "CapitalTechnologyResults",
    "Equilibrium",
    "splice",
    "standardize",
]

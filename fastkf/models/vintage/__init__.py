"""Embodied technical change from plants' investment histories (Wilson, chapter 2)."""

from fastkf.models.vintage._model import VintageModel
from fastkf.models.vintage._profile import Profile
from fastkf.models.vintage._results import VintageResults
from fastkf.models.vintage._sample import SampleReport
from fastkf.models.vintage._settings import (
    CostShares,
    Equation,
    Instruments,
    Policy,
    Sample,
    Spikes,
    Stock,
    check_schedule,
)
from fastkf.models.vintage._simulate import simulate_plants
from fastkf.models.vintage._stock import vintage_stock
from fastkf.models.vintage._sweep import Sweep

__all__ = [
    "CostShares",
    "Equation",
    "Instruments",
    "Policy",
    "Profile",
    "Sample",
    "SampleReport",
    "Spikes",
    "Stock",
    "Sweep",
    "VintageModel",
    "VintageResults",
    "simulate_plants",
    "vintage_stock",
]

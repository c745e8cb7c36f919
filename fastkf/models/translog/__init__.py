"""The translog price function with latent technical change (Jin and Jorgenson)."""

from fastkf.models.translog._industries import IndustryFits, TranslogIndustries
from fastkf.models.translog._model import TranslogModel
from fastkf.models.translog._results import TranslogResults
from fastkf.models.translog._simulate import simulate_translog

__all__ = [
    "IndustryFits",
    "TranslogIndustries",
    "TranslogModel",
    "TranslogResults",
    "simulate_translog",
]

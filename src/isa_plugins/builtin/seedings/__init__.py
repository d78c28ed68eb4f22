"""Seedings: where the iteration starts."""

from .partners import PartnerSeeds
from .rare import RareSeeds
from .residual import ResidualSeeds
from .simple import GeneSeeds, ObsSeeds, RandomSeeds, WarmSeeds
from .spectral import SpectralSeeds

__all__ = [
    "GeneSeeds",
    "ObsSeeds",
    "PartnerSeeds",
    "RandomSeeds",
    "RareSeeds",
    "ResidualSeeds",
    "SpectralSeeds",
    "WarmSeeds",
]

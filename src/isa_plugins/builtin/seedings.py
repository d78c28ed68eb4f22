"""Seedings, which propose the gene vectors from which the iteration starts."""

from ..core.seeds.partners import PartnerSeeds
from ..core.seeds.rare import RareSeeds
from ..core.seeds.residual import ResidualSeeds
from ..core.seeds.spectral import SpectralSeeds
from .simple_seedings import GeneSeeds, ObsSeeds, RandomSeeds, WarmSeeds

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

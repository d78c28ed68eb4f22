"""The built-in plugins, which are offered through the same hooks as any others.

The classes here are those that have options. Pass an instance, as in ``fusion=Programs(min_genes=10)``, or give the
options with the plugin's name, as in ``fusion={"name": "programs", "min_genes": 10}``.
"""

from collections.abc import Callable
from typing import Any

from ..hookspecs import hookimpl
from . import fusions, normalizers, null_models, refinements, seedings, thresholds, weights
from .fusions import Agglomerative, Correlation, Programs
from .refinements import Joint
from .seedings import GeneSeeds, ObsSeeds, RandomSeeds

__all__ = ["Agglomerative", "Correlation", "GeneSeeds", "Joint", "ObsSeeds", "Programs", "RandomSeeds"]

_Offers = dict[str, Callable[..., Any]]


@hookimpl
def isa_normalizers() -> _Offers:
    return {"standard": normalizers.standard, "genes_first": normalizers.genes_first, "none": normalizers.none}


@hookimpl
def isa_weights() -> _Offers:
    return {"binary": weights.binary, "sign": weights.sign, "linear": weights.linear, "abs": weights.absolute}


@hookimpl
def isa_thresholds() -> _Offers:
    return {"zscore": thresholds.zscore, "soft": thresholds.soft, "none": thresholds.KeepAll}


@hookimpl
def isa_seedings() -> _Offers:
    return {
        "random": RandomSeeds,
        "genes": GeneSeeds,
        "obs": ObsSeeds,
        "warm": seedings.WarmSeeds,
        "spectral": seedings.SpectralSeeds,
        "residual": seedings.ResidualSeeds,
        "partners": seedings.PartnerSeeds,
        "rare": seedings.RareSeeds,
    }


@hookimpl
def isa_fusions() -> _Offers:
    return {"programs": Programs, "correlation": Correlation, "agglomerative": Agglomerative, "none": fusions.none}


@hookimpl
def isa_refinements() -> _Offers:
    return {"joint": Joint, "spatial": refinements.Spatial, "none": refinements.none}


@hookimpl
def isa_null_models() -> _Offers:
    return {"matched": null_models.matched, "shuffle": null_models.shuffle}

"""Batches, clusters, markers and gene sets for isa-plugins."""

from collections.abc import Callable
from typing import Any

import isa_plugins as isa

from .activities import activities
from .batches import BatchNormalizer, BatchNull
from .communities import Communities
from .seeds import ClusterSeeds, GmtSeeds, MarkerSeeds


@isa.hookimpl
def isa_normalizers() -> dict[str, type]:
    return {"batch": BatchNormalizer}


@isa.hookimpl
def isa_null_models() -> dict[str, type]:
    return {"batch": BatchNull}


@isa.hookimpl
def isa_seedings() -> dict[str, type]:
    return {"clusters": ClusterSeeds, "markers": MarkerSeeds, "gmt": GmtSeeds}


@isa.hookimpl
def isa_fusions() -> dict[str, type]:
    return {"communities": Communities}


@isa.hookimpl
def isa_refinements() -> dict[str, Callable[..., Any]]:
    return {"activities": activities}

"""Robust statistics for isa-plugins."""

from collections.abc import Callable
from typing import Any

import numpy as np

import isa_plugins as isa
from isa_plugins.hookspecs import Array

from .ranks import rank
from .thresholds import Mad, Quantile, TopK


def soft(scores: Array) -> Array:
    """Weight each member by the signed square root of its score, so that no single one dominates."""
    return np.copysign(np.sqrt(np.abs(scores)), scores)


@isa.hookimpl
def isa_normalizers() -> dict[str, Callable[..., Any]]:
    return {"rank": rank}


@isa.hookimpl
def isa_thresholds() -> dict[str, Callable[..., Any]]:
    return {"mad": Mad, "quantile": Quantile, "top_k": TopK}


@isa.hookimpl
def isa_weights() -> dict[str, Callable[..., Any]]:
    return {"soft": soft}

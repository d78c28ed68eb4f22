"""A minimal plugin: one weight function with one option."""

from dataclasses import dataclass

import numpy as np

import isa_plugins as isa
from isa_plugins.hookspecs import Array


@dataclass(frozen=True)
class Power:
    """Weight each member by a power of its score, keeping the sign."""

    exponent: float = 2.0

    def __call__(self, scores: Array) -> Array:
        return np.sign(scores) * np.abs(scores) ** self.exponent


@isa.hookimpl
def isa_weights() -> dict[str, type[Power]]:
    return {"power": Power}

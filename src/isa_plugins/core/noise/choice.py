"""The one place where the kind of data chooses the method."""

from ..matrix.data import Data
from ..significance.coherence import has_power
from .continuous import Continuous, Levels
from .counts import Counts, FewCounts
from .model import NoiseModel


def noise_model(data: Data) -> NoiseModel:
    """The model that suits the data."""
    if data.kind == "counts":
        return Counts() if has_power(*data.shape) else FewCounts()
    if data.kind == "levels":
        return Levels()
    return Continuous()

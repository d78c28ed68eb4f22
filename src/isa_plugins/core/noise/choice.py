"""The one place where the kind of data chooses the method."""

from ..matrix.data import Data
from .continuous import Continuous, FewCounts
from .counts import Counts
from .model import NoiseModel


def noise_model(data: Data) -> NoiseModel:
    """The model that suits the data."""
    if data.of_cells:
        return Counts()
    if data.count_like:
        return FewCounts()
    return Continuous()

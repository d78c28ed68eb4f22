"""The names of the core's types, and what a direction means."""

from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = np.ndarray | sp.sparray
Direction: TypeAlias = Literal["up", "down", "both"]


def height(scores: Array, direction: Direction) -> Array:
    """How far each score goes in the given direction. For ``"up"`` it is the same array, and no copy."""
    if direction == "up":
        return scores
    if direction == "down":
        return -scores
    return np.abs(scores)


def column_heights(columns: Array, directions: Array) -> Array:
    """The `height` of each column in a direction of its own."""
    if (directions == "up").all():
        return columns
    return np.where(directions == "both", np.abs(columns), np.where(directions == "down", -columns, columns))

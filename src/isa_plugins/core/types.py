"""Type aliases shared by the core."""

from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = np.ndarray | sp.sparray
Direction: TypeAlias = Literal["up", "down", "both"]

#: How far scores go in each direction.
HEIGHT: dict[str, np.ufunc] = {"up": np.positive, "down": np.negative, "both": np.abs}

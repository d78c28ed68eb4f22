"""The options that `tl.isa`, `tl.hierarchy` and the command share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..host.options import Directions
from ..host.stages import Choice
from ._input import Default, Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """As the user gave them. `tl.isa` documents each."""

    var_threshold: ArrayLike | None = None
    obs_threshold: ArrayLike | None = None
    direction: Directions | None = None
    normalizer: Choice | None = None
    weight: Choice | None = None
    threshold: Choice | None = None
    seeding: Choice | Sequence[Choice] | None = None
    fusion: Choice | None = None
    refinement: Choice | None = None
    null_model: Choice | None = None
    n_seeds: int = 96
    n_permutations: int = 4
    alpha: float = 0.05
    max_rounds: int = 8
    tol: float = 0.02
    max_iter: int = 100
    polish: bool = True
    sample_size: int = 20_000
    batch_key: str | None = None
    layer: str | None = None
    mask_var: Mask | Default = Default.highly_variable
    mask: Any = Default.highly_variable
    use: Any = None
    mask_obs: Mask = None
    rng: Any = 0
    n_jobs: int | None = None

"""The iteration on plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..core.engine.iteration import Outcome, run
from ..core.engine.projections import in_memory
from ..core.engine.vectors import Vectors
from ..core.matrix.data import Data, usable
from ..core.parallel import threads
from ..core.types import Array
from . import options
from .stages import Choice, resolve


@dataclass(frozen=True)
class Iteration:
    """Where each seed ended. Only a column that has converged is a module."""

    #: Genes by seeds, each column scaled to a largest magnitude of 1.
    var_scores: Array
    #: Observations by seeds, likewise.
    obs_scores: Array
    converged: Array
    n_iter: Array
    #: ``"converged"``, ``"died"``, ``"oscillated"``, or ``"unfinished"`` at ``max_iter``.
    outcome: Array


def iterate(
    X: Any,
    seeds: Any,
    *,
    var_threshold: ArrayLike = 2.0,
    obs_threshold: ArrayLike = 1.0,
    direction: options.Directions = "up",
    normalizer: Choice = "builtin:standard",
    weight: Choice = "builtin:linear",
    threshold: Choice = "builtin:zscore",
    tol: float = 1e-5,
    max_iter: int = 200,
    n_jobs: int | None = None,
) -> Iteration:
    r"""Iterate :math:`c = f_{t_C}(E_G\,g)`, :math:`g = f_{t_G}(E_C^T c)` from each seed.

    Parameters
    ----------
    X
        Observations by genes, dense or sparse. NaN is missing. Constant rows and columns score 0.
    seeds
        Genes by seeds, dense or sparse.
    var_threshold, obs_threshold
        :math:`t_G` and :math:`t_C`: a number, or one for each seed.
    direction, normalizer, weight, threshold, n_jobs
        As in `tl.isa`.
    tol, max_iter
        A seed has converged when :math:`|g' - g| / |g' + g|` falls below ``tol``.
        ``max_iter=1`` is the non-iterative signature algorithm.
    """
    rule = options.rule(resolve("threshold", threshold), resolve("weight", weight), direction, tol, max_iter)
    stage, full = resolve("normalizer", normalizer), Data(X)
    starts = _checked_seeds(seeds, full.shape[1])
    n_seeds = starts.shape[1]
    t_var, t_obs = (
        _per_seed("var_threshold", var_threshold, n_seeds),
        _per_seed("obs_threshold", obs_threshold, n_seeds),
    )
    with threads(options.n_jobs(n_jobs)):
        data = usable(full, at_least=2)
        maps = in_memory(*stage.normalize(data.loaded()))
        ends = run(maps, rule, Vectors.from_columns(starts[data.rows.columns]), t_var, t_obs)
    var_scores, obs_scores = (np.zeros((n, n_seeds), np.float32) for n in full.shape[::-1])
    var_scores[data.rows.columns] = ends.var.to_rows(data.shape[1]).T
    obs_scores[data.rows.rows] = ends.obs.to_rows(data.shape[0]).T
    names = np.array([outcome.name for outcome in Outcome])
    return Iteration(var_scores, obs_scores, ends.outcome == Outcome.converged, ends.n_iter, names[ends.outcome])


def _checked_seeds(seeds: Any, n_vars: int) -> sp.csr_array:
    seeds = seeds if sp.issparse(seeds) else np.asarray(seeds, dtype=np.float32)
    seeds = seeds.reshape(-1, 1) if seeds.ndim == 1 else seeds
    if seeds.ndim != 2 or seeds.shape[0] != n_vars:
        raise ValueError(f"seeds must be genes by seeds, with {n_vars} rows as X has columns; got shape {seeds.shape}.")
    seeds = sp.csr_array(seeds)
    if not np.isfinite(seeds.data).all():
        raise ValueError("seeds hold NaN or infinity. Use 0 for genes outside a seed.")
    return seeds


def _per_seed(name: str, value: ArrayLike, n_seeds: int) -> Array:
    array = options.thresholds(name, value)
    if len(array) not in (1, n_seeds):
        raise ValueError(f"{name} must be one number or one for each of the {n_seeds} seeds. tl.isa scans thresholds.")
    return np.broadcast_to(array, n_seeds)

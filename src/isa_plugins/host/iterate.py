"""The iteration on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..core.compute.parallel import threads
from ..core.compute.vectors import Vectors
from ..core.isa.iteration import Outcome, Rule, Side, gene_spans, run
from ..core.matrix.data import Data
from ..core.matrix.pairing import in_common
from ..core.matrix.usable import usable
from ..core.operators.projections import in_memory
from ..core.types import Array, Direction
from . import options
from .stages import Choice, Stage, resolve


@dataclass(frozen=True)
class Iteration:
    """The result of `iterate`, with an entry or a column for each seed. Only seeds that converged give modules."""

    #: Genes by seeds, with each column scaled so that its largest absolute score is 1.
    var_scores: Array
    #: Observations by seeds, scaled in the same way.
    obs_scores: Array
    #: Whether each seed converged.
    converged: Array
    #: The number of iterations that each seed took.
    n_iter: Array
    #: ``"converged"``, ``"died"`` (no gene passed), ``"oscillated"``, or ``"unfinished"`` (``max_iter`` was reached).
    outcome: Array


@dataclass(frozen=True)
class PairIteration:
    """The result of `iterate_pair`. The fields are those of `Iteration`, with gene scores for both matrices."""

    #: For each side, genes by seeds.
    var_scores: tuple[Array, Array]
    #: Observations by seeds: the scores of the observations that the second side's genes select.
    obs_scores: Array
    converged: Array
    n_iter: Array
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
    r"""Run the paper's iteration on plain arrays, without seeding, significance test or joint fit.

    From each seed, the genes :math:`g` select observations, :math:`c = f_{t_C}(E_G\,g)`, and those select the next
    genes, :math:`g' = f_{t_G}(E_C^T c)`. This repeats until the gene scores no longer change.

    Parameters
    ----------
    X
        Observations by genes, dense or sparse. NaN is missing. Constant rows and columns score 0.
    seeds
        The starting gene vectors, as a dense or sparse matrix of genes by seeds.
    var_threshold, obs_threshold
        The gene threshold :math:`t_G` and the observation threshold :math:`t_C`: a number, or one for each seed.
    direction, normalizer, weight, threshold, n_jobs
        As in `tl.isa`.
    tol, max_iter
        A seed has converged when :math:`|g' - g| / |g' + g|` falls below ``tol``.
        ``max_iter=1`` is the non-iterative signature algorithm.
    """
    rule = options.rule(resolve("threshold", threshold), resolve("weight", weight), direction, tol, max_iter)
    (var,), rest = _iterate(
        [Data(X)], seeds, [rule], [resolve("normalizer", normalizer)], [var_threshold], [obs_threshold], n_jobs
    )
    return Iteration(var, *rest)


def iterate_pair(
    X1: Any,
    X2: Any,
    seeds: Any,
    *,
    var_threshold: Any = 2.0,
    obs_threshold: Any = 1.0,
    direction: Any = "up",
    obs_direction: Direction | None = None,
    normalizer: Choice | Sequence[Choice] = "builtin:standard",
    weight: Choice | Sequence[Choice] = "builtin:linear",
    threshold: Choice | Sequence[Choice] = "builtin:zscore",
    tol: float = 1e-5,
    max_iter: int = 200,
    n_jobs: int | None = None,
) -> PairIteration:
    """Run the ping-pong iteration, which finds modules that two matrices of the same observations share.

    Each matrix is called a side. In one step, the genes of the first side select observations, and those select genes
    of the second side. These genes select observations again, and those select the next genes of the first side. The
    thresholds, the direction and the plugins may each be a pair, with a value for each side.

    Parameters
    ----------
    X1, X2
        Observations by genes or other features, as in `iterate`. A row that is constant in either matrix scores 0.
    seeds
        The starting vectors, with a row for each column of ``X1`` and a column for each seed.
    var_threshold, obs_threshold
        A number, or one for each seed. A sequence of two values always means one for each side.
    direction
        Whether to keep the genes with high scores (``"up"``), those with low scores (``"down"``), or ``"both"``.
    obs_direction
        The same for the observations. By default it is ``"both"`` if ``direction`` is ``"both"`` on both sides, and
        otherwise ``"up"``.
    normalizer, weight, threshold, tol, max_iter, n_jobs
        As in `iterate`. Convergence is judged by the gene scores of the first side.
    """
    ways = options.of_sides("direction", direction)
    obs_way = obs_direction or ("both" if ways == ["both", "both"] else "up")
    cuts, weights, stages = (
        [resolve(kind, own) for own in options.of_sides(kind, choice)]
        for kind, choice in (("threshold", threshold), ("weight", weight), ("normalizer", normalizer))
    )
    rules = [
        options.rule(cuts[i], weights[i], options.side_directions(ways[i], obs_way), tol, max_iter) for i in (0, 1)
    ]
    sides = [Data(X1), Data(X2)]
    if sides[0].shape[0] != sides[1].shape[0]:
        raise ValueError(
            f"X1 and X2 must have the same observations as rows; got shapes {sides[0].shape} and {sides[1].shape}."
        )
    t_var, t_obs = options.of_sides("var_threshold", var_threshold), options.of_sides("obs_threshold", obs_threshold)
    (first, second), rest = _iterate(sides, seeds, rules, stages, t_var, t_obs, n_jobs)
    return PairIteration((first, second), *rest)


def _iterate(
    full: Sequence[Data],
    seeds: Any,
    rules: Sequence[Rule],
    normalizers: Sequence[Stage],
    var_threshold: Sequence[ArrayLike],
    obs_threshold: Sequence[ArrayLike],
    n_jobs: int | None,
) -> tuple[list[Array], tuple[Array, Array, Array, Array]]:
    """Each side's gene scores, and the other fields of an `Iteration`."""
    starts = _checked_seeds(seeds, full[0].shape[1])
    t_var, t_obs = (
        np.column_stack([_per_seed(name, own, starts.shape[1]) for own in values])
        for name, values in (("var_threshold", var_threshold), ("obs_threshold", obs_threshold))
    )
    with threads(options.n_jobs(n_jobs)):
        parts = [usable(data, at_least=2) for data in full]
        parts = parts if len(parts) == 1 else in_common(parts, at_least=2)
        sides = [
            Side(in_memory(*stage.normalize(data.loaded())), rule)
            for data, stage, rule in zip(parts, normalizers, rules, strict=True)
        ]
        ends = run(sides, Vectors.from_columns(starts[parts[0].rows.columns]), t_var, t_obs)
    var_scores = [
        _placed(ends.var.within(own), part.rows.columns, data.shape[1])
        for own, part, data in zip(gene_spans(sides), parts, full, strict=True)
    ]
    names = np.array([outcome.name for outcome in Outcome])
    obs_scores = _placed(ends.obs, parts[0].rows.rows, full[0].shape[0])
    return var_scores, (obs_scores, ends.outcome == Outcome.converged, ends.n_iter, names[ends.outcome])


def _placed(vectors: Vectors, positions: Array, length: int) -> Array:
    return vectors._replace(indices=positions[vectors.indices]).to_rows(length).T


def _checked_seeds(seeds: Any, n_vars: int) -> sp.csr_array:
    seeds = seeds if sp.issparse(seeds) else np.asarray(seeds, dtype=np.float32)
    seeds = seeds.reshape(-1, 1) if seeds.ndim == 1 else seeds
    if seeds.ndim != 2 or seeds.shape[0] != n_vars:
        raise ValueError(
            f"seeds must be genes by seeds, with {n_vars} rows as the matrix has columns; got shape {seeds.shape}."
        )
    seeds = sp.csr_array(seeds)
    if not np.isfinite(seeds.data).all():
        raise ValueError("seeds hold NaN or infinity. Use 0 for genes outside a seed.")
    return seeds


def _per_seed(name: str, value: ArrayLike, n_seeds: int) -> Array:
    array = options.thresholds(name, value)
    if len(array) not in (1, n_seeds):
        raise ValueError(
            f"{name} must be one number or one for each of the {n_seeds} seeds. To try every seed at several "
            "thresholds, use tl.isa."
        )
    return np.broadcast_to(array, n_seeds)

"""Large data: modules are discovered in a sample of the observations, then refined on all."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .data import Data, usable
from .engine import Engine
from .modules import Modules
from .similarity import support_keys
from .types import Array
from .vectors import Vectors

#: A module that does not settle on all observations is tried again with its gene threshold raised by these shares.
_RAISES = (0.03, 0.1, 0.25)


def draw(data: Data, size: int, seed: int) -> Data:
    """At most ``size`` random observations, in memory. Half of them are shared equally among the batches."""
    if data.shape[0] <= size:
        return data.loaded()
    rng = np.random.default_rng([seed, size])
    rows = np.sort(
        _from_each(data.batches, size, rng) if data.batches.any() else rng.choice(data.shape[0], size, replace=False)
    )
    sample = usable(data.select(rows).loaded(), at_least=3)
    # The sample's rows count from its own matrix. Express them as positions in the data.
    positions = rows[sample.rows.rows], sample.rows.columns
    sample = sample.loaded()
    sample.origin = data, *positions
    return sample


def _from_each(batches: Array, size: int, rng: np.random.Generator) -> Array:
    sizes, turn = np.bincount(batches), rng.random(len(batches))
    order = np.lexsort((turn, batches))
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[batches[order]]
    turn[order[rank < size // (2 * len(sizes))]] = -1
    return np.argpartition(turn, size)[:size]


def refine(modules: Modules, sample: Data, engine: Engine) -> tuple[Modules, Array]:
    """Iterate a sample's modules to fixed points on the data in ``engine``. Their evidence stays the sample's.

    Returns those that hold and stay distinct, and their positions.
    """
    scores, n_vars = modules.var_scores, engine.data.shape[1]
    seeds = sp.csc_array((scores.data, sample.origin[2][scores.indices], scores.indptr), (n_vars, len(modules)))
    waiting, parts, order = np.arange(len(modules)), [Modules.empty(*engine.data.shape)], [np.empty(0, int)]
    for shares in ((0.0,), _RAISES):  # the retries share their passes over the data
        tried = np.tile(waiting, len(shares))
        t_var = modules.var_threshold[tried]
        t_var = t_var + np.round(np.repeat(shares, len(waiting)) * np.abs(t_var), 2)
        ends, good, _ = engine.fixed_points(
            Vectors.from_columns(seeds[:, tried]), t_var, modules.obs_threshold[tried], engine.rule
        )
        before, after = seeds[:, tried[good]], ends.var_scores
        stayed = np.flatnonzero(before.multiply(after).sum(0) ** 2 > before.power(2).sum(0) * after.power(2).sum(0) / 4)
        settled, first = np.unique(tried[good][stayed], return_index=True)
        kept = {name: getattr(modules, name)[settled] for name in ("n_seeds", "n_iter", "z", "chance", "p_value")}
        parts.append(replace(ends[stayed[first]], **kept))
        order.append(settled)
        if not len(waiting := np.setdiff1d(waiting, settled)):
            break
    positions = np.concatenate(order)
    ends, positions = Modules.concat(parts)[np.argsort(positions)], np.sort(positions)
    keys = support_keys(ends.var_scores, ends.obs_scores, ends.var_threshold, ends.obs_threshold)
    first = np.sort(np.unique(keys, return_index=True)[1])
    return ends[first], positions[first]

"""Large data: modules are discovered in a sample of the observations, then refined on all."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .context import Engine
from .data import Data, usable
from .modules import Modules
from .similarity import support_keys
from .types import Array
from .vectors import Vectors

#: A module that does not settle on all observations is tried again with its gene threshold raised by these shares.
_RAISES = (0.0, 0.03, 0.1, 0.25)


def draw(data: Data, size: int, seed: int) -> Data:
    """At most ``size`` random observations, in memory."""
    if data.shape[0] <= size:
        return data.loaded()
    rows = np.sort(np.random.default_rng([seed, size]).choice(data.shape[0], size, replace=False))
    sample = usable(data.select(rows).loaded(), at_least=3)
    # The sample's rows count from its own matrix. Express them as positions in the data.
    positions = rows[sample.rows.rows], sample.rows.columns
    sample = sample.loaded()
    sample.origin = data, *positions
    return sample


def refine(modules: Modules, sample: Data, engine: Engine) -> tuple[Modules, Array]:
    """Iterate a sample's modules to fixed points on the data in ``engine``. Their evidence stays the sample's.

    Returns those that hold and stay distinct, and their positions.
    """
    scores, n_vars = modules.var_scores, engine.data.shape[1]
    seeds = sp.csc_array((scores.data, sample.origin[2][scores.indices], scores.indptr), (n_vars, len(modules)))
    waiting, parts, order = np.arange(len(modules)), [Modules.empty(*engine.data.shape)], [np.empty(0, int)]
    for share in _RAISES:
        if not len(waiting):
            break
        t_var, t_obs = modules.var_threshold[waiting], modules.obs_threshold[waiting]
        ends, good, _ = engine.fixed_points(
            Vectors.from_columns(seeds[:, waiting]), np.round(t_var + share * np.abs(t_var), 12), t_obs, engine.rule
        )
        before, after = seeds[:, waiting[good]], ends.var_scores
        stayed = before.multiply(after).sum(0) ** 2 > 0.25 * before.power(2).sum(0) * after.power(2).sum(0)
        source = modules[waiting[good][stayed]]
        kept = {name: getattr(source, name) for name in ("n_seeds", "n_iter", "z", "chance", "p_value")}
        parts.append(replace(ends[stayed], **kept))
        order.append(waiting[good][stayed])
        waiting = np.setdiff1d(waiting, order[-1])
    positions = np.concatenate(order)
    ends, positions = Modules.concat(parts)[np.argsort(positions)], np.sort(positions)
    keys = support_keys(ends.var_scores, ends.obs_scores, ends.var_threshold, ends.obs_threshold)
    first = np.sort(np.unique(keys, return_index=True)[1])
    return ends[first], positions[first]

"""Carries the fixed points of a sample over to all observations."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..isa.modules import Modules, stayed
from ..matrix.sampling import Sample
from ..search.finder import Finder
from ..types import Array

#: A module that does not settle on all observations is tried again with its gene threshold raised by these shares.
_RAISES = (0.03, 0.1, 0.25)
#: A module is still the same if its genes keep this squared cosine.
_SAME = 0.25


def carry(modules: Modules, sample: Sample, finder: Finder) -> tuple[Modules, Array]:
    """Iterate a sample's modules to fixed points on the data in ``finder``. Their evidence stays the sample's.

    Returns those that hold and stay distinct, and their positions.
    """
    scores, n_vars = modules.var_scores, finder.data.shape[1]
    seeds = sp.csc_array((scores.data, sample.columns[scores.indices], scores.indptr), (n_vars, len(modules)))
    waiting, parts, order = np.arange(len(modules)), [Modules.empty(*finder.data.shape)], [np.empty(0, int)]
    for shares in ((0.0,), _RAISES):  # the retries share their passes over the data
        tried = np.tile(waiting, len(shares))
        t_var = modules.var_threshold[tried]
        t_var = t_var + np.round(np.repeat(shares, len(waiting)) * np.abs(t_var), 2)
        ends, good, _ = finder.fixed_points(
            Vectors.from_columns(seeds[:, tried]), t_var, modules.obs_threshold[tried], finder.rule
        )
        same = np.flatnonzero(stayed(seeds[:, tried[good]], ends.var_scores, _SAME))
        settled, first = np.unique(tried[good][same], return_index=True)
        kept = {name: getattr(modules, name)[settled] for name in ("n_seeds", "n_iter", "z", "chance", "p_value")}
        parts.append(replace(ends[same[first]], **kept))
        order.append(settled)
        if not len(waiting := np.setdiff1d(waiting, settled)):
            break
    positions = np.concatenate(order)
    ends, positions = Modules.concat(parts)[np.argsort(positions)], np.sort(positions)
    first = np.unique(ends.repeats())
    return ends[first], positions[first]

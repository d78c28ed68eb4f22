"""Carries the fixed points of a sample over to all observations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..isa.modules import Modules, stayed
from ..matrix.sampling import Sample
from ..search.finder import Finder
from ..types import Array

#: A module that does not settle on all observations is tried again with its gene threshold raised by these shares.
_THRESHOLD_RAISES = (0.03, 0.1, 0.25)
#: A module is still the same if its gene scores before and after have a squared cosine above this.
_MIN_SQUARED_COSINE = 0.25


def carry(modules: Modules, sample: Sample, finder: Finder) -> tuple[Modules, Array]:
    """Iterate a sample's modules to fixed points of the whole data, which ``finder`` holds.

    Returns those that settle and stay distinct, and their positions in ``modules``. They keep the sample's evidence.
    """
    seeds = sample.over_all_genes(modules.var_scores)
    parts = [Modules.empty(*finder.data.shape)]
    positions = np.empty(0, int)
    pending = np.arange(len(modules))
    for raises in ((0.0,), _THRESHOLD_RAISES):
        fixed_points, settled = _settle(modules, seeds, pending, raises, finder)
        parts.append(fixed_points)
        positions = np.concatenate([positions, settled])
        pending = np.setdiff1d(pending, settled)
        if not len(pending):
            break

    order = np.argsort(positions)
    carried = Modules.concat(parts)[order]
    distinct = np.unique(carried.repeats())
    return carried[distinct], positions[order][distinct]


def _settle(
    modules: Modules, seeds: sp.csc_array, pending: Array, raises: Sequence[float], finder: Finder
) -> tuple[Modules, Array]:
    """Iterate the ``pending`` modules with their gene thresholds raised by each share in ``raises``.

    All trials run together, so that they share their passes over the data. A trial succeeds if it converges and is
    still the same module. Returns the first success of each module that has one, and those modules' positions.
    """
    module_of_trial = np.tile(pending, len(raises))
    raise_of_trial = np.repeat(raises, len(pending))
    var_threshold = modules.var_threshold[module_of_trial]
    raised_threshold = var_threshold + np.round(raise_of_trial * np.abs(var_threshold), 2)
    obs_threshold = modules.obs_threshold[module_of_trial]
    starts = Vectors.from_columns(seeds[:, module_of_trial])
    ends, converged, _ = finder.fixed_points(starts, raised_threshold, obs_threshold, finder.rule)

    module_of_end = module_of_trial[converged]
    successes = np.flatnonzero(stayed(seeds[:, module_of_end], ends.var_scores, _MIN_SQUARED_COSINE))
    settled, first_success = np.unique(module_of_end[successes], return_index=True)
    fixed_points = replace(
        ends[successes[first_success]],
        n_seeds=modules.n_seeds[settled],
        n_iter=modules.n_iter[settled],
        z=modules.z[settled],
        chance=modules.chance[settled],
        p_value=modules.p_value[settled],
    )
    return fixed_points, settled

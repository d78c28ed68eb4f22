"""The driver for a tissue.

1. **Fit** the observations as if they had no places.
2. **Test** each module for varying in space. Those that do are kept, and each is smoothed at its own scale.
3. **Fit regions**, with scores that come from the neighbours. The modules that do not vary in space are a nuisance.
4. **Report** both. A module that is a region too is reported once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.stats import false_discovery_control

from ..compute.linalg import centred_unit_columns, gram, standardized_columns, unit_rows
from ..fit.members import members
from ..fit.relaxing import relaxed
from ..fit.report import with_genes
from ..fit.transform.model import Fit, Tissue, readout_of
from ..fit.transform.tissue import with_neighbours
from ..isa.modules import Modules
from ..matrix.batches import centred
from ..search.carriers import member_thresholds
from ..search.context import Context
from ..search.members import FEWEST_GENES, obs_members
from ..seeds.common import start_vectors
from ..significance.coherence import p_bound
from ..types import Array
from .autocorrelation import beyond_depth, spatial_p_values
from .nuisance import Nuisance
from .region_scoring import with_regions
from .regions import RegionFit
from .scales import Neighbourhoods

#: A module is a region if its genes and its activity both correlate this well with that region's.
_SAME = 0.8


class _Part(NamedTuple):
    """Modules of one of the two fits."""

    modules: Modules
    #: The activities of that fit's profiles, and the matrix that takes them to the modules'.
    activity: Array
    readout: Array

    def take(self, kept: Array) -> "_Part":
        """Some of the modules."""
        return _Part(self.modules[kept], self.activity, self.readout[:, kept])


class SpatialFit:
    """Puts a joint fit into its tissue.

    Parameters
    ----------
    modules, fit
        What the joint fit gave.
    graph, sections
        The matrix that averages over neighbours, and a code for each observation's section.
    """

    def __init__(
        self, modules: Modules, fit: Fit | None, context: Context, graph: sp.csr_array, sections: Array
    ) -> None:
        n_obs, n_vars = context.data.shape
        self._context = context
        self._neighbourhoods = Neighbourhoods(graph, key=(context.z_scores @ start_vectors(context, 1))[:, 0])
        _, self._groups = np.unique(sections * n_obs + context.data.batches, return_inverse=True)
        self._fit = Fit.empty(n_vars) if fit is None or not len(modules) else fit
        self._cells = _Part(modules, context.activities(self._fit), readout_of(self._fit, len(modules)))
        #: The activities of the joint fit's modules, without smoothing. Shape ``(n_obs, n_modules)``.
        self.cell_activities = self._cells.activity @ self._cells.readout

    def result(self) -> tuple[Modules, Fit | None]:
        """The modules that vary in space, and the fit that scores them."""
        tissue = Tissue(steps=self._neighbourhoods.steps_for_activities(centred(self._cells.activity, self._groups)))
        cells, is_spatial = self._tested_cells(tissue)
        tissue, regions = self._regions(tissue, cells.modules[is_spatial], self.cell_activities[:, ~is_spatial])
        cells = cells.take(is_spatial)

        modules = Modules.concat([cells.modules, regions.modules])
        readout = block_diag(cells.readout, regions.readout)
        activity = with_neighbours(tissue, cells.activity, regions.activity, self._neighbourhoods.graph, readout)
        is_region = np.arange(len(modules)) >= len(cells.modules)
        _, _, n_neighbours = np.asarray(modules.in_space).T
        is_sharp = ~is_region & (n_neighbours < self._neighbourhoods.scales[1].size)
        is_kept = ~_are_repeats(modules, activity, is_region, is_sharp)
        if not is_kept.any():
            return Modules.empty(*self._context.data.shape), None
        fit = replace(self._fit, tissue=tissue, readout=readout[:, is_kept])
        return self._with_observations(modules[is_kept], activity[:, is_kept], is_region[is_kept]), fit

    def _tested_cells(self, tissue: Tissue) -> tuple[_Part, Array]:
        """The joint fit's modules with their spatial statistics, and a mask of those that vary in space."""
        cells = self._cells
        depth = self._context.noise.cheap_covariates(self._context.data)
        detrended = beyond_depth(self.cell_activities, depth, self._groups, self._neighbourhoods)
        p_values = spatial_p_values(detrended, self._neighbourhoods)
        main_profile = np.abs(cells.readout * cells.activity.std(0)[:, None]).argmax(0) if len(p_values) else []
        is_broad = np.zeros(len(p_values), bool) if cells.modules.is_broad is None else cells.modules.is_broad
        modules = replace(cells.modules, is_broad=is_broad)
        modules = self._described(modules, self.cell_activities, p_values, tissue.steps[main_profile])
        is_spatial = false_discovery_control(p_values) <= self._context.alpha
        return cells._replace(modules=modules), is_spatial

    def _regions(self, tissue: Tissue, spatial: Modules, scattered: Array) -> tuple[Tissue, _Part]:
        """The tissue with its regions, and those. ``spatial`` modules are seeds, and ``scattered`` ones covariates."""
        context = self._context
        covariates = np.column_stack([context.covariates, centred_unit_columns(scattered)])
        nuisance = Nuisance(covariates, self._groups, self._neighbourhoods)
        fit = RegionFit(context, self._neighbourhoods, nuisance)
        fit.grow(spatial.var_scores.toarray())
        if not fit.state.n_modules:
            return tissue, _Part(spatial[:0], np.zeros((len(covariates), 0), np.float32), np.zeros((0, 0)))

        genes = members(fit.problem, fit.state, context)
        z, chance = fit.agreement(fit.state)
        p_values = p_bound(z, chance)
        modules = with_genes(context.measure(fit.state.profiles.T), genes)
        modules = replace(modules, z=z, chance=chance, p_value=p_values, is_broad=np.ones(len(z), bool))
        for_scoring = relaxed(fit.problem, fit.state)
        tissue, activity, unsmoothed = with_regions(tissue, for_scoring, nuisance, context, self._neighbourhoods)
        modules = self._described(modules, unsmoothed, p_values, tissue.region_steps)
        is_reported = (np.count_nonzero(genes.z, axis=0) >= FEWEST_GENES) & (activity.max(0) > 0)
        return tissue, _Part(modules, activity, np.eye(len(z))).take(is_reported)

    def _described(self, modules: Modules, unsmoothed: Array, p_values: Array, steps: Array) -> Modules:
        """The modules with their spatial statistics."""
        morans_i, _, _ = self._neighbourhoods.ring_correlations(centred(unsmoothed, self._groups))
        sizes = [self._neighbourhoods.scales[own].size for own in steps]
        return replace(modules, in_space=np.column_stack([morans_i, p_values, sizes]))

    def _with_observations(self, modules: Modules, activity: Array, is_region: Array) -> Modules:
        """The modules with the observations that their smoothed activities pick. A region is where it is high."""
        cut = self._context.cuts.obs
        thresholds, directions = member_thresholds(activity, self._context.direction[1])
        thresholds[is_region], directions[is_region] = member_thresholds(activity[:, is_region], "up")
        if cut.t is not None and cut.has_default_threshold:
            thresholds = np.full(len(modules), cut.t)
        obs_scores = obs_members(standardized_columns(activity), thresholds, cut, directions)
        return replace(modules, obs_scores=obs_scores, obs_threshold=thresholds, obs_direction=directions)


def _are_repeats(modules: Modules, activity: Array, is_region: Array, is_sharp: Array) -> Array:
    """Marks one of each module and region that are the same. The region stays, unless the module ``is_sharp``."""
    genes = unit_rows(modules.var_scores.toarray().T)
    activities = centred_unit_columns(activity).T
    is_same = np.minimum(gram(genes), gram(activities)) > _SAME
    repeats_module = is_region & is_same[:, is_sharp].any(1)
    repeats_region = ~is_region & ~is_sharp & is_same[:, is_region & ~repeats_module].any(1)
    return repeats_module | repeats_region

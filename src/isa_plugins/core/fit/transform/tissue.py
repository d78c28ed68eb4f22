"""Applies a fit in a tissue, where observations borrow from their neighbours."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...matrix.batches import means
from ...operators.projections import View
from ...types import Array
from .apply import project
from .model import Fit, Tissue, normal_equations, reported
from .offsets import Typical
from .smoothing import smoothed


def with_neighbours(tissue: Tissue, of_cells: Array, of_regions: Array, graph: sp.csr_array, readout: Array) -> Array:
    """The modules' activities, from those of the cells' profiles and those of the regions."""
    is_used = readout[: len(tissue.steps)].any(1)
    of_cells = smoothed(graph, of_cells, tissue.steps * is_used)
    return np.hstack([of_cells, of_regions]) @ readout.astype(np.float32)


def region_activities(tissue: Tissue, view: View, gaps: Array, graph: sp.csr_array) -> Array:
    """The activities of the regions in the rows of ``view``. ``gaps`` marks the genes that each batch lacks."""
    if tissue.regions is None:
        return np.zeros((view.data.shape[0], 0), np.float32)
    return solved_regions(tissue, project(tissue.regions, view, gaps), graph, view.data.batches)


def solved_regions(tissue: Tissue, projections: Array, graph: sp.csr_array, batches: Array) -> Array:
    """The same from the projections on the regions' profiles."""
    assert tissue.regions is not None
    fit, projections = borrowed(tissue.regions, tissue.region_steps, projections, graph)
    if tissue.typical_on is not None and tissue.typical_levels is not None:
        typical = Typical(on=tissue.typical_on, levels=tissue.typical_levels)
        projections = projections - typical.offsets(fit, projections, batches)[batches]
    return reported(fit, projections)


def borrowed(fit: Fit, steps: Array, projections: Array, graph: sp.csr_array) -> tuple[Fit, Array]:
    """The fit without its baseline, and the projections for it once each region is smoothed at its own scale.

    Projections mix the regions. So it is their least-squares activities that are smoothed, before any threshold.
    """
    gram, _ = normal_equations(fit, projections[:1])
    unmixed = (projections - fit.baseline @ fit.profiles) @ np.linalg.inv(gram)
    return replace(fit, baseline=np.zeros_like(fit.baseline)), smoothed(graph, unmixed, steps) @ gram


def within_sections(fit: Fit, view: View, graph: sp.csr_array, sections: Array) -> Array:
    """For a fit with `Fit.smoothing`: all profiles' activities, relative to the mean of each section and batch."""
    batches = view.data.batches
    n_batches = batches.max() + 1
    projections = project(fit, view, np.zeros((n_batches, view.data.shape[1]), bool))
    _, groups = np.unique(sections * n_batches + batches, return_inverse=True)
    projections = smoothed(graph, projections - means(projections, groups)[groups], fit.smoothing)
    return reported(replace(fit, baseline=np.zeros_like(fit.baseline)), projections)

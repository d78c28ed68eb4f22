"""How sure each module is, and each gene of the object."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..isa.modules import Modules
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.sampling import Sample
from ..significance.membership import confidence, stability
from ..types import Array
from .activities import Scored
from .regression import Regression, regress

#: Genes that fall with a module count for it if they make up this share of its members' z-scores.
_OTHER_WAY = 0.05


class Certainty(NamedTuple):
    """The matrices are all genes by modules."""

    #: Over the analysed genes.
    var_scores: sp.csc_array
    loadings: Array
    confidence: Array
    stability: Array
    #: For each module given the others, and for all together.
    variance_explained: Array
    total_explained: float


def assess(scored: Scored, part: Data, sample: Sample) -> Certainty:
    """Of modules that were found in a ``sample`` of ``part`` of a matrix. It takes one pass.

    Members that were chosen by their confidence in a sample of cells are chosen anew, from all cells.
    """
    data = sample.whole
    modules, analysed, joint = scored.modules, part.rows.columns, scored.fit is not None
    columns = centred(scored.activity, data.batches), centred(scored.covariates, data.batches)
    regression = regress(part.rows.with_all_columns(), *columns)
    anew, bar = modules.var_z is not None and joint and data.of_cells and not sample.is_all, None
    z, sign = _heights(regression, replace(modules, var_z=None) if anew else modules, analysed, joint=joint)
    if modules.var_z is None:  # the members were chosen otherwise, and the bar is where as many pass
        ordered = np.sort(z[analysed], axis=0)[::-1]
        last = np.array([modules.n_vars - 1, np.minimum(modules.n_vars, len(analysed) - 1)])
        bar = np.take_along_axis(ordered, last, axis=0).mean(0)
    chance = confidence(z, analysed, bar) * (regression.std > 0)[:, None]
    scores = modules.var_scores.toarray()
    if anew:
        fresh = (z * sign * (chance > 0.5))[analysed]
        scores = np.where(fresh.any(0), fresh / (np.abs(fresh).max(0) + 1e-30), scores).astype(np.float32)
    steady = stability(z[analysed], chance[analysed], scores != 0)
    return Certainty(
        sp.csc_array(scores), regression.loadings(joint=joint), chance, steady, *regression.variance_explained(analysed)
    )


def _heights(regression: Regression, modules: Modules, analysed: Array, *, joint: bool) -> tuple[Array, Array]:
    """Every gene's z-score in the direction of each module's members, on the scale that chose them; and its sign."""
    z, alone = regression.z_scores(joint=joint)
    own = z[analysed] * (modules.var_scores.toarray() != 0)
    up, down = (np.maximum(sign * own, 0).sum(0) >= _OTHER_WAY * np.abs(own).sum(0) for sign in (1, -1))
    sign = np.where(up & down, np.sign(z), np.where(up, 1, -1))
    z, alone = z * sign, alone * sign
    if modules.var_z is None:
        return np.minimum(z, np.maximum(alone, 0)), sign
    # A refinement may judge a gene by its correlation or by the size of its response. The analysed genes show which.
    given, ways = modules.var_z.toarray(), np.stack([z, z * regression.std[:, None]])
    own = ways[:, analysed] * (given > 0)
    gram = np.einsum("agk,bgk->kab", own, own)
    gram += 1e-6 * gram * np.eye(2) + 1e-30 * np.eye(2)
    mix = np.linalg.solve(gram, np.einsum("agk,gk->ka", own, given)[..., None])[..., 0]
    z = np.minimum(z * np.maximum(mix[:, 0] + np.outer(regression.std, mix[:, 1]), 0), np.maximum(alone, 0))
    z[analysed] = given
    return z, sign

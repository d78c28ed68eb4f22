"""How sure each module is, and each gene of the object."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..blocks.rows import Rows
from ..compute.parallel import both, by_columns
from ..isa.modules import Modules
from ..matrix.batches import centred
from ..matrix.sampling import Sample
from ..matrix.scaling import Scaling
from ..regression.all_genes import regress_all_genes
from ..regression.following import following_z, q_values
from ..regression.moments import Regression
from ..search.cuts import Cut
from ..search.members import peak_at_one
from ..significance.broad_genes import beyond_other_genes, shared_z
from ..significance.membership import confidence, stability, unless_noisy
from ..types import Array
from .activities import Scored

#: Genes that fall with a module count for it if they make up this share of its members' z-scores, and likewise those
#: that rise.
_LEAST_SHARE_OF_A_SIGN = 0.05


class Certainty(NamedTuple):
    """The matrices have shape ``(n_vars, n_modules)``, for all genes of the object."""

    #: For the analysed genes only.
    var_scores: sp.csc_array
    loadings: Array
    confidence: Array
    q_values: Array
    stability: Array
    #: For each module given the others, and for all together.
    variance_explained: Array
    total_explained: float


def assess(scored: Scored, given: Rows, sample: Sample, scaling: Scaling, cut: Cut, *, beyond_mask: bool) -> Certainty:
    """Regress every gene on the activities in all observations, and judge genes and modules by that.

    Parameters
    ----------
    given
        The analysed rows and columns of the user's matrix.
    scaling
        The normalizer's recipe for E_C.
    cut
        The weight and threshold functions of the genes.
    beyond_mask
        Whether the genes that were not analysed are tested for following a module too.
    """
    modules = scored.modules
    analysed = given.columns
    batches = sample.whole.batches
    is_joint = scored.fit is not None
    activity = centred(scored.activity if scored.unsmoothed is None else scored.unsmoothed, batches)
    regression = regress_all_genes(given, sample.whole, scaling, activity, centred(scored.covariates, batches))
    is_broad = np.zeros(len(modules), bool) if modules.is_broad is None else modules.is_broad
    competing = ~is_broad & is_joint
    directed, following = both(
        partial(_directed_z_scores, regression, modules, analysed, competing),
        partial(following_z, regression, activity, competing),
    )
    z, marginal_z, sign, has_both_signs = directed
    loadings = regression.loadings(competing)
    for k in np.flatnonzero(is_broad).tolist():
        z[:, k] = _of_broad_module(k, z, marginal_z, scored, regression)
        if len(scored.children(k)):
            loadings[:, k] *= _shared_part(z[:, k], marginal_z[:, k])

    following = following * sign
    for k in range(len(modules)):
        if len(children := scored.children(k)):  # a gene follows a parent if it follows each child
            following[:, k] = following[:, children].min(1)
    is_tested = (regression.std > 0) & (beyond_mask | np.isin(np.arange(len(z)), analysed))

    # All cells tell a fit's members better than its sample of them did.
    choose_again = modules.var_z is not None and is_joint and scored.noise.has_cells and not sample.is_all
    if modules.var_z is None or choose_again:
        z = np.minimum(z, marginal_z)
    else:
        z = _on_scale_of(modules.var_z.toarray(), z, marginal_z, regression.std, analysed)
    bar = by_columns(_bar_passing, z[analysed], modules.n_vars) if modules.var_z is None else None
    chance = confidence(z, analysed, bar)
    if not scored.noise.has_cells:
        chance = unless_noisy(chance, regression.correlations() * sign, regression.count, analysed)
    chance[regression.std == 0] = 0

    scores = modules.var_scores.toarray()
    if choose_again:
        shares = cut.shares_to_store(z[analysed].T, chance[analysed].T > 0.5, "up").T
        fresh = peak_at_one(cut.weighed((z * sign)[analysed], shares)).toarray()
        scores = np.where(fresh.any(0), fresh, scores)
    each_explained, total_explained = regression.variance_explained(analysed, is_broad)
    return Certainty(
        var_scores=sp.csc_array(scores),
        loadings=loadings,
        confidence=np.ascontiguousarray(chance),
        q_values=np.ascontiguousarray(q_values(following, has_both_signs, is_tested)),
        stability=by_columns(stability, z[analysed], chance[analysed], scores != 0),
        variance_explained=each_explained,
        total_explained=total_explained,
    )


def _directed_z_scores(
    regression: Regression, modules: Modules, analysed: Array, competing: Array
) -> tuple[Array, Array, Array, Array]:
    """Every gene's z-score and its marginal one, turned so that members are high.

    After them come the sign that turned them, and whether each module has members of both signs.
    """
    z, marginal_z = regression.z_scores(competing)
    of_members = z[analysed] * (modules.var_scores.toarray() != 0)
    enough = _LEAST_SHARE_OF_A_SIGN * np.abs(of_members).sum(0)
    has_rising = np.maximum(of_members, 0).sum(0) >= enough
    has_falling = np.maximum(-of_members, 0).sum(0) >= enough
    sign = np.where(has_rising & has_falling, np.sign(z), np.where(has_rising, 1, -1))
    return z * sign, np.maximum(marginal_z * sign, 0), sign, has_rising & has_falling


def _of_broad_module(k: int, z: Array, marginal_z: Array, scored: Scored, regression: Regression) -> Array:
    """Every gene's z-score in a broad module, by the rule that chose its members among the analysed genes."""
    children = scored.children(k)
    if len(children):
        among_children = regression.predictor_covariance[np.ix_(children, children)]
        weights = np.linalg.lstsq(among_children, regression.predictor_covariance[children, k], rcond=None)[0]
        return shared_z(z[:, children], np.maximum(weights, 1e-6), marginal_z[:, k])
    is_baseline = scored.fit is not None and scored.fit.nonnegative
    return z[:, k] if is_baseline else beyond_other_genes(z[:, k])


def _shared_part(z: Array, marginal_z: Array) -> Array:
    """The share of each gene's rise with a parent that it has in every child. A gene that does not rise gets 1."""
    return np.divide(z, marginal_z, out=np.ones_like(z), where=marginal_z > 0).clip(0, 1)


def _on_scale_of(given_z: Array, z: Array, marginal_z: Array, std: Array, analysed: Array) -> Array:
    """A refinement's z-scores ``given_z`` for the analysed genes, and for all others the regression's on that scale.

    A refinement may judge a gene by its correlation, which is ``z``, or by the size of its response, which is
    ``z * std``. For each module, the mix of the two is fitted to the analysed genes by least squares.
    """
    predictors = np.stack([z, z * std[:, None]])[:, analysed] * (given_z > 0)
    products = np.einsum("agk,bgk->kab", predictors, predictors)
    products += 1e-6 * products * np.eye(2) + 1e-30 * np.eye(2)
    targets = np.einsum("agk,gk->ka", predictors, given_z)
    of_correlation, of_response = np.linalg.solve(products, targets[..., None])[..., 0].T
    factor = np.maximum(of_correlation + np.outer(std, of_response), 0)
    scaled = np.minimum(z * factor, marginal_z)
    scaled[analysed] = given_z
    return scaled


def _bar_passing(z: Array, counts: Array) -> Array:
    """For members that were not chosen by confidence: the z-score that as many genes pass."""
    descending = np.sort(z, axis=0)[::-1]
    last_in = counts - 1
    first_out = np.minimum(counts, len(z) - 1)
    return np.take_along_axis(descending, np.array([last_in, first_out]), axis=0).mean(0)

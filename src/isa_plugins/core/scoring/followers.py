"""Genes that were not searched, but follow the modules, and so have a say in their activities.

A choice of variable genes makes the search fast. But it leaves out most genes of a program, which each tell a little.
So the fit is extended: the other genes are regressed on its activities, and those that clearly rise with one join it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..blocks.rows import Rows
from ..compute.linalg import standardized_columns
from ..fit.transform.model import Fit
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.sampling import Sample
from ..matrix.scaling import Scaling, checked
from ..operators.projections import View
from ..regression.moments import regress
from ..types import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Followers:
    """The further genes of a fit. The *scoring genes* are these and the analysed ones, in the order of the matrix."""

    #: The analysed observations, by the scoring genes.
    rows: Rows
    #: Which of the scoring genes are followers.
    is_follower: Array
    #: The followers' values in the sample.
    sampled: Data
    #: Their entries of the `Fit`, which apply to their z-scores in the sample.
    profiles: Array
    var_weight: Array
    baseline: Array

    def merged(self, of_analysed: Array, of_followers: ArrayLike) -> Array:
        """One array over the scoring genes. The genes are the last axis of all three."""
        merged = np.zeros((*of_analysed.shape[:-1], len(self.is_follower)), of_analysed.dtype)
        merged[..., ~self.is_follower] = of_analysed
        merged[..., self.is_follower] = of_followers
        return merged

    def extended_fit(self, fit: Fit) -> Fit:
        """The fit over the scoring genes. Its penalties are in standard errors, which grow with the profiles."""
        profiles = self.merged(fit.profiles.T, self.profiles.T).T
        growth = np.linalg.norm(profiles, axis=0) / (np.linalg.norm(fit.profiles, axis=0) + 1e-30)
        tissue = fit.tissue
        if tissue is not None and tissue.regions is not None:
            tissue = replace(tissue, regions=self._with_no_say(tissue.regions))
        return replace(
            fit,
            tissue=tissue,
            profiles=profiles,
            var_weight=self.merged(fit.var_weight, self.var_weight),
            baseline=self.merged(fit.baseline, self.baseline),
            penalty=fit.penalty * growth,
        )

    def _with_no_say(self, fit: Fit) -> Fit:
        """Another fit over the scoring genes, which the followers add nothing to."""
        profiles = self.merged(fit.profiles.T, 0).T
        var_weight = self.merged(fit.var_weight, 0)
        return replace(fit, profiles=profiles, var_weight=var_weight, baseline=self.merged(fit.baseline, 0))

    def extended_view(self, view: View) -> View:
        """The normalized matrix of the scoring genes, to which the `extended_fit` applies."""
        moments = self.sampled.moments()
        scaling = Scaling(
            var_center=self.merged(np.asarray(view.scaling.var_center), moments.mean),
            var_scale=self.merged(np.asarray(view.scaling.var_scale), moments.std),
        )
        return View(Data(self.rows, batches=view.data.batches), checked(scaling, self.rows.shape))


def find_followers(given: Rows, sample: Sample, view: View, activity: Array) -> Followers | None:
    """The followers of a fit in cells, or None if it has none.

    Parameters
    ----------
    given
        The analysed rows and columns of the user's matrix.
    view
        E_C of the whole data.
    activity
        The solution of the fit in the sample, before it becomes shares. Shape ``(n_obs, n_profiles)``. The last
        profile is that of depth.
    """
    all_genes = given.with_all_columns()
    others = np.setdiff1d(all_genes.columns, given.columns)
    if not len(others) or not _only_scales_genes(view, sample):
        return None
    batches = sample.data.batches
    of_others = all_genes.select(sample.rows, others)
    slopes, z = _slopes(of_others, centred(activity, batches))

    # Noise stays below the universal threshold. At most as many follow as were analysed, which bounds time and storage.
    is_significant = z.max(1) > np.sqrt(2 * np.log(z.size))
    n_chosen = min(is_significant.sum(), len(given.columns))
    chosen = np.sort(np.argsort(-z.max(1), kind="stable")[:n_chosen])
    if not len(chosen):
        return None
    sampled = Data(of_others.select(columns=chosen), batches=batches).loaded()
    is_complete = np.asarray(~sampled.batch_gaps.any(0))
    chosen = chosen[is_complete]
    sampled = sampled.select(columns=is_complete)
    if not len(chosen):
        return None

    # As in the fit, a gene counts by the root of its standard deviation.
    var_weight = np.sqrt(sampled.moments().std / sample.data.moments().std.mean())
    profiles = var_weight[:, None] * slopes[chosen]
    profiles[:, :-1] = np.maximum(profiles[:, :-1], 0)  # a module only raises its genes
    scoring_genes = np.union1d(given.columns, others[chosen])
    return Followers(
        rows=all_genes.select(columns=scoring_genes),
        is_follower=~np.isin(scoring_genes, given.columns),
        sampled=sampled,
        profiles=profiles,
        var_weight=var_weight,
        baseline=-profiles @ activity.mean(0),
    )


def _only_scales_genes(view: View, sample: Sample) -> bool:
    """Whether the normalizer just centred and scaled each gene. If it did more, only it knows how to treat others."""
    scaling = view.scaling
    keeps_values = view.data is sample.whole and scaling.transform is None and scaling.obs_factor is None
    return keeps_values and not scaling.standardize_obs and not np.any(scaling.groups)


def _slopes(genes: Rows, activity: Array) -> tuple[Array, Array]:
    """The slopes of the genes' z-scores on all activities, and the z-scores of those but the last.

    Both have a row for each gene. A gene with missing values gets z-scores of 0.
    """
    standardized = standardized_columns(activity)
    regression = regress(genes, standardized[:, :-1], standardized[:, -1:])
    given_others, alone = regression.z_scores(competing=np.ones(regression.n_modules, bool))
    z = np.minimum(given_others, alone)
    z[regression.count < len(activity)] = 0
    spread = activity.std(0)
    return regression.standardized_slopes() / np.where(spread > 0, spread, np.inf), z

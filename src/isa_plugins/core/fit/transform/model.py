"""The state of a finished fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...compute.linalg import centred_unit_columns
from ...types import Array
from .solver import least_squares

#: An activity that is cut at 0 keeps this share of its shortfall: enough to break ties, and too little to be noise.
_LEAK = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    r"""A linear model that gives the modules' activities in any observation, including those of new data.

    A refinement returns it so that cells outside the searched sample, and the queries of `tl.score`, can be scored.
    Each observation is modelled as a weighted sum of the modules' gene profiles, and the weights are its activities.
    With :math:`z` the observation's row of `Context.z_scores`, the activities :math:`a` minimize

    .. math:: \tfrac12 |d \circ z - b - W a|^2 + \lambda^T a + \tfrac12 \rho |a|^2.
    """

    #: :math:`W`, genes by modules. It may have further columns, for effects that are fitted but not reported.
    profiles: Array
    #: :math:`d`, the weight of each gene in the squared error.
    var_weight: Array
    #: :math:`b`, each gene's weighted z-score when no module is active.
    baseline: Array
    #: :math:`\lambda`, the L1 penalty on each profile's activity. It must be 0 unless ``nonnegative``.
    penalty: Array
    #: :math:`\rho`, the ridge penalty. It keeps similar profiles from getting large activities of opposite signs.
    ridge: float = 0.0
    #: Whether the activities are constrained to be 0 or more.
    nonnegative: bool = True
    #: If this is positive, an observation's activities are divided by their sum plus this number, to give shares.
    background: float = 0.0
    #: For a spatial refinement: how many times each observation is averaged with its neighbours before it is scored.
    smoothing: int = 0
    #: Profiles by modules. If given, each module's activity is this weighted sum of the profiles' activities.
    #: Otherwise the modules are the first profiles.
    readout: Array | None = None
    #: Used by the built-in spatial refinement, and not part of the stable interface. If it has regions, `readout` has a
    #: further row for each.
    tissue: "Tissue | None" = None

    @staticmethod
    def empty(n_vars: int) -> "Fit":
        """A fit without profiles."""
        zeros = np.zeros(n_vars)
        return Fit(
            profiles=np.zeros((n_vars, 0)), var_weight=zeros, baseline=zeros, penalty=zeros[:0], nonnegative=False
        )

    def solve(self, projections: Array, start: Array | None = None) -> Array:
        """The activities, observations by modules, given ``z @ (var_weight[:, None] * profiles)``.

        ``start`` may hold earlier activities. A non-negative fit then takes only a few steps from there, which is
        faster but not exact.
        """
        gram, targets = normal_equations(self, projections)
        activity = least_squares(gram, targets, nonnegative=self.nonnegative, start=start)
        if self.nonnegative and self.background:
            return activity / (activity.sum(1, keepdims=True) + np.float32(self.background))
        return activity


@dataclass(frozen=True, kw_only=True, eq=False)
class Tissue:
    """How the activities of a fit borrow from the neighbours."""

    #: For each profile of the fit, the steps by which its activity is smoothed.
    steps: Array
    #: The fit of the regions, which do not compete with those profiles, and the steps of each region.
    regions: Fit | None = None
    region_steps: Array = field(default_factory=lambda: np.zeros(0))
    #: With batches: the fields of the regions' `Typical`.
    typical_on: Array | None = None
    typical_levels: Array | None = None


def on_both_fits(change: Callable[[Fit], Fit], fit: Fit) -> Fit:
    """The changed fit. That of its regions, if it has any, is changed likewise."""
    changed = change(fit)
    if fit.tissue is None or fit.tissue.regions is None:
        return changed
    return replace(changed, tissue=replace(fit.tissue, regions=change(fit.tissue.regions)))


def is_in_space(fit: Fit | None) -> bool:
    """Whether it takes the neighbours to apply the fit."""
    return fit is not None and (fit.smoothing > 0 or fit.tissue is not None)


def normal_equations(fit: Fit, projections: Array) -> tuple[Array, Array]:
    """The Gram matrix of the profiles, and a right-hand side for each row of ``projections``."""
    profiles = fit.profiles.astype(float)
    gram = profiles.T @ profiles + (fit.ridge + 1e-6) * np.eye(profiles.shape[1])
    return gram, projections - (fit.baseline @ profiles + fit.penalty)


def reported(fit: Fit, projections: Array) -> Array:
    """The activities as they are stored. Those that were cut at 0 keep their order, just below it."""
    if not fit.nonnegative:
        return fit.solve(projections)
    gram, targets = normal_equations(fit, projections)
    activity = least_squares(gram, targets, nonnegative=True)
    unconstrained_step = (targets - activity @ gram) / np.diag(gram)
    leaky = np.where(activity > 0, activity, _LEAK * np.minimum(unconstrained_step, 0))
    if fit.background:
        leaky = leaky / (activity.sum(1, keepdims=True) + fit.background)
    return leaky.astype(np.float32)


def active_levels(activity: Array) -> Array:
    """Each module's activity in the observations that carry it. ``activity`` has shape ``(n_modules, n_obs)``.

    It is the mean weighted by the squares, which is exact for an activity that is either on or off.
    """
    squares = np.square(activity, dtype=float)
    return (squares * activity).sum(1) / np.maximum(squares.sum(1), 1e-30)


def for_genes(fit: Fit, genes: Array) -> Fit:
    """The same fit for data that has only some of the genes."""

    def cut(own: Fit) -> Fit:
        return replace(
            own, profiles=own.profiles[genes], var_weight=own.var_weight[genes], baseline=own.baseline[genes]
        )

    return on_both_fits(cut, fit)


def reordered(fit: Fit, modules: Array) -> Fit:
    """The same fit with these of its modules first, in this order. The profiles of the others still compete."""
    if fit.readout is not None:
        return replace(fit, readout=fit.readout[:, modules])
    order = np.append(modules, np.setdiff1d(np.arange(len(fit.penalty)), modules))
    return replace(fit, profiles=fit.profiles[:, order], penalty=fit.penalty[order])


def readout_of(fit: Fit, n_modules: int) -> Array:
    """The float32 matrix that takes the activities of the profiles to those of the modules."""
    readout = np.eye(len(fit.penalty), n_modules) if fit.readout is None else fit.readout
    return readout.astype(np.float32)


def parts_of(module: int, fit: Fit | None, is_broad: Array | None) -> Array:
    """The positions of the narrow modules whose sum a broad module is. Most are no such sum, and have none."""
    if fit is None or fit.readout is None or not fit.nonnegative or is_broad is None or not is_broad[module]:
        return np.zeros(0, int)
    is_part = fit.readout.T @ fit.readout[:, module] > 0
    return np.flatnonzero(is_part & ~is_broad)


def imitating(activities: Array, z_scores: LinearOperator, var_spread: Array) -> Fit:
    """A fit that gives about these activities, of shape ``(n_obs, n_factors)``, and so carries them to other data.

    Its profiles are the regression of each gene on the activities. Genes count by the root of their ``var_spread``.
    """
    design = centred_unit_columns(activities.astype(float))
    lengths = np.linalg.norm(activities - activities.mean(0), axis=0)
    correlations = design.T @ design + 1e-4 * np.eye(design.shape[1])
    slopes = np.linalg.solve(correlations, (z_scores.T @ design.astype(np.float32)).T).T
    weight = np.sqrt(var_spread / var_spread.mean())
    profiles = weight[:, None] * slopes / np.where(lengths > 0, lengths, np.inf)
    # The ridge of the normal equations is absolute, so the profiles get length 1. Activities are standardized later.
    sizes = np.linalg.norm(profiles, axis=0)
    return Fit(
        profiles=profiles / np.where(sizes > 0, sizes, 1),
        var_weight=weight,
        baseline=-profiles @ activities.mean(0),
        penalty=np.zeros(len(sizes)),
        nonnegative=bool((activities >= 0).all()),
    )

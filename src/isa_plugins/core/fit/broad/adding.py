"""Adds the broad modules to those of a fit."""

from dataclasses import replace

import numpy as np

from ...compute.linalg import unit_rows
from ...isa.modules import Modules
from ...search.context import Context
from ...search.members import Members
from ...types import Array
from ..objective import State
from ..transform.model import Fit, normal_equations
from .baseline import baseline
from .module import Broad
from .parents import parents


def with_sums(modules: Modules, fit: Fit, state: State, genes: Members, context: Context) -> tuple[Modules, Fit]:
    """For cells: the parents and the baseline, whose activities are sums of the fit's.

    ``state`` has the reported modules first, and ``genes`` are their members.
    """
    n_narrow = len(modules)
    shares = context.activities(fit)[:, : state.n_modules]
    broad = parents(state.take(np.arange(n_narrow)), genes, shares[:, :n_narrow], context)
    broad += baseline(modules, shares, context)
    readout = np.zeros((len(fit.penalty), n_narrow + len(broad)))
    readout[:n_narrow, :n_narrow] = np.eye(n_narrow)
    for k, module in enumerate(broad, start=n_narrow):
        readout[: len(module.weights), k] = module.weights
    return _joined(modules, broad), replace(fit, readout=readout if broad else None)


def with_projections(modules: Modules, fit: Fit, broad: list[Broad]) -> tuple[Modules, Fit]:
    """For signed activities: the ``broad`` modules, whose activities are projections on their genes."""
    if not broad:
        return modules, fit
    weight = np.where(fit.var_weight > 0, fit.var_weight, np.inf)
    profiles = np.hstack([fit.profiles, unit_rows(np.array([module.weights for module in broad]) / weight).T])
    extended = replace(fit, profiles=profiles, penalty=np.zeros(profiles.shape[1]))
    readout = _without_competition(extended, len(fit.penalty), len(modules))
    return _joined(modules, broad), replace(extended, readout=readout)


def _without_competition(fit: Fit, n_fitted: int, n_narrow: int) -> Array:
    """The readout that undoes the competition with and among the profiles after the first ``n_fitted``.

    The Gram matrix turns the solution of a ridge regression back into the projections. Those are the activities of the
    broad modules, and the narrow ones follow from them by their own ridge regression.
    """
    to_projections, _ = normal_equations(fit, np.zeros(len(fit.penalty)))
    fitted = slice(n_fitted)
    narrow = to_projections[:, fitted] @ np.linalg.inv(to_projections[fitted, fitted])
    return np.hstack([narrow[:, :n_narrow], to_projections[:, n_fitted:]])


def _joined(narrow: Modules, broad: list[Broad]) -> Modules:
    narrow = replace(narrow, is_broad=np.zeros(len(narrow), bool))
    return Modules.concat([narrow, *(module.module for module in broad)])

"""Checks of what plugins return. Each raises a ValueError that says what to return instead."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.fit.transform.model import Fit
from ..core.isa.modules import Modules
from ..core.search.context import Context
from ..core.search.gene_sets import checked_activities
from ..core.types import Array, Matrix


def matrix(result: Any) -> Matrix:
    """A dense or sparse matrix of numbers."""
    values = result if sp.issparse(result) else np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it returned {type(result).__name__} of dtype {values.dtype}; return a numeric matrix")
    return values


def check_shape(result: Matrix, expected: tuple[int, ...]) -> None:
    """Check that the result has the expected shape."""
    if result.shape != expected:
        raise ValueError(f"it returned shape {result.shape}; return shape {expected}")


def check_finite(result: Matrix) -> None:
    """Check that the result has neither NaN nor infinity."""
    values = result if isinstance(result, np.ndarray) else result.tocsr().data
    if not np.isfinite(values).all():
        raise ValueError("it returned NaN or infinity; return finite values, and 0 for what should not count")


def shares(result: Any, shape: tuple[int, ...]) -> Array:
    """A threshold function's mask, or its shares as float32."""
    passed = np.require(result, requirements=["C", "W"])
    check_shape(passed, shape)
    if passed.dtype == bool:
        return passed
    if passed.dtype.kind not in "iuf" or not (passed.min(initial=0) >= 0 and passed.max(initial=0) <= 1):
        raise ValueError(
            f"it returned dtype {passed.dtype}, and not only numbers from 0 to 1; return a boolean mask, such as "
            "`z > t`, or the share of each score that passes"
        )
    return passed.astype(np.float32, copy=False)


def modules(result: object, context: Context) -> Modules:
    """Check that the result is `Modules`, with finite scores that have the shape of the context's data."""
    if not isinstance(result, Modules):
        raise ValueError(f"it returned {type(result).__name__}; return Modules, such as `candidates[keep]`")
    for scores, length in zip((result.obs_scores, result.var_scores), context.data.shape, strict=True):
        check_shape(scores, (length, len(result)))
        check_finite(scores)
    if result.var_z is not None:
        check_shape(result.var_z, result.var_scores.shape)
        check_finite(result.var_z)
    return result


def refined(result: object, context: Context) -> tuple[Modules, Fit | Array | None]:
    """Check a refinement's result: the modules, and a `Fit`, a matrix of activities or None."""
    if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[1], Fit | np.ndarray | None):
        raise ValueError(f"it returned {type(result).__name__}; return a pair (Modules, Fit or activities or None)")
    found = modules(result[0], context)
    fit = result[1]
    n_obs, n_vars = context.data.shape
    if fit is None:
        return found, None
    if len(context.sides) > 1:
        raise ValueError("it fits one matrix, and co-modules have two; for co-modules, return (modules, None)")
    if isinstance(fit, Fit):
        return found, _fit(fit, n_vars, len(found))
    activities = checked_activities(fit, n_obs)
    if activities.shape[1] < len(found):
        raise ValueError(f"it returned {activities.shape[1]} activities for {len(found)} modules; return one for each")
    return found, activities


def _fit(fit: Fit, n_vars: int, n_modules: int) -> Fit:
    n_profiles = np.shape(fit.profiles)[-1]
    if fit.readout is None:
        n_profiles = max(n_profiles, n_modules)
    shapes = {
        "profiles": (n_vars, n_profiles),
        "var_weight": (n_vars,),
        "baseline": (n_vars,),
        "penalty": (n_profiles,),
    }
    if fit.readout is not None:
        n_regions = 0 if fit.tissue is None else len(fit.tissue.region_steps)
        shapes["readout"] = (n_profiles + n_regions, n_modules)
    arrays: dict[str, Any] = {name: np.asarray(getattr(fit, name), float) for name in shapes}
    for name, array in arrays.items():
        if array.shape != shapes[name] or not np.isfinite(array).all():
            raise ValueError(f"its fit's {name} must be finite, of shape {shapes[name]}; got shape {array.shape}")
    if not 0 <= fit.ridge < np.inf or (arrays["penalty"].any() and not fit.nonnegative):
        raise ValueError("its fit needs a finite ridge of 0 or more, and a penalty of 0 unless nonnegative=True")
    return replace(fit, **arrays)

"""Turns modules into what is stored."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .. import store
from ..core.batches import centred
from ..core.data import Data
from ..core.fit import Fit, apply, for_normalized, project
from ..core.loadings import loadings
from ..core.modules import Modules
from ..core.offsets import Typical, learn
from ..core.projections import Projection, View
from ..core.recurrence import Recurrence
from ..core.types import Array, Direction
from ..core.vectors import Vectors
from ..names import labels
from ._input import looks_raw


class Scored(NamedTuple):
    """Modules with their activities in all observations, and what it takes to score others."""

    modules: Modules
    #: Observations by modules, as z-scores.
    activity: Array
    mean: Array
    std: Array
    #: The matrix from which the activities follow: E_C by the fit, or without one E_G by the gene scores.
    view: View
    fit: Fit | None
    #: With batches: what was subtracted in each, what is typical of the modules, and the genes that each lacks.
    aside: tuple[Array, Typical, Array] | None


def projected(modules: Modules, sample: Data, for_obs: View, to_obs: Projection, *, in_batches: bool) -> Scored:
    """Fixed points, each on its own. ``to_obs`` leaves the batches their means."""
    raw, aside = to_obs.of_sparse(Vectors.from_columns(modules.var_scores)).T, None
    if in_batches:
        batches = for_obs.data.batches
        typical, offsets = learn(None, raw, batches)
        raw, aside = (raw - offsets[batches]).astype(np.float32), (offsets, typical, _gaps(sample))
    return Scored(modules, *_z_scores(raw), for_obs, None, aside)


def fitted(
    modules: Modules, fit: Fit, sample: Data, for_var: View, direction: Direction, *, in_batches: bool
) -> Scored:
    """Apply a sample's fit to all observations, which belong to a module where they pass its threshold."""
    (whole, rows, columns), scores, aside = sample.origin, modules.var_scores, None
    fit = for_normalized(fit, for_var, columns)
    if in_batches:
        gaps = _gaps(sample)
        projections = project(fit, for_var, gaps)
        typical = learn(fit, projections[rows], sample.batches)[0]
        offsets = typical.offsets(fit, projections, whole.batches)
        raw, aside = fit.solve(projections - offsets[whole.batches])[:, : len(modules)], (offsets, typical, gaps)
    else:
        raw = apply(fit, for_var, np.arange(len(modules)))
    z, mean, std = _z_scores(raw)
    passes = {"up": np.positive, "down": np.negative, "both": np.abs}[direction](z) > modules.obs_threshold
    obs = Vectors.from_columns(z * passes).rescaled().to_columns(len(z))
    var = sp.csc_array((scores.data, columns[scores.indices], scores.indptr), (len(fit.baseline), len(modules)))
    return Scored(replace(modules, var_scores=var, obs_scores=obs), z, mean, std, for_var, fit, aside)


def _gaps(sample: Data) -> Array:
    whole, _, columns = sample.origin
    gaps = np.zeros((whole.batches.max() + 1, whole.shape[1]), bool)
    gaps[: sample.batches.max() + 1, columns] = sample.gaps(sample.batches)
    return gaps


def of_batches(labels: pd.Index, sample: Data, scored: Scored, found: Recurrence) -> store.Batches:
    """What is stored of the batches."""
    (whole, _, columns), batches = sample.origin, scored.view.data.batches
    offsets, typical, gaps = scored.aside
    effects, common = np.zeros(gaps.shape, np.float32), np.zeros(whole.shape[1], bool)
    effects[:, columns], common[columns] = found.effects, sample.common
    sampled = np.bincount(sample.batches, minlength=len(labels))
    return store.Batches(
        labels=labels,
        sizes=np.bincount(batches),
        sampled=sampled,
        offsets=offsets,
        typical=typical,
        gaps=gaps,
        effects=effects,
        common=common,
    )


def assemble(
    shape: tuple[int, int], part: Data, data: Data, scored: Scored
) -> tuple[store.Matrices, pd.DataFrame, dict[str, Any]]:
    """The matrices, the table, and the model that scores other data.

    The modules were found in ``data``, which holds the values of ``part`` of an AnnData of this ``shape``.
    """
    modules, activity, rows, columns = scored.modules, scored.activity, part.rows.rows, part.rows.columns
    placed = np.zeros((shape[0], len(modules)), np.float32)
    placed[rows] = activity
    matrices = store.Matrices(
        var_scores=_placed(modules.var_scores, columns, shape[1]),
        loadings=loadings(part.rows.with_all_columns(), centred(activity, data.batches), joint=scored.fit is not None),
        obs_scores=_placed(modules.obs_scores, rows, shape[0]),
        activity=placed,
    )
    model = _model(data, scored.view) | {"var_positions": columns, "var_scores": store.packed(modules.var_scores)}
    model |= {"activity_mean": scored.mean, "activity_std": scored.std}
    if scored.fit is not None:
        model["fit"] = store.packed_fit(scored.fit, len(modules))
    return matrices, _table(modules, activity.T, data.depth), model


def _z_scores(activity: Array) -> tuple[Array, Array, Array]:
    """Standardize each column in place. Also returns their means and deviations."""
    mean, std = np.array([[row.mean(dtype=float), row.std(dtype=float)] for row in activity.T]).reshape(-1, 2).T
    std = np.where(std > 0, std, 1)
    activity -= mean
    activity /= std
    return activity, mean, std


def _placed(scores: sp.csc_array, positions: Array, length: int) -> Array:
    return sp.csc_array((scores.data, positions[scores.indices], scores.indptr), (length, scores.shape[1])).toarray("C")


def _table(modules: Modules, activity: Array, depth: Array) -> pd.DataFrame:
    # Sums of rows that were centred differ by rounding alone.
    varies = depth.std() > 1e-4 * max(1, np.abs(depth).max())
    depth_z = ((depth - depth.mean()) / depth.std() if varies else 0 * depth).astype(np.float32)
    columns = {
        "n_vars": modules.n_vars.astype(np.int64),
        "n_obs": modules.n_obs.astype(np.int64),
        "var_threshold": modules.var_threshold,
        "obs_threshold": modules.obs_threshold,
        "strength": modules.strength,
        "z": modules.z,
        "p_value": modules.p_value,
        "n_seeds": modules.n_seeds,
        "n_iter": modules.n_iter,
        "depth_correlation": (activity @ depth_z / len(depth)).astype(float),
    }
    return pd.DataFrame(columns, index=store.text_index([f"M{i}" for i in range(len(modules))], "module"))


def _model(data: Data, view: View) -> dict[str, Any]:
    """The genes analysed and, if it can be applied to other observations, the recipe of ``view``."""
    model: dict[str, Any] = {"var_names": np.asarray(data.var.index.astype(str), dtype=object)}
    scaling = view.scaling
    center, scale = np.asarray(scaling.var_center), np.asarray(scaling.var_scale)
    if view.data is not data or (len(center) > 1 and scaling.groups_from not in data.obs):
        return model
    if len(center) > 1:
        used, first = np.unique(np.asarray(scaling.groups), return_index=True)
        center, scale, names = center[used], scale[used], labels(data.obs.iloc[first], scaling.groups_from)
        model |= {"groups_from": scaling.groups_from, "group_labels": np.asarray(names, dtype=object)}
    model |= {"var_center": center, "var_scale": scale, "standardize_obs": bool(scaling.standardize_obs)}
    return model | {"has_transform": scaling.transform is not None, "raw_counts": looks_raw(data)}

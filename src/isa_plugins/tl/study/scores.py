"""The scores that are compared between conditions, or followed along time."""

from typing import NamedTuple

import numpy as np

from ...core.types import Array
from ...host import log
from ...results.measures import Measure, measured
from ...results.read import Result


class Standardized(NamedTuple):
    """One measure of all modules."""

    measure: Measure
    #: Its z-scores over the analysed observations. Shape ``(n_obs, n_modules)``.
    z: Array
    #: What one standard deviation of each module is as a log fold change, or NaN if the measure has none.
    log_fold: Array


def standardized(result: Result, measure: Measure | None) -> Standardized:
    """By default the modules' own expression, and the activities of a result that is too old to have that."""
    parts = [part for _, part, _ in result.parts()]
    if measure is None:
        measure = "expression" if all(part.has_expression for part in parts) else "zscore"
        if measure == "zscore":
            log.info("This result is from before format version 4 and has no expression, so its activities are used.")
    no_fold = np.full(len(result.names), np.nan)
    analysed = result.obs_analysed
    if measure == "zscore":
        return Standardized(measure, np.nan_to_num(result.activity), no_fold)
    if measure == "expression" and result.sides:  # the sides have units of their own, so each counts the same
        rows = [part.adata.obs_names.get_indexer(result.adata.obs_names) for part in parts]
        of_sides = [_z_scores(part.expression[own], analysed)[0] for part, own in zip(parts, rows, strict=True)]
        return Standardized(measure, _z_scores(np.add(*of_sides), analysed)[0], no_fold)
    z, std = _z_scores(measured(result, measure), analysed)
    if measure != "expression":
        return Standardized(measure, z, no_fold)
    base = result.entry("params").get("log_base")
    return Standardized(measure, z, std if base is None else std * np.log2(base))


def _z_scores(values: Array, analysed: Array) -> tuple[Array, Array]:
    """The z-scores, which are 0 outside the ``analysed`` rows, and each column's standard deviation."""
    values = np.nan_to_num(values)
    if not analysed.any():
        return 0 * values, np.ones(values.shape[1])
    mean = values.mean(0, where=analysed[:, None], dtype=float)
    std = values.std(0, where=analysed[:, None], dtype=float)
    z = (values - mean) / np.where(std > 0, std, 1) * analysed[:, None]
    return z.astype(np.float32), std

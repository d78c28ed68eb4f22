"""Follows the modules along pseudotime, time or dose."""

import numpy as np
import pandas as pd

from ..results.measures import Measure
from ..results.read import Holder, Result, Which
from ..results.writing.write import add_table
from .study.scores import standardized
from .study.time import curves_along


def trend(
    adata: Holder,
    column: str,
    module: Which = None,
    *,
    groupby: str | None = None,
    measure: Measure | None = None,
    key: str = "isa",
) -> pd.DataFrame:
    """Fit a smooth curve to each module along pseudotime, time or dose, and report where it peaks.

    Use this to put modules in order along a trajectory. Unlike a correlation, it also finds modules that rise and then
    fall again. The result is descriptive and has no p-values, because cells are not independent replicates and a
    pseudotime is computed from the same genes as the modules. To test a time course of samples, use `contrast`.

    Parameters
    ----------
    adata
        An object with a result of `tl.isa`, `tl.score` or `tl.comodules`.
    column
        A column of ``obs`` with numbers or ordered categories. Observations without a finite value are left out. If
        each lineage has its own pseudotime column, call this function once for each.
    module
        The modules to fit; by default all.
    groupby
        A column that names branches or other groups. Each group gets its own curves.
    measure
        The score to fit, as described in `get.activity`. The default is ``"expression"``, the weighted mean of the
        module's genes.
    key
        The key under which the result is stored.

    Returns
    -------
    A table with a row for each ``module`` and ``group``, sorted by peak within each group. It is also stored in
    ``.uns[key]["trends"]``, where it replaces earlier rows for the same ``column``. `pl.trend` draws the curves.

    ``peak``
        Where the curve is highest, in the units of ``column``. Categories are numbered from 0.
    ``variance_explained``
        The fraction of the module's variance within the group that the curve explains.
    ``amplitude``
        The curve's highest value minus its lowest, in standard deviations of the module's score.
    ``shape``
        ``"rising"``, ``"falling"``, ``"transient"`` (up, then down) or ``"dip"`` (down, then up). It is ``"flat"`` if
        the curve explains less than 5% of the variance.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    scores = standardized(result, measure)
    parts = []
    for group, curves in curves_along(result, column, groupby, scores.z[:, chosen]).items():
        columns = {
            "module": np.asarray(result.names[chosen], object),
            "group": group,
            "peak": curves.peaks,
            "variance_explained": curves.variance_explained,
            "amplitude": np.ptp(curves.values, axis=0),
            "shape": curves.shapes(),
        }
        parts.append(pd.DataFrame(columns).sort_values("peak", kind="stable"))
    table = pd.concat(parts, ignore_index=True).assign(column=column, groupby=groupby or "", measure=scores.measure)
    earlier = result.table("trends") if result.has("trends") else table[:0]
    earlier = earlier[earlier["column"] != column]
    add_table(result, "trends", pd.concat([earlier, table]) if len(earlier) else table)
    return table

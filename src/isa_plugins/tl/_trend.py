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
    """Fit a smooth curve to each module along pseudotime, time or dose, and say where it peaks.

    Unlike a correlation, this finds the modules that rise and fall again. It describes, and gives no p-value: cells are
    no replicates, and a pseudotime is made from the same genes. For samples in time, `contrast` has a test.

    Parameters
    ----------
    column
        Numbers in ``obs``, or ordered categories. Observations without a finite value are left out. So where each
        lineage has a pseudotime of its own, call this for each.
    module
        The modules to fit; by default all.
    groupby
        A column with the branches, or other groups. Each gets its own curves.
    measure
        As in `get.activity`. By default the modules' own ``"expression"``.

    Returns
    -------
    A row for each ``module`` and ``group``, in order of the peaks. ``peak`` is where the curve is highest, in the units
    of ``column``, and for categories their position from 0. ``variance_explained`` is the share of the module's
    variance in the group that the curve explains, and ``amplitude`` its range in standard deviations of the module.
    ``shape`` is ``"rising"``, ``"falling"``, ``"transient"`` or ``"dip"``; or ``"flat"`` below 5% of the variance.
    The rows replace those of the same ``column`` in ``.uns[key]["trends"]``, and `pl.trend` draws the curves.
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

"""Tests which modules change with a condition."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy.stats import false_discovery_control

from ..errors import warn
from ..host import log, options
from ..pp._recipe import Recipe
from ..results.layout import plain
from ..results.measures import Measure
from ..results.read import Holder, Result, Which
from ..results.writing.write import add_table
from .study.design import Design, as_labels, check_rows_are_samples, designed
from .study.scores import standardized
from .study.testing import module_tests, share_tests


def contrast(
    adata: Holder,
    column: str,
    *,
    sample: str | None = None,
    reference: Any = None,
    groupby: str | None = None,
    covariates: str | Sequence[str] = (),
    module: Which = None,
    measure: Measure | None = None,
    min_cells: int = 5,
    key: str = "isa",
) -> pd.DataFrame:
    """Test which modules differ between conditions, such as treated and control.

    Cells from one donor are not independent, so the replicates in this test are the samples, as in a pseudobulk
    analysis. Each module's score is averaged within each sample and condition, and a linear model is fitted to those
    means. Precisely measured samples get more weight, and the variances are moderated across modules, as limma does
    across genes.

    The design is recognized from the labels. If every sample occurs in several conditions, the test is paired. If only
    some do, all samples are still used, in a mixed model with a random effect for the sample.

    Parameters
    ----------
    adata
        An object with a result of `tl.isa`, `tl.score` or `tl.comodules`.
    column
        The column of ``obs`` with the condition. Its values are called levels. A numeric column with more than two
        values is tested as a linear trend, unless you give a ``reference``.
    sample
        The column that names the biological replicates, such as donors. It is required for cells and spots. Leave it
        out if each row is a replicate, as in bulk data.
    reference
        The level that all others are compared with. By default it is a level named like a control, such as "untreated"
        or "before", or else the first level. The log and the result's column ``reference`` show which was used.
    groupby
        A column of cell types. The modules are then tested within each type. Changes in the proportions of the types
        are tested too: read those with ``get.contrasts(adata, shares=True)``.
    covariates
        Columns to adjust for, such as sex, age or batch. A numeric column with few distinct values is treated as
        categorical.
    module
        The modules to test; by default all.
    measure
        The score to test: ``"expression"``, ``"zscore"`` or ``"share"``, as described in `get.activity`. The default is
        ``"expression"``, the weighted mean of the module's genes. That is the safer choice, because a module's activity
        (``"zscore"``) can fall while its genes rise, if another module explains those genes better.
    min_cells
        The fewest cells from which a mean is computed. A combination of sample, level and cell type with fewer cells is
        left out. This does not apply to bulk samples.
    key
        The key under which the result is stored.

    Returns
    -------
    A table with a row for each ``module``, cell type (``group``) and ``level``. It is also stored in
    ``.uns[key]["contrasts"]``, where it replaces earlier rows for the same ``column`` and ``groupby``.

    ``effect``, ``ci_low``, ``ci_high``
        The mean at the level minus the mean at the reference, or the slope of a trend, with its 95% confidence
        interval. The unit is the standard deviation of the ``measure`` across observations.
    ``p_value``, ``p_adj``
        The p-value, and its Benjamini-Hochberg adjustment over all rows.
    ``n_samples``
        The number of samples that occur at the level or at the reference.
    ``log_fold_change``
        The same effect, expressed as the change in the mean log expression of the module's genes. It is in base 2 if
        the base of the data's logarithm is known, as it is after ``sc.pp.log1p``, and otherwise in the data's own
        units. It is NaN for co-modules, and for measures other than ``"expression"``.
    """
    result = Result(adata, key)
    min_cells = options.whole_number("min_cells", min_cells, 1)
    chosen = result.positions(module)
    scores = standardized(result, measure)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    runs = [part.entry("params") for _, part, _ in result.parts()]
    for run in runs if sample is None else ():
        check_rows_are_samples(not run["count_like"], Recipe.stored_in(run.get("prepared")))
    obs = result.obs
    labelling = column, sample, reference, groupby, covariates
    design = designed(obs, result.obs_analysed, *labelling, is_continuous=not runs[0].get("count_like", True))
    design = _allowing_for_batches(result, design, scores.measure, groupby)
    against = f"against the reference {design.levels[0]!r}" if design.levels else "as a trend"
    log.info(f"testing {column!r} {against}, {design.pairing} by {sample or 'row'!r}")

    # All modules lend their variances, whichever are asked for.
    table = module_tests(design, scores.z, result.names, min_cells)
    table = table.set_index("module").loc[result.names[chosen]].reset_index()
    call = {"column": column, "reference": "".join(design.levels[:1]), "sample": sample or "", "groupby": groupby or ""}
    table = _adjusted(table[["module", "group", *table.columns.drop(["module", "group"])]]).assign(**call)
    table["measure"] = scores.measure
    table["log_fold_change"] = table["effect"] * scores.log_fold[result.names.get_indexer(table["module"])]
    shares = share_tests(design, obs)
    _store(Result(adata, key), "contrasts", table, call)
    _store(Result(adata, key), "shares", None if shares is None else _adjusted(shares).assign(**call), call)
    return table


def _allowing_for_batches(result: Result, design: Design, measure: Measure, groupby: str | None) -> Design:
    """The search took the batches out of the activities. They are still in the expression, and become a covariate."""
    batch_key = result.entry("params").get("batch_key")
    if batch_key not in result.obs.columns or batch_key in (*design.covariates, groupby):
        return design
    batches = pd.Series(result.obs[batch_key].to_numpy()[design.cells.index], design.cells.index, name=batch_key)
    has_one_level = (design.cells["level"].groupby(batches).nunique() == 1).all()
    are_samples = (design.cells["sample"].groupby(batches).nunique() == 1).all()
    found_with = f"The modules were found with batch_key={batch_key!r}, and each batch has one {design.column!r}."
    if measure != "expression":
        if has_one_level:
            warn(
                f"{found_with} Batch correction has therefore removed any change that affects all cells, and this test "
                "can only detect changes in how many cells have a module. Pass measure='expression', which is not "
                "corrected, or see what was removed with isa.get.batch_effects."
            )
        return design
    if are_samples:
        return design
    if design.can_take(as_labels(batches)):
        log.info(f"{batch_key!r} is held constant, as the modules were found with it as the batch_key.")
        return design.with_covariate(batch_key, as_labels(batches))
    if has_one_level:
        warn(
            f"{found_with} The condition is confounded with the batches, and an effect may therefore be that of the "
            "batches rather than of the condition."
        )
    return design


def _adjusted(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index(drop=True)
    p_values = table["p_value"].to_numpy(float)
    adjusted = false_discovery_control(p_values) if len(p_values) else p_values
    table.insert(list(table.columns).index("p_value") + 1, "p_adj", adjusted)
    return table


def _store(result: Result, name: str, table: pd.DataFrame | None, call: dict[str, str]) -> None:
    """Replace the rows of an earlier call like this one, also if there are no new ones."""
    parts = [] if table is None else [table]
    if result.has(name):
        earlier = plain(result.entry(name))
        earlier = earlier[(earlier["column"] != call["column"]) | (earlier["groupby"] != call["groupby"])]
        if name == "contrasts" and "measure" not in earlier:  # before format version 4, it was always the activity
            earlier = earlier.assign(measure="zscore")
        parts = [earlier, *parts] if len(earlier) or not parts else parts
    if parts:
        add_table(result, name, pd.concat(parts))

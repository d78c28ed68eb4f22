"""Tests which modules change with a condition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from ..core.statistics import linear
from ..core.types import Array
from ..errors import warn
from ..host import log, options
from ..host.names import listed
from ..pp._recipe import Recipe
from ..results.layout import plain
from ..results.measures import Measure
from ..results.read import Holder, Result, Which
from ..results.writing.write import add_table
from .study.design import Design, check, check_rows_are_samples, designed
from .study.scores import standardized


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
    """Test each module between the levels of a condition, with the sample as the unit.

    A linear model is fitted to the samples' mean scores. Samples are weighted by how well they are measured, and
    the modules share their variances. If most samples occur at several levels, the test is paired.

    Parameters
    ----------
    column
        The condition in ``obs``. A numeric one of over two values is a trend, unless there is a ``reference``.
    sample
        The column that names the biological replicates, such as donors. It may be left out where each row is one, as
        in bulk data.
    reference
        The level to compare all others with. By default one that is named like a control, or else the first.
    groupby
        A column of cell types. Each is then tested on its own, and so are their shares: see `get.contrasts`.
    covariates
        Columns to hold constant, such as sex or age.
    module
        The modules to test; by default all.
    measure
        As in `get.activity`. By default it is the modules' own ``"expression"``. An activity can fall where the
        module's genes rise, if another module takes them over.
    min_cells
        A sample with fewer cells of a type at a level is left out there. Data with one row for each is not affected.

    Returns
    -------
    A row for each ``module``, ``group`` and ``level``. The rows replace those of the same ``column`` and ``groupby`` in
    ``.uns[key]["contrasts"]``.

    ``effect``, ``ci_low``, ``ci_high``
        The level less the reference, or the slope of a trend, in standard deviations of the ``measure``; and its 95%
        interval.
    ``p_value``, ``p_adj``
        The second is adjusted by Benjamini and Hochberg's method over all rows.
    ``n_samples``
        Those at the level or the reference.
    ``log_fold_change``
        The same effect on the mean logarithm of the module's genes. It is in base 2 if the data recorded its base, as
        ``sc.pp.log1p`` does, and else in the data's units. For other measures and for co-modules it is NaN.
    """
    result, min_cells = Result(adata, key), options.whole_number("min_cells", min_cells, 1)
    if sample is None:
        _check_rows(result)
    chosen = result.positions(module)
    scores = standardized(result, measure)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    check(design := designed(result.obs, result.obs_analysed, column, sample, reference, groupby, covariates), sample)
    _warn_of_batches(result, design)
    against = f"against {design.levels[0]!r}" if design.levels else "as a trend"
    log.info(f"testing {column!r} {against}, {'paired' if design.is_paired else 'unpaired'} by {sample or 'row'!r}")
    groups = _testable(design, min_cells)
    # All modules lend their variances, whichever are asked for.
    fits = [_estimates(design, cells, design.means(cells, scores.z)) for cells in groups.values()]
    parts = [
        _rows(design, cells, tests, "module", result.names).assign(group=name)
        for (name, cells), tests in zip(groups.items(), linear.moderated(fits), strict=True)
    ]
    table = pd.concat(parts).set_index("module").loc[result.names[chosen]].reset_index()
    call = {"column": column, "reference": "".join(design.levels[:1]), "sample": sample or "", "groupby": groupby or ""}
    table = _adjusted(table[["module", "group", *table.columns.drop(["module", "group"])]]).assign(**call)
    table["measure"] = scores.measure
    table["log_fold_change"] = table["effect"] * scores.log_fold[result.names.get_indexer(table["module"])]
    shares = _adjusted(_shares(design)).assign(**call) if design.cells["group"].nunique() > 1 else None
    _store(Result(adata, key), "contrasts", table, call)
    if shares is not None:
        _store(Result(adata, key), "shares", shares, call)
    return table


def _check_rows(result: Result) -> None:
    for _, side, _ in result.parts():
        run = side.entry("params")
        check_rows_are_samples(not run["count_like"], Recipe.stored_in(run.get("prepared")))


def _testable(design: Design, min_cells: int) -> dict[str, pd.DataFrame]:
    """The cells of each group that has replicates, without those of units that are too small."""
    sizes = design.cells.groupby(["group", "unit"])["unit"].transform("size")
    small = (sizes < min_cells) & (sizes.max() > 1)
    if small.any():
        few = design.cells[small].drop_duplicates(["group", "unit"])
        names = [" ".join(filter(None, map(str, row))) for row in few[["sample", "level", "group"]].to_numpy()]
        warn(f"These have fewer than min_cells={min_cells} cells, and are left out: {listed(names, 5)}.")
    groups, lacking = {}, []
    for name, cells in design.cells[~small].groupby("group"):
        rows, _, df = linear.solver(design.matrix(cells), len(design.effects))
        told = ~np.isnan(rows[:, 0]) & (df > 0)
        lacking += [f"{level} in {name}" if name else level for level in np.array(design.effects)[~told]]
        if told.any():
            groups[str(name)] = cells
    lacking += sorted(set(design.cells["group"]) - set(design.cells["group"][~small]))
    if not groups:
        raise ValueError(f"Nothing can be tested: too few samples have min_cells={min_cells} cells at each level.")
    if lacking:
        warn(f"These lack replicates or a reference, or are confounded, and are not tested: {listed(lacking, 5)}.")
    return groups


def _estimates(design: Design, cells: pd.DataFrame, means: linear.Means) -> linear.Estimates:
    matrix = design.matrix(cells)
    return linear.estimate(means, matrix, len(design.effects), linear.weights(means, matrix))


def _rows(design: Design, cells: pd.DataFrame, tests: linear.Tests, what: str, names: pd.Index) -> pd.DataFrame:
    units = design.units(cells)
    at = units.groupby("level")["sample"].agg(set).to_dict()
    counts = [len(at.get(level, set()) | at.get(design.levels[0], set())) for level in design.levels[1:]]
    columns: dict[str, Array] = {
        what: np.tile(np.asarray(names, object), len(design.effects)),
        "level": np.repeat(np.array(design.effects, object), len(names)),
        **{name: values.ravel() for name, values in tests._asdict().items()},
        "n_samples": np.repeat(counts or [units["sample"].nunique()], len(names)),
    }
    return pd.DataFrame(columns).dropna(subset="effect")


def _shares(design: Design) -> pd.DataFrame:
    """The same test of the log odds of each group."""
    table = pd.crosstab(design.cells["unit"], design.cells["group"])
    counts, n = table.to_numpy() + 0.5, table.to_numpy().sum(1)
    others, share = n[:, None] + 1 - counts, counts.sum(0) / counts.sum()
    means = linear.Means(np.log(counts / others), 1 / counts + 1 / others, n, 1 / share / (1 - share))
    return _rows(
        design, design.cells, linear.moderated([_estimates(design, design.cells, means)])[0], "group", table.columns
    )


def _adjusted(table: pd.DataFrame) -> pd.DataFrame:
    table, p = table.reset_index(drop=True), table["p_value"].to_numpy(float)
    table.insert(list(table.columns).index("p_value") + 1, "p_adj", false_discovery_control(p) if len(p) else p)
    return table


def _store(result: Result, name: str, table: pd.DataFrame, call: dict[str, str]) -> None:
    earlier = plain(result.entry(name)) if result.has(name) else table[:0]
    earlier = earlier[(earlier["column"] != call["column"]) | (earlier["groupby"] != call["groupby"])]
    if "measure" in table and "measure" not in earlier:  # before format version 4, it was always the activity
        earlier = earlier.assign(measure="zscore")
    add_table(result, name, pd.concat([earlier, table]) if len(earlier) else table)


def _warn_of_batches(result: Result, design: Design) -> None:
    batch_key = result.entry("params").get("batch_key")
    if batch_key in result.obs.columns:
        batches = result.obs[batch_key].to_numpy()[design.cells.index]
        if (design.cells["level"].groupby(batches).nunique() == 1).all():
            warn(
                f"The modules were found with batch_key={batch_key!r}, and each batch has one {design.column!r}. "
                "A shift of all cells was therefore taken out with the batches, and only changes in how many cells "
                "have a module can show. Run isa.tl.isa without batch_key, or see isa.get.batch_effects."
            )

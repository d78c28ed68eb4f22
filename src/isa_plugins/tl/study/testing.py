"""The tests of a design, as tables: of the modules in each group, and of the groups' shares."""

import re

import numpy as np
import pandas as pd

from ...core.statistics import linear, mixed
from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import listed
from .design import Design

#: What decoupler, scanpy, muscat, SEACells and others call the number of cells that a row was summed from.
_CELL_COUNT = r"(?:psbulk_)?(?:n|num|number)?[_. ]?(?:of[_. ])?cells|cell[_. ]?(?:counts?|number)|n_obs_aggregated"


def module_tests(design: Design, scores: Array, names: pd.Index, min_cells: int) -> pd.DataFrame:
    """A row for each module, group and effect."""
    groups = _testable_groups(design, min_cells)
    tests = _tests(design, [(cells, design.means(cells, scores)) for cells in groups.values()])
    parts = [
        _rows(design, cells, own, "module", names).assign(group=name)
        for (name, cells), own in zip(groups.items(), tests, strict=True)
    ]
    return pd.concat(parts)


def share_tests(design: Design, obs: pd.DataFrame) -> pd.DataFrame | None:
    """The same test of the log odds of each group, unless the rows do not tell how common the groups are."""
    cells = design.cells
    if cells["group"].nunique() < 2:
        return None
    n_cells = _cells_of_rows(design, obs)
    if n_cells is None and design.has_bulk_rows:
        log.info(
            "The groups' shares are not tested, as each row is a sample. To test them, put the number of cells behind "
            "each row into obs['n_cells']."
        )
        return None
    weights = np.ones(len(cells)) if n_cells is None else n_cells
    table = pd.crosstab(cells["unit"], cells["group"], weights, aggfunc="sum").fillna(0)
    if len(table.drop_duplicates()) == 1:
        log.info(
            "The groups' shares are not tested, as all samples have the same numbers of cells, which suggests that "
            "they were subsampled."
        )
        return None
    counts = table.to_numpy() + 0.5
    totals = np.maximum(table.to_numpy().sum(1), 1)
    others = totals[:, None] + 1 - counts
    share = counts.sum(0) / counts.sum()
    means = linear.Means(np.log(counts / others), 1 / counts + 1 / others, totals, 1 / share / (1 - share))
    (tests,) = _tests(design, [(cells, means)])
    return _rows(design, cells, tests, "group", table.columns)


def _cells_of_rows(design: Design, obs: pd.DataFrame) -> Array | None:
    """For pseudobulks and metacells: how many cells each row stands for."""
    cells = design.cells
    for name, column in obs.select_dtypes("number").items():
        counts = pd.Series(column.to_numpy(float, na_value=np.nan)[cells.index], cells.index)
        if not re.fullmatch(_CELL_COUNT, str(name), re.I) or not (counts >= 0).all():
            continue
        # Single cells may be annotated with the size of their sample or cluster.
        if design.has_bulk_rows or counts.groupby([cells["unit"], cells["group"]]).nunique().max() > 1:
            return counts.to_numpy()
    return None


def _testable_groups(design: Design, min_cells: int) -> dict[str, pd.DataFrame]:
    """The cells of each group that has replicates, without those of units that are too small."""
    cells = design.cells
    is_small = (cells.groupby(["group", "unit"])["unit"].transform("size") < min_cells) & (not design.has_bulk_rows)
    if is_small.any():
        few = cells[is_small].drop_duplicates(["group", "unit"])
        names = [" ".join(filter(None, map(str, row))) for row in few[["sample", "level", "group"]].to_numpy()]
        warn(
            f"These have fewer than min_cells={min_cells} cells, too few for a reliable mean, and are left out (listed "
            f"as sample, level and any group): {listed(names, 5)}."
        )
    groups = {}
    lacking = sorted(set(cells["group"]) - set(cells["group"][~is_small]))
    for name, own in cells[~is_small].groupby("group"):
        is_testable = design.testable(own)
        lacking += [f"{level} in {name}" if name else level for level in np.array(design.effects)[~is_testable]]
        if is_testable.any():
            groups[str(name)] = own
    if not groups and is_small.any():
        raise ValueError(
            f"Nothing can be tested: too few samples have min_cells={min_cells} cells at each level. Lower min_cells, "
            "or use coarser groups."
        )
    if not groups:
        raise ValueError(
            f"Nothing can be tested: no group has replicates of both the reference and another {design.column!r}"
            f"{', in pairs' * (design.pairing == 'paired')}. Leave groupby out, or use coarser groups."
        )
    if lacking:
        warn(
            "These groups or levels are not tested, because they lack replicates or samples at the reference level, or "
            f"are confounded with another term of the model: {listed(lacking, 5)}."
        )
    return groups


def _tests(design: Design, groups: list[tuple[pd.DataFrame, linear.Means]]) -> list[linear.Tests]:
    """Those of each group's cells, given their means."""
    n_effects = len(design.effects)
    fits = []
    with_random_term = []
    for cells, means in groups:
        matrix = design.matrix(cells)
        weights = linear.weights(means, matrix)
        if design.pairing == "partly paired":
            donors, _ = pd.factorize(design.units(cells)["sample"])
            with_random_term.append(mixed.tests(means, matrix, n_effects, weights, donors))
        else:
            fits.append(linear.estimate(means, matrix, n_effects, weights))
    return with_random_term or linear.moderated(fits)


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

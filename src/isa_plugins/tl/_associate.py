"""Relates module activities to annotations of the observations."""

import re
from collections.abc import Iterator, Sequence
from math import comb, factorial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..core.types import Array
from ..errors import warn
from ..host.names import column_of
from ..results.read import Holder, Result, Which
from ..results.writing.write import add_table
from .study.levels import is_named_like_groups

#: Up to this many values, SciPy picks between the exact test and its approximation.
_FEW = 200
#: Labels that are at most this share of their sample, or a single one, are stray.
_STRAY = 0.05
_QUANTITIES = r"^n[_A-Z]|count|time|day|hour|week|month|year|(?<![a-z])age|dose|stage|grade|score|passage"
_Rows = Iterator[dict[str, Any]]


def associate(
    adata: Holder,
    columns: str | Sequence[str],
    module: Which = None,
    *,
    key: str = "isa",
    sample: str | None = None,
) -> pd.DataFrame:
    """Test whether each module's activity is related to annotations in ``obs``.

    Use this to learn what the modules stand for: which cell type has a module, or whether a module follows a quality
    metric such as the total count. For a categorical column, each category is compared with all other observations by
    the Mann-Whitney test. A numeric column with more than two values is tested by Spearman's correlation, so convert
    cluster numbers to categories first. Observations that lack a value, or were not analysed, are left out.

    To claim that a condition changes a module, use `contrast` instead. Cells from one donor or dish are not independent
    replicates, so a test on thousands of cells finds any difference between two donors significant.

    Parameters
    ----------
    adata
        An object with a result of `tl.isa`, `tl.score` or `tl.comodules`.
    columns
        One or several columns of ``obs``. For co-modules, a column of either modality can be given as ``"name"`` or
        ``"rna:name"``.
    module
        The modules to test; by default all.
    key
        The key under which the result is stored.
    sample
        The column of ``obs`` that names the biological replicates. Each sample then counts once, with its mean
        activity. Categories that occur within samples, such as cell types, are compared with the rest of the same
        sample by Wilcoxon's signed-rank test. If each sample has one label apart from a few cells, those cells are
        taken to be mislabelled, and are left out with a warning.

    Returns
    -------
    A table with a row for each ``module``, ``column`` and category (``group``). It is also stored in
    ``.uns[key]["associations"]``, where it replaces earlier rows for the same columns. `get.associations` reads it.

    ``test``, ``n``
        The test that was used, and the number of observations or samples in the category or the correlation.
    ``effect``
        The rank-biserial correlation for a category, or Spearman's correlation for numbers. Both run from -1 to 1.
    ``difference``
        The mean activity in the category minus that in the rest. A module's categories are sorted by this column,
        because it says more than ranks do when a module is active in few cells.
    ``p_value``, ``p_adj``
        The two-sided p-value, and its Benjamini-Hochberg adjustment over all tests of that column.
    """
    result = Result(adata, key)
    obs = result.obs
    chosen, columns = result.positions(module), list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    if not columns:
        raise ValueError("columns is empty. Name at least one column of obs.")
    activity, scored, parts = result.activity, result.obs_analysed, []
    samples = None if sample is None else pd.factorize(column_of(obs, sample, "obs"))[0]
    for name in columns:
        values = column_of(obs, name, "obs").replace([np.inf, -np.inf], np.nan)
        keep = scored & values.notna().to_numpy() & (True if samples is None else samples >= 0)
        rows = _test(name, values[keep], activity[keep][:, chosen], None if samples is None else samples[keep])
        part = pd.concat([pd.DataFrame({"module": result.names[chosen], "column": name, **row}) for row in rows])
        part["p_value"] = part["p_value"].fillna(1).clip(0, 1)
        part["p_adj"] = stats.false_discovery_control(part["p_value"].to_numpy(float)) if len(part) else np.nan
        if samples is not None and len(part):
            _warn_if_hopeless(name, part, len(np.unique(samples[keep])))
        parts.append(part.rename_axis("position").sort_values(["position", "difference"], ascending=[True, False]))
    table = pd.concat(parts, ignore_index=True)
    earlier = result.table("associations") if result.has("associations") else table[:0]
    earlier = earlier[~earlier["column"].isin(columns)]
    add_table(result, "associations", pd.concat([earlier, table]) if len(earlier) else table)
    return table


def _warn_if_hopeless(name: str, rows: pd.DataFrame, n_samples: int) -> None:
    """A rank test's p-value is at least that of the most extreme order."""
    sizes, test = rows["n"].unique().tolist(), rows["test"].iloc[0]
    orders = max(
        2**n if test == "wilcoxon" else factorial(n) if test == "spearman" else comb(n_samples, n) for n in sizes
    )
    if 2 * rows["module"].nunique() / orders > 0.05:
        warn(
            f"With {n_samples} samples, a rank test of {name!r} cannot reach an adjusted p of 0.05 for a single "
            "module, however large the effect. Use isa.tl.contrast, whose linear model has more power with few samples."
        )


def _test(name: str, values: pd.Series, activity: Array, samples: Array | None) -> _Rows:
    if values.nunique() < 2:
        raise ValueError(f"obs[{name!r}] has fewer than two different values, so there is nothing to compare.")
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > 2:
        if _are_codes(name, values):
            warn(
                f"obs[{name!r}] looks like numbered groups, which have no order, but is correlated as numbers. "
                f"To compare the groups, use adata.obs[{name!r}].astype('category')."
            )
        both = np.column_stack([activity, values.to_numpy(float)])
        return _spearman(name, both if samples is None else _means(both, samples).to_numpy())
    codes, groups = pd.factorize(values.astype("category"), sort=True)
    if len(groups) > max(100, len(values) / 2):
        raise ValueError(f"obs[{name!r}] has {len(groups)} different labels. Group them, or make the column numeric.")
    if samples is None:
        return _against_rest(activity, codes, groups)
    counts = pd.crosstab(samples, codes)
    usual, sizes = counts.idxmax(axis=1), counts.sum(axis=1)
    others, stray = sizes - counts.max(axis=1), codes != usual[samples].to_numpy()
    if usual.nunique() == len(groups) and (others <= np.maximum(_STRAY * sizes, sizes >= 10)).all():
        if stray.any():
            warn(
                f"{stray.sum()} observations differ in {name!r} from nearly all others of their sample, and may be "
                "mislabelled. They are left out, and whole samples are compared with each other. Check their labels."
            )
        return _against_rest(_means(activity[~stray], samples[~stray]).to_numpy(), usual.to_numpy(), groups)
    if (mixed := (others > 0).sum()) <= len(sizes) / 2:
        warn(
            f"Only {mixed} of {len(sizes)} samples hold more than one {name!r}. The test compares the labels within "
            "each sample, so it uses only those samples. To compare whole samples instead, give each sample one label."
        )
    return _paired(activity, codes, groups, samples)


def _are_codes(name: str, values: pd.Series) -> bool:
    """Whether numbers seem to be labels: a run of integers that each recur, or any under the name of a clustering."""
    levels = np.unique(values.to_numpy(float))
    if (levels % 1).any() or len(levels) > min(200, len(values) / 2):
        return False
    if is_named_like_groups(name):
        return True
    is_run = levels[0] in (-1, 0, 1) and levels[-1] - levels[0] < 1.2 * len(levels)
    return is_run and pd.api.types.is_integer_dtype(values) and not re.search(_QUANTITIES, str(name), re.I)


def _means(values: Array, samples: Array) -> pd.DataFrame:
    return pd.DataFrame(values, dtype=float).groupby(samples).mean()


def _spearman(name: str, both: Array) -> _Rows:
    if (n := len(both)) < 3:
        raise ValueError(f"A correlation with obs[{name!r}] needs at least 3 observations or samples; got {n}.")
    ranks = stats.rankdata(both, axis=0) - (n + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-30)
    rho = (ranks[:, -1] @ ranks[:, :-1]).clip(-1, 1)
    p = 2 * stats.t.sf(np.abs(rho) * np.sqrt((n - 2) / np.maximum(1 - rho**2, 1e-300)), n - 2)
    # No result can be rarer than one ordering of the values, or its reverse.
    p = np.maximum(p, 2 / np.prod(np.arange(1.0, min(n, 170) + 1)))
    yield {"group": "", "test": "spearman", "n": n, "effect": rho, "difference": np.nan, "p_value": p}


def _against_rest(activity: Array, codes: Array, groups: pd.Index) -> _Rows:
    n = len(codes)
    ranks, total = stats.rankdata(activity, axis=0) - (n + 1) / 2, activity.sum(0, dtype=float)
    variance = (ranks**2).sum(0) / (n * (n - 1))  # this form allows for ties
    for code, group in enumerate(groups):
        inside = codes == code
        size, excess, own = inside.sum(), ranks[inside].sum(0), activity[inside].sum(0, dtype=float)
        if n <= _FEW and activity.size:
            p = stats.mannwhitneyu(activity[inside], activity[~inside]).pvalue
        else:
            p = 2 * stats.norm.sf((np.abs(excess) - 0.5) / np.sqrt(np.maximum(size * (n - size) * variance, 1e-30)))
        effect, difference = 2 * excess / (size * (n - size)), own / size - (total - own) / (n - size)
        yield _row(group, "mann-whitney", size, effect, difference, p)


def _paired(activity: Array, codes: Array, groups: pd.Index, samples: Array) -> _Rows:
    for code, group in enumerate(groups):
        inside = codes == code
        gaps = (_means(activity[inside], samples[inside]) - _means(activity[~inside], samples[~inside])).dropna()
        ranks = gaps.abs().rank()
        p = [stats.wilcoxon(gap).pvalue if len(gap) > 1 and gap.any() else 1.0 for _, gap in gaps.items()]
        effect = (ranks * np.sign(gaps)).sum() / ranks.sum()
        yield _row(group, "wilcoxon", len(gaps), effect.to_numpy(), gaps.mean().to_numpy(), np.array(p))


def _row(group: object, test: str, n: int, effect: Array, difference: Array, p: Array) -> dict[str, Any]:
    return {"group": str(group), "test": test, "n": n, "effect": effect, "difference": difference, "p_value": p}

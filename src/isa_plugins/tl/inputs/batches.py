"""The batches of an AnnData: their labels, the genes that they lack, and the table of the modules in each."""

import numpy as np
import pandas as pd

from ...core.matrix.batches import MIN_OBS_FOR_GAPS, indicators, means
from ...core.matrix.data import Data
from ...core.scoring.recurrence import Recurrence
from ...core.types import Array
from ...errors import warn
from ...host.names import listed
from ...results.layout import storable

#: A module holds in a batch where the halves of its genes agree by this z-score, and it has this many members.
_HOLDS, _MEMBERS = 3.0, 2
#: Gaps are looked for in this many stretches of rows, and along this many columns of ``obs`` with no more labels.
_STRETCHES, _COLUMNS, _LABELS = 20, 6, 50
#: Values that are missing here and there do not take this share of the genes from this many observations in a row.
_WHOLE = 0.1, 3


def labelled(obs: pd.DataFrame, batch_key: str) -> tuple[Array, pd.Index]:
    """A code for each row, and the label of each code."""
    if not isinstance(batch_key, str):
        raise TypeError(f"batch_key must name one column of obs; got {batch_key!r}. Join several into a new column.")
    if batch_key not in obs:
        raise ValueError(f"batch_key={batch_key!r} is not a column of obs. Choose from: {listed(obs, 30) or 'none'}.")
    column = obs[batch_key]
    if column.ndim > 1:
        raise ValueError(f"obs has several columns named {batch_key!r}. Rename all but one.")
    if (absent := column.isna() | (column.astype(str).str.strip() == "")).any():
        raise ValueError(
            f"obs[{batch_key!r}] is missing for {absent.sum()} observations, first {obs.index[absent][0]!r}. "
            "Give them a batch, or leave them out."
        )
    if column.dtype.kind == "f" and not (column % 1 == 0).all():
        raise ValueError(
            f"obs[{batch_key!r}] is continuous, and a batch_key needs labels. Bin it with pandas.cut, or if its "
            "values do name batches, convert it with .astype('category')."
        )
    codes, values = pd.factorize(column.astype(int) if column.dtype.kind == "f" else column, sort=True)
    merged, labels = pd.factorize(pd.Index(values).astype(str))  # 1 and "1" are stored alike
    return merged[codes], pd.Index(labels)


def check(obs: pd.DataFrame, batch_key: str, sample_size: int) -> None:
    """Refuse batches within which no modules can be found."""
    codes, labels = labelled(obs, batch_key)
    sizes, is_number = np.bincount(codes), obs[batch_key].dtype.kind in "iufmM"
    if len(labels) > len(obs) / 2 or (is_number and len(labels) > 20 and np.median(sizes) < 5):
        raise ValueError(
            f"obs[{batch_key!r}] has {len(labels)} different values in {len(obs)} observations, so it looks continuous "
            "or like an id. Modules are found within batches: name a column of donors, samples or runs."
        )
    if len(labels) > sample_size / 2:
        raise ValueError(f"sample_size={sample_size} is too small for {len(labels)} batches. Raise it.")


def warn_of_singles(codes: Array, labels: pd.Index) -> None:
    """A batch of one observation has nothing to compare it with."""
    if len(single := labels[np.bincount(codes) == 1]):
        warn(
            f"These batches have one observation each: {listed(single)}. Such an observation takes no part in finding "
            "modules, and its activities are unreliable. Merge these batches with others, or leave them out with "
            "mask_obs."
        )


def warn_of_gaps(data: Data) -> None:
    """Without a ``batch_key``, genes that whole groups of observations lack would make a module of the groups."""
    (n, n_vars), is_counts = data.shape, data.kind == "counts"
    if not is_counts and data.moments().n.min() == n:
        return  # constant genes tell of a gap only where there is noise
    groupings: dict[str, Array] = {}
    for name, column in data.obs.select_dtypes(exclude=["float", "complex"]).items():
        if len(groupings) < _COLUMNS and 1 < (column := column.astype(str)).nunique() <= min(_LABELS, n / _WHOLE[1]):
            groupings[f"in some groups of obs[{name!r}]"] = pd.factorize(column, use_na_sentinel=False)[0]
    length = max(n // _STRETCHES, MIN_OBS_FOR_GAPS if is_counts else _WHOLE[1])
    groupings["in a run of observations"] = np.arange(n) * max(n // length, 1) // n
    for where, groups in groupings.items():
        gaps = data.gaps(groups)[np.bincount(groups) >= _WHOLE[1]]
        if (count := gaps.sum(1).max(initial=0)) >= _WHOLE[0] * n_vars:
            warn(
                f"{count} of {n_vars} genes are missing or constant {where}. This happens when batches with different "
                "genes are combined by an outer concat, and modules may then reflect which genes were measured. Pass "
                "batch_key=, or concatenate with join='inner'."
            )
            return


def table(
    names: pd.Index, labels: Array, batches: Array, activity: Array, members: Array, found: Recurrence
) -> pd.DataFrame:
    """A row for each module and batch."""
    columns = {
        "n_obs": np.repeat(np.bincount(batches)[:, None], len(names), axis=1),
        "share": means(members, batches),
        "activity": means(activity, batches),
        "agreement": found.agreement,
        "z": found.z,
        "holds": (found.z > _HOLDS) & (indicators(batches).T @ members >= _MEMBERS),
    }
    keys = {"module": np.repeat(names, len(labels)), "batch": np.tile(labels, len(names))}
    return storable(pd.DataFrame(keys | {name: values.T.ravel() for name, values in columns.items()}))

"""Rows and columns of numbers that are no expression. They can be told once it is known where the genes are."""

import numpy as np
import pandas as pd

from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import listed
from .orientation import is_gene_id
from .roles import is_trait

#: No sample's values are so many times those of the typical one, as positions in the genome are.
_FAR_LARGER = 100
#: At most so many genes and samples are examined.
_EXAMINED = 2000
#: It takes so many genes to tell that a sample does not follow the others.
_FEWEST_GENES = 20
#: Among systematic ids, so few other names at either end of the table are odd.
_FEW = 5


def without_traits(X: Array, obs: pd.DataFrame, var: pd.DataFrame) -> tuple[Array, pd.DataFrame, pd.DataFrame]:
    """The table with any "genes" such as the samples' ages moved to ``obs``."""
    are_traits = np.array([is_trait(name) and name not in obs for name in var.index], bool)
    if not are_traits.any() or are_traits.mean() > 1 / 2:  # then it is a table of traits
        return X, obs, var
    log.info(f"these are not genes, and are kept as annotations of the samples: {listed(var.index[are_traits])}")
    traits = {name.replace("/", "-"): X[:, j].astype(float) for j, name in enumerate(var.index) if are_traits[j]}
    return X[:, ~are_traits], obs.assign(**traits), var[~are_traits]


def warn_of_odd_ones(X: Array, obs_names: pd.Index, var_names: pd.Index) -> None:
    """Point out what has no known title, but is plainly unlike the other samples or genes."""
    if (
        len(obs_names) <= _EXAMINED
        and len(var_names) >= _FEWEST_GENES
        and len(samples := obs_names[_are_far_larger(X)])
    ):
        warn(
            f"These are read as samples, but their values are far larger than the others', and unrelated to those: "
            f"{listed(samples)}. If they describe the genes, name them in annotations (--annotations)."
        )
    is_word = var_names.str.fullmatch(r"[A-Za-z][a-z]{3,}(?:[_ .][a-z()]+)*")
    at_ends = np.r_[: min(_FEW, len(var_names)), max(len(var_names) - _FEW, _FEW) : len(var_names)]
    odd = var_names[at_ends[np.asarray(is_word)[at_ends]]]
    if len(odd) and len(var_names) > 2 * _FEW and all(map(is_gene_id, var_names[~np.asarray(is_word)][:_EXAMINED])):
        warn(
            f"These are read as genes, but are not named as the others: {listed(odd)}. All other names are gene ids, "
            "so these may not be genes. If they are not, remove them."
        )


def _are_far_larger(X: Array) -> Array:
    """Marks the samples whose typical value is far beyond that of the others, whom they do not follow either."""
    examined = pd.DataFrame(np.abs(X[:, :: X.shape[1] // _EXAMINED + 1]).T)
    typical = examined.where(examined > 0).median()
    is_large = (typical > _FAR_LARGER * typical.median()).to_numpy()
    if not is_large.any():
        return is_large
    profile = examined.loc[:, ~is_large].mean(axis=1).rank()
    with np.errstate(all="ignore"):
        follows = examined.rank().corrwith(profile).to_numpy() > 1 / 2
    return is_large & ~follows

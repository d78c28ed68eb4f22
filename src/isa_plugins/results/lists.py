"""The genes of each module, as all tables, plots and files show them.

The search sees only the variable genes, which is a matter of speed and not of biology. So by default a module's list
has its members, and every gene outside that mask that would likely have been one.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.types import Array
from ..host.names import frame, labels, loaded
from .genes import analysed, analysed_names
from .read import Result

#: A gene belongs from this confidence on.
_LIKELY = 0.5


class GeneList(NamedTuple):
    """Both have shape ``(n_vars, n_modules)``."""

    #: 0 for the genes that are not listed.
    scores: Array
    #: The higher, the earlier a gene comes.
    heights: Array


def gene_list(result: Result, *, min_confidence: float | None = None, max_fdr: float | None = None) -> GeneList:
    """The default list; or the loadings of the genes that pass one or both of these limits."""
    if min_confidence is None and max_fdr is None:
        return _default_list(result)
    passes = np.ones((result.adata.n_vars, len(result.names)), bool)
    if min_confidence is not None:
        passes &= result.confidence >= _checked("min_confidence", min_confidence, 0.9)
    if max_fdr is not None:
        passes &= result.q_values <= _checked("max_fdr", max_fdr, 0.05)
    scores = passes * result.loadings
    return GeneList(scores, np.abs(scores))


def n_further_genes(result: Result) -> Array:
    """How many genes each module's list has beyond its members."""
    return np.count_nonzero(_further_scores(result), axis=0)


def candidates(result: Result) -> Array:
    """Marks the genes of the object that could have been in a default list."""
    return _are_analysed(result) | _are_further(result)


def with_background(result: Result, gene_symbols: str) -> tuple[pd.Index, Array]:
    """The names of all genes that could have been in a default list, and their scores in those lists.

    Analysed genes count even if the object has lost them since.
    """
    model = result.model
    is_further = _are_further(result)
    others = other_genes(result, gene_symbols) if is_further.any() else pd.Index([], dtype=object)
    further_names = labels(frame(result.adata.var), gene_symbols)[is_further]
    names = analysed_names(result, gene_symbols).append([further_names, others])
    scores = [model.scores[model.is_analysed], _further_scores(result)[is_further]]
    return names, np.vstack([*scores, np.zeros((len(others), len(result.names)))])


def other_genes(result: Result, gene_symbols: str) -> pd.Index:
    """The genes that follow no module, and of which a reference therefore keeps only the names."""
    if not result.has("other_genes"):
        return pd.Index([], dtype=object)
    by_column = result.entry("other_genes")
    columns = [str(name) for name in loaded(by_column["columns"])]
    names = by_column["names"][columns.index(gene_symbols) if gene_symbols in columns else 0]
    return pd.Index(str(names).split("\t"), dtype=object)


def packed_names(var: pd.DataFrame) -> dict[str, Array]:
    """What `other_genes` reads: the index and each column of names as one text, which takes the least room."""
    columns = [name for name, own in var.select_dtypes(exclude=["number", "bool"]).items() if own.nunique() > 1]
    texts = ["\t".join(labels(var, column).str.replace("\t", " ")) for column in ["", *columns]]
    return {"columns": np.array(["", *map(str, columns)], object), "names": np.array(texts, object)}


def looks_beyond_mask(result: Result) -> bool:
    """Whether the genes that were not searched may be listed. A mask that the user gave keeps them out."""
    run = result.entry("params")
    if int(result.entry("format_version")) >= 4 or "beyond_mask" in run:
        return bool(run.get("beyond_mask", False))
    mask = run.get("mask_var")
    of_command = str(run.get("layer")).removesuffix("_log1p") + "_variable"
    return isinstance(mask, str) and mask in ("highly_variable", of_command)


def _default_list(result: Result) -> GeneList:
    members = result.var_scores
    further = _further_scores(result)
    heights = np.abs(members + further)
    if result.is_given and result.has_loadings:  # the genes of a plain set have one score, and go by their loadings
        heights = heights * (1 + 1e-4 * np.tanh(result.loadings * np.sign(members), dtype=float))
    return GeneList(members + further.clip(-1, 1), heights)


def _are_analysed(result: Result) -> Array:
    return np.isin(np.arange(result.adata.n_vars), analysed(result))


def _are_further(result: Result) -> Array:
    """Marks the genes that vary, were not searched, and may still be listed."""
    if not (result.has_confidence and result.has_loadings and looks_beyond_mask(result)):
        return np.zeros(result.adata.n_vars, bool)
    return result.loadings.any(1) & ~_are_analysed(result)


def _further_scores(result: Result) -> Array:
    """The loadings of the further genes that likely belong, on the scale of the members' scores."""
    is_further = _are_further(result)
    if not is_further.any():
        return np.zeros((len(is_further), len(result.names)), np.float32)
    scores = np.abs(result.matrix("varm", result.key))
    of_members = np.abs(result.loadings) * (scores > 0)
    factor = scores.sum(0) / np.maximum(of_members.sum(0), 1e-30)
    return is_further[:, None] * (result.confidence > _LIKELY) * result.signed_loadings * factor


def _checked(name: str, value: float, example: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, such as {example}; got {value!r}.")
    return value

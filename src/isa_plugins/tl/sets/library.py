"""Gene sets in the forms that users have them, and their names beside those of the data."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...errors import warn
from ...host.names import as_name, labels, listed
from ...io import read_gmt

GeneSets: TypeAlias = str | os.PathLike[str] | Mapping[str, Iterable[str]] | pd.DataFrame


#: What long tables call their columns of sets and of genes, and those of weights.
_LONG_COLUMNS = (["source", "target"], ["geneset", "genesymbol"])
_WEIGHT_COLUMNS = ("weight", "mor")


def as_mapping(gene_sets: GeneSets, what: str = "gene_sets") -> dict[str, list[str]]:
    """Each set's genes, once each. Those with negative weights go the other way, and so are a set of their own."""
    sets = {}
    signed = []
    for term, genes in _weighted(gene_sets, what).items():
        falling = [gene for gene, weight in genes.items() if weight < 0]
        rising = [gene for gene, weight in genes.items() if not weight <= 0]
        if rising or not falling:
            sets[term] = rising
        if falling:
            sets[f"{term} (repressed)"] = falling
            signed.append(term)
    if signed:
        warn(
            f"{listed(signed, 3)}: genes with negative weights change in the opposite direction, so they are treated "
            f"as a separate set, such as '{signed[0]} (repressed)'. Only isa.tl.score uses the signed weights within "
            "one set."
        )
    return sets


def as_weights(gene_sets: GeneSets, what: str) -> pd.DataFrame:
    """Genes by sets. Without weights of their own, a set's genes have 1."""
    sets = _weighted(gene_sets, what)
    genes = all_genes(sets)
    if not len(genes):
        raise ValueError(f"{what} holds no genes.")
    weights = np.zeros((len(genes), len(sets)), np.float32)
    for k, own in enumerate(sets.values()):
        weights[genes.get_indexer(pd.Index(list(own), dtype=object)), k] = list(own.values())
    if not np.isfinite(weights).all():
        raise ValueError(f"{what} has weights that are missing or infinite. Give each gene a number.")
    return pd.DataFrame(weights, genes, list(sets))


def is_long_table(table: pd.DataFrame) -> bool:
    """Whether it has a row for each gene of each set."""
    return any(set(pair) <= set(table.columns) for pair in _LONG_COLUMNS)


def _weighted(gene_sets: GeneSets, what: str) -> dict[str, dict[str, float]]:
    sets: Mapping[Any, Any]
    if isinstance(gene_sets, str | os.PathLike):
        sets = read_gmt(gene_sets)
    elif isinstance(gene_sets, pd.DataFrame):
        sets = _of_long_table(gene_sets) if is_long_table(gene_sets) else _of_columns(gene_sets)
    elif isinstance(gene_sets, Mapping):
        sets = _flattened(gene_sets)
    else:
        raise TypeError(f"{what} must be a GMT path, a mapping or a long table; got {type(gene_sets).__name__}.")
    sets = {term: list(genes) if isinstance(genes, Iterator) else genes for term, genes in sets.items()}
    if wrong := [term for term, genes in sets.items() if not _is_a_set(genes)]:
        raise ValueError(f"Each gene set must be a list of names, and these are not: {listed(wrong)}.")
    return {str(term): _with_weights(genes) for term, genes in sets.items()}


def _is_a_set(genes: Any) -> bool:
    is_collection = np.iterable(genes) and not isinstance(genes, str | pd.DataFrame)
    return is_collection and all(isinstance(gene, str) or not np.iterable(gene) for gene in genes)


def _flattened(sets: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Sets may be under headings, as Spectra keeps them under cell types. A name that repeats gains its heading."""

    def is_heading(value: Any) -> bool:
        return isinstance(value, Mapping) and not (value and all(isinstance(own, Real) for own in value.values()))

    if not any(map(is_heading, sets.values())):
        return sets
    entries = []
    for name, value in sets.items():
        inner = _flattened(value) if is_heading(value) else {name: value}
        if wrong := [term for term, genes in inner.items() if not _is_a_set(genes)]:
            raise ValueError(
                f"The gene sets are nested, and under {name!r} these entries are not a list of names: {listed(wrong)}. "
                "Give a mapping from each set's name to its genes."
            )
        entries += [(name, term, genes) for term, genes in inner.items()]
    n_uses = Counter(term for _, term, _ in entries)
    return {term if n_uses[term] == 1 else f"{name}: {term}": genes for name, term, genes in entries}


def _of_columns(table: pd.DataFrame) -> dict[Any, list[Any]]:
    """A table with a set's genes in each column, as scanpy ranks them."""
    is_text = not table.select_dtypes(["number", "bool"]).shape[1]
    if not is_text or not all(column.dropna().is_unique for _, column in table.items()):
        raise ValueError(
            "A table of gene sets needs the columns 'source' and 'target', or a column of genes for each set; "
            f"got {listed(table)}."
        )
    return {name: list(column.dropna()) for name, column in table.items()}


def _of_long_table(table: pd.DataFrame) -> dict[Any, dict[Any, Any]]:
    term, gene = next(pair for pair in _LONG_COLUMNS if set(pair) <= set(table.columns))
    if n_unnamed := table[gene].isna().sum():
        warn(
            f"{n_unnamed} rows of the gene sets have no {gene!r}, and are left out. pandas reads names such as 'NA' "
            "and 'nan' as missing, unless it is given keep_default_na=False."
        )
    table = table.dropna(subset=[term, gene])
    numbers = table.select_dtypes("number")
    weights = next((numbers[name] for name in _WEIGHT_COLUMNS if name in numbers), np.ones(len(table)))
    sets: dict[Any, dict[Any, Any]] = {}
    for own_term, own_gene, weight in zip(table[term], table[gene], weights, strict=True):
        sets.setdefault(own_term, {}).setdefault(own_gene, weight)
    return sets


def _with_weights(genes: Any) -> dict[str, float]:
    """Those of one set: a list of names, or a mapping or a Series from names to numbers."""
    if isinstance(genes, pd.Series) and genes.dtype.kind == "f" and not pd.api.types.is_numeric_dtype(genes.index):
        genes = genes.to_dict()
    if isinstance(genes, Mapping) and all(isinstance(weight, Real) for weight in genes.values()):
        return {as_name(gene): float(weight) for gene, weight in genes.items()}
    return {as_name(gene): 1.0 for gene in genes if isinstance(gene, str) or not pd.isna(gene)}


def all_genes(sets: Mapping[str, Iterable[str]]) -> pd.Index:
    """Those of any set."""
    return pd.Index(list(dict.fromkeys(gene for genes in sets.values() for gene in genes)), dtype=object)


def in_case_of(names: pd.Index, sets: dict[str, list[str]]) -> dict[str, list[str]]:
    """The sets as ``names`` spell their genes, if most differ from those in letter case alone."""
    genes = all_genes(sets)
    spelling = dict(zip(genes, spelled_as(names, genes), strict=True))
    return {term: list(dict.fromkeys(spelling[gene] for gene in own)) for term, own in sets.items()}


def spelled_as(names: pd.Index, genes: pd.Index) -> pd.Index:
    """The same for a list of genes."""
    if not len(genes) or genes.str.casefold().isin(names.str.casefold()).sum() <= 2 * genes.isin(names).sum():
        return genes
    tell_case()
    spelling = dict(zip(names.str.casefold(), names, strict=True))
    return pd.Index([spelling.get(gene.casefold(), gene) for gene in genes], dtype=object)


def tell_case() -> None:
    """Say what matching symbols across species is worth."""
    warn(
        "Genes are matched without regard to letter case, as between mouse and human symbols. That is not orthology: "
        "it misses genes that are named otherwise, such as H2-Aa, Trp53 and Lyz2."
    )


def best_naming(var: pd.DataFrame, genes: pd.Index) -> str:
    """The column of ``var`` that has clearly more of these genes than the index, or else ""."""
    choices = ["", *var.select_dtypes(exclude=["number", "bool"])]
    counts = np.array([genes.str.casefold().isin(labels(var, name).str.casefold()).sum() for name in choices])
    return choices[counts.argmax() if counts.max() > 2 * counts[0] else 0]


def best_names(var: pd.DataFrame, genes: pd.Index) -> pd.Index:
    """The names by the `best_naming`."""
    return labels(var, best_naming(var, genes))

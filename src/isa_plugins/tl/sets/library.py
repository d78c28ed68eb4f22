"""Gene sets in the forms that users have them, and their names beside those of the data."""

import os
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...errors import warn
from ...host.names import as_name, labels, listed
from ...io import read_gmt

GeneSets: TypeAlias = str | os.PathLike[str] | Mapping[str, Iterable[str]] | pd.DataFrame


def as_mapping(gene_sets: GeneSets, what: str = "gene_sets") -> dict[str, list[str]]:
    """Each set's genes, once each."""
    sets: Mapping[str, Iterable[str]]
    if isinstance(gene_sets, str | os.PathLike):
        sets = read_gmt(gene_sets)
    elif isinstance(gene_sets, pd.DataFrame):
        pairs = [pair for pair in (["source", "target"], ["geneset", "genesymbol"]) if set(pair) <= set(gene_sets)]
        if not pairs:
            raise ValueError(f"A table of gene sets needs the columns 'source' and 'target'; got {listed(gene_sets)}.")
        term, gene = pairs[0]
        sets = dict(iter(gene_sets.dropna(subset=pairs[0]).groupby(term, observed=True, sort=False)[gene]))
    elif isinstance(gene_sets, Mapping):
        sets = gene_sets
    else:
        raise TypeError(f"{what} must be a GMT path, a mapping or a long table; got {type(gene_sets).__name__}.")
    if wrong := [term for term, genes in sets.items() if isinstance(genes, str) or not np.iterable(genes)]:
        raise ValueError(f"Each gene set must be a list of names, and these are not: {listed(wrong)}.")
    return {str(term): list(dict.fromkeys(map(as_name, genes))) for term, genes in sets.items()}


def all_genes(sets: Mapping[str, list[str]]) -> pd.Index:
    """Those of any set."""
    return pd.Index(list(dict.fromkeys(gene for genes in sets.values() for gene in genes)), dtype=object)


def in_case_of(names: pd.Index, sets: dict[str, list[str]]) -> dict[str, list[str]]:
    """The sets as ``names`` spell their genes, if most differ from those in letter case alone."""
    genes = all_genes(sets)
    if not len(genes) or genes.str.casefold().isin(names.str.casefold()).sum() <= 2 * genes.isin(names).sum():
        return sets
    tell_case()
    spelling = dict(zip(names.str.casefold(), names, strict=True))
    return {term: list(dict.fromkeys(spelling.get(g.casefold(), g) for g in own)) for term, own in sets.items()}


def tell_case() -> None:
    """Say what matching symbols across species is worth."""
    warn(
        "Genes are matched without regard to letter case, as between mouse and human symbols. That is not orthology: "
        "it misses genes that are named otherwise, such as H2-Aa, Trp53 and Lyz2."
    )


def best_names(var: pd.DataFrame, genes: pd.Index) -> pd.Index:
    """The index of ``var``, or the column that has clearly more of these genes."""
    choices = [labels(var), *(labels(var, name) for name in var.select_dtypes(exclude=["number", "bool"]))]
    counts = np.array([genes.str.casefold().isin(names.str.casefold()).sum() for names in choices])
    return choices[counts.argmax() if counts.max() > 2 * counts[0] else 0]

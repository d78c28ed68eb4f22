"""Tells from a table's names whether its genes are in rows or columns."""

import re
from typing import Literal, TypeAlias

import pandas as pd

from ...errors import warn

GenesIn: TypeAlias = Literal["rows", "columns"]

#: Systematic gene names: Ensembl, yeast, Arabidopsis, worm, fly, RefSeq and array probes.
_GENE_ID = (
    r"ENS[A-Z]*[GT]\d{6}.*|Y[A-P][LR]\d{3}[WC].*|AT[1-5CM]G\d{5}.*|WBGene\d+|FBgn\d+|[NX][MR]_\d+.*"
    r"|.+_at|ILMN_\d+|gene[_ -]?\d+"
)
#: Large families, of which any long list of symbols has several members.
_SYMBOL = r"M?RP[LS]\d+[A-Z]?|SLC\d+A\d+|Z[NF][FP]\d+|TMEM\d+[A-Z]?|MT-[A-Z]+\d*|HLA-[A-Z]+\d?|NDUF[A-Z]\d+|ACTB"
_OBSERVATION = (
    r".*[ACGT]{12}.*|(?:GSM|[SED]RR)\d+.*|TCGA-.*|GTEX-.*|(?:cell|sample|obs|cond|condition|patient)[_ -]?\d+"
)
_GENE_CORNER = r"(?:ensembl|entrez|hgnc)?[_ .]?(?:genes?|symbol|y?orf|probe)[_ .]?(?:id|name|symbol)?|id_ref"
_OBS_CORNER = r"(?:cell|barcode|sample|condition)[_ .]?(?:id|name|barcode)?"


def orientation(corner: str, rows: pd.Index, columns: pd.Index) -> tuple[GenesIn, str]:
    """Where the genes are, and what shows it. The table's shape is no evidence."""
    signs: dict[GenesIn, str] = {}
    axes: tuple[tuple[GenesIn, pd.Index, pd.Index], ...] = ("rows", rows, columns), ("columns", columns, rows)
    for where, own, other in axes:
        if len(found := _matching(other, _OBSERVATION)) > len(other) / 2:
            signs[where] = f"{found[0]!r} names an observation"
        if len(found := _matching(own, _GENE_ID)) > len(own) / 2 or len(found := _matching(own, _SYMBOL)) >= 5:
            signs[where] = f"{found[0]!r} names a gene"
    if not signs and re.fullmatch(_GENE_CORNER, corner, re.I):
        signs["rows"] = f"the names are headed {corner!r}"
    if not signs and re.fullmatch(_OBS_CORNER, corner, re.I):
        signs["columns"] = f"the names are headed {corner!r}"
        # Such a corner may just as well head the row of sample names, and numbers may be Entrez ids.
        if _like_genes(columns) <= _like_genes(rows) or (rows.str.isdecimal().all() and rows.str.len().max() > 3):
            warn(
                f"The genes are taken to be the {len(columns)} columns ({', '.join(columns[:2])}, ...), only because "
                f"the rows are headed {corner!r}. Settle it with --genes-in rows or columns (genes_in= in Python)."
            )
    if len(signs) != 1:
        raise ValueError(
            f"cannot tell whether the genes are the {len(rows)} rows ({', '.join(rows[:2])}, ...) or the "
            f"{len(columns)} columns ({', '.join(columns[:2])}, ...). "
            "Say which: --genes-in rows or --genes-in columns (genes_in= in Python)."
        )
    return signs.popitem()


def is_gene_id(name: str) -> bool:
    """Whether it is a systematic name of a gene."""
    return bool(re.fullmatch(_GENE_ID, name, re.I))


def is_corner(title: str) -> bool:
    """Whether a title says that its column holds the names of genes or observations."""
    return bool(re.fullmatch(f"{_GENE_CORNER}|{_OBS_CORNER}", title, re.I))


def is_gene_beside(name: str, gene: str) -> bool:
    """Whether a name is that of one more row, and no title, given the next row's."""
    if not name or is_corner(name):
        return False
    is_symbol = re.fullmatch(r"(?=.*\d)[\w.-]+|[A-Z]{3,8}", name) and name not in ("NAME", "TIME", "DAY", "DOSE", "UID")
    return bool(is_symbol or stem(name) == stem(gene))


def stem(name: str) -> str:
    """A name without its numbers, which replicates share."""
    return re.sub(r"[\d\W_]+", "", name)


def _like_genes(names: pd.Index) -> int:
    """A point for names that are not just numbered, and one more if they are shaped like symbols."""
    varied = len(set(map(stem, names))) > len(names) / 2
    return varied + (
        varied and sum(bool(re.fullmatch(r"[A-Z][A-Za-z\d.-]{1,11}", name)) for name in names) > 0.8 * len(names)
    )


def _matching(names: pd.Index, pattern: str) -> list[str]:
    return list(filter(re.compile(pattern, re.I).fullmatch, names))

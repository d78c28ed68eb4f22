"""Tells from a table's names whether its genes are in rows or columns."""

import re
from typing import Literal, TypeAlias

import pandas as pd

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
    axes: tuple[tuple[GenesIn, pd.Index, pd.Index, str], ...] = (
        ("rows", rows, columns, _GENE_CORNER),
        ("columns", columns, rows, _OBS_CORNER),
    )
    for where, own, other, corner_words in axes:
        if re.fullmatch(corner_words, corner, re.I):
            signs[where] = f"the first column is headed {corner!r}"
        if len(found := _matching(other, _OBSERVATION)) > len(other) / 2:
            signs[where] = f"{found[0]!r} names an observation"
        if len(found := _matching(own, _GENE_ID)) > len(own) / 2 or len(found := _matching(own, _SYMBOL)) >= 5:
            signs[where] = f"{found[0]!r} names a gene"
    if len(signs) != 1:
        raise ValueError(
            f"cannot tell whether the genes are the {len(rows)} rows ({', '.join(rows[:2])}, ...) or the "
            f"{len(columns)} columns ({', '.join(columns[:2])}, ...). "
            "Say which: --genes-in rows or --genes-in columns (genes_in= in Python)."
        )
    return signs.popitem()


def _matching(names: pd.Index, pattern: str) -> list[str]:
    return list(filter(re.compile(pattern, re.I).fullmatch, names))

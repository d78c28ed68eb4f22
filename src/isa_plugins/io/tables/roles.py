"""Tells which rows and columns of a table are names, annotations and expression."""

import re
from collections.abc import Sequence
from typing import TypeAlias

from ...host.names import listed
from . import numbers as _numbers
from .orientation import is_corner, stem

#: Some of each column's cells.
Probe: TypeAlias = Sequence[Sequence[str]]

_ID = r"(?:(?:gene|entrez|ncbi|probe|transcript)[_ .]?)*id|entrez(?:gene)?"
#: Columns that hold numbers, but not expression, and stay text.
_ANNOTATION = (
    rf"{_ID}|chr|chrom|chromosome|start|end|strand|(?:gene|eff(?:ective)?)?[_ .]?length|gweight|gorder|cluster|batch"
    r"|replicate|fov|(?:cell|slide|z)[_ .]?id|n(?:Count|Feature)_\w+|n_(?:counts|genes\w*)|(?:log1p_)?total_counts\w*"
    r"|(?:pct_counts|percent)[_.]\w+|orig\.ident|seurat_clusters|leiden\w*|louvain\w*|\w+_snn_res\.[\d.]+|(?:UMAP|tSNE)_?\d"
    r"|(?:center|centroid|min|max)_?[xyz]\w*|[xyz]_(?:centroid|\w+_(?:px|mm))|(?:cell_|nucleus_)?(?:area|volume)"
    r"|(?:S|G2M)[_.]score|doublet[_.]score"
    r"|(?:gene|tx|transcript|cds|exon(?:ic)?|feature|chrom|chr|peak)?[_ .]?"
    r"(?:start|end|stop|strand|len(?:gth)?|width|position|chr|chrom|chromosome)(?:[_ .]?(?:pos(?:ition)?|site|name))?"
    r"(?: \(bp\))?|tss|(?:gene[_ .%]*)?(?:percent(?:age)?[_ .]?(?:gene[_ .])?)?gc[_ .]?(?:content|percent|%)"
    r"|(?:n|num|number)[_ .]?(?:of[_ .])?exons|exon[_ .]?count"
)
#: What is known of samples, and is a number. None is the name of a gene.
_TRAIT = (
    r"(?:age|weight|body[_ .]?weight|height|bmi|pmi|dose|time(?:[_ .]?point)?|days?|hours?|weeks?|sex|gender"
    r"|grade|stage|batch|replicate|lane|purity|survival|(?-i:RIN)|lib(?:rary)?[_ .]?size|size[_ .]?factors?"
    r"|norm[_ .]factors|total[_ .]reads)"
    r"(?:[_ .]*\(.*\)|[_ .](?:years?|yrs?|months?|weeks?|days?|h|hours?|kg|g|mg|at[_ .]\w+))?"
)
#: What HTSeq and STAR count beside the genes, and the rows that the Stanford formats put under the header.
_SUMMARY = (
    r"__\w+|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)|(?:Unassigned_\w+)|EWEIGHT|EORDER"
)
#: The results of DESeq2, edgeR, limma, sleuth, Cuffdiff, Seurat and scanpy. A contrast may stand before or after one.
_STATISTIC = (
    r"(?:.+[_ .:])?(?:base_?mean[AB]?|(?:avg_)?log[2e]?[_ .(]?(?:FC|fold[_ .]?changes?\)?)|fold[_ .]?change"
    r"|lfcSE|logCPM|AveExpr|(?:adj[_ .]?)?[pq][-_ .]?val(?:ue)?s?"
    r"|p[_ .]?adj(?:usted)?|FDR|svalue|test_stat|pct\.[12])(?:[_ .:].+)?"
)
#: These could name samples or genes, and are statistics only in the company of others.
_PERHAPS = r"stat|t|B|F|LR|b|se_b|scores|CI\.[LR]|dispersion|mean_obs|var_obs|value_[12]"
_WORDS = r".*(?:descr|annot|note|comment|remark|symbol|name|title|type|function|alias).*"


def _is(pattern: str, title: str) -> bool:
    return bool(re.fullmatch(pattern, title, re.I))


def is_text(cells: Sequence[str]) -> bool:
    """Whether most cells are not even damaged numbers."""
    present = [cell for cell in cells if not _numbers.is_missing(cell)]
    return sum(bool(re.fullmatch(r"[\W\deE]*\d[\W\d]*", cell)) for cell in present) < len(present) / 2


def is_summary(name: str) -> bool:
    """Whether a row or column of this name describes the samples, and is no gene."""
    return _is(_SUMMARY, name)


def is_trait(name: str) -> bool:
    """Whether this names something that is known of each sample, such as its age."""
    return _is(_TRAIT, name)


def is_summary_row(cells: Sequence[str], worded: Sequence[int]) -> bool:
    """Whether a row has such a name in one of the columns that hold words."""
    return any(is_summary(cells[j]) for j in worded)


def is_label_row(cells: Sequence[str]) -> bool:
    """Whether a row holds words about the columns."""
    words = [cell for cell in cells[1:] if not _numbers.is_missing(cell)]
    is_units = not cells[-1] and cells[0].startswith(("(", "["))
    return (len(words) > len(cells) / 2 or not cells[0] or is_units) and not any(map(_numbers.is_number, words))


def statistics(header: Sequence[str]) -> set[int]:
    """The columns of numbers that were computed from the expression, or counted beside it."""
    sure = {j for j, title in enumerate(header) if _is(_STATISTIC, title)}
    # A tool writes its columns side by side, which tells limma's B from a sample of that name.
    for j in (*range(len(header)), *reversed(range(len(header)))):
        if len(sure) > 1 and {j - 1, j + 1} & sure and re.fullmatch(_PERHAPS, header[j]):
            sure.add(j)
    return sure | {j for j, title in enumerate(header) if is_summary(title)}


def is_annotation(title: str, cells: Sequence[str]) -> bool:
    """Whether a column describes its rows."""
    return _is(_ANNOTATION, title) or is_text(cells)


def is_unfilled(j: int, header: Sequence[str], filled: Sequence[int]) -> bool:
    """Whether an empty column is an annotation that nobody filled in. A sample that failed stands among its like."""
    if any(stem(header[j]) == stem(header[k]) for k in filled):
        return False
    return _is(_WORDS, header[j]) or not filled[0] < j < filled[-1]


def names_column(header: Sequence[str], probe: Probe, used: Sequence[int]) -> int | None:
    """The column that names the rows. It is the first, unless that plainly holds something else."""
    first, *others = used
    if header[first] == "GID" and others:  # a clustered Stanford file starts with the leaves of its tree
        return others[0]
    title, cells = header[first], probe[first]
    distinct = [j for j in others if is_text(probe[j]) and len(set(probe[j])) > 0.8 * len(probe[j])]
    headed = [j for j in others if is_corner(header[j]) and len(set(probe[j])) > 0.5 * len(probe[j])]
    if not title or is_corner(title) or _is(_ID, title):
        return first
    if is_annotation(title, cells):
        repeats = len(set(cells)) < 0.5 * len(cells) or _is(_ANNOTATION, title)
        return headed[0] if repeats and headed else first
    # Whole numbers are names if they hardly repeat, as counts would, and are not headed like the samples.
    is_id = all(cell.isdigit() or not _numbers.is_number(cell) for cell in cells) and len(set(cells)) > 0.8 * len(cells)
    if is_id and not (headed or distinct):
        return first
    like_samples = any(stem(title) == stem(header[j]) for j in others if j not in distinct)
    if is_id and not like_samples and (headed or distinct)[0] == others[0]:
        return first
    if not headed and len(distinct) > 1:
        raise ValueError(
            f"the rows may be named by any of the columns {listed(header[j] for j in distinct)}. "
            "Say which: --names (names= in Python)."
        )
    return next(iter(headed or distinct), None)

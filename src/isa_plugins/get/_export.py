"""Results as files for other programs."""

import os
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from anndata.utils import make_index_unique

from ..errors import warn
from ..host import log
from ..host.names import listed
from ..io._gmt import first_cells
from ..io.files import replacing
from ..results.layout import SURE, TABLES
from ..results.read import Holder, Result, Which
from ._activity import activity
from ._batches import batch_effects
from ._tables import contrasts, genes, loadings, modules, obs, priors

_USUAL_FDR = 0.05
#: All that `to_csv` may write.
TABLE_NAMES = (
    *("modules", "genes", "sure_genes", "following_genes", "loadings"),
    *("obs", "activity", "usage", "expression"),
    *(*TABLES, "shares", "priors", "batch_effects"),
)


def to_gmt(
    adata: Holder,
    path: str | os.PathLike[str],
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    min_confidence: float | None = None,
    max_fdr: float | None = None,
) -> None:
    """Write the modules as gene sets to a GMT file, for tools such as GSEA or decoupler.

    Each module gets one line, with the genes that `get.genes` lists, in order of rank. Gene names are written unchanged
    so that other tools can match them, except that tabs and line breaks become spaces. Spaces in a module's name become
    underscores, because decoupler splits lines at every space. `io.read_gmt` restores the original module names.

    Parameters
    ----------
    adata
        An object with a result, or a reference from `get.reference`.
    path
        The file to write. An existing file is replaced.
    module
        The modules to write; by default all.
    key
        The key under which the result is stored.
    gene_symbols, min_confidence, max_fdr
        How the genes are named and selected, as in `get.genes`.
    """
    table = genes(adata, module, key=key, gene_symbols=gene_symbols, min_confidence=min_confidence, max_fdr=max_fdr)
    if len(spaced := table["gene"][table["gene"].str.contains(r"\s")].unique()):
        log.info(f"These names have spaces, at which some readers of GMT split them: {listed(spaced, 3)}.")
    lines = (
        [*first_cells(str(name)), *dict.fromkeys(members)]
        for name, members in table.groupby("module", observed=False)["gene"]
    )
    text = "".join("\t".join(re.sub(r"[\t\r\n]", " ", cell) for cell in line) + "\n" for line in lines)
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode())


def to_csv(
    adata: Holder,
    folder: str | os.PathLike[str],
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
) -> None:
    """Write all tables of a result to a folder of CSV files, for use in a spreadsheet or in R.

    These files are written, as far as the result has the tables:

    - ``modules``: the module table.
    - ``genes``: the member genes of each module.
    - ``sure_genes`` and ``following_genes``: the lists of `get.genes` with ``min_confidence=0.9`` and ``max_fdr=0.05``.
    - ``loadings``: the loadings of all genes.
    - ``obs``: the member observations of each module.
    - ``activity``, ``expression`` and ``usage``: the measures ``"zscore"``, ``"expression"`` and ``"share"`` of
      `get.activity`.
    - ``enrichment``, ``associations``, ``contrasts`` and ``trends``: the results of the `tl` functions that you have
      run.
    - ``shares``: the tests of cell type proportions from `tl.contrast`.
    - ``priors``, ``batches`` and ``batch_effects``: the tables of the `get` functions with those names.

    The files are UTF-8 with a byte-order mark, which Excel needs. Text that a spreadsheet would run as a formula gets a
    leading apostrophe. Repeated row names in the matrices get a suffix, because R refuses them. If the folder holds a
    table from an earlier export that this result lacks, that file is renamed to end in ``.previous``, with a warning.

    Parameters
    ----------
    adata
        An object with a result.
    folder
        The folder to write to. It is created if needed, and files of the same names are replaced.
    module
        The modules to write; by default all.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show; by default the one that was given to `tl.isa`.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    side = result.parts()[0][1]
    naming: dict[str, Any] = {"key": key, "gene_symbols": gene_symbols}
    tables = {
        "modules": modules(adata, **naming).iloc[chosen].reset_index(),
        "genes": genes(adata, module, **naming),
        "loadings": _with_names(loadings(adata, module, **naming), "gene") if side.has_loadings else None,
        "sure_genes": genes(adata, module, min_confidence=SURE, **naming) if side.has_confidence else None,
        "following_genes": genes(adata, module, max_fdr=_USUAL_FDR, **naming) if side.has_q_values else None,
        "obs": obs(adata, module, key=key) if result.has_obs_scores else None,
        "activity": _with_names(activity(adata, module, key=key)),
        "usage": _with_names(activity(adata, module, key=key, measure="share")),
        "expression": _expression(result, module) if side.has_expression else None,
        **{name: result.table(name, module) if result.has(name) else None for name in TABLES},
        "shares": contrasts(adata, key=key, shares=True) if result.has("shares") else None,
        "priors": priors(adata, key=key).reset_index() if result.has("priors") else None,
        "batch_effects": side.model.batches and batch_effects(adata, **naming).reset_index(),
    }
    assert tables.keys() == set(TABLE_NAMES)
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # no file is replaced until all are written
        for name, table in tables.items():
            if table is not None:
                temporary = stack.enter_context(replacing(Path(folder, f"{name}.csv")))
                write_csv(table, temporary)
    _set_aside(folder, [name for name, table in tables.items() if table is None])


def _with_names(matrix: pd.DataFrame, title: str = "obs") -> pd.DataFrame:
    """The matrix with its rows' names as a first column. R refuses names that repeat, so those get a suffix."""
    names = pd.Index(matrix.index, dtype=object)
    if names.has_duplicates:
        log.info(f"These names repeat, and get a suffix as names of rows: {listed(names[names.duplicated()], 3)}.")
        with warnings.catch_warnings(action="ignore"):  # of names that have such a suffix already
            names = make_index_unique(names)
    return matrix.set_axis(names.rename(title)).reset_index(allow_duplicates=True)


def _set_aside(folder: Path, names: list[str]) -> None:
    """An earlier result's tables would pass for this one's. The user may have edited them, so none is deleted."""
    stale = [path for name in names if (path := folder / f"{name}.csv").is_file() and _is_our_table(path)]
    for path in stale:
        path.replace(path.with_suffix(".csv.previous"))
    if stale:
        warn(f"These tables are from an earlier result, and now end in .previous: {listed(own.name for own in stale)}.")


def _is_our_table(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(rb"\xef\xbb\xbf(?:module|obs|gene|group|prior|batch),", file.read(20)))


def _expression(result: Result, module: Which) -> pd.DataFrame:
    """A table like that of the activities. Co-modules have one side below the other, and the column ``mod``."""
    tables = []
    for mod, part, _ in result.parts():
        table = _with_names(activity(part.adata, module, key=part.key, measure="expression"))
        if mod:
            table.insert(1, "mod", mod, allow_duplicates=True)
        tables.append(table)
    return pd.concat(tables)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table that a spreadsheet opens as it is."""
    _inert(table).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    def text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r]|\s*[-=+@]", value) else value

    table = table.copy()
    for i, dtype in enumerate(table.dtypes):  # by position, as a module may be named like the first column
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(i, table.iloc[:, i].astype(object).map(text))
    return table.rename(columns=text)

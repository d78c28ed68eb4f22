"""Programs from elsewhere, in the forms that users have them."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ... import get
from ...host.names import as_name, frame, listed
from ...io import read_gmt, read_table
from ...io.tables.numbers import is_number
from ...io.tables.text import read_text
from ...results.lists import gene_list
from ...results.read import Result
from .library import as_weights, best_names, is_long_table

_WORKBOOK_ENDINGS = {".xlsx", ".xls", ".ods"}
_TABLE_ENDINGS = {".csv", ".tsv", ".txt", *_WORKBOOK_ENDINGS}


class Programs(NamedTuple):
    """Weighted gene sets."""

    #: Genes by programs, with 0 where a program lacks a gene.
    weights: pd.DataFrame
    #: Whether they are the factors of one model, which share their genes and must be fitted together.
    are_factors: bool = False
    #: What else is known of each program.
    table: pd.DataFrame | None = None


def programs_in(given: Any, query: AnnData) -> Programs:
    """Those of gene sets, of a table or its file, or of a result that has only weights."""
    if isinstance(given, str | os.PathLike) and _TABLE_ENDINGS & set(map(str.lower, Path(given).suffixes[-2:])):
        given = _read(given)
    if isinstance(given, pd.DataFrame) and _is_of_match(given):
        given = Result(get.reference(given), "isa")
    if isinstance(given, Result):
        weights = pd.DataFrame(gene_list(given).scores, given.gene_names(), given.names)
        table = given.modules.set_axis(given.names).filter(["n_sources", "similarity"])
        return Programs(weights[weights.any(axis=1)], table=table)
    if isinstance(given, pd.Series) and pd.api.types.is_float_dtype(given):
        given = given.to_frame("program" if given.name is None else given.name)
    if isinstance(given, pd.DataFrame) and not is_long_table(given) and _holds_numbers(given):
        return _of_table(given, query)
    if isinstance(given, list | tuple | set | pd.Index | pd.Series | np.ndarray) and all(map(np.isscalar, given)):
        given = {"program": given}
    if not isinstance(given, str | os.PathLike | Mapping | pd.DataFrame):
        raise TypeError(
            "The reference must be an object with a result of isa.tl.isa, gene sets, a table of genes by programs, or "
            f"the path of one of these; got {type(given).__name__}. A matrix needs names: wrap it in a DataFrame."
        )
    return Programs(as_weights(given, "The reference"))


def _read(path: str | os.PathLike[str]) -> pd.DataFrame | dict[str, list[str]]:
    """The table in a file: that of `tl.match`, a long one of gene sets, or one of numbers. Else its gene sets."""
    text = read_text(path) if Path(path).suffix.lower() not in _WORKBOOK_ENDINGS else ""
    first_line, second_line, *_ = f"{text}\n".split("\n", 2)
    delimiter = max("\t,;", key=first_line.count)
    header = pd.DataFrame(columns=[cell.strip('" ') for cell in first_line.split(delimiter)])
    if _is_of_match(header) or is_long_table(header):
        names = dict.fromkeys(["program", "consensus", "weights", "source", "target"], str)
        return pd.read_csv(io.StringIO(text), sep=delimiter, dtype=names, keep_default_na=False, na_values=[""])
    if text and not any(map(is_number, second_line.split(delimiter)[1:])):
        return read_gmt(path)
    return read_table(path, genes_in="columns").to_df()


def _is_of_match(table: pd.DataFrame) -> bool:
    return {"program", "consensus"} <= set(table.columns)


def _holds_numbers(table: pd.DataFrame) -> bool:
    return all(map(pd.api.types.is_numeric_dtype, table.dtypes))


def _of_table(table: pd.DataFrame, query: AnnData) -> Programs:
    """The genes may be its rows, or its columns as in cNMF's files."""
    table = table.rename(index=as_name, columns=as_name).astype(float).fillna(0)

    def n_known(names: pd.Index) -> int:
        return names.str.casefold().isin(best_names(frame(query.var), names).str.casefold()).sum()

    if not table.size:
        raise ValueError("The table of programs is empty.")
    table = table.T if n_known(table.columns) > n_known(table.index) else table
    if table.columns.has_duplicates:
        raise ValueError(
            f"Several programs are named {listed(table.columns[table.columns.duplicated()])}. Give each its own name."
        )
    if np.isinf(table.to_numpy()).any():
        raise ValueError("The table of programs holds infinity. Give finite weights.")
    table = table[table.any(axis=1)].groupby(level=0, sort=False).mean()
    return Programs(table, are_factors=bool(np.median(np.count_nonzero(table, axis=1)) > 1))

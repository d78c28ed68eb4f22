"""The programs that several results share, as a result of their own."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..results.writing.given import reference_of

#: The entry of a match table's ``attrs`` with the genes that its results measured, as one text.
MEASURED = "measured_genes"
#: What stands between the genes of a consensus, and between their weights.
SEPARATOR = ", "


def joinable(gene: str) -> str:
    """The name as a consensus has it, without the separator."""
    return gene.replace(SEPARATOR, ",")


def recurring_programs(matches: pd.DataFrame, key: str) -> AnnData:
    """A reference with each program of the table of `tl.match` that has weights."""
    if not {"program", "source", "consensus", "weights"} <= set(matches.columns):
        raise TypeError(
            "The only table that get.reference accepts is the one from isa.tl.match, with all of its columns."
        )
    rows = matches[matches["weights"].fillna("") != ""]
    if not len(rows):
        raise ValueError("No program recurs in two of the results. A lower min_similarity in tl.match may find some.")
    by_program = rows.groupby("program", sort=False)
    table = pd.DataFrame({"n_sources": by_program["n_sources"].first(), "similarity": by_program["similarity"].mean()})
    table = table.sort_values("n_sources", ascending=False, kind="stable")

    measured = [gene for gene in matches.attrs.get(MEASURED, "").split("\t") if gene]
    spelling = {joinable(gene): gene for gene in measured}
    weights = {}
    for program, row in by_program.first().loc[table.index].iterrows():
        genes = [spelling.get(gene, gene) for gene in str(row["consensus"]).split(SEPARATOR)]
        weights[str(program)] = pd.Series(np.array(str(row["weights"]).split(SEPARATOR), float), genes)
    scores = pd.DataFrame(weights)
    scores = scores.reindex(scores.index.union(measured, sort=False)).fillna(0)
    # A table that was saved and read again no longer knows which other genes could have been in a program.
    unknown = {} if measured else {"without_background": True}
    return reference_of(scores, key, table.set_axis(table.index.astype(str)), **unknown)

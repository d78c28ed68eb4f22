"""What the command knows of the samples: their sheet, and whether they are replicates."""

from argparse import Namespace
from typing import Any

from anndata import AnnData

from ..core.blocks.rows import open_rows
from ..errors import warn
from ..host.names import listed
from ..io.samples.sheet import read_samples
from ..pp._assay import excerpt
from ..pp._recipe import recipe_of
from ..tl.inputs.options import layer_of
from ..tl.pipeline.input import matrix
from ..tl.study.design import check_rows_are_samples


def join_samples(holder: Any, path: str) -> None:
    """Add the columns of the sheet at ``path`` to ``obs``."""
    table = read_samples(path, holder.obs)
    if holder.obs.index.name in table:  # h5ad cannot store a column that is named as the index and differs from it
        table = table.drop(columns=holder.obs.index.name)
    known = [name for name in table if name in holder.obs]
    if replaced := [name for name in known if not holder.obs[name].astype(str).equals(table[name].astype(str))]:
        warn(f"The sample sheet replaces these existing columns of obs: {listed(replaced)}.")
    for name, column in table.items():
        holder.obs[name] = column.array


def check_replicates(adata: AnnData, args: Namespace, options: dict[str, Any]) -> None:
    """Refuse, before the search, a contrast of cells or spots that does not name their samples."""
    if not args.contrast or args.sample:
        return
    layer = layer_of(options.get("use"), options.get("layer"))
    kind = options.get("data_kind") or excerpt(open_rows(matrix(adata, layer))).kind
    check_rows_are_samples(kind == "continuous", recipe_of(adata, layer))

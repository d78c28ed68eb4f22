"""The ``isa-plugins`` command."""

import argparse
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(prog="isa-plugins", description="Find overlapping gene modules.")
    parser.add_subparsers(dest="command", required=True).add_parser("demo", help="analyse the cells in scanpy")
    parser.parse_args(argv)
    import scanpy as sc

    from . import get, tl

    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    tl.isa(adata, mask_var=None)
    print(get.modules(adata, n_top=8)[["n_vars", "n_obs", "top_genes"]].to_string())
    return 0

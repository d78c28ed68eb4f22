"""What each subcommand does."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from .. import get, io, reporting, tl
from ..get._export import write_csv
from ..host import log
from ..host.names import annotations, column_of, labels
from ..io._read import holds_mudata
from ..io._write import rehearse
from ..io.files import check_writable, replacing
from ..results.layout import is_mudata
from ..results.read import Holder, Result
from ..tl.inputs.query import is_holder, opened
from ..tl.inputs.sides import modalities
from ..tl.pipeline.account import without_python_calls
from ..tl.study.design import designed
from ..tl.study.time import times_of
from . import _pairs
from ._arguments import READING, isa_options, pair_flags
from ._large import is_lazy, scheduler
from ._outputs import check_outputs, check_reference_name, check_result, table_paths
from ._preprocess import preprocess, preprocess_query
from ._samples import check_replicates, join_samples
from ._summary import aligned, tell_files, tell_modules


def demo(args: Namespace) -> None:
    """Analyse scanpy's 700 blood cells."""
    check_writable(args.output)
    print("Analysing 700 blood cells. The first run takes longer, because it compiles code.", file=sys.stderr)
    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    tl.isa(adata, mask_var=None)
    tl.associate(adata, "bulk_labels")
    table = get.modules(adata, n_top=8, brief=True).drop(columns="variance_explained").round(2)
    _print(table.set_axis(["kind", "stability", "genes", "cells", "top genes"], axis=1).reset_index())
    reporting.report(adata, args.output, title="Modules of 700 blood cells")
    print(f"\nThe report is in {args.output}.")


def plugins(args: Namespace) -> None:
    """Print the listing."""
    table = get.plugins()
    absent = table["status"].str.upper() + " " + table["error"].str.split().str.join(" ")
    table["description"] = table["description"].where(table["status"] == "active", absent)
    _print(table.drop(columns=["status", "error"]))


def report(args: Namespace) -> None:
    """Write a stored result's page."""
    check_outputs([args.input], [args.output])
    adata = io.read(args.input, lazy=is_lazy(args))
    reporting.report(adata, args.output, key=args.key, gene_symbols=args.gene_symbols, title=_title(args.input))


def score(args: Namespace) -> None:
    """Score a file with a reference."""
    check_result(args.output, [args.reference, args.obs], paired=False)
    names = ("key", "key_added", "layer", "gene_symbols", "batch_key", "spatial_key", "library_key")
    options = {name: getattr(args, name) for name in names}
    with _logging("info"):
        reference = opened(args.reference) if is_holder(args.reference) else args.reference
        query = io.read(args.input, lazy=is_lazy(args), genes_in=args.genes_in)
        if args.obs:
            join_samples(query, args.obs)
        rehearse(query, args.output)
        if args.preprocess:
            result = Result(reference, args.key) if is_holder(args.reference) else None
            options["layer"] = preprocess_query(query, args.layer, result)
        tl.score(query, reference, **options)
        io.write(query, args.output)
        log.info(f"wrote the data and the scores to {args.output}")


def match(args: Namespace) -> None:
    """Write the table of shared programs. Files are named by their stems, or by their paths if those repeat."""
    check_reference_name(args.reference)
    check_outputs(args.inputs, [args.output, args.reference])
    stems = [Path(path).stem for path in args.inputs]
    names = stems if len(set(stems)) == len(stems) else args.inputs
    table = tl.match(dict(zip(names, args.inputs, strict=True)), key=args.key, gene_symbols=args.gene_symbols)
    with replacing(args.output) as temporary:
        write_csv(table, temporary)
    if args.reference:
        io.write(get.reference(table), args.reference)


def run(args: Namespace) -> None:
    """Read, analyse and write."""
    paired = args.second is not None or holds_mudata(Path(args.input).expanduser())
    if not paired and (flags := pair_flags(args)):
        raise ValueError(f"{flags[0]} is for co-modules, which need a MuData or a second input.")
    if paired and (args.priors or args.reference or args.spatial_key or args.library_key):
        raise ValueError(
            "--priors, --reference, --spatial-key and --library-key do not apply to co-modules. Leave them out."
        )
    if not args.contrast and (args.against or args.covariates or (args.groupby and not args.trend)):
        raise ValueError("--against and --covariates need --contrast, and --groupby needs --contrast or --trend.")
    if not args.preprocess and (args.assay or args.second_assay):
        raise ValueError("--assay says how to prepare raw values, and needs --preprocess.")
    if args.max_fdr is not None and not 0 < args.max_fdr <= 1:
        raise ValueError(f"--max-fdr must be above 0 and at most 1, such as 0.05; got {args.max_fdr}.")
    check_reference_name(args.reference)
    options = _pairs.options_of_sides(args) if paired else [isa_options(args)]
    side_inputs = [args.obs, args.priors, args.enrich]
    check_result(args.output, side_inputs, paired=paired)
    outputs = [args.report, args.gmt, args.reference, *table_paths(args)]
    check_outputs([args.input, args.second, args.output, *side_inputs], outputs)
    gene_sets = io.read_gmt(args.enrich) if args.enrich else None
    with _logging(_verbosity(args)), without_python_calls():
        reading = {name: getattr(args, name) for name in READING}
        adata = _pairs.read_two(args) if args.second else io.read(args.input, lazy=is_lazy(args), **reading)
        if args.obs:
            join_samples(adata, args.obs)
        matched_by = _check_names(adata, args, gene_sets)
        rehearse(adata, args.output)
        with scheduler(args.scheduler):
            if paired:
                _pairs.analyse(adata, args, options)
            else:
                _analyse(adata, args, options[0])
        naming = {"key": options[0].get("key_added", "isa"), "gene_symbols": args.gene_symbols}
        failures: list[tuple[str, Exception]] = []
        if gene_sets is not None:
            with _optional("--enrich", failures):
                tl.enrich(adata, gene_sets, key=naming["key"], gene_symbols=matched_by or "", max_fdr=args.max_fdr)
        if args.associate:
            with _optional("--associate", failures):
                tl.associate(adata, args.associate, key=naming["key"], sample=args.sample)
        if args.contrast:
            with _optional("--contrast", failures):
                design = {"reference": args.against, "groupby": args.groupby, "covariates": args.covariates}
                tl.contrast(adata, args.contrast, sample=args.sample, key=naming["key"], measure=args.measure, **design)
        if args.trend:
            with _optional("--trend", failures):
                tl.trend(adata, args.trend, groupby=args.groupby, measure=args.measure, key=naming["key"])
        io.write(adata, args.output)
        if args.report:
            with _optional("--report", failures):
                reporting.report(adata, args.report, title=_title(args.input), **naming)
        if args.gmt:
            with _optional("--gmt", failures):
                get.to_gmt(adata, args.gmt, max_fdr=args.max_fdr, **naming)
        if args.reference:
            with _optional("--reference", failures):
                io.write(get.reference(adata, key=naming["key"]), args.reference)
        if args.tables:
            with _optional("--tables", failures):
                get.to_csv(adata, args.tables, **naming)
        if not args.quiet:
            tell_modules(adata, naming["key"])
            tell_files(args, naming["key"], [flag for flag, _ in failures])
    if failures:
        causes = "; ".join(f"{flag} failed: {error}" for flag, error in failures)
        raise ValueError(
            f"The modules are saved in {args.output}, but {causes.rstrip('.')}. "
            "Any existing files for the failed steps are from an earlier run."
        ) from failures[0][1]


def _analyse(adata: AnnData, args: Namespace, options: dict[str, Any]) -> None:
    """Find the modules of one data set."""
    if args.preprocess:
        options = preprocess(adata, options, args.assay, args.n_top_genes)
    check_replicates(adata, args, options)
    tl.isa(adata, **options)


@contextmanager
def _optional(flag: str, failures: list[tuple[str, Exception]]) -> Iterator[None]:
    """A step whose failure must not cost the modules."""
    try:
        yield
    except Exception as error:
        failures.append((flag, error))


def _check_names(adata: Holder, args: Namespace, gene_sets: dict[str, list[str]] | None) -> str | None:
    """Refuse unknown columns before the search. Returns the column of ``var`` that the gene sets use."""
    sides = modalities(adata, args.mods) if is_mudata(adata) else {}
    var = pd.concat([own.var for own in sides.values()]) if sides else adata.var
    labels(var, args.gene_symbols)
    for column in filter(None, [*args.associate, args.sample, args.groupby]):
        column_of(annotations(adata, sides), column, "obs")
    if args.trend:
        times_of(annotations(adata, sides), args.trend)
    if args.contrast:
        obs, labelling = annotations(adata, sides), (args.sample, args.against, args.groupby, args.covariates)
        with warnings.catch_warnings(action="ignore"):  # the test itself will warn
            designed(obs, np.ones(len(obs), bool), args.contrast, *labelling)
    return None if gene_sets is None else _names_for(gene_sets, var, args.gene_symbols)


def _names_for(gene_sets: dict[str, list[str]], var: pd.DataFrame, gene_symbols: str | None) -> str | None:
    """The sets may use the names that are shown, or the ids."""
    genes = {gene for members in gene_sets.values() for gene in members}
    counts = {column: labels(var, column).isin(genes).sum() for column in (gene_symbols, None)}
    if not any(counts.values()):
        raise ValueError(
            f"None of the genes of --enrich, such as {min(genes)}, is in the data. "
            "Use --gene-symbols to name the column of var that has such names."
        )
    return max(counts, key=counts.__getitem__)


def _verbosity(args: Namespace) -> str:
    if args.quiet:
        return "error"
    return "hint" if args.verbose else "info"


@contextmanager
def _logging(verbosity: str) -> Iterator[None]:
    before: tuple[Any, Any] = sc.settings.verbosity, sc.settings.logfile
    sc.settings.verbosity, sc.settings.logfile = verbosity, sys.stderr
    try:
        yield
    finally:
        sc.settings.verbosity, sc.settings.logfile = before


def _title(source: str) -> str:
    return f"Modules of {Path(source).name}"


def _print(table: pd.DataFrame) -> None:
    print(*aligned(table), sep="\n")

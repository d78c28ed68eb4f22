"""The flags of ``isa-plugins run``, in the groups that its help shows."""

import argparse
from typing import Any

from ._help import LAZY, add_messages, flag, group

#: The flags that the second of two modalities may have for itself.
SECOND = (
    "layer",
    "mask_var",
    "assay",
    "genes_in",
    "data_kind",
    "direction",
    "var_threshold",
    "obs_threshold",
    "normalizer",
    "weight",
    "threshold",
)


def add_run(run: argparse.ArgumentParser) -> None:
    """Add all flags, the common ones first."""
    _add_common(run)
    _add_input(run)
    _add_tables(run)
    _add_output(run)
    _add_tests(run)
    _add_targets(run)
    _add_significance(run)
    _add_search(run)
    _add_plugins(run)
    _add_resources(run)
    _add_pairs(run)
    verbosity = add_messages(run).add_mutually_exclusive_group()
    verbosity.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
    verbosity.add_argument("-v", "--verbose", action="store_true", help="also show the details of the method")


def _add_common(run: argparse.ArgumentParser) -> None:
    add = group(run, "common options").add_argument
    add("input", metavar="INPUT", help="the data: h5ad, h5mu, zarr, loom, 10x, a table or a workbook")
    add(
        "-o",
        "--output",
        required=True,
        help="the .h5ad, .h5mu or .zarr file to write, with the data and the modules; it may be the input",
    )
    add(
        "--preprocess",
        action="store_true",
        help="use this for raw counts or intensities: normalize them, take logarithms and select variable genes",
    )
    add("--report", metavar="HTML", help="write a report with plots, as one page")
    add("--tables", metavar="FOLDER", help="write the modules, their genes and their activities as CSV files")
    add(
        "--batch-key",
        metavar="COLUMN",
        help="the column of obs with the donors, samples or runs; differences between these are ignored",
    )
    add(
        "--gene-symbols",
        metavar="COLUMN",
        help="the column of var with readable gene names, which all outputs then use",
    )


def _add_input(run: argparse.ArgumentParser) -> None:
    add = group(run, "choosing and preparing the data").add_argument
    add("--obs", metavar="FILE", help="a sample sheet (table or workbook) whose columns are added to obs, by name")
    add("--layer", metavar="NAME", help="the layer to analyse instead of X")
    add(
        "--mask-var",
        metavar="COLUMN",
        help="a boolean column of var with the genes to search, or 'none' for all genes "
        "(default: those that --preprocess selects, or else highly_variable if present)",
    )
    add("--mask-obs", metavar="COLUMN", help="a boolean column of obs with the observations to analyse")
    add(
        "--assay",
        choices=["cells", "spots", "bulk", "peaks", "proteins"],
        help="the type of data, which decides how --preprocess prepares it (default: inferred from the values)",
    )
    add(
        "--n-top-genes",
        type=int,
        metavar="N",
        help="how many variable genes --preprocess selects (default: 2000, but no limit for peaks)",
    )
    add(
        "--data-kind",
        choices=["counts", "continuous"],
        help="the noise model: counts for cells or spots, even after normalization, and continuous for bulk samples, "
        "intensities and log ratios (default: inferred from the values)",
    )
    add("--mask", metavar="PLACE", help="--mask-var or --mask-obs in scanpy's 1.13 notation, such as var.chosen")
    add("--use", metavar="PLACE", help="--layer in scanpy's 1.13 notation, such as layers.scaled")


def _add_tables(run: argparse.ArgumentParser) -> None:
    about = "The layout of a table is detected. Use these if an error asks for one, or if the log shows a wrong guess."
    add = group(run, "reading tables and workbooks", about).add_argument
    add("--genes-in", choices=["rows", "columns"], help="whether the genes are the table's rows or its columns")
    add("--names", metavar="COLUMN", help="the column with the names of the rows")
    add("--annotations", nargs="+", default=(), metavar="COLUMN", help="columns that hold annotations, not expression")
    add("--sample-columns", metavar="PATTERN", help="a regular expression that matches the columns of the samples")
    add("--sheet", metavar="NAME", help="the sheet of a workbook to read")
    add("--delimiter", metavar="CHARACTER", help="the character between the columns, or 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")


def _add_output(run: argparse.ArgumentParser) -> None:
    add = group(run, "more output").add_argument
    add("--gmt", metavar="FILE", help="write the modules as gene sets")
    add("--reference", metavar="H5AD", help="write the modules without the cells, for the commands score and match")
    add(
        "--max-fdr",
        type=float,
        metavar="RATE",
        help="make --gmt and --enrich use all genes that follow a module at this false discovery rate, such as 0.05 "
        "(default: only its strong genes)",
    )
    add("--key-added", metavar="NAME", help="the key under which the result is stored (default: isa, or comodules)")


def _add_tests(run: argparse.ArgumentParser) -> None:
    about = "These results are stored in the output, and appear in the report and the tables."
    add = group(run, "interpreting the modules", about).add_argument
    add("--enrich", metavar="GMT", help="test each module for enrichment in the gene sets of this file")
    add(
        "--associate",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="test each module's activity against these columns of obs, such as the cell type",
    )
    add("--contrast", metavar="COLUMN", help="compare each module between the conditions in this column of obs")
    add(
        "--sample",
        metavar="COLUMN",
        help="the column of obs with the biological replicates, for --contrast and --associate; "
        "leave it out if each row is a replicate, as in bulk data",
    )
    add("--against", metavar="LEVEL", help="the control condition, with which --contrast compares the others")
    add("--covariates", nargs="+", default=(), metavar="COLUMN", help="columns of obs that --contrast adjusts for")
    add("--trend", metavar="COLUMN", help="fit a curve to each module along this column of obs, such as a pseudotime")
    add(
        "--groupby",
        metavar="COLUMN",
        help="run --contrast or --trend separately in each group of this column, such as cell types or branches",
    )
    add(
        "--measure",
        choices=["expression", "zscore", "share"],
        help="the module score that --contrast and --trend use (default: expression)",
    )


def _add_targets(run: argparse.ArgumentParser) -> None:
    add = group(run, "what to look for").add_argument
    add("--priors", metavar="GMT", help="known gene sets to look for; a module that matches one takes its name")
    add(
        "--spatial-key",
        metavar="NAME",
        help="find only modules that vary in space, given these coordinates in obsm or this graph in obsp",
    )
    add("--library-key", metavar="COLUMN", help="with --spatial-key: the column of obs with the tissue sections")
    add(
        "--direction",
        nargs="+",
        metavar="WAY",
        help="whether a module's members score high (up), low (down) or either (both); two values set this for genes "
        "and for observations (default: 'up' for counts, 'up both' for continuous data)",
    )


def _add_significance(run: argparse.ArgumentParser) -> None:
    add = group(run, "significance").add_argument
    add("--alpha", type=float, metavar="P", help="drop modules with a larger p-value (default: 0.05)")
    add(
        "--n-permutations",
        type=int,
        metavar="N",
        help="the number of randomized data sets for the test; 0 turns the test off (default: 4)",
    )
    add("--null-model", metavar="NAME", help="the plugin that randomizes the data (default: matched)")


def _add_search(run: argparse.ArgumentParser) -> None:
    about = (
        "The search iterates starting gene sets (seeds) until they stop changing. The modules are then fitted "
        "together. Giving a threshold turns that joint fit off, unless you add --refinement joint."
    )
    add = group(run, "search", about).add_argument
    add("--n-seeds", type=int, metavar="N", help="the number of seeds for each pair of thresholds (default: 96)")
    for axis, member in (("var", "a gene"), ("obs", "an observation")):
        add(
            f"--{axis}-threshold",
            nargs="+",
            type=_numbers,
            metavar="T",
            help=f"the z-score that {member} needs to join a module: one or more numbers, or START:STOP:STEP",
        )
    add("--max-rounds", type=int, metavar="N", help="the largest number of search rounds (default: 8)")
    add("--tol", type=float, metavar="X", help="the relative change below which a seed has converged (default: 0.02)")
    add(
        "--max-iter",
        type=int,
        metavar="N",
        help="the largest number of iterations for one seed (default: 100, or 30 for co-modules)",
    )
    add(
        "--polish",
        action=argparse.BooleanOptionalAction,
        help="keep iterating the reported modules until their members no longer change (default: on)",
    )


def _add_plugins(run: argparse.ArgumentParser) -> None:
    about = "Each step of the method is a plugin that you can replace. 'isa-plugins plugins' lists the names."
    add = group(run, "plugins", about).add_argument
    add("--normalizer", metavar="NAME", help="how the matrix is standardized (default: genes_first)")
    add("--seeding", nargs="+", action="extend", metavar="NAME", help="how the seeds are chosen; you may name several")
    add("--weight", metavar="NAME", help="how the scores of members are turned into weights")
    add("--threshold", metavar="NAME", help="how members are selected by their scores (default: zscore)")
    add("--fusion", metavar="NAME", help="how similar modules are merged (default: programs)")
    add(
        "--refinement",
        metavar="NAME",
        help="'joint' fits the modules together, and 'none' keeps them as the search found them "
        "(default: joint, but none if you give a threshold or a fusion)",
    )
    add(
        "--option",
        action="append",
        default=[],
        metavar="PLUGIN.OPTION=VALUE",
        help="set an option of a plugin that you chose with a flag, such as genes.genes=CD79A,MS4A1; "
        "the value is JSON, a list a,b,c or text",
    )


def _add_resources(run: argparse.ArgumentParser) -> None:
    add = group(run, "time, memory and randomness").add_argument
    add("--n-jobs", type=int, metavar="N", help="the number of threads (default: the cores available to this process)")
    add(
        "--sample-size",
        type=int,
        metavar="N",
        help="in larger data, search a random sample of this many observations, and then score all (default: 20000)",
    )
    add("--lazy", action=argparse.BooleanOptionalAction, help=LAZY)
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="use a running Dask cluster, whose workers must be able to read the input; implies --lazy",
    )
    add("--rng", type=int, metavar="SEED", help="the random seed (default: 0)")


def _add_pairs(run: argparse.ArgumentParser) -> None:
    about = (
        "A MuData or two inputs give co-modules: features of two modalities that are high in the same observations. "
        "The flags above apply to both modalities, unless you give the second its own."
    )
    add = group(run, "two modalities", about).add_argument
    add("second", metavar="SECOND", nargs="?", help="a file with a second modality of the same observations")
    add("--mods", nargs=2, metavar="NAME", help="the two modalities of a MuData to use, or names for the two inputs")
    add("--obs-direction", choices=["up", "down", "both"], help="the direction of the observations")
    for name in SECOND:
        like = next(action for action in run._actions if action.dest == name)
        kinds: dict[str, Any] = {field: getattr(like, field) for field in ("nargs", "type", "choices", "metavar")}
        add(flag(f"second_{name}"), **kinds, help=f"{flag(name)} for the second modality")


def _numbers(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, step = map(float, text.split(":"))
        return [round(start + i * step, 10) for i in range(int((stop - start) / step + 1e-9) + 1)]
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, a list a,b,c or a range START:STOP:STEP") from None

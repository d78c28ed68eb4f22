"""The subcommands and their flags, and the translation of flags into arguments of `tl.isa`."""

import argparse
import json
from typing import Any, NoReturn

from ._help import LAZY, add_messages, description, flag, group
from ._run_flags import SECOND, add_run

#: The options of `io.read_table`.
READING = ("genes_in", "delimiter", "decimal", "encoding", "annotations", "names", "sample_columns", "sheet")
_STAGES = ("normalizer", "weight", "threshold", "seeding", "fusion", "refinement", "null_model")
#: Options of `tl.isa` that a flag hands on as it is.
_PLAIN = (
    *("layer", "mask_var", "batch_key", "gene_symbols", "key_added", "mask_obs", "data_kind", "mask", "use"),
    *("priors", "spatial_key", "library_key", "alpha", "n_permutations"),
    *("n_seeds", "max_rounds", "tol", "max_iter", "polish", "sample_size", "n_jobs", "rng"),
)
_RUN_EXAMPLE = "run counts.h5ad -o result.h5ad --preprocess --report report.html"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(metadata.version("isa-plugins"))
        parser.exit()


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    top = _Parser(
        prog="isa-plugins",
        description=description(
            "Find overlapping gene modules with the Iterative Signature Algorithm.",
            ["demo", _RUN_EXAMPLE, "run --help"],
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, usage: str, summary: str, more: str, *examples: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            usage=f"%(prog)s {usage}",
            description=description(f"{summary[0].upper()}{summary[1:]}. {more}", examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=False,
        )

    run = command(
        "run",
        "INPUT [SECOND] -o OUTPUT [options]",
        "find the gene modules in a file",
        "The number of modules is estimated from the data, so most runs need only the common options.",
        _RUN_EXAMPLE,
        "run log_ratios.tsv -o result.h5ad --tables tables",
    )
    add_run(run)
    report = command(
        "report",
        "RESULT -o HTML [options]",
        "write a stored result as one HTML page",
        "The page has the plots and the gene lists, and needs no network.",
        "report result.h5ad -o report.html",
    )
    _add_report(report)
    score = command(
        "score",
        "QUERY REFERENCE -o OUTPUT [options]",
        "score known modules or gene sets in new data",
        "This computes their activity in each observation of the query, and does not search for new modules.",
        "score new_counts.h5ad result.h5ad -o scored.h5ad --preprocess",
    )
    _add_score(score)
    match = command(
        "match",
        "FILE [FILE ...] -o CSV [options]",
        "find the programs that several results or gene sets share",
        "Use it to see which modules recur across samples or studies.",
        "match first.h5ad second.h5ad -o shared.csv",
    )
    _add_match(match)
    plugins = command(
        "plugins",
        "[options]",
        "list the installed plugins",
        "The list has the names that the flags of run accept, and any plugin that failed to load.",
        "plugins",
    )
    add_messages(plugins)
    demo = command(
        "demo",
        "[options]",
        "try the package on example data",
        "This analyses the 700 blood cells that come with scanpy, prints their modules and writes a report.",
        "demo",
    )
    _add_demo(demo)
    return top


def _add_report(report: argparse.ArgumentParser) -> None:
    add = group(report, "common options").add_argument
    add("input", metavar="RESULT", help="an h5ad file, h5mu file or zarr store with a result")
    add("-o", "--output", required=True, metavar="HTML", help="the page to write")
    add("--gene-symbols", metavar="COLUMN", help="the column of var with the gene names to show")
    add = group(report, "reading the result").add_argument
    add("--key", default="isa", metavar="NAME", help="the key of the result (default: isa, or comodules for a MuData)")
    add("--lazy", action=argparse.BooleanOptionalAction, help=LAZY)
    add_messages(report)


def _add_score(score: argparse.ArgumentParser) -> None:
    add = group(score, "common options").add_argument
    add("input", metavar="QUERY", help="the data to score, in any format that run reads")
    add(
        "reference",
        metavar="REFERENCE",
        help="what to score: a result, a file from run --reference, a GMT file or a table of genes by programs",
    )
    add("-o", "--output", required=True, help="the .h5ad or .zarr file to write; it may be the query")
    add(
        "--preprocess",
        action="store_true",
        help="use this for raw values: prepare them as the reference's were, in a new layer",
    )
    add("--gene-symbols", metavar="COLUMN", help="the column of var by which genes are matched")
    add("--batch-key", metavar="COLUMN", help="the column of obs with the query's batches, if the reference had any")
    add = group(score, "reading the query").add_argument
    add("--layer", metavar="NAME", help="the layer to score (default: the one that was analysed in the reference)")
    add("--obs", metavar="FILE", help="a sample sheet (table or workbook) whose columns are added to obs, by name")
    add("--genes-in", choices=["rows", "columns"], help="whether the genes are a table's rows or its columns")
    add("--lazy", action=argparse.BooleanOptionalAction, help=LAZY)
    add = group(score, "tissue sections", "These apply to modules that were found with --spatial-key.").add_argument
    add("--spatial-key", metavar="NAME", help="the key of the query's coordinates")
    add("--library-key", metavar="COLUMN", help="the column of obs with the query's sections")
    add = group(score, "keys").add_argument
    add("--key", default="isa", metavar="NAME", help="the key of the result in the reference (default: isa)")
    add("--key-added", metavar="NAME", help="the key under which the scores are stored (default: the same key)")
    add_messages(score)


def _add_match(match: argparse.ArgumentParser) -> None:
    add = group(match, "common options").add_argument
    add("inputs", nargs="+", metavar="FILE", help="the results, references and GMT files to compare")
    add("-o", "--output", required=True, metavar="CSV", help="the table of matches to write")
    add("--reference", metavar="H5AD", help="also write the recurring programs, for the command score")
    add = group(match, "reading the files").add_argument
    add("--gene-symbols", metavar="COLUMN", help="the column of var by which genes are matched")
    add("--key", default="isa", metavar="NAME", help="the key of the results (default: isa)")
    add_messages(match)


def _add_demo(demo: argparse.ArgumentParser) -> None:
    add = group(demo, "common options").add_argument
    add("-o", "--output", default="isa-demo.html", metavar="HTML", help="the report to write (default: %(default)s)")
    add_messages(demo)


def isa_options(args: argparse.Namespace, other: argparse.Namespace | None = None) -> dict[str, Any]:
    """The arguments of `tl.isa` that the flags give. The others keep their defaults.

    An ``--option`` may also be for a plugin that only the ``other`` side has.
    """
    elsewhere = [name for stage in _STAGES if getattr(other, stage, None) for name in (stage, getattr(other, stage))]
    options = {name: getattr(args, name) for name in _PLAIN if getattr(args, name) is not None}
    if options.get("mask_var", "").lower() == "none":
        options["mask_var"] = None
    for name in ("var_threshold", "obs_threshold"):
        if getattr(args, name):
            options[name] = [t for part in getattr(args, name) for t in part]
    if args.direction:
        ways = ",".join(args.direction).split(",")
        options["direction"] = ways[0] if len(ways) == 1 else ways
    chosen = [
        (stage, {"name": getattr(args, stage)}) for stage in _STAGES if stage != "seeding" and getattr(args, stage)
    ]
    chosen += [("seeding", {"name": name}) for name in ",".join(args.seeding or ()).split(",") if name]
    for text in args.option:
        target, equals, value = text.partition("=")
        owner, _, name = target.rpartition(".")
        matches = [choice for stage, choice in chosen if owner.replace("-", "_") == stage or owner == choice["name"]]
        if not equals or not (matches or owner in elsewhere):
            raise ValueError(
                f"--option {text} must have the form PLUGIN.OPTION=VALUE, and another flag must choose that plugin, "
                "as in --seeding genes --option genes.genes=CD79A,MS4A1."
            )
        for choice in matches:
            choice[name.replace("-", "_")] = _value(value)
    for stage, choice in chosen:
        options[stage] = [*options.get(stage, []), choice] if stage == "seeding" else choice
    return options


def sides(args: argparse.Namespace) -> list[argparse.Namespace]:
    """The flags as they hold for each of two modalities."""
    own = {name: value for name in SECOND if (value := getattr(args, f"second_{name}")) is not None}
    return [args, argparse.Namespace(**vars(args) | own | {"input": args.second})]


def pair_flags(args: argparse.Namespace) -> list[str]:
    """The given flags that apply only to co-modules."""
    names = ("mods", "obs_direction", *(f"second_{name}" for name in SECOND))
    return [flag(name) for name in names if getattr(args, name) is not None]


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return [_value(part) for part in text.split(",")] if "," in text else text

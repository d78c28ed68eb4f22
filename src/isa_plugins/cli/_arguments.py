"""The command's flags, and their translation into arguments of `tl.isa`."""

import argparse
import json
from typing import Any, NoReturn

#: The options of `io.read_table`.
READING = ("genes_in", "delimiter", "decimal", "encoding", "annotations", "names", "sample_columns", "sheet")
_LAZY = "leave the matrices of h5ad or zarr on disk (default: if they are large beside the free memory)"
_ASSAYS = ("cells", "spots", "bulk", "peaks", "proteins")
_STAGES = ("normalizer", "weight", "threshold", "seeding", "fusion", "refinement", "null_model")
#: Options of `tl.isa` that a flag hands on as it is.
_PLAIN: dict[str, tuple[type, str]] = {
    "n_seeds": (int, "seeds for each pair of thresholds"),
    "n_permutations": (int, "null data sets for the significance test; 0 turns it off"),
    "alpha": (float, "the largest p-value to keep"),
    "max_rounds": (int, "the most rounds of search"),
    "tol": (float, "the tolerance of the convergence test"),
    "max_iter": (int, "the most iterations for a seed"),
    "sample_size": (int, "the most observations to search; modules are then carried over to all"),
    "priors": (str, "a GMT file of gene sets to try as seeds, which name the modules that they lead to"),
    "batch_key": (str, "a column of obs with the donors, samples or runs; modules are found within them"),
    "spatial_key": (str, "coordinates in obsm or a graph in obsp; only modules that vary in space are found"),
    "library_key": (str, "a column of obs with the sections of a tissue"),
    "layer": (str, "the layer to analyse instead of X"),
    "mask_var": (str, "a boolean column of var, or 'none' for all genes (default: highly_variable, if present)"),
    "mask_obs": (str, "a boolean column of obs"),
    "mask": (str, "a mask by its place, such as var.chosen"),
    "use": (str, "a layer by its place, such as layers.scaled"),
    "key_added": (str, "where to store the result (default: isa, or comodules)"),
    "rng": (int, "the random seed (default: 0)"),
    "n_jobs": (int, "threads (default: the cores that this process was given)"),
}


#: The flags that the second of two modalities may have for itself.
_SECOND = (
    "var_threshold",
    "obs_threshold",
    "direction",
    "data_kind",
    "normalizer",
    "weight",
    "threshold",
    "layer",
    "mask_var",
    "genes_in",
    "assay",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    top = _Parser(
        prog="isa-plugins", description="Find overlapping gene modules with the Iterative Signature Algorithm."
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return sub

    demo = command("demo", "analyse the blood cells that ship with scanpy")
    demo.add_argument("-o", "--output", default="isa-demo.html", help="the report to write (default: %(default)s)")
    command("plugins", "list the plugins")
    _add_run(command("run", "find the modules in a file, or the co-modules of two modalities"))
    report = command("report", "write a stored result as one HTML page")
    report.add_argument("input", metavar="RESULT", help="an h5ad or h5mu file or a zarr store with a result")
    report.add_argument("-o", "--output", required=True, help="the page to write")
    report.add_argument("--lazy", action=argparse.BooleanOptionalAction, help=_LAZY)
    report.add_argument("--key", default="isa", help="the result's key (default: isa, or comodules for a MuData)")
    report.add_argument("--gene-symbols", metavar="COLUMN", help="the column of var with the names to show")
    score = command("score", "score a file with a reference, gene sets or other programs")
    score.add_argument("input", metavar="QUERY", help="the data to score, in any format that run reads")
    score.add_argument(
        "reference", metavar="REFERENCE", help="a result, a reference, a GMT file or a table of programs"
    )
    score.add_argument("-o", "--output", required=True, help="the .h5ad or .zarr to write; it may be the query")
    score.add_argument(
        "--preprocess", action="store_true", help="prepare raw values as the reference's were, in a layer"
    )
    score.add_argument("--obs", metavar="FILE", help="a sample sheet to join to the observations by name")
    score.add_argument("--lazy", action=argparse.BooleanOptionalAction, help=_LAZY)
    score.add_argument("--genes-in", choices=["rows", "columns"], help="a table's orientation")
    score.add_argument("--layer", help="the query's layer (default: the one that the reference analysed)")
    score.add_argument("--batch-key", metavar="COLUMN", help="the query's batches, if the reference had some")
    score.add_argument("--spatial-key", metavar="NAME", help="the query's coordinates, for modules of a tissue")
    score.add_argument("--library-key", metavar="COLUMN", help="the query's sections")
    score.add_argument("--key-added", metavar="NAME", help="where to store the scores (default: the key)")
    match = command("match", "find the programs that several results or gene sets share")
    match.add_argument("inputs", nargs="+", metavar="FILE", help="results, references and GMT files")
    match.add_argument("-o", "--output", required=True, help="the CSV file to write")
    match.add_argument("--reference", metavar="H5AD", help="write the programs that recur as a reference")
    for sub in (score, match):
        sub.add_argument("--key", default="isa", help="the result's key (default: isa)")
        sub.add_argument("--gene-symbols", metavar="COLUMN", help="a column of var to match genes by")
    return top


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(metadata.version("isa-plugins"))
        parser.exit()


def _add_run(run: argparse.ArgumentParser) -> None:
    run.add_argument("input", metavar="INPUT", help="h5ad, h5mu, zarr, loom, 10x, a table or a workbook")
    run.add_argument("second", metavar="SECOND", nargs="?", help="another kind of data on the same observations")
    run.add_argument("-o", "--output", required=True, help="the .h5ad, .h5mu or .zarr to write; it may be the input")
    run.add_argument("-q", "--quiet", action="store_true", help="report only warnings and errors")
    add = run.add_argument_group("input").add_argument
    add("--preprocess", action="store_true", help="normalize raw values, take logarithms and pick variable genes")
    add("--assay", choices=_ASSAYS, help="what --preprocess takes the data for (default: told from the values)")
    add("--obs", metavar="FILE", help="a sample sheet, as a table or a workbook, to join to the observations by name")
    add("--n-top-genes", type=int, metavar="N", help="variable genes to pick (default: 2000, and of peaks all)")
    add("--lazy", action=argparse.BooleanOptionalAction, help=_LAZY)
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers can read the input; implies --lazy")
    add("--genes-in", choices=["rows", "columns"], help="a table's orientation")
    add("--delimiter", metavar="CHARACTER", help="a table's delimiter, or 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", help="a table's encoding, such as cp1251")
    add("--annotations", nargs="+", default=(), metavar="COLUMN", help="a table's columns that hold no expression")
    add("--names", metavar="COLUMN", help="a table's column that names its rows")
    add("--sample-columns", metavar="PATTERN", help="a regular expression for a table's columns that are samples")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add = run.add_argument_group("further output").add_argument
    add("--report", metavar="HTML", help="write a self-contained report")
    add("--tables", metavar="FOLDER", help="write the module tables as CSV")
    add("--gmt", metavar="FILE", help="write the modules as gene sets")
    add("--reference", metavar="H5AD", help="write the modules without the cells, to score or match other data")
    add("--gene-symbols", metavar="COLUMN", help="the column of var with the names to show, now and later")
    add("--enrich", metavar="GMT", help="test the modules for these gene sets")
    add("--associate", nargs="+", default=(), metavar="COLUMN", help="test the modules against these columns of obs")
    add("--sample", metavar="COLUMN", help="the column of obs with the replicates, unless each row is one")
    add("--contrast", metavar="COLUMN", help="test the modules between the levels of this column of obs")
    add("--against", metavar="LEVEL", help="the reference level of --contrast")
    add("--groupby", metavar="COLUMN", help="the cell types within which --contrast tests, or the branches of --trend")
    add("--covariates", nargs="+", default=(), metavar="COLUMN", help="the columns that --contrast holds constant")
    add("--trend", metavar="COLUMN", help="follow the modules along this column of obs, such as a pseudotime")
    add("--measure", choices=["expression", "zscore", "share"], help="for --contrast and --trend (default: expression)")
    add("--max-fdr", type=float, metavar="RATE", help="for --gmt and --enrich: all genes that follow, at this rate")
    add = run.add_argument_group("options of tl.isa").add_argument
    for axis, what in (("var", "genes"), ("obs", "observations")):
        add(
            f"--{axis}-threshold",
            nargs="+",
            type=_numbers,
            metavar="T",
            help=f"for {what}: numbers, or START:STOP:STEP",
        )
    add("--direction", nargs="+", metavar="WAY", help="up, down or both; or one for genes and one for observations")
    add("--data-kind", choices=["counts", "continuous"], help="the model of the noise (default: told from the values)")
    for stage in _STAGES:
        several: dict[str, Any] = {"nargs": "+", "action": "extend"} if stage == "seeding" else {}
        add(_flag(stage), metavar="NAME", help=f"a {stage} that `isa-plugins plugins` lists", **several)
    add(
        "--option",
        action="append",
        default=[],
        metavar="PLUGIN.OPTION=VALUE",
        help="an option of a chosen plugin, such as batch.key=donor; the value is JSON, a,b,c or text",
    )
    add("--polish", action=argparse.BooleanOptionalAction, help="iterate modules until their members are exact")
    for name, (kind, summary) in _PLAIN.items():
        add(_flag(name), type=kind, metavar="NAME" if kind is str else "N", help=summary)
    about = "For a MuData or two inputs. The flags above hold for both sides, unless the second has its own."
    add = run.add_argument_group("co-modules", about).add_argument
    add("--mods", nargs=2, metavar="NAME", help="two modalities of a MuData, or names for the two inputs")
    add("--obs-direction", choices=["up", "down", "both"], help="the direction of the observations")
    for name in _SECOND:
        like = next(action for action in run._actions if action.dest == name)
        kinds: dict[str, Any] = {field: getattr(like, field) for field in ("nargs", "type", "choices", "metavar")}
        add(_flag(f"second_{name}"), **kinds, help=f"its {_flag(name)}")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, step = map(float, text.split(":"))
        return [round(start + i * step, 10) for i in range(int((stop - start) / step + 1e-9) + 1)]
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is no number, list a,b,c or range START:STOP:STEP") from None


def isa_options(args: argparse.Namespace, other: argparse.Namespace | None = None) -> dict[str, Any]:
    """The arguments of `tl.isa` that the flags give. The others keep their defaults.

    An ``--option`` may also be for a plugin that only the ``other`` side has.
    """
    elsewhere = [name for stage in _STAGES if getattr(other, stage, None) for name in (stage, getattr(other, stage))]
    names = (*_PLAIN, "gene_symbols", "data_kind", "polish")
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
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
                f"--option {text} must have the form PLUGIN.OPTION=VALUE, and a flag must choose that plugin."
            )
        for choice in matches:
            choice[name.replace("-", "_")] = _value(value)
    for stage, choice in chosen:
        options[stage] = [*options.get(stage, []), choice] if stage == "seeding" else choice
    return options


def sides(args: argparse.Namespace) -> list[argparse.Namespace]:
    """The flags as they hold for each of two modalities."""
    own = {name: value for name in _SECOND if (value := getattr(args, f"second_{name}")) is not None}
    return [args, argparse.Namespace(**vars(args) | own | {"input": args.second})]


def pair_flags(args: argparse.Namespace) -> list[str]:
    """Those that were given, of the flags that only co-modules have."""
    names = ("mods", "obs_direction", *(f"second_{name}" for name in _SECOND))
    return [_flag(name) for name in names if getattr(args, name) is not None]


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return [_value(part) for part in text.split(",")] if "," in text else text

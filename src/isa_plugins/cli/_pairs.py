"""The command on two modalities."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import io, tl
from ..core.matrix.data import Data
from ..host import log
from ..io._read import is_table
from ..io.stores import mudata as _mudata
from ..results.layout import OF_A_SIDE, PAIR_KEY, is_mudata
from ..tl.inputs.options import Options
from ..tl.inputs.scale import looks_raw
from ..tl.inputs.sides import modalities, naming, observations
from ..tl.pipeline.input import matrix
from ._arguments import READING, isa_options, sides
from ._large import is_lazy
from ._preprocess import preprocess
from ._samples import check_replicates


def options_of_sides(args: Namespace) -> list[dict[str, Any]]:
    """What the flags give for each side."""
    first, second = sides(args)
    options = [isa_options(first, second), isa_options(second, first)]
    remedies = {"null_model": "Leave it out.", "mask": "Use --mask-var or --mask-obs.", "use": "Use --layer."}
    for name, remedy in remedies.items():
        if name in options[0]:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to co-modules. {remedy}")
    if isinstance(options[0].get("direction"), list):
        raise ValueError(
            "For co-modules --direction takes one way: up, down or both. "
            "Use --second-direction for the second modality, and --obs-direction for the observations."
        )
    return [{"key_added": PAIR_KEY} | own for own in options]


def read_two(args: Namespace) -> Any:
    """Two files as one MuData. Options for tables apply to those that are tables."""
    _mudata.package()
    names = args.mods or [Path(path).name.partition(".")[0] for path in (args.input, args.second)]
    names = names if args.mods or (all(names) and names[0] != names[1]) else ["first", "second"]
    if names[0] == names[1] or any(not name.strip(".") or "/" in name for name in names):
        raise ValueError(f"--mods needs two different names without '/'; got {' '.join(names)}.")
    any_table, parts = any(is_table(Path(own.input).expanduser()) for own in sides(args)), {}
    for name, own in zip(names, sides(args), strict=True):
        reading = READING if is_table(Path(own.input).expanduser()) or not any_table else ()
        parts[name] = io.read(own.input, lazy=is_lazy(own), **{option: getattr(own, option) for option in reading})
        if is_mudata(parts[name]):
            raise ValueError(f"{own.input} holds several modalities. Give it alone, and choose two with --mods.")
    return _mudata.joined(parts)


def analyse(mdata: Any, args: Namespace, options: list[dict[str, Any]]) -> None:
    """Preprocess the sides that are raw counts, if that was asked for, and find the co-modules."""
    chosen = modalities(mdata, args.mods)
    if args.preprocess:
        options, n_raw, masks = list(options), 0, observations(mdata, chosen, args.mask_obs).masks()
        for i, (mod, adata) in enumerate(chosen.items()):
            with naming(mod):
                if looks_raw(Data(matrix(adata, options[i].get("layer")))):
                    own = preprocess(adata, options[i] | {"mask_obs": masks[i]}, sides(args)[i].assay, args.n_top_genes)
                    options[i], n_raw = own | {"mask_obs": args.mask_obs}, n_raw + 1
                else:
                    log.info(f"The values of {mod!r} are not raw counts, so --preprocess leaves them as they are.")
        if not n_raw:
            raise ValueError("--preprocess is for raw counts, and neither side has raw counts. Leave it out.")
    for adata, own in zip(chosen.values(), options, strict=True):
        check_replicates(adata, args, own)
    defaults = {name: getattr(Options, name) for name in OF_A_SIDE}
    both: dict[str, Any] = {
        name: tuple(own.get(name, default) for own in options) for name, default in defaults.items()
    }
    tl.comodules(mdata, list(chosen), **options[0] | both, obs_direction=args.obs_direction)

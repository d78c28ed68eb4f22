"""The log that a user reads: which data was analysed, what was found, where it is stored and what to call next."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from anndata import AnnData

from ...core.matrix.data import Data
from ...core.matrix.sampling import Sample
from ...host import log
from ...results.layout import KEY, PAIR_KEY
from ..inputs.sides import ALONE
from .settings import Settings

_KINDS = {
    "counts": "counts, as from cells or spots",
    "continuous": "continuous, as from bulk samples or arrays",
    "levels": "discrete levels without noise",
}
_NAMES_CALLS = ContextVar("names_calls", default=True)


@contextmanager
def without_python_calls() -> Iterator[None]:
    """Leave out the lines about fields and functions. The command names its files instead."""
    token = _NAMES_CALLS.set(False)
    try:
        yield
    finally:
        _NAMES_CALLS.reset(token)


def tell_start(mods: Sequence[str]) -> None:
    """Log the heading of a run."""
    if len(mods) == 1:
        log.info("finding ISA modules")
    else:
        log.info(f"finding co-modules of {mods[0]!r} and {mods[1]!r}")


def tell_input(
    sides: Mapping[str, AnnData], settings: Sequence[Settings], parts: Sequence[Data], samples: Sequence[Sample]
) -> None:
    """Log which values are analysed, and what kind of data they are taken for."""
    for (mod, adata), own, part, sample in zip(sides.items(), settings, parts, samples, strict=True):
        of_mod = "" if mod == ALONE else f" of {mod!r}"
        place = "X" if own.layer is None else f"the layer {own.layer!r}"
        obs = _part_of(part.shape[0], adata.n_obs, "observations") + _mask_named(own.mask_obs, "obs")
        genes = _part_of(part.shape[1], adata.n_vars, "genes" if mod == ALONE else "features")
        log.info(f"    data{of_mod}: {place}, with {obs} and {genes}{_mask_named(own.mask_var, 'var')}")
        source = "as you specified" if own.data_kind else "inferred; to change it, pass data_kind= or --data-kind"
        log.info(f"    kind of data{of_mod}: {_KINDS[sample.data.kind]} ({source})")
    if settings[0].batch_key is not None:
        log.info(f"    searching within the batches of {settings[0].batch_key!r}")
    if not samples[0].is_all:
        log.info(f"    searching a sample of {samples[0].data.shape[0]:,} observations, and then scoring all")


def _part_of(n_used: int, n_all: int, what: str) -> str:
    return f"{n_all:,} {what}" if n_used == n_all else f"{n_used:,} of {n_all:,} {what}"


def _mask_named(mask: object, axis: str) -> str:
    if mask is None:
        return ""
    return f" (chosen by {axis}[{mask!r}])" if isinstance(mask, str) else f" (chosen by mask_{axis})"


def tell_found(n_modules: int, seconds: float, *, is_paired: bool) -> None:
    """Log how many modules there are."""
    noun = "co-module" if is_paired else "module"
    log.info(f"    found {n_modules} {noun}{'' if n_modules == 1 else 's'} in {seconds:.1f} s")


def tell_next(key: str, n_modules: int, *, is_paired: bool, is_hierarchy: bool) -> None:
    """Log where the result is stored, and the calls that show it."""
    if not _NAMES_CALLS.get():
        return
    genes = f"each modality's .varm[{key!r}] (features)" if is_paired else f".varm[{key!r}] (genes)"
    log.info(f"    stored in .uns[{key!r}] (table), {genes} and .obsm[{key + '_activity'!r}] (activities)")
    if not n_modules:
        return
    arguments = "mdata" if is_paired else "adata"
    if key != (PAIR_KEY if is_paired else KEY):
        arguments += f", key={key!r}"
    plot = "tree" if is_hierarchy else "overview"
    log.info(f"    next: isa.get.modules({arguments}, brief=True) lists them, isa.pl.{plot}({arguments}) draws them")

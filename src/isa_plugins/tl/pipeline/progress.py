"""What a run tells its user on the way: a progress bar, warnings, and the details of the method."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import scanpy as sc

from ...core.isa.modules import Modules
from ...core.matrix.sampling import Sample
from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import listed
from ..inputs.batches import warn_of_gaps
from ..inputs.scale import looks_raw
from ..inputs.sides import ALONE
from .settings import Settings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
    from tqdm.auto import tqdm


def bar(scans: int) -> tqdm:
    """A bar over ``scans`` scans. It shows after two seconds, unless scanpy reports errors only."""
    return _Growing(
        total=scans,
        desc="ISA",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}",
        delay=2,
        leave=False,
        disable=True if sc.settings.verbosity < 1 else None,
    )


class _Growing(tqdm):
    """The number of rounds is not known beforehand, so the total keeps ahead of the count."""

    total: float

    def update(self, n: float | None = 1) -> bool | None:
        self.total = max(self.total, self.n + (n or 0) + 0.5)
        return super().update(n)


def detail(message: str) -> None:
    """Log a detail of the method. It is shown from the verbosity ``"hint"`` up."""
    if sc.settings.verbosity >= 3:
        log.info(f"    {message}")


def warn_of_input(mods: Iterable[str], settings: Sequence[Settings], samples: Sequence[Sample]) -> None:
    """Warn of counts that the normalizer left raw, of empty observations and of gaps."""
    for mod, own, sample in zip(mods, settings, samples, strict=True):
        given = sample.data.before_normalizer
        is_raw = looks_raw(sample.whole.before_normalizer) and (given is sample.data or looks_raw(sample.data))
        if is_raw and not getattr(own.normalizer.implementation, "takes_counts", False):
            warn(
                f"The values{f' of {mod!r}' * (mod != ALONE)} look like raw counts, or are not logged, so modules "
                "will follow sequencing depth and a few large values. Normalize them first with isa.pp.prepare(adata) "
                "(--preprocess), or for cells with sc.pp.normalize_total(adata) and sc.pp.log1p(adata)."
            )
        if given.kind != "levels" and len(empty := given.obs.index[given.is_empty]):
            warn(
                f"{len(empty)} observations have every gene at its minimum, so they seem to be empty: "
                f"{listed(empty, 5)}. They may be reported as a module, and they distort any scaling. Remove them "
                "before you scale the data."
            )
        if own.batch_key is None:
            warn_of_gaps(given)


def tell_depth(samples: Sequence[Sample]) -> None:
    """Log what depth is estimated from."""
    for sample in samples:
        if sources := sample.data.depth_model.sources:
            detail(f"sequencing depth is estimated from: {', '.join(sources)}")


def tell_outcome(outcomes: dict[str, int], n_found: int, n_kept: int, n_permutations: int) -> None:
    """Log how the seeds ended, and say what to try if there is no module."""
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    detail(f"seeds: {counts}")
    if n_kept < n_found:
        detail(f"{n_found - n_kept} modules of the sample were dropped or merged when all observations were scored")
    if not n_kept and not outcomes["converged"]:
        warn(f"No module was found, as no seed converged ({counts}). Try lower thresholds or a larger max_iter.")
    elif not n_kept:
        if n_permutations:
            test = "To see candidates that are not significant, turn the test off with n_permutations=0."
        else:
            test = "To see all fixed points, pass fusion='none'."
        warn(f"No module was found. Try more seeds (n_seeds) or more genes (mask_var=None). {test}")


def tell_further(n_more: int, modules: Modules, is_added: Array) -> None:
    """Say what the cells that were explained worst brought, and warn if their own modules left no room for others."""
    detail(f"a second search, with the {is_added.sum():,} cells that were explained worst, added {n_more} modules")
    members = (modules.obs_scores != 0).astype(float)
    theirs = is_added @ members > 0.8 * members.sum(0)
    if (members @ theirs > 0)[is_added].mean() > 0.5:
        warn(
            "Some rare cell types may be missing. To find rare types, a second search took the "
            f"{is_added.sum():,} cells that the modules of a random sample explained worst. Most of these cells formed "
            "new modules, so there may be more types than that search had room for. Pass a larger sample_size."
        )


def tell_fit(record: Mapping[str, float]) -> None:
    """Warn if a limit ended the joint fit."""
    if not record.get("fit_converged", True):
        warn(
            f"The joint fit was still improving when it reached a limit, after {record['fit_steps']} steps. The "
            "reported modules are real, but others may be missing, and gene lists may not be final. To continue, pass "
            "refinement={'name': 'joint', 'max_rounds': n} with a larger n."
        )

"""What a run tells its user on the way: a bar that follows scanpy's verbosity, and lines of the log."""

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


def warn_of_input(mods: Iterable[str], settings: Sequence[Settings], samples: Sequence[Sample]) -> None:
    """Warn of counts that the normalizer left raw, of empty observations and of gaps."""
    for mod, own, sample in zip(mods, settings, samples, strict=True):
        given = sample.data.before_normalizer
        is_raw = looks_raw(sample.whole.before_normalizer) and (given is sample.data or looks_raw(sample.data))
        if is_raw and not getattr(own.normalizer.implementation, "takes_counts", False):
            warn(
                f"The values{f' of {mod!r}' * (mod != ALONE)} look like raw counts, or are not logged, so modules "
                "will follow sequencing depth and a few large values. Normalize them first: "
                "isa.pp.prepare(adata), or for cells sc.pp.normalize_total(adata); sc.pp.log1p(adata)."
            )
        if given.kind != "levels" and len(empty := given.obs.index[given.is_empty]):
            warn(
                f"{len(empty)} observations have every gene at its minimum, so they seem to be empty: "
                f"{listed(empty, 5)}. They may become a module, and distort any scaling. Remove them before scaling."
            )
        if own.batch_key is None:
            warn_of_gaps(given)


def tell_depth(samples: Sequence[Sample]) -> None:
    """Log what depth is estimated from."""
    for sample in samples:
        if sources := sample.data.depth_model.sources:
            log.info(f"    depth from: {', '.join(sources)}")


def tell_outcome(outcomes: dict[str, int], n_found: int, n_kept: int, n_permutations: int) -> None:
    """Log how the seeds ended, and say what to try if there is no module."""
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    log.info(f"    seeds: {counts}")
    if n_kept < n_found:
        log.info(f"    {n_found - n_kept} modules of the sample did not hold on all, or became one with another")
    if not n_kept and not outcomes["converged"]:
        warn(f"No module was found, as no seed converged ({counts}). Try lower thresholds or a larger max_iter.")
    elif not n_kept:
        test = "n_permutations=0 to see fixed points that chance could explain" if n_permutations else "fusion='none'"
        warn(f"No module was found. Try more seeds (n_seeds), more genes (mask_var=None), or {test}.")


def tell_further(n_more: int, modules: Modules, is_added: Array) -> None:
    """Say what the cells that were explained worst brought, and warn if their own modules left no room for others."""
    log.info(f"    the {is_added.sum():,} cells that the sample's modules explain worst gave {n_more} more")
    members = (modules.obs_scores != 0).astype(float)
    theirs = is_added @ members > 0.8 * members.sum(0)
    if (members @ theirs > 0)[is_added].mean() > 0.5:
        warn(
            f"Most of the {is_added.sum():,} cells that were searched beyond the sample have modules of their own, so "
            "further rare types may be missing. A larger sample_size makes room for them."
        )


def tell_fit(record: Mapping[str, float]) -> None:
    """Warn if a limit ended the joint fit."""
    if not record.get("fit_converged", True):
        warn(
            f"The joint fit was still improving when it reached a limit, after {record['fit_steps']} steps. The "
            "modules are real, but some may be missing or unsettled. To let it search on, pass "
            "refinement={'name': 'joint', 'max_rounds': n} with a larger n."
        )

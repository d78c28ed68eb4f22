"""A progress bar that follows scanpy's verbosity."""

import warnings

import scanpy as sc

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
    from tqdm.auto import tqdm


def progress(scans: int) -> tqdm:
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

"""Messages that follow scanpy's public settings ``verbosity`` and ``logfile``."""

import scanpy as sc


def info(message: str) -> None:
    """Shown from the verbosity ``"info"`` up."""
    if sc.settings.verbosity >= 2:
        print(message, file=sc.settings.logfile, flush=True)

"""The package's own warning and error."""

import warnings
from inspect import currentframe


class IsaWarning(UserWarning):
    """The run goes on, but something deserves the user's attention."""


class PluginError(ValueError):
    """A plugin raised an error or broke its contract."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("isa_plugins", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IsaWarning, stacklevel=level)

"""The package's own warning and error."""

import warnings
from inspect import currentframe


class IsaWarning(UserWarning):
    """A warning from this package: the run continues, but its input or result needs your attention."""


class PluginError(ValueError):
    """A plugin raised an exception, or does not follow the rules of its hook. The message names the plugin."""


def warn(message: str) -> None:
    """Issue an `IsaWarning` that points to the first calling line outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("isa_plugins", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IsaWarning, stacklevel=level)

"""Gene modules for scanpy users, found by the Iterative Signature Algorithm. The main function is `tl.isa`.

Names are imported on first use, so that the command's ``--help`` loads neither scanpy nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import IsaWarning, PluginError

if TYPE_CHECKING:
    from . import builtin, datasets, get, hookspecs, io, pl, pp, testing, theory, tl
    from .core.fit.transform.model import Fit
    from .core.isa.modules import Modules
    from .core.matrix.data import Data
    from .core.matrix.scaling import Scaling
    from .core.search.context import Context
    from .hookspecs import hookimpl
    from .host.iterate import Iteration, PairIteration, iterate, iterate_pair
    from .host.names import membership
    from .host.registry import disable, register
    from .reporting import report

__all__ = [
    "Context",
    "Data",
    "Fit",
    "IsaWarning",
    "Iteration",
    "Modules",
    "PairIteration",
    "PluginError",
    "Scaling",
    "builtin",
    "datasets",
    "disable",
    "get",
    "hookimpl",
    "hookspecs",
    "io",
    "iterate",
    "iterate_pair",
    "membership",
    "pl",
    "pp",
    "register",
    "report",
    "testing",
    "theory",
    "tl",
]

_HOMES = {
    "Context": "core.search.context",
    "Data": "core.matrix.data",
    "Fit": "core.fit.transform.model",
    "Iteration": "host.iterate",
    "Modules": "core.isa.modules",
    "PairIteration": "host.iterate",
    "Scaling": "core.matrix.scaling",
    "disable": "host.registry",
    "hookimpl": "hookspecs",
    "iterate": "host.iterate",
    "iterate_pair": "host.iterate",
    "membership": "host.names",
    "register": "host.registry",
    "report": "reporting",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("isa-plugins")
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""MuData, which needs an optional package."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any


def package() -> Any:
    """``mudata``, or an error that says how to get it."""
    try:
        return import_module("mudata")
    except Exception as error:  # it may also be installed, beside an anndata that it does not fit
        raise ValueError(
            f"Two modalities need mudata, which does not load ({error}). Install the extra: pip install '.[mudata]'"
        ) from error


def is_stored(group: Any) -> bool:
    """Whether the top group of an HDF5 file or a zarr store is that of a MuData."""
    return "mod" in group and "X" not in group


def joined(sides: Mapping[str, Any]) -> Any:
    """A MuData of these modalities."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="mudata")  # features of two kinds may well share their names
        return package().MuData(dict(sides))


def with_modalities(mdata: Any, sides: Mapping[str, Any]) -> Any:
    """A MuData with the annotations of ``mdata``. Writing changes an object, and must not change the caller's."""
    slots = {name: dict(getattr(mdata, name)) for name in ("obsm", "varm", "obsp", "varp", "obsmap", "varmap", "uns")}
    tables = {"obs": mdata.obs.copy(), "var": mdata.var.copy()}
    return package().MuData(dict(sides), **tables, **slots, axis=int(mdata.axis), as_view=False)

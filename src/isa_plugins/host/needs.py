"""Fetches the layers and annotations that plugins declare in their attribute ``needs``."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.matrix.needs import Needed
from ..core.types import Array
from ..errors import PluginError
from .names import listed, loaded
from .stages import Stage

_SLOTS = ("obs", "obsm", "obsp", "layers")


def needed(adata: Any, stages: Iterable[Stage]) -> Needed:
    """The entries of ``adata`` that these plugins declare in ``needs``. A missing one raises a KeyError."""
    keys: dict[str, list[str]] = {slot: [] for slot in _SLOTS}
    for stage in stages:
        for slot, key in _declared(stage):
            available = adata.obs.columns if slot == "obs" else getattr(adata, slot)
            if key is None or key not in available:
                others = listed(name for name in available if name is not None) or "none"
                raise KeyError(f"{stage} needs .{slot}[{key!r}], which is missing. There are: {others}.")
            keys[slot].append(key)
    return Needed(
        rows=np.arange(adata.n_obs),
        columns=np.arange(adata.n_vars),
        obsm={key: _dense(loaded(adata.obsm[key])) for key in keys["obsm"]},
        obsp={key: sp.csr_array(loaded(adata.obsp[key])) for key in keys["obsp"]},
        layers={key: adata.layers[key] for key in keys["layers"]},
    )


def _declared(stage: Stage) -> list[tuple[str, str]]:
    """Each slot and key that a plugin names."""
    needs = getattr(stage.implementation, "needs", {})
    if not isinstance(needs, Mapping) or needs.keys() - set(_SLOTS):
        raise PluginError(f"{stage} has needs={needs!r}; map 'obs', 'obsm', 'obsp' or 'layers' to lists of keys.")
    return [(slot, key) for slot, keys in needs.items() for key in ([keys] if isinstance(keys, str) else keys)]


def _dense(values: Any) -> Array:
    return np.asarray(values.toarray() if sp.issparse(values) else values)

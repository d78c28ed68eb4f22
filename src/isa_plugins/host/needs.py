"""Fetches what plugins declare that they need of an AnnData."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.matrix.needs import Needed
from ..errors import PluginError
from .names import listed, loaded
from .stages import Stage


def needed(adata: Any, stages: Iterable[Stage]) -> Needed:
    """The entries that the ``needs`` of these plugins name. One that is missing is refused before any work."""
    found: dict[str, dict[str, Any]] = {"obs": {}, "obsm": {}, "obsp": {}}
    for stage in stages:
        needs = getattr(stage.implementation, "needs", {})
        if not isinstance(needs, Mapping) or needs.keys() - found.keys():
            raise PluginError(f"{stage} has needs={needs!r}; map 'obs', 'obsm' or 'obsp' to lists of keys.")
        for slot, keys in needs.items():
            for key in [keys] if isinstance(keys, str) else keys:
                if key not in (there := adata.obs.columns if slot == "obs" else getattr(adata, slot)):
                    raise KeyError(
                        f"{stage} needs .{slot}[{key!r}], which is missing. There are: {listed(there) or 'none'}."
                    )
                found[slot][key] = None if slot == "obs" else loaded(there[key])
    arrays = {key: np.asarray(own.toarray() if sp.issparse(own) else own) for key, own in found["obsm"].items()}
    return Needed(np.arange(adata.n_obs), arrays, {key: sp.csr_array(own) for key, own in found["obsp"].items()})

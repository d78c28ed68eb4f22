"""Normalizers: E_G scores observations, E_C scores genes."""

from dataclasses import replace

import numpy as np

from ..core.matrix.data import Data
from ..core.matrix.scaling import Scaling


def standard(data: Data) -> tuple[Scaling, Scaling]:
    """The paper's: E_G has standardized observations, E_C standardized genes."""
    return Scaling(standardize_obs=True), _unit_genes(data)


def genes_first(data: Data) -> tuple[Scaling, Scaling]:
    """E_G is computed from E_C, so that every gene has the same say."""
    genes = _unit_genes(data)
    return replace(genes, standardize_obs=True), genes


def none(data: Data) -> tuple[Scaling, Scaling]:
    """Use the values as they are."""
    return Scaling(), Scaling()


def _unit_genes(data: Data) -> Scaling:
    moments = data.moments()
    return Scaling(var_center=moments.mean, var_scale=moments.std * np.sqrt(moments.n))

"""Normalizers. Each returns the recipes for the two matrices of the iteration, E_G and E_C.

E_G takes a gene vector to scores for the observations, and E_C takes an observation vector to scores for the genes.
"""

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
    """The recipe that centres each gene and scales it to length 1."""
    moments = data.moments()
    return Scaling(var_center=moments.mean, var_scale=moments.std * np.sqrt(moments.n))

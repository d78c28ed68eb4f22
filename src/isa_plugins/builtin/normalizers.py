"""Normalizers. Each returns a `Scaling` for each of the two matrices of the iteration, E_G and E_C.

E_G scores the observations, given a gene vector. E_C scores the genes, given an observation vector.
"""

from dataclasses import replace

import numpy as np

from ..core.matrix.data import Data
from ..core.matrix.scaling import Scaling


def standard(data: Data) -> tuple[Scaling, Scaling]:
    """Standardize the observations for E_G and, separately, the genes for E_C, as in the paper."""
    return Scaling(standardize_obs=True), _unit_genes(data)


def genes_first(data: Data) -> tuple[Scaling, Scaling]:
    """Standardize the genes first and then the observations, so that highly expressed genes do not dominate."""
    genes = _unit_genes(data)
    return replace(genes, standardize_obs=True), genes


def none(data: Data) -> tuple[Scaling, Scaling]:
    """Use the values as they are."""
    return Scaling(), Scaling()


def _unit_genes(data: Data) -> Scaling:
    """The `Scaling` that centres each gene and scales it to length 1."""
    moments = data.moments()
    return Scaling(var_center=moments.mean, var_scale=moments.std * np.sqrt(moments.n))

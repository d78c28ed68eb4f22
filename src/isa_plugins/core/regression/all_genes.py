"""Regresses all genes of the object on the activities, on the scale that the normalizer gave the analysed ones."""

from dataclasses import replace

import numpy as np

from ...errors import PluginError
from ..blocks.rows import Rows
from ..blocks.transformed import TransformedRows, obs_factors
from ..matrix.data import Data
from ..matrix.scaling import Scaling
from ..types import Array
from .moments import Regression, regress

#: So many rows show whether a transform treats the analysed genes alike when it is given all genes.
_PROBED_ROWS = 20


def regress_all_genes(given: Rows, analysed: Data, scaling: Scaling, activity: Array, covariates: Array) -> Regression:
    """The regression of every column of the matrix that the rows ``given`` are a selection of.

    ``analysed`` has the values that the normalizer made of that selection, with ``scaling``.
    """
    all_genes = given.with_all_columns()
    if analysed.before_normalizer is analysed:
        return regress(all_genes, activity, covariates)
    factor = obs_factors(scaling.obs_factor, all_genes.shape[0])
    transformed = TransformedRows.of(all_genes, scaling.transform, factor)
    if _agrees(transformed, given.columns, analysed.rows):
        return regress(transformed, activity, covariates)
    # The normalizer works only for the genes that it saw. The others keep their values, at a comparable scale.
    of_given = regress(all_genes, activity, covariates)
    return _replaced(of_given, given.columns, regress(analysed.rows, activity, covariates))


def _agrees(transformed: Rows, columns: Array, analysed: Rows) -> bool:
    """Whether the first rows of ``transformed`` have the ``analysed`` values in these columns."""
    try:
        candidate = transformed.select(slice(_PROBED_ROWS), columns).gather()
    except PluginError:
        return False
    expected = analysed.select(slice(_PROBED_ROWS)).gather()
    first, second = (block if isinstance(block, np.ndarray) else block.toarray() for block in (candidate, expected))
    return np.allclose(first, second, rtol=1e-4, equal_nan=True)


def _replaced(whole: Regression, columns: Array, part: Regression) -> Regression:
    """``whole`` with the genes at ``columns`` taken from ``part``, and the others scaled as those are on average."""
    ratio = part.std.mean() / whole.std[columns].mean()
    std = whole.std * ratio
    std[columns] = part.std
    skew = whole.skew.copy()
    skew[columns] = part.skew
    covariance = whole.gene_covariance * ratio
    covariance[:, columns] = part.gene_covariance
    return replace(whole, std=std, skew=skew, gene_covariance=covariance)

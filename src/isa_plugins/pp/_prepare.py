"""From raw values to those that `tl.isa` takes."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.blocks.rows import is_dask, open_rows
from ..core.matrix.data import Data
from ..core.matrix.usable import refuse_infinity
from ..core.types import Array
from ..errors import warn
from ..host import log, options
from ..host.names import frame
from ..results.layout import is_mudata
from ._assay import are_intensities, assay_of, excerpt, why_not_raw
from ._features import chosen_features
from ._recipe import FEWEST_STANDARD, KEY, Assay, Recipe, features_of, sizes

#: The usual number of variable features. A peak tells little, so all peaks are used.
_N_TOP = 2000
#: Samples are scaled by at most so many features, which this share of them must have.
_MOST_STANDARD = 1000
_MEASURED_SHARE = 0.8
#: Fractions that look logged, and all lie below this, cannot be estimated counts.
_SURELY_LOGGED = 30
#: The layer for the raw values, and the one that is used if that holds something else.
_RAW_LAYERS = ("counts", "isa_raw")


class Prepared(NamedTuple):
    """What a matrix of raw values becomes."""

    recipe: Recipe
    values: Any
    #: A mask of the features to search, unless none was asked for.
    features: Array | None


def prepare(adata: AnnData, assay: Assay | None = None, *, n_top_genes: int | None = None) -> None:
    """Normalize and log-transform raw data, and select the features in which to search for modules.

    `tl.isa` expects log-normalized values. Run this first if you have raw counts or intensities, and skip it if you
    have already preprocessed the data with scanpy. It applies the usual steps for the kind of assay. It removes no
    observations or genes, so filter out poor cells or samples beforehand.

    Parameters
    ----------
    adata
        Observations by genes, with raw counts or intensities in ``X``. It is changed in place. Estimated counts need
        not be whole numbers. Sparse counts stay sparse, and a Dask array stays lazy.
    assay
        ``"cells"``, ``"spots"``, ``"bulk"``, ``"peaks"`` or ``"proteins"``. By default the assay is inferred from the
        data, and the log shows the choice. If the data is ambiguous, an error asks you to name the assay.
    n_top_genes
        The number of highly variable features to select. The default is 2,000; for peaks there is no limit.

    Returns
    -------
    None. These fields are written:

    ``.X``
        The log-normalized values.
    ``.layers["counts"]``
        The raw values. If that layer already holds other values, the layer ``"isa_raw"`` is used instead.
    ``.var["highly_variable"]``
        The features that `tl.isa` will search.
    ``.uns["isa_prepared"]``
        A record of the normalization. Results keep a copy, so that `tl.score` can apply the same steps to new raw data.
    """
    _check_object(adata)
    raw = adata.X
    earlier = adata.uns.get(KEY)
    if (
        Recipe.stored_in(earlier) is not None
        and not earlier["layer"]
        and not _is_kept(raw, adata, earlier["raw_layer"])
    ):
        raise ValueError(
            "The data has been prepared already. To start again, restore the raw values: "
            f"adata.X = adata.layers[{earlier['raw_layer']!r}].copy()."
        )
    raw_layer = _place_for(raw, adata)
    done = prepared(adata, raw, assay, n_top_genes)
    assert done.features is not None
    if adata.is_view:
        adata._init_as_actual(adata.copy())  # as scanpy does: setting X would else write into the viewed object
    adata.layers[raw_layer] = adata.X
    adata.X = done.values
    adata.var["highly_variable"] = done.features
    adata.uns[KEY] = done.recipe.packed() | {"layer": "", "raw_layer": raw_layer}
    adata.uns["log1p"] = {"base": done.recipe.log_base}  # scanpy then warns before a second logarithm
    log.info(f"    the raw values are in the layer {raw_layer!r}")


def prepared(
    adata: AnnData,
    raw: Any,
    assay: Assay | None,
    n_top_genes: int | None,
    *,
    rows: Array | None = None,
    chooses: bool = True,
    is_lenient: bool = False,
) -> Prepared:
    """Prepare a matrix of ``adata``, which is not changed.

    If it ``chooses`` features, then by the observations ``rows``. If it ``is_lenient``, as the command is, then
    doubts are warnings: an unclear assay is taken for cells, and values that may be raw are taken for that.
    """
    if assay is not None and assay not in get_args(Assay):
        raise ValueError(f"assay must be one of {', '.join(map(repr, get_args(Assay)))}, or None; got {assay!r}.")
    if n_top_genes is not None:
        n_top_genes = options.whole_number("n_top_genes", n_top_genes, 3)
    var = frame(adata.var)
    whole, examined = checked_raw(raw, var, is_lenient=is_lenient)

    assay = assay or _told(examined, var, has_places="spatial" in adata.obsm, is_lenient=is_lenient)
    recipe = _recipe(assay, examined, var)
    if not recipe.has_samples and whole.moments().n.min() < whole.shape[0]:
        raise ValueError(
            f"Counts of {assay} cannot be missing, but the matrix holds NaN. Replace NaN with 0 where nothing was "
            "counted."
        )
    log.info(f"preparing {assay}: {recipe.described()}")
    values = recipe.applied(raw, var)
    if not chooses:
        return Prepared(recipe, values, None)
    rows = np.ones(adata.n_obs, bool) if rows is None else rows
    n_top = _N_TOP if n_top_genes is None and assay != "peaks" else n_top_genes
    features = chosen_features(recipe, raw, values, var, rows, n_top)
    if features.sum() < 3:
        raise ValueError(
            f"Only {features.sum()} features are detected in enough observations to be analysed as {assay}. Check the "
            "orientation: observations must be the rows, and genes the columns."
        )
    log.info(f"    {features.sum():,} of {len(features):,} features will be searched")
    return Prepared(recipe, values, features)


def checked_raw(raw: Any, var: pd.DataFrame, *, is_lenient: bool) -> tuple[Data, Data]:
    """The data and an `excerpt` of it, unless it is not raw. With ``is_lenient``, a mere doubt is a warning."""
    whole = Data(raw, var=var)
    refuse_infinity(whole)
    examined = excerpt(whole.rows)
    survey = whole.survey
    has_negatives = survey.var_min.min() < 0
    reason = "they have negative values" if has_negatives else why_not_raw(examined)
    if reason is None:
        return whole, examined
    is_beyond_doubt = has_negatives or (not survey.whole_numbers and survey.var_max.max() < _SURELY_LOGGED)
    if is_beyond_doubt or not is_lenient:
        raise ValueError(
            f"Preparing is for raw counts or intensities, and these values are not raw: {reason}. If they are already "
            "normalized, skip this step. Otherwise start from the raw values."
        )
    warn(f"These values may not be raw: {reason}. If they are already normalized, leave --preprocess out.")
    return whole, examined


def _told(examined: Data, var: pd.DataFrame, *, has_places: bool, is_lenient: bool) -> Assay:
    assay, reason = assay_of(examined, var, has_places=has_places)
    if assay is not None:
        log.info(f"taking the data for {assay}, as {reason}; if that is wrong, set assay= (--assay)")
        return assay
    question = (
        f"It is unclear whether these are cells, bulk samples or proteins: {reason}. Say which with assay= (--assay)."
    )
    if not is_lenient:
        raise ValueError(question)
    warn(f"{question} For now they are treated as cells.")
    return "cells"


def _recipe(assay: Assay, examined: Data, var: pd.DataFrame) -> Recipe:
    is_feature = features_of(assay, var)
    recipe = partial(Recipe, assay=assay)
    if assay == "bulk":
        # Counts per million. In smaller libraries, their pseudocount would be a mere fraction of a read.
        totals = sizes("total", is_feature, examined.X)
        return _with_standard(recipe(size="total", target=min(1e6, _typical(totals)), log_base=2.0), examined, var)
    if assay != "proteins":
        return recipe(size="total", target=1e4, log_base=np.e)
    features = examined.select(columns=is_feature)
    if features.survey.whole_numbers and not are_intensities(features):  # counts of antibodies or of spectra
        return recipe(size="geometric_mean", target=1.0, log_base=np.e)
    medians = sizes("median", is_feature, examined.X)
    return _with_standard(recipe(size="median", target=_typical(medians), log_base=2.0), examined, var)


def _with_standard(recipe: Recipe, examined: Data, var: pd.DataFrame) -> Recipe:
    """The recipe with the geometric means of some features, from the upper half of those that most samples have."""
    X = examined.X if isinstance(examined.X, np.ndarray) else examined.X.toarray()
    is_feature = features_of(recipe.assay, var)
    names = var.index.astype(str)
    is_measured = X > 0
    candidates = np.flatnonzero(is_feature & (is_measured.mean(0) >= _MEASURED_SHARE) & ~names.duplicated(keep=False))
    if len(candidates) < 2 * FEWEST_STANDARD:
        return recipe
    size = sizes(recipe.size, is_feature, X)
    scaled = X[:, candidates] * (recipe.target / np.where(size > 0, size, np.inf))[:, None]
    usual = np.exp(np.nanmean(np.log(np.where(is_measured[:, candidates], scaled, np.nan)), axis=0))
    upper_half = np.argsort(usual, kind="stable")[len(usual) // 2 :]
    chosen = upper_half[:: -(-len(upper_half) // _MOST_STANDARD)]
    return replace(recipe, standard=dict(zip(names[candidates[chosen]], usual[chosen].tolist(), strict=True)))


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _check_object(adata: Any) -> None:
    if is_mudata(adata):
        raise TypeError("Expected an AnnData; got a MuData. Prepare each modality, as mdata[name].")
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData; got {type(adata).__name__}. Wrap a matrix in anndata.AnnData(X).")
    if adata.isbacked:
        raise ValueError("A backed X cannot be replaced. Open the file with isa.io.read(path, lazy=True), or load it.")
    if adata.X is None:
        raise ValueError("adata.X is None. Put the raw values there, as in adata.X = adata.layers['counts'].")
    if not isinstance(adata.var, pd.DataFrame):
        raise ValueError(
            "The object's annotations are lazy, and cannot be changed. Open the file with isa.io.read(path, "
            "lazy=True), which loads them and leaves only the matrices on disk."
        )


def _place_for(raw: Any, adata: AnnData) -> str:
    """The layer that can take the raw values, without the loss of any others."""
    for name in _RAW_LAYERS:
        if name not in adata.layers or _is_kept(raw, adata, name):
            return name
    raise ValueError(
        f"There is no free layer for the raw values: the layers {' and '.join(map(repr, _RAW_LAYERS))} both hold other "
        "values than X. Rename one of them."
    )


def _is_kept(X: Any, adata: AnnData, layer: str) -> bool:
    """Whether the layer has the values of ``X``. Of lazy data, only some observations are compared."""
    if layer not in adata.layers:
        return False
    other = adata.layers[layer]
    read = excerpt if is_dask(X) or is_dask(other) else Data
    first, second = (read(open_rows(matrix)).X for matrix in (X, other))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    return not (first != second).sum()

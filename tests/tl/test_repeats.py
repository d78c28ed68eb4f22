"""Observations that share their noise get a warning, and ordinary ones get none."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import isa_plugins as isa
from isa_plugins.core.isa.modules import Modules
from isa_plugins.core.matrix.data import Data
from isa_plugins.tl.inputs.batches import warn_of_gaps
from isa_plugins.tl.inputs.repeats import warn_of_repeats
from isa_plugins.tl.inputs.scale import looks_raw


def cells(n_obs=400, depth=800):
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1.5, 500)
    counts = rng.poisson(np.outer(depth * rng.lognormal(0, 0.4, n_obs), shares / shares.sum()))
    return np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)


def replicates(noise):
    rng = np.random.default_rng(0)
    conditions = rng.normal(8, 2, 500) + rng.normal(size=(20, 500))
    return np.repeat(conditions, 3, axis=0) + rng.normal(0, noise, (60, 500))


def smoothed(X, k):
    top = np.linalg.svd(X - X.mean(0), full_matrices=False)[0][:, :20]
    return X[np.argsort(cdist(top, top), axis=1)[:, :k]].mean(1)


def check(X):
    warn_of_repeats(Data(X), Modules.empty(*X.shape))


@pytest.mark.parametrize(
    "make",
    [
        lambda: sp.csr_array(np.vstack([cells(), cells()])),
        lambda: replicates(1)[np.r_[:60, 0]],
        lambda: replicates(0.02),
    ],
)
def test_copies_are_named(make):
    with pytest.warns(isa.IsaWarning, match=r"duplicates of others, or nearly so: .*0 = .* mask_obs"):
        check(make())


def test_one_copy_among_many_warns_if_it_is_a_module():
    X = np.random.default_rng(0).normal(size=(120, 1500))[np.r_[:120, 0]]
    check(X)
    with pytest.warns(isa.IsaWarning, match="0 = 120"):
        isa.tl.isa(ad.AnnData(X))


@pytest.mark.parametrize("k", [5, 15])
def test_smoothing_is_noticed(k):
    with pytest.warns(isa.IsaWarning, match="smoothed or imputed"):
        check(smoothed(cells(), k))


@pytest.mark.parametrize("make", [cells, lambda: cells(2000, 15), lambda: replicates(0.2), lambda: replicates(0.2)[:6]])
def test_ordinary_data_is_quiet(make):
    check(make())


def test_shallow_cells_are_no_gap():
    warn_of_gaps(Data(np.vstack([cells(570), cells(30, 25)])))


def test_rounded_logs_are_not_raw():
    assert not looks_raw(Data(replicates(0.2).round().clip(0)))
    assert looks_raw(Data(np.random.default_rng(0).poisson(5, (3, 200))))

"""Counts are told from continuous data, whatever was done to them and however they are stored."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

from isa_plugins.core.blocks.rows import open_rows
from isa_plugins.core.matrix.data import Data
from isa_plugins.core.matrix.kind import examine


def logged_counts(depth, n_obs=400, n_vars=200):
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, n_vars)
    counts = rng.poisson(np.outer(depth * rng.lognormal(0, 0.5, n_obs), shares / shares.sum()))
    return np.log1p(counts / counts.sum(1, keepdims=True) * 1e4).astype(np.float32)


def intensities():
    rng = np.random.default_rng(0)
    return rng.normal(7, 1, 300) + rng.normal(0, 1, (80, 300))


def scaled(X):
    return (X - X.mean(0)) / np.maximum(X.std(0), 1e-9)


def corrected(X):
    design = np.column_stack([np.ones(len(X)), (X > 0).sum(1)])
    return X - design @ np.linalg.lstsq(design, X, rcond=None)[0]


def with_gaps(X):
    return np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)


KINDS = {
    "shallow cells": (lambda: logged_counts(100), "counts"),
    "eight cells": (lambda: logged_counts(100)[:8], "counts"),
    "corrected cells": (lambda: corrected(logged_counts(100)), "counts"),
    "a deep panel": (lambda: logged_counts(1500), "counts"),
    "a deep panel, scaled": (lambda: scaled(logged_counts(1500)), "counts"),
    "a deep panel with gaps": (lambda: with_gaps(logged_counts(1500)), "counts"),
    "bulk counts": (lambda: logged_counts(1e6, 30), "continuous"),
    "intensities": (intensities, "continuous"),
    "intensities with a floor": (lambda: np.maximum(intensities(), 6.3), "continuous"),
    "rounded intensities": (lambda: intensities().round(), "continuous"),
    "intensities filled with a constant": (lambda: np.nan_to_num(with_gaps(intensities()), nan=7), "continuous"),
    "a deep panel, only logged": (lambda: np.log1p(np.random.default_rng(0).poisson(5, (300, 100))), "counts"),
    "planted blocks": (lambda: np.kron(np.eye(3), np.ones((20, 30))), "levels"),
}


@pytest.mark.parametrize("case", KINDS)
def test_the_kind_is_told(case):
    make, kind = KINDS[case]
    assert Data(make()).kind == kind


def test_the_excerpt_does_not_depend_on_order_or_storage():
    X = logged_counts(1500, 1500, 600)
    rng = np.random.default_rng(1)

    def excerpt(matrix):
        data = Data(matrix)
        return examine(open_rows(matrix), data.survey.var_min, data.moments()).excerpt.values

    shuffled = X[rng.permutation(len(X))][:, rng.permutation(X.shape[1])]
    for other in (shuffled, sp.csr_array(X), X.astype(float), da.from_array(X, chunks=(170, -1))):
        np.testing.assert_array_equal(excerpt(other), excerpt(X))

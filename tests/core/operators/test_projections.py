"""Every kernel gives the matrix product, on this processor and when compiled for simpler ones."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from llvmlite import binding

from isa_plugins.core.compute.parallel import threads
from isa_plugins.core.compute.vectors import Vectors
from isa_plugins.core.operators.dense import DenseProjection
from isa_plugins.core.operators.layouts import SparseProjection


def test_products():
    rng = np.random.default_rng(0)
    for length, width in ((1, 1), (97, 64), (1100, 130)):
        matrix = (rng.normal(size=(length, width)) * (rng.random((length, width)) < 0.1)).astype("f4")
        left, right = rng.normal(size=(length, 2)).astype("f4"), rng.normal(size=(2, width)).astype("f4")
        whole = matrix + left @ right
        for projection in (DenseProjection.of(whole), SparseProjection(sp.csr_array(matrix), left, right)):
            for n, density in ((0, 1), (1, 1), (5, 0), (70, 0.01), (70, 0.3), (130, 1)):
                rows = (rng.normal(size=(n, length)) * (rng.random((n, length)) < density)).astype("f4")
                for got in (projection.of_sparse(Vectors.from_columns(rows.T)), projection.of_dense(rows)):
                    np.testing.assert_allclose(got, rows.astype(float) @ whole, atol=2e-3)


def test_threads_share_a_product_without_changing_a_bit():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(900, 700)).astype("f4")
    sparse = sp.csr_array(matrix * (matrix > 0)), np.zeros((900, 0), "f4"), np.zeros((0, 700), "f4")
    for projection in (DenseProjection.of(matrix), SparseProjection(*sparse)):
        for density in (0.5, 1):
            rows = (rng.normal(size=(70, 900)) * (rng.random((70, 900)) < density)).astype("f4")
            with threads(1):
                alone = projection.of_dense(rows)
            with threads(3):
                np.testing.assert_array_equal(projection.of_dense(rows), alone)


@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_products_on_other_processors(cpu, features, tmp_path):
    if features and not (platform.machine() == "x86_64" and binding.get_host_cpu_features().get("avx2")):
        pytest.skip("this processor cannot run AVX2")
    settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    code = f"import runpy; runpy.run_path({__file__!r})['test_products']()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)

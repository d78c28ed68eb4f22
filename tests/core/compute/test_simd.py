"""Both versions of the vector kernels agree with NumPy, and the plain one takes over when Numba's internals break."""

import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numba import TypingError

from isa_plugins import IsaWarning
from isa_plugins.core.compute import simd, simd_llvm
from isa_plugins.core.compute.parallel import pmap, threads


@pytest.fixture
def kernels(monkeypatch):
    """A fresh choice of kernels, so that a fallback does not outlast its test."""
    monkeypatch.setattr(simd, "_kernels", simd._Kernels())
    return simd._kernels


@pytest.fixture(params=["fast", "plain"])
def each_version(request, kernels):
    kernels._use_plain = request.param == "plain"
    yield
    assert kernels._use_plain == (request.param == "plain")


def problem(length=700, width=130, n_vectors=70, density=0.3):
    """Sparse rows, and a matrix to multiply them by."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n_vectors, length)) * (rng.random((n_vectors, length)) < density)
    return rows.astype(np.float32), rng.normal(size=(length, width)).astype(np.float32)


def panels_of(matrix):
    length, width = matrix.shape
    padded = np.pad(matrix, ((0, 0), (0, -width % simd.LANES)))
    return np.ascontiguousarray(padded.reshape(length, -1, simd.LANES).transpose(1, 0, 2))


def product(rows, matrix):
    """``rows @ matrix``, through both kernels."""
    return simd.project_panels(panels_of(matrix), matrix.shape[1], *simd.compress(rows, rows != 0))


def three_products(rows, weights, matrix):
    vectors = simd.compress(rows, rows != 0)
    return simd.project_panels_and_squares(panels_of(matrix), matrix.shape[1], *vectors, weights[rows != 0])


def test_the_panels_have_the_width_that_the_fast_kernel_assumes():
    assert simd_llvm.LANES == simd.LANES


@pytest.mark.usefixtures("each_version")
@pytest.mark.parametrize(("length", "width"), [(1, 1), (97, 64), (1100, 130)])
@pytest.mark.parametrize(("n_vectors", "density"), [(0, 1), (1, 1), (5, 0), (70, 0.01), (70, 0.1), (300, 0.5)])
def test_products_equal_numpy(length, width, n_vectors, density):
    rows, matrix = problem(length, width, n_vectors, density)
    np.testing.assert_allclose(product(rows, matrix), rows.astype(float) @ matrix, atol=1e-3)
    weights = np.sin(rows)
    expected = [rows.astype(float) @ matrix, rows.astype(float) ** 2 @ matrix**2, weights.astype(float) @ matrix**2]
    np.testing.assert_allclose(three_products(rows, weights, matrix), expected, atol=1e-3, rtol=1e-5)


@pytest.mark.usefixtures("each_version")
@pytest.mark.parametrize(("width", "n_vectors"), [(700, 70), (70, 700)], ids=["by panels", "by vectors"])
def test_threads_change_no_bit(width, n_vectors):
    rows, matrix = problem(900, width, n_vectors, 0.5)
    with threads(3):
        shared = product(rows, matrix)
        shared_three = three_products(rows, rows, matrix)
    np.testing.assert_array_equal(shared, product(rows, matrix))
    np.testing.assert_array_equal(shared_three, three_products(rows, rows, matrix))


@pytest.mark.usefixtures("each_version")
@pytest.mark.parametrize("shape", [(0, 5), (3, 1), (3, 63), (3, 64), (7, 200)])
@pytest.mark.parametrize("density", [0, 0.2, 1])
@pytest.mark.parametrize("order", ["C", "F"])
def test_compress_equals_numpy(shape, density, order):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=shape).astype(np.float32)
    keep = np.asarray(rng.random(shape) < density, order=order)
    for room in (None, scores.size):
        indptr, indices, values = simd.compress(scores, keep, room)
        np.testing.assert_array_equal(indptr, sp.csr_array(keep).indptr)
        np.testing.assert_array_equal(indices, np.nonzero(keep)[1])
        np.testing.assert_array_equal(values, scores[keep])


#: Ways in which another version of Numba could break the fast kernels, and leave ordinary loops working.
BREAKAGES = {
    "import": "del numba.cpython.unsafe.numbers.trailing_zeros; del sys.modules[simd_llvm.__name__]",
    "compile": "simd_llvm.cgutils = None",
}
SCRIPT = """
import runpy, sys, numba
from isa_plugins.core.compute import simd_llvm
tests = runpy.run_path({file!r})
numba.njit(lambda: 0)()  # Numba loads what it needs itself before anything is broken
{breakage}
tests["save_product_with_one_warning"]({path!r})
"""


def save_product_with_one_warning(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        product(*problem())
        np.save(path, product(*problem()))
    (warning,) = caught
    assert warning.category is IsaWarning
    assert "slower" in str(warning.message)


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_broken_internals_give_one_warning_and_the_same_projections(breakage, tmp_path):
    path = str(tmp_path / "product.npy")
    code = SCRIPT.format(file=__file__, breakage=BREAKAGES[breakage], path=path)
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    np.testing.assert_allclose(np.load(path), product(*problem()), atol=1e-4)


@pytest.mark.usefixtures("kernels")
def test_threads_that_fail_together_warn_once(monkeypatch):
    barrier = threading.Barrier(2)

    def broken(*arguments):
        barrier.wait(30)
        raise RuntimeError("LLVM IR parsing error")

    rows, matrix = problem()
    monkeypatch.setattr(simd_llvm, "project", broken)
    with pytest.warns(IsaWarning, match="LLVM IR parsing error.*slower") as caught, threads(2):
        results = pmap(lambda _: product(rows, matrix), range(2))
    assert len(caught) == 1
    for result in results:
        np.testing.assert_allclose(result, rows @ matrix, atol=1e-3)


def test_bad_arguments_raise_and_do_not_cause_a_fallback(kernels):
    with pytest.raises(TypingError):
        simd.compress(np.ones(3, np.float32), np.ones(3, bool))
    assert not kernels._use_plain

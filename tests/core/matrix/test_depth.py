"""The size of a count, which is fitted in blocks of cells."""

import numpy as np
import pytest
import scipy.sparse as sp

from isa_plugins.core.matrix.depth import measurements


@pytest.mark.parametrize("block_entries", [1, 500, 10**6])
def test_the_size_of_a_count_is_found_whatever_the_blocks(block_entries, monkeypatch):
    monkeypatch.setattr(measurements, "_BLOCK_ENTRIES", block_entries)
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.15, (120, 300))
    counts[[0, 50, 119]] = 0
    log_size = rng.normal(size=120)
    values = counts * np.exp(log_size)[:, None] * rng.uniform(1, 3, 300)
    size, variance = measurements.log_count_size(sp.csr_array(values), values.mean(0))
    has_counts = counts.any(1)
    assert np.std((size - log_size)[has_counts]) < 0.02
    assert (size[~has_counts] == 0).all()
    assert (variance[has_counts] < 0.01).all()

"""Hashing finds the leaders that a comparison of all pairs does."""

import numpy as np
import pytest

from isa_plugins.core.compute.vectors import Vectors
from isa_plugins.core.isa import similarity


@pytest.mark.parametrize("most_compared", [0, 1000], ids=["hashed", "compared"])
def test_each_fixed_point_follows_the_first_that_it_resembles(most_compared, monkeypatch):
    monkeypatch.setattr(similarity, "_MOST_COMPARED", most_compared)
    rng = np.random.default_rng(0)
    original = rng.integers(12, size=60)
    sign = rng.choice([-1, 1], 60)
    genes, obs = ((rng.random((n, 12)) < 0.1)[:, original] * rng.uniform(0.9, 1, (n, 60)) * sign for n in (300, 200))
    obs[:, -1] *= -1  # a mirror image must be one on both axes
    _, first, group = np.unique(original, return_index=True, return_inverse=True)
    expected = np.append(first[group][:-1], 59)
    leaders = similarity.leaders(Vectors.from_columns(genes), Vectors.from_columns(obs), 300, 200, 0.9)
    np.testing.assert_array_equal(leaders, expected)

import numpy as np
import pytest

from isa_plugins.core.compute.vectors import Vectors
from isa_plugins.core.significance.folds import first_half, leading


@pytest.mark.parametrize(
    ("like", "expected"),
    [
        ([1, 0, 0, 0, 0, 0], [0]),
        ([1, 1, 0, 0, 0, 0], [0, 2, 3]),  # a tie
        ([1, 1, 1, 1, 1, 1], [0, 2, 3]),  # no more are positive
        ([-1, 0, 0, 0, 0, 0], [1]),
        ([1, -1, 0, 0, 0, 0], [0, 1]),
        ([0, 0, 0, 0, 0, 0], []),
    ],
)
def test_as_many_genes_lead_as_the_module_has_and_on_its_side(like, expected):
    z = np.array([[3, -4, 2, 2, 0, -1e-3]], "f4")
    chosen = leading(z, Vectors.from_columns(np.array([like], "f4").T))
    assert chosen.indices.tolist() == expected
    np.testing.assert_array_equal(chosen.values, z[0, expected])


def test_each_half_gets_its_share_of_a_rare_module():
    scores = np.zeros((1, 100), "f4")
    scores[0, :12:2] = [1, -2, 3, 4, 5, 6]
    half = first_half(scores)
    assert (half.sum(), half[scores != 0].sum()) == (50, 3)

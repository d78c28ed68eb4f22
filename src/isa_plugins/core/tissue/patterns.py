"""Gene vectors whose scores agree between neighbours, and the scale at which they do."""

import numpy as np
import scipy.sparse as sp
from scipy import stats
from scipy.linalg import eigh

from ..types import Array
from .graph import smooth

#: Patterns are sought in means over this many steps through the graph, which reach some fifty cells.
_PILOT_STEPS = 4
#: The numbers of steps from which the activities get theirs.
_SCALES = (2, 4, 8, 16, 32, 64)
#: Shuffles of the places. Their strongest pattern varies so little that a t-distribution of these few bounds it.
_SHUFFLES = 8
#: Among many cells everything is significant, so a pattern needs this share of the strongest one's eigenvalue.
_WEAKEST = 0.1
MOST_PATTERNS = 24


def spatial_patterns(values: Array, graph: sp.csr_array, sections: Array, alpha: float) -> tuple[Array, float]:
    """Orthonormal gene vectors that keep more variance under smoothing than they do at shuffled places.

    ``values`` is observations by genes. Also returns the largest p-value among the patterns.
    """
    rng = np.random.default_rng(0)
    whitening = _partial_whitening(values)
    values = values @ whitening
    products = values.T @ values
    by_section = np.argsort(sections, kind="stable")

    def smoothed_at_random_places() -> Array:
        rows = np.empty(len(values), int)
        rows[by_section] = np.lexsort((rng.permutation(len(values)), sections))
        return smooth(graph, values[rows], _PILOT_STEPS)

    kept_by_chance = _kept_variance(smoothed_at_random_places(), products)
    null = np.empty(_SHUFFLES)
    for i in range(_SHUFFLES):
        eigenvalues, _ = _leading(smoothed_at_random_places(), products, kept_by_chance, 1)
        null[i] = np.log(eigenvalues[-1])
    eigenvalues, vectors = _leading(smooth(graph, values, _PILOT_STEPS), products, kept_by_chance, MOST_PATTERNS)

    t = (np.log(eigenvalues) - null.mean()) / (null.std(ddof=1) * np.sqrt(1 + 1 / _SHUFFLES) + 1e-9)
    p_value = 5 * stats.t.sf(t, _SHUFFLES - 1)  # the largest of many eigenvalues has a longer tail than t
    is_real = (p_value <= alpha) & (eigenvalues >= _WEAKEST * eigenvalues[-1])
    if not is_real.any():
        return vectors[:, :0], 1.0
    patterns, _ = np.linalg.qr(whitening @ vectors[:, is_real])
    return patterns.astype(np.float32), float(p_value[is_real].max())


def best_scale(scores: Array, graph: sp.csr_array) -> tuple[int, float]:
    """The number of smoothing steps, by leave-one-out prediction; and an observation's own weight in that mean."""
    # Random signs estimate the mean diagonal of the smoothing matrix (Hutchinson's estimator).
    probes = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(scores), 16))
    smoothed = np.hstack([scores, probes])
    errors = []
    self_weights = []
    for more_steps in np.diff(_SCALES, prepend=0).tolist():
        smoothed = smooth(graph, smoothed, more_steps)
        smoothed_scores, smoothed_probes = np.split(smoothed, [scores.shape[1]], axis=1)
        self_weight = float(np.mean(smoothed_probes * probes))
        predicted = (smoothed_scores - self_weight * scores) / max(1 - self_weight, 1e-6)
        errors.append(np.square(scores - predicted).sum())
        self_weights.append(self_weight)
    # Cells of one type also touch. The widest scale that predicts nearly as well as the best is that of regions.
    acceptable = min(errors) + 0.1 * (np.square(scores).sum() - min(errors))
    widest = np.flatnonzero(np.array(errors) <= max(acceptable, min(errors)))[-1]
    return _SCALES[widest], self_weights[widest]


def _partial_whitening(values: Array) -> Array:
    """The matrix that shrinks principal components to the most that noise reaches.

    Otherwise cell types that are mixed at random would drown the patterns.
    """
    short_side, long_side = sorted(values.shape)
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    limit = np.median(variances[-short_side:]) * (1 + (short_side / long_side) ** 0.5) ** 2
    return (axes * np.sqrt(limit / np.maximum(variances, limit + 1e-12))) @ axes.T


def _kept_variance(smoothed: Array, products: Array) -> Array:
    """The share of each gene's variance that smoothing keeps."""
    return np.square(smoothed).sum(0) / (np.diag(products) + 1e-6)


def _leading(smoothed: Array, products: Array, kept_by_chance: Array, count: int) -> tuple[Array, Array]:
    """The leading eigenvalues and eigenvectors of the smoothed covariance beyond chance, the largest last.

    Genes count as far as each shows a pattern of its own.
    """
    z = (_kept_variance(smoothed, products) - kept_by_chance.mean()) / (kept_by_chance.std() + 1e-12)
    second_highest = np.sort(z)[-2]
    used = np.flatnonzero(z > min(0.5, second_highest - 1e-6))
    weight = np.sqrt(np.clip((z[used] - 0.5) / 2, 0.01, 1))
    of_used = smoothed[:, used]
    excess = of_used.T @ of_used - kept_by_chance.mean() * products[np.ix_(used, used)]
    wanted = max(len(used) - count, 0), len(used) - 1
    eigenvalues, eigenvectors = eigh(excess * np.outer(weight, weight), subset_by_index=wanted)
    vectors = np.zeros((len(z), len(eigenvalues)))
    vectors[used] = weight[:, None] * eigenvectors
    return np.maximum(eigenvalues, 1e-30), vectors

"""The members of modules near the limit of detection.

There a fixed point is much noise: each step hands a gene back its own score from the step before. Message passing
subtracts that echo, and weighs each gene and observation by the probability that it belongs.
"""

import numpy as np

from isa_plugins import Context
from isa_plugins.hookspecs import Array

#: Steps to average over. The estimate of a faint module keeps moving, and the mean is better than any one.
_STEPS = 8
#: The share of the echo that is subtracted. With all of it the faintest modules fade away.
_ECHO = 0.8
#: Members lie at least this many deviations from the rest, or the two groups would slide into one.
_APART = 2.5


def membership(genes: Array, context: Context) -> Array:
    """From a start in each column of ``genes``: the probability that each gene belongs, with its sign."""
    z, steps = context.z_scores, []
    genes = genes / np.linalg.norm(genes, axis=0)
    obs, echo = np.zeros((z.shape[0], genes.shape[1])), np.zeros(genes.shape[1])
    for _ in range(_STEPS):
        _, obs, echo = _step(z @ genes - echo * obs)
        probability, genes, echo = _step(z.T @ obs - echo * genes)
        steps.append(probability)
    return np.mean(steps[1:], axis=0)


def _step(scores: Array) -> tuple[Array, Array, Array]:
    """Fit a mixture of noise and of members on either side. Returns the posterior, at unit length too, and the echo."""
    x = scores - np.median(scores, axis=0)
    spread = np.maximum(np.median(np.abs(x), axis=0) * 1.4826, 1e-9)
    x = np.stack([x, -x]) / spread
    level, share = np.full(x.shape[2], 3.0), np.full((2, 1, x.shape[2]), 0.02)
    for _ in range(6):
        odds = share / (1 - share.sum(0)) * np.exp(np.minimum(level * x - level**2 / 2, 50))
        sides = odds / (1 + odds.sum(0))
        share = np.clip(sides.mean(1, keepdims=True), 0.1 / x.shape[1], 0.4)
        level = np.clip((sides * x).sum((0, 1)) / np.maximum(sides.sum((0, 1)), 1e-30), _APART, 8)
    posterior = sides[0] - sides[1]
    length = np.maximum(np.linalg.norm(posterior, axis=0), 1e-30)
    return posterior, posterior / length, _ECHO * level * (sides.sum(0) - posterior**2).sum(0) / (spread * length)

"""The one rule by which genes belong to modules, and how much of a module to expect again.

Both take genes by modules of z-scores, in the direction that counts.
"""

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from ..types import Array

#: The genes above this z-score show how many members a module has, and how strong. Few of them are noise.
_STANDS_OUT = 2.5
#: With enough observations every gene follows a module a little, so a member needs this share of the best z-score.
_NEAR_BEST = 0.25
#: That bar moves by about this share of itself between samples, as the module's activity does not stay the same.
_PLAY = 0.3
#: A module whose typical member has this z-score is hardly ever found again.
_LOST = 3.5


def confidence(z: Array, analysed: Array | slice = slice(None), bar: Array | None = None) -> Array:
    """The chance that each gene belongs: that it is no noise, and that it truly passes the ``bar``.

    The module is judged by the ``analysed`` genes, and by default the bar follows the best of them.
    """
    own = z[analysed]
    count = np.maximum(np.count_nonzero(own > _STANDS_OUT, axis=0), 1)
    level = np.maximum(own.sum(0, where=own > _STANDS_OUT, dtype=float) / count, _STANDS_OUT)
    # The odds of an exponential distribution of true z-scores, with the mean `level`, against 0.
    shifted = z - 1 / level
    odds = np.log(count / len(own) / level * np.sqrt(2 * np.pi)) + log_ndtr(shifted) + shifted * shifted / 2
    bar = _NEAR_BEST * own.max(0) if bar is None else bar
    return np.minimum(expit(odds), ndtr((z - bar) / np.hypot(1, _PLAY * bar))).astype(np.float32)


def stability(z: Array, chance: Array, members: Array) -> Array:
    """The Jaccard index to expect between the ``members`` and those of their best match in a fresh sample.

    Genes come and go by their ``chance``. The whole module shifts too: the more, the closer its members are to
    the noise, and the more of its signal lies in other genes. How these combine was fitted to halves of real data.
    """
    squares = np.square(np.maximum(z, 0), dtype=float)
    inside, outside = squares.sum(0, where=members) + 1e-30, np.maximum((squares - 0.5).sum(0, where=~members), 0)
    of_genes = chance.sum(0, where=members) / (np.maximum(members.sum(0), 1) + chance.sum(0, where=~members))
    clear = 1 - np.minimum(_LOST * np.abs(z).sum(0, where=members) / inside, 1) ** 2
    return np.sqrt(of_genes) * clear * inside / (inside + outside)

"""The one rule by which genes belong to modules, and how much of a module to expect in a fresh sample.

Both take z-scores of shape ``(n_vars, n_modules)``, with the sign that makes members high.
"""

import numpy as np
from scipy.special import erfcx, ndtr

from ..compute.parallel import by_columns
from ..types import Array

#: Few genes above this z-score are noise, so they show how many members a module has, and how strong those are.
_CLEAR_Z = 2.5
#: With enough observations every gene follows a module a little. So a member must also pass a bar: this share of the
#: best gene's z-score.
_BAR_SHARE = 0.25
#: The bar's coefficient of variation between samples, in which a module's activity is never quite the same.
_BAR_VARIATION = 0.3
#: The least confidence at which a gene is still a member.
_BARELY_A_MEMBER = 0.51
#: A module whose typical member has this z-score is hardly ever found again.
_DETECTION_LIMIT = 3.5


def confidence(z: Array, analysed: Array | slice = slice(None), bar: Array | None = None) -> Array:
    """The probability that each gene belongs to each module, in float32. Shape ``(n_vars, n_modules)``.

    It is the smaller of two: that the gene is no noise, and that its true z-score passes the module's ``bar``. Only the
    ``analysed`` genes have a say in the prior. By default the bar follows the best of them.
    """

    def of_some(own_z: Array, own_bar: Array) -> Array:
        is_signal = _chance_of_signal(own_z, own_z[analysed])
        passes_bar = ndtr((own_z - own_bar) / np.hypot(1, _BAR_VARIATION * own_bar))
        return np.minimum(is_signal, passes_bar).astype(np.float32)

    return by_columns(of_some, z, _BAR_SHARE * z[analysed].max(0) if bar is None else bar)


def unless_noisy(chance: Array, correlation: Array, n_obs: Array, analysed: Array) -> Array:
    """The `confidence` ``chance``, but no gene is surer than its own correlation with the activity makes it.

    A fit takes all genes to be equally noisy. Among few samples, a noisier one may then stand out by chance. It stays a
    member, with a confidence just above a half. ``n_obs`` has the number of each gene's values.
    """
    per_error = np.sqrt(np.maximum(n_obs - 3, 1))[:, None]

    def of_some(own_chance: Array, own_correlation: Array) -> Array:
        fisher_z = np.arctanh(own_correlation.clip(0, 1 - 1e-6)) * per_error
        genes = (own_chance > _BARELY_A_MEMBER).any(1)  # no other can be lowered
        follows = _chance_of_signal(fisher_z[genes], fisher_z[analysed])
        limited = own_chance.astype(np.float32)
        limited[genes] = np.minimum(own_chance[genes], np.maximum(follows, _BARELY_A_MEMBER))
        return limited

    return by_columns(of_some, chance, correlation)


def _chance_of_signal(z: Array, analysed_z: Array) -> Array:
    """The posterior probability that a gene's true z-score is not 0, by empirical Bayes.

    The prior is a spike at 0 and an exponential slab. The genes above `_CLEAR_Z` give the slab's odds and its mean.
    """
    is_clear = analysed_z > _CLEAR_Z
    n_clear = np.maximum(np.count_nonzero(is_clear, axis=0), 1)
    prior_odds = n_clear / len(analysed_z)
    slab_mean = np.maximum((analysed_z * is_clear).sum(0, dtype=float) / n_clear, _CLEAR_Z)
    # With normal errors, the Bayes factor is Mills' ratio over the slab's mean. It would overflow at a z-score of 38.
    shifted = np.minimum(z - 1 / slab_mean, 30)
    mills_ratio = np.sqrt(np.pi / 2) * erfcx(-shifted / np.sqrt(2))
    return 1 / (1 + slab_mean / prior_odds / mills_ratio)


def stability(z: Array, chance: Array, members: Array) -> Array:
    """The Jaccard index to expect between each module's ``members`` and those of its best match in a fresh sample.

    Single genes come and go by their ``chance``, which is their `confidence`. The module also shifts as a whole: the
    more, the closer its members are to the noise, and the more of its signal lies in other genes. How these three
    combine was fitted to halves of real data. All arguments have the shape of ``z``, and the result ``(n_modules,)``.
    """
    genes, modules = np.nonzero(members)

    def over_members(values: Array) -> Array:
        return np.bincount(modules, values, z.shape[1])

    n_members = np.bincount(modules, minlength=z.shape[1])
    expected_shared = over_members(chance[genes, modules])
    expected_union = np.maximum(n_members, 1) + chance.sum(0, dtype=float) - expected_shared
    jaccard = expected_shared / expected_union

    squares = np.square(np.maximum(z, 0), dtype=float)
    member_signal = over_members(squares[genes, modules]) + 1e-30
    of_noise = 0.5 * (len(z) - n_members)  # noise gives these squares a mean of 0.5
    other_signal = np.maximum(squares.sum(0) - member_signal - of_noise, 0)

    # The typical member's z-score is sum(z**2) / sum(|z|).
    limit_over_typical = _DETECTION_LIMIT * over_members(np.abs(z[genes, modules])) / member_signal
    detectability = 1 - np.minimum(limit_over_typical, 1) ** 2
    return np.sqrt(jaccard) * detectability * member_signal / (member_signal + other_signal)

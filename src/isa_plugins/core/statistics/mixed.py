"""Linear models with a random term for the donor, for studies in which only some donors have several levels.

A fixed term for each donor would throw away all that have one sample. Here the samples of a donor are correlated
instead, as with limma's ``duplicateCorrelation``. Modules differ more than genes do in how much they depend on the
donor, and few pairs tell little of that. So each is fitted at a range of correlations, and the fits are averaged by
their restricted likelihood.
"""

from functools import partial

import numpy as np
from scipy.special import softmax

from ..types import Array
from . import linear

#: The correlations between two samples of a donor. They are evenly spaced in Fisher's z, up to 0.995.
_CORRELATIONS = np.tanh(np.linspace(0, 3, 16))


def tests(means: linear.Means, design: Array, n_effects: int, weight: Array, donors: Array) -> linear.Tests:
    """The moderated tests of the effects. ``donors`` has a code from 0 up for each sample."""
    donor_weight = np.bincount(donors, weight)
    root_weight = np.sqrt(weight)
    fits = []
    log_likelihoods = []
    for correlation in _CORRELATIONS:
        inflation = 1 + correlation / (1 - correlation) * donor_weight / np.median(weight)
        whiten = partial(_whitened, donors, root_weight / np.sqrt(donor_weight)[donors], inflation)
        fit = linear.estimate(means, design, n_effects, weight, whiten)
        singular_values = np.linalg.svd(whiten(design * root_weight[:, None]), compute_uv=False)
        log_determinants = np.log(inflation).sum() + 2 * np.log(singular_values[: len(design) - fit.df]).sum()
        fits.append(fit)
        log_likelihoods.append(-(fit.df * np.log(fit.residual_variance + 1e-300) + log_determinants) / 2)

    # The prior of each module's correlation is what the modules show on average.
    prior = softmax(log_likelihoods, axis=0).mean(1, keepdims=True)
    posterior = softmax(np.array(log_likelihoods) + np.log(prior + 1e-300), axis=0)[:, None]

    def averaged(values: list[Array] | Array) -> Array:
        return (posterior * values).sum(0)

    errors = [linear.moderated_errors([fit])[0] for fit in fits]
    effects = np.array([fit.effect for fit in fits])
    variances = np.square([own.standard_error for own in errors])
    effect = averaged(effects)
    variance = averaged(variances + np.square(effects - effect))
    # Doubt about the correlation is doubt about the variance, which costs degrees of freedom (Satterthwaite).
    relative_doubt = averaged(np.square(variances - averaged(variances))) / np.square(variance)
    df = 1 / (averaged(1 / np.array([own.df for own in errors])[:, None, None]) + relative_doubt / 2)
    return linear.tested(effect, linear.Errors(np.sqrt(variance), df), averaged([fit.skew for fit in fits]))


def _whitened(donors: Array, unit: Array, inflation: Array, values: Array) -> Array:
    """The columns of ``values``, with each donor's part along ``unit`` divided by the root of its ``inflation``."""
    along = np.zeros((len(inflation), values.shape[1]))
    np.add.at(along, donors, unit[:, None] * values)
    removed = (1 - inflation**-0.5)[:, None] * along
    return values - unit[:, None] * removed[donors]

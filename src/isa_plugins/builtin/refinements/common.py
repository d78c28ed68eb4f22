"""What the joint fits of cells and of samples share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context, Fit, Modules
from isa_plugins.hookspecs import Array


def starting_fit(modules: Modules, context: Context, *, ridge: float, nonnegative: bool) -> Fit:
    """The modules' own genes as profiles.

    A gene weighs the root of its deviation. At 1, rare genes would drown the fit in noise, and at
    the whole deviation a few abundant ones would be all that it sees.
    """
    weight = np.sqrt(context.var_spread)
    weight = (weight / np.sqrt(np.mean(weight**2))).astype(np.float32)
    profiles = unit_length(modules.var_scores.toarray() * weight[:, None])
    zeros = np.zeros(len(weight)), np.zeros(len(modules))
    return Fit(
        profiles=profiles, var_weight=weight, baseline=zeros[0], penalty=zeros[1], ridge=ridge, nonnegative=nonnegative
    )


def gene_step(profiles: Array, products: Array, gram: Array, cut: Callable[[int, Array], Array]) -> Array:
    """Each module in turn projects the data less the others, and ``cut(module, projection)`` thresholds that.

    ``products`` are the activities' inner products with the genes, and ``gram`` those with each other.
    """
    profiles, gram = np.array(profiles, np.float32, order="F"), np.asfortranarray(gram, np.float32)
    products = np.asfortranarray(products, np.float32)
    for k in range(profiles.shape[1]):
        profiles[:, k] = cut(k, profiles[:, k] + (products[:, k] - profiles @ gram[:, k]) / max(gram[k, k], 1e-12))
    return profiles


def unit_length(profiles: Array) -> Array:
    """Each column over its length."""
    return (profiles / np.maximum(np.linalg.norm(profiles, axis=0), 1e-12)).astype(np.float32)


def with_members(modules: Modules, genes: Array, obs_threshold: Array) -> Modules:
    """The modules with other gene scores, and other thresholds for their activities."""
    scores = sp.csc_array((genes / np.maximum(np.abs(genes).max(0), 1e-30)).astype(np.float32))
    return replace(modules, var_scores=scores, obs_threshold=obs_threshold.astype(float).round(3))

"""What the joint fits of cells and of samples share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context, Fit, Modules
from isa_plugins.hookspecs import Array

#: A module's new genes are the same module if they keep this cosine.
_STAYED = 0.5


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


def peak_at_1(vectors: Array) -> Array:
    """Each column over its largest magnitude."""
    return (vectors / np.maximum(np.abs(vectors).max(0), 1e-30)).astype(np.float32)


def significant(genes: Array, modules: Modules, context: Context) -> tuple[Array, Array]:
    """New ``genes`` for the modules, and whether each column passes the test.

    A faint module's new genes may be too diffuse to pass. If it has stayed the same, it keeps those that it had.
    """
    before, passes = modules.var_scores.toarray(), context.adds(genes, genes[:, :0])
    back = ~passes & ((unit_length(genes) * unit_length(before)).sum(0) > _STAYED)
    passes[back] = context.adds(before[:, back], genes[:, :0])
    return np.where(back, before, genes), passes


def with_members(modules: Modules, genes: Array, obs_threshold: Array) -> Modules:
    """The modules with other gene scores, and other thresholds for their activities."""
    return replace(
        modules, var_scores=sp.csc_array(peak_at_1(genes)), obs_threshold=obs_threshold.astype(float).round(3)
    )

"""A refinement that fits the modules' activities, and does not change their genes."""

import numpy as np

import isa_plugins as isa


def activities(modules: isa.Modules, context: isa.Context) -> tuple[isa.Modules, isa.Fit]:
    """Keep each fixed point's genes, and fit only the activities together, by least squares."""
    genes = modules.var_scores.toarray()
    fit = isa.Fit(
        profiles=genes / np.linalg.norm(genes, axis=0),
        var_weight=np.ones(len(genes)),
        baseline=np.zeros(len(genes)),
        penalty=np.zeros(len(modules)),
        ridge=0.1,
        nonnegative=False,
    )
    return modules, fit

"""Re-estimates the profiles of a finished fit, for scoring observations.

The fit's L1 penalty is high enough to keep chance genes out of a module. For scoring, that throws away the many genes
that each tell a little. How much to shrink depends on the module, so Stein's unbiased risk estimate decides for each
(SureShrink; Donoho and Johnstone 1995). A rare module of few genes stays sparse, and a diffuse one becomes dense.
"""

from dataclasses import replace

import numpy as np

from ..compute.linalg import gram
from ..types import Array, height
from .objective import Problem, State

#: Sweeps over the modules. The activities are fixed, so a few will do.
_SWEEPS = 4
#: The number of penalties that are tried, from 0 up to the most that noise reaches.
_TRIED = 12


def relaxed(problem: Problem, state: State) -> State:
    """The state with the profiles that predict best."""
    if not state.n_modules:
        return state
    var = problem.var
    coupling = gram(problem.obs.residual(state.activity)).astype(np.float32)
    scores = var.scores(state.activity)
    profiles = state.profiles
    for _ in range(_SWEEPS):
        given_others = scores.projections - coupling @ profiles + np.diag(coupling)[:, None] * profiles
        penalty = _least_risk(height(given_others / scores.errors, var.direction))
        profiles = replace(var, penalty=penalty).updated(profiles, scores, coupling, other_penalty=0)
    return state._replace(profiles=profiles)


def _least_risk(z: Array) -> Array:
    """For each row of z-scores, the soft threshold with the least estimated risk. Shape ``(n_rows, 1)``."""
    thresholds = np.linspace(0, np.sqrt(2 * np.log(z.shape[1])), _TRIED, dtype=np.float32)
    risks = [np.square(np.minimum(z, t)).sum(1) + 2 * (z > t).sum(1) for t in thresholds]
    return thresholds[np.argmin(risks, axis=0)][:, None]

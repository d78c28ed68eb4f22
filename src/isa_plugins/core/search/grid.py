"""The thresholds that a search scans."""

from dataclasses import dataclass

import numpy as np

from ..types import Array


@dataclass(frozen=True)
class Grid:
    """Every gene threshold is tried with every observation threshold. For co-modules both have a column per side."""

    var: Array
    obs: Array
    #: For genes and for observations: whether the user and the threshold function left the thresholds open.
    tunable: tuple[bool, bool] = (False, False)

    def pairs(self) -> tuple[Array, Array]:
        """Every combination, as an array of gene thresholds and one of observation thresholds."""
        n_pairs = len(self.var) * len(self.obs)
        var_position, obs_position = np.divmod(np.arange(n_pairs), len(self.obs))
        return self.var[var_position], self.obs[obs_position]

"""Which rows and columns can be analysed."""

import numpy as np

from .data import Data


def refuse_infinity(data: Data) -> None:
    """Raise an error that names the first gene with an infinite value."""
    is_infinite = (data.survey.var_max == np.inf) | (data.survey.var_min == -np.inf)
    if is_infinite.any():
        raise ValueError(
            f"The data holds infinite values in {is_infinite.sum()} genes, first {data.var.index[is_infinite][0]!r}. "
            "Use log1p rather than log, or replace them with NaN to treat them as missing."
        )


def usable(data: Data, at_least: int) -> Data:
    """Drop constant and wholly missing genes and observations, and refuse what cannot be analysed."""
    while True:  # dropping observations can make more genes constant
        if min(data.shape) < at_least:
            raise ValueError(
                f"Too little data to threshold: {data.shape[0]} observations by {data.shape[1]} genes vary, and "
                f"at least {at_least} of each are needed. Check the masks, the layer and the matrix's orientation."
            )
        refuse_infinity(data)
        survey = data.survey
        var_varies = survey.var_max > survey.var_min
        if var_varies.all() and survey.obs_varies.all():
            return data
        data = data.select(survey.obs_varies, var_varies)

"""Warns of observations that are not independent."""

from ...core.isa.modules import Modules
from ...core.matrix.data import Data
from ...core.matrix.repeats import Repeats
from ...errors import warn
from ...host import log
from ...host.names import listed

#: Copies matter if they are this share of the observations, or this share of some module's members.
_SHARE_OF_ALL = 0.01
_SHARE_OF_MEMBERS = 0.25


def warn_of_repeats(data: Data, modules: Modules) -> None:
    """Warn of smoothed cells, and of copies that may have given any of the ``modules``."""
    if data.kind == "levels":
        return  # without noise, rows are equal by design
    repeats = Repeats(data)
    if repeats.are_smoothed():
        warn(
            "Neighbouring observations share their noise, so they seem to be smoothed or imputed, as by MAGIC or a "
            "mean over nearest neighbours. The test takes them to be independent, so noise may pass for modules. "
            "Analyse the values from before that step, with layer= if they are in a layer."
        )
        return
    pairs = repeats.copies()
    if not len(pairs):
        return
    names = listed([" = ".join(map(str, data.obs.index[pair])) for pair in pairs[:4]], 3)
    found = f"Some observations are duplicates of others, or nearly so: {names}."
    n_repeated = (modules.obs_scores[sorted(set(pairs.flat))] != 0).sum(0)
    carry_a_module = (n_repeated >= 2) & (n_repeated >= _SHARE_OF_MEMBERS * modules.n_obs)
    if len(pairs) >= _SHARE_OF_ALL * data.shape[0] or carry_a_module.any():
        warn(
            f"{found} The test takes them to be independent, so their shared noise may pass for modules. Keep one of "
            "each with mask_obs, or average them."
        )
    else:
        log.info(f"    {found}")

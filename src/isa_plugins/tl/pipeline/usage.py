"""Which options shape a result. The user is told of any that do not, and those are not recorded."""

from collections.abc import Sequence

from ...core.driver.plan import Plan
from ...core.search.base import BaseFinder
from ...errors import warn
from ...host import log
from ..inputs.options import Options
from .settings import Settings

#: What a refinement in the place of the search leaves unused.
_OF_THE_ROUNDS = ("fusion", "null_model", "n_permutations", "max_rounds")


def unused_options(settings: Settings, plan: Plan, finder: BaseFinder, *, has_rounds: bool) -> dict[str, str]:
    """The options that cannot shape this run, each with the reason."""
    if plan.replaces_search(finder):
        return dict.fromkeys(_OF_THE_ROUNDS, "a spatial refinement replaces the search for fixed points")
    unused = {}
    if not settings.n_permutations:
        unused["null_model"] = "n_permutations=0 turns the test off"
    if not has_rounds:
        unused["max_rounds"] = "a hierarchy has one round at each level"
    elif plan.explores(plan.context(finder)):
        unused["max_rounds"] = (
            "the refinement takes over after one round. Pass refinement={'name': 'joint', 'max_rounds': n} to limit it"
        )
    elif not plan.is_adaptive:
        unused["max_rounds"] = "none of the seedings adapts to the modules found so far, so there is only one round"
    return unused


def warn_of_unused(settings: Settings, plan: Plan, finder: BaseFinder, unused: dict[str, str]) -> None:
    """Warn of each option that the user changed, and that changes nothing."""
    reasons = dict(unused)
    if not settings.n_permutations and plan.tissue is None:
        reasons["alpha"] = "n_permutations=0 turns the test off"
    elif finder.noise.is_tested_by_bound and plan.null_keeps_only_strata and len(finder.plain_maps) == 1:
        reasons.setdefault("null_model", "the test for counts accounts for depth and batch without shuffling the data")
    if settings.refinement.is_builtin("spatial") and plan.rule.obs_direction == "down":
        warn(
            "direction has no effect on the regions of a tissue: a region's genes are always those that are high in it."
        )
    for name, reason in reasons.items():
        if _is_changed(settings, name):
            warn(f"{name} has no effect here: {reason}.")


def tell_method(sides: Sequence[Settings]) -> None:
    """Say if a threshold or a fusion has turned the joint fit off.

    A user who only passed a default value probably did not intend that, and gets a warning.
    """
    causes = [name for settings in sides for name in settings.implying_fixed_points]
    if not causes:
        return
    message = (
        f"With {' and '.join(dict.fromkeys(causes))}, the modules are plain fixed points, and there is no joint "
        "fit. Pass refinement='joint' to fit them together, or refinement='none' to silence this message."
    )
    if any(_is_changed(settings, name) for settings in sides for name in settings.implying_fixed_points):
        log.info(f"    {message}")
    else:
        warn(message)


def tell_if_fit_cannot_search(plan: Plan, finder: BaseFinder) -> None:
    """Say if the refinement would search its residual, but has no seeding to do that with."""
    if not plan.is_adaptive and plan.explores(plan.context(finder)):
        log.info(
            "    None of the seedings can propose seeds from the residual, so the joint fit does not search on for "
            "modules beyond those that the seeds lead to. To find others too, add 'spectral' and 'partners' to seeding."
        )


def _is_changed(settings: Settings, name: str) -> bool:
    """Whether the option differs from its default."""
    if name == "seeding":
        return bool(settings.seedings)
    if name in ("var_threshold", "obs_threshold"):
        return getattr(settings, name) is not None
    if name == "threshold":
        return not settings.threshold.is_builtin("zscore", "soft")
    if name == "fusion":
        return not settings.fusion.is_builtin("programs") or not settings.fusion.has_default_options
    if name == "null_model":
        return not settings.null_model.is_builtin("matched")
    return bool(getattr(settings, name) != getattr(Options, name))

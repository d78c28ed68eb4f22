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
        return dict.fromkeys(_OF_THE_ROUNDS, "this refinement works in space, without the search for fixed points")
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
        unused["max_rounds"] = "no seeding is adaptive, so there is only one round"
    return unused


def warn_of_unused(settings: Settings, plan: Plan, finder: BaseFinder, unused: dict[str, str]) -> None:
    """Warn of each option that the user changed, and that changes nothing."""
    reasons = dict(unused)
    if not settings.n_permutations and plan.tissue is None:
        reasons["alpha"] = "n_permutations=0 turns the test off"
    elif finder.noise.is_tested_by_bound and plan.null_keeps_only_strata and len(finder.plain_maps) == 1:
        reasons.setdefault("null_model", "the test for counts allows for depth and batch without shuffled data")
    if settings.refinement.is_builtin("spatial") and plan.rule.obs_direction == "down":
        warn("direction has no effect on the regions of a tissue: their genes are those that are high in them.")
    for name, reason in reasons.items():
        if _is_changed(settings, name):
            warn(f"{name} has no effect here: {reason}.")


def tell_method(sides: Sequence[Settings]) -> None:
    """Say if a threshold or a fusion has turned the joint fit off. Who only named a default did not mean that."""
    causes = [name for settings in sides for name in settings.implying_fixed_points]
    if not causes:
        return
    message = (
        f"With {' and '.join(dict.fromkeys(causes))}, the modules are plain fixed points, and there is no joint "
        "fit. Pass refinement='joint' to fit them together, or refinement='none' to confirm."
    )
    if any(_is_changed(settings, name) for settings in sides for name in settings.implying_fixed_points):
        log.info(f"    {message}")
    else:
        warn(message)


def tell_if_fit_cannot_search(plan: Plan, finder: BaseFinder) -> None:
    """Say if the refinement would search its residual, but has no seeding to do that with."""
    if not plan.is_adaptive and plan.explores(plan.context(finder)):
        log.info(
            "    No seeding is adaptive, so the joint fit does not search on, and keeps to the modules that the seeds "
            "lead to. Add 'spectral' and 'partners' to the seeding to find the others too."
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

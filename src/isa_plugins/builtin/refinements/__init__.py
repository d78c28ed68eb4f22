"""Refinements: what becomes of the modules after the last fusion."""

from dataclasses import dataclass

from isa_plugins import Context, Fit, Modules

from . import cells, pairs, samples


def none(modules: Modules, context: Context) -> tuple[Modules, None]:
    """Keep the paper's fixed points."""
    return modules, None


@dataclass(frozen=True)
class Joint:
    """Fit the modules together: each is projected on the data less what the others explain.

    In counts, what the fit leaves is then searched for more modules, up to ``max_rounds`` times.
    Co-modules get the members that follow the other side, given the other co-modules.
    """

    max_rounds: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.max_rounds, int) or self.max_rounds < 0:
            raise ValueError(f"max_rounds must be a whole number from 0 up; got {self.max_rounds!r}")

    def explores(self, context: Context) -> bool:
        """Whether it will search what its fit leaves."""
        return self.max_rounds > 0 and len(context.sides) == 1 and _nonnegative(context)

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        if len(context.sides) > 1:
            return pairs.refine(modules, context), None
        if _nonnegative(context):
            return cells.refine(modules, context, self.max_rounds)
        return samples.refine(modules, context)


def _nonnegative(context: Context) -> bool:
    return context.data.kind == "counts" and context.direction == ("up", "up")

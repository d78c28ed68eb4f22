"""The hooks and their protocols: all that a plugin author must read.

Each hook returns a mapping from name to implementation. An implementation is a callable that
follows the hook's protocol, or a class of such callables. A class is called with the user's
options; make it a dataclass, so that the options are recorded with the result.

Implementations may be called from several threads and on Dask workers. They must not change
their arguments, and must draw random numbers only from the ``rng`` that they are given.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pluggy

from .core.fit.model import Fit
from .core.isa.modules import Modules
from .core.matrix.data import Data
from .core.matrix.scaling import Scaling
from .core.search.context import Context
from .core.types import Array, Direction, Matrix

hookspec = pluggy.HookspecMarker("isa_plugins")
#: Marks a function as the implementation of the hook that it is named after.
hookimpl = pluggy.HookimplMarker("isa_plugins")


class Normalizer(Protocol):
    """Makes the two matrices of the iteration."""

    def __call__(self, data: Data, /) -> tuple[Scaling | Matrix, Scaling | Matrix]:
        """Return E_G, which scores observations, and E_C, which scores genes.

        Give each as a `Scaling` if you can: sparse data then stays sparse, and backed and Dask
        data work. Otherwise give a finite matrix of ``data.shape``.
        """


class Weight(Protocol):
    """Weighs the scores that passed the threshold."""

    def __call__(self, scores: Array, /) -> Array:
        """Return a finite weight for each element of a flat float32 array of raw projections.

        The array mixes many seeds, so treat each element on its own, as a NumPy ufunc does.
        """


class Threshold(Protocol):
    """Decides which scores pass."""

    def __call__(self, scores: Array, t: Array, direction: Direction, /) -> Array:
        """Return a boolean array of the shape of ``scores``.

        ``scores`` is float32 with a row per seed, and ``t`` is a column with each row's threshold.
        Treat each row on its own. If ``t`` is not on the scale of a z-score, set the attribute
        ``default_thresholds`` to a pair of sequences, for genes and for observations.
        """


class Seeding(Protocol):
    """Proposes where the iteration starts."""

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator, /) -> Matrix:
        """Return genes by seeds, dense or sparse. Each seed is iterated at every pair of thresholds.

        ``n_seeds`` is a wish: a seeding with a natural number of seeds returns those. Set the
        attribute ``adaptive = True`` to be called again in each round, with ``context.found`` filled.
        """


class Fusion(Protocol):
    """Turns fixed points into the list of modules."""

    def __call__(self, candidates: Modules, context: Context, /) -> Modules:
        """Return some of ``candidates``, or fixed points from ``context.iterate``.

        The candidates are ``context.found``, followed by this round's significant fixed points.
        """


class Refinement(Protocol):
    """Has the last word on the modules, and may fit them together."""

    def __call__(self, modules: Modules, context: Context, /) -> tuple[Modules, Fit | None]:
        """Return the modules to report, and a `Fit` that starts with a profile for each, or None.

        Without a fit they must be fixed points. With one, ``var_scores`` only names and ranks the genes. The
        activities come from the fit, and an observation belongs where their z-score passes ``obs_threshold``.

        If it has a method ``explores(context)`` that says it will call `Context.explore`, fewer rounds precede it.
        Co-modules take no fit, and are reported as they are returned.
        """


class NullModel(Protocol):
    """Makes data without modules, for the significance test."""

    def __call__(self, data: Data, rng: np.random.Generator, /) -> Matrix:
        """Return a matrix of ``data.shape``, sparse if ``data.X`` is. It may have missing values."""


@hookspec
def isa_normalizers() -> Mapping[str, Normalizer | type[Normalizer]]:
    """Offer values for ``normalizer=``."""
    raise NotImplementedError


@hookspec
def isa_weights() -> Mapping[str, Weight | type[Weight]]:
    """Offer values for ``weight=``."""
    raise NotImplementedError


@hookspec
def isa_thresholds() -> Mapping[str, Threshold | type[Threshold]]:
    """Offer values for ``threshold=``."""
    raise NotImplementedError


@hookspec
def isa_seedings() -> Mapping[str, Seeding | type[Seeding]]:
    """Offer values for ``seeding=``."""
    raise NotImplementedError


@hookspec
def isa_fusions() -> Mapping[str, Fusion | type[Fusion]]:
    """Offer values for ``fusion=``."""
    raise NotImplementedError


@hookspec
def isa_refinements() -> Mapping[str, Refinement | type[Refinement]]:
    """Offer values for ``refinement=``."""
    raise NotImplementedError


@hookspec
def isa_null_models() -> Mapping[str, NullModel | type[NullModel]]:
    """Offer values for ``null_model=``."""
    raise NotImplementedError

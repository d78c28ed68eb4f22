"""The hooks and their protocols: all that a plugin author must read.

A plugin is a module with one or more functions that are marked `hookimpl` and named after a hook at the end of this
file. Each returns a mapping from name to implementation::

    @isa_plugins.hookimpl
    def isa_weights():
        return {"tanh": np.tanh}

The package finds it through the entry-point group ``isa_plugins``, or through `isa_plugins.register`. A user then
passes ``weight="tanh"``, or the function itself.

An implementation is a callable that follows the hook's protocol, or a class of such callables. A class is called with
the user's options; make it a dataclass, so that the options are recorded with the result. Implementations may be called
from several threads and on Dask workers. They must not change their arguments, and must draw random numbers only from
the ``rng`` that they are given.

Each protocol lists the optional attributes that the package looks for. One holds for all:

``needs``
    What it reads beside the values, such as ``{"layers": ["counts"], "obsm": ["spatial"], "obsp": [], "obs": []}``.
    A key that is missing is refused before any work. ``data.layers``, ``data.obsm`` and ``data.obsp`` then hold those
    entries, cut to the observations and genes in hand.

Most plugins use only these few names of the objects that they are given:

``data`` (`Data`)
    ``X``, ``shape``, ``obs``, ``var``, and ``moments()`` with each gene's ``mean`` and ``std``.
``context`` (`Context`)
    ``data``; ``score_obs(gene_vectors)`` and ``score_var(obs_vectors)``, the two projections; ``iterate(seeds,
    var_threshold, obs_threshold)``; and ``from_activities(activities)``. Vectors are the columns of a matrix.
``modules`` (`Modules`)
    ``var_scores`` and ``obs_scores``, sparse with a column for each module; ``z`` and ``p_value``; and indexing, to
    select some.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pluggy

from .core.fit.transform.model import Fit
from .core.isa.modules import Modules
from .core.matrix.data import Data
from .core.matrix.scaling import Scaling
from .core.search.context import Context
from .core.types import Array, Direction, Matrix

hookspec = pluggy.HookspecMarker("isa_plugins")
#: Marks a function as the implementation of the hook that it is named after.
hookimpl = pluggy.HookimplMarker("isa_plugins")


class Normalizer(Protocol):
    """Makes the two matrices of the iteration. All that follows sees the values that it made.

    Optional attribute: ``takes_counts = True`` says that it expects raw counts, which then get no warning.
    """

    def __call__(self, data: Data, /) -> tuple[Scaling | Matrix, Scaling | Matrix]:
        """Return E_G, which scores observations, and E_C, which scores genes and is what a refinement fits.

        Give each as a `Scaling` if you can, such as ``Scaling(transform=np.log1p, var_center=mean, var_scale=std)``.
        Sparse data then stays sparse, backed and Dask data work, and `tl.score` can apply it to other data. Otherwise
        give a finite matrix of ``data.shape``.
        """


class Weight(Protocol):
    """Weighs the scores that passed the threshold: in the iteration, in the joint fit, and in the stored result."""

    def __call__(self, scores: Array, /) -> Array:
        """Return a finite weight for each element of a flat float32 array of projections, whose scale is arbitrary.

        The array mixes many seeds, so treat each element on its own, as a NumPy ufunc does.
        """


class Threshold(Protocol):
    """Decides which scores pass: in the iteration, in the joint fit, and in the stored result.

    Optional attribute: if ``t`` is not on the scale of a z-score, set ``default_thresholds`` to a pair of sequences,
    for genes and for observations.
    """

    def __call__(self, scores: Array, t: Array, direction: Direction, /) -> Array:
        """Return a boolean mask of the shape of ``scores``, or the share of each score that passes, from 0 to 1.

        ``scores`` is float32 with a row per seed or module, and ``t`` is a column with each row's threshold. Treat each
        row on its own. ``direction`` is ``"up"``, ``"down"`` or ``"both"``. The step's result is the weight times this.
        """


class Seeding(Protocol):
    """Proposes where the iteration starts.

    Optional attribute: with ``adaptive = True`` it is called again in each round, with ``context.found`` filled, and on
    the residual of a joint fit. Without any adaptive seeding, the fit keeps to the modules of the first seeds.
    """

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator, /) -> Matrix:
        """Return genes by seeds, dense or sparse. Each seed is iterated at every pair of thresholds.

        ``n_seeds`` is a wish: a seeding with a natural number of seeds returns those.
        """


class Fusion(Protocol):
    """Turns fixed points into the list of modules."""

    def __call__(self, candidates: Modules, context: Context, /) -> Modules:
        """Return some of ``candidates``, or fixed points from ``context.iterate``.

        The candidates are ``context.found``, followed by this round's significant fixed points.
        """


class Refinement(Protocol):
    """Has the last word on the modules, and may fit them together.

    Optional methods:

    ``explores(context) -> bool``
        True says that it finds further modules by itself. Only one round of fixed points then precedes it.
    ``neighbours(data) -> (graph, sections)``
        It works in space. Unless it ``explores``, it is called without a search, with no modules. ``graph`` is the
        sparse matrix that averages over neighbours, and ``sections`` has a code for each observation. `Fit.smoothing`
        says how often it is applied.
    """

    def __call__(self, modules: Modules, context: Context, /) -> tuple[Modules, Fit | Array | None]:
        """Return the modules to report, and where their activities come from. There are three ways.

        - ``return context.from_activities(activities)``, with the observations by factors of any method. The package
          finds each factor's genes, tests them, and stores the activities as they are.
        - ``return modules, fit``, with a `Fit` that starts with a profile for each module. ``var_scores`` then only
          names and ranks the genes, and an observation belongs where its activity's z-score passes ``obs_threshold``.
        - ``return modules, None``, for fixed points. This is the only way for co-modules.
        """


class NullModel(Protocol):
    """Makes data without modules, for the significance test. It gets the values that the normalizer gets.

    Optional attribute: ``keeps_only_strata = True`` says that it only shuffles within ``data.strata``, the groups of
    one batch and of like depth. The test for counts allows for that by itself, and then does not call it.
    """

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

"""The hooks through which plugins are offered, and the signature that each kind of plugin must have.

A plugin is a module with one or more functions that are marked with `hookimpl` and named after a hook at the end of
this file. Each returns a mapping from names to implementations::

    @isa_plugins.hookimpl
    def isa_weights():
        return {"tanh": np.tanh}

The package finds the plugin through the entry-point group ``isa_plugins``, or through `isa_plugins.register`. A user
then passes ``weight="tanh"`` to `tl.isa`. Passing the function itself works without any registration.

An implementation is a callable that follows the hook's protocol. If it has options, offer a class instead: the package
creates an instance with the user's options, and calls that. Make the class a dataclass, so that its default options are
recorded with the result too. Implementations may be called from several threads and on Dask workers. So they must not
change their arguments, and must draw random numbers only from the ``rng`` that they are given.

Each protocol lists the optional attributes that the package looks for. One attribute applies to all kinds:

``needs``
    The entries of the AnnData that the plugin reads beside the values, such as ``{"layers": ["counts"], "obsm":
    ["spatial"], "obsp": [], "obs": []}``. If one is missing, the user gets an error before the run starts. Otherwise
    they are in ``data.layers``, ``data.obsm`` and ``data.obsp``, subset to the observations and genes of ``data``.

An *observation* is a cell or a sample. As in AnnData, ``obs`` in a name refers to observations, and ``var`` to genes.
Most plugins use only these few attributes of their arguments:

``data`` (`Data`)
    ``X``, ``shape``, ``obs``, ``var``, and ``moments()``, which gives each gene's ``mean`` and ``std``.
``context`` (`Context`)
    ``data``; the two matrix products of the iteration, ``score_obs(gene_vectors)`` and ``score_var(obs_vectors)``;
    ``iterate(seeds, var_threshold, obs_threshold)``; and ``from_activities(activities)``. Several vectors are passed as
    the columns of a matrix.
``modules`` (`Modules`)
    ``var_scores`` and ``obs_scores``, which are sparse with a column for each module; the test statistic ``z``; and
    ``p_value``. Index ``modules`` to select some.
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
    """Normalizes the expression matrix. All later steps, apart from the null model, see the normalized values.

    Optional attribute: ``takes_counts = True`` says that the normalizer expects raw counts. That turns off the warning
    about unnormalized data.
    """

    def __call__(self, data: Data, /) -> tuple[Scaling | Matrix, Scaling | Matrix]:
        """Return two normalized matrices: E_G, which scores observations, and E_C, which scores genes.

        E_C is also the matrix that a refinement fits. Describe each matrix by a `Scaling` if you can, such as
        ``Scaling(transform=np.log1p, var_center=mean, var_scale=std)``. Sparse data then stays sparse, backed and Dask
        data work, and `tl.score` can normalize other data in the same way. Otherwise return finite matrices of the
        shape ``data.shape``.
        """


class Weight(Protocol):
    """Turns the scores that passed the threshold into weights, which set how much each gene or observation counts.

    It is applied in the iteration, in the joint fit, and to the stored scores.
    """

    def __call__(self, scores: Array, /) -> Array:
        """Return a finite weight for each element of ``scores``, a flat float32 array whose scale is arbitrary.

        The array mixes the scores of many seeds, so treat each element independently, as a NumPy ufunc does.
        """


class Threshold(Protocol):
    """Decides which genes or observations are kept: in the iteration, in the joint fit, and in the stored result.

    Optional attribute: the default thresholds are z-scores. If ``t`` has another scale, set ``default_thresholds`` to a
    pair of sequences: the thresholds to try for genes, and those for observations.
    """

    def __call__(self, scores: Array, t: Array, direction: Direction, /) -> Array:
        """Return a boolean mask with the shape of ``scores``, or for a soft threshold numbers from 0 to 1.

        The weights are multiplied by the result. ``scores`` is float32 with a row for each seed or module, and ``t`` is
        a column with each row's threshold. Treat each row independently. ``direction`` is ``"up"``, ``"down"`` or
        ``"both"``, and says whether to keep the high scores, the low ones or both.
        """


class Seeding(Protocol):
    """Proposes the seeds: the gene vectors from which the iteration starts.

    Optional attribute: by default a seeding is called in the first round only. With ``adaptive = True`` it is called
    again in each round, with the modules so far in ``context.found``, and also on the residual of a joint fit. If no
    seeding is adaptive, the fit keeps to the modules that the first seeds lead to.
    """

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator, /) -> Matrix:
        """Return a dense or sparse matrix of genes by seeds. Each seed is iterated at every pair of thresholds.

        ``n_seeds`` is a suggestion. A seeding may return any number of seeds, such as one for each cluster.
        """


class Fusion(Protocol):
    """Reduces the many fixed points, which are often versions of one module, to a list without redundancy."""

    def __call__(self, candidates: Modules, context: Context, /) -> Modules:
        """Return a selection of ``candidates``, or new fixed points from ``context.iterate``.

        The candidates are the modules so far, ``context.found``, followed by this round's significant fixed points.
        """


class Refinement(Protocol):
    """Produces the final modules, for example by fitting them together or with another method.

    Optional methods:

    ``explores(context) -> bool``
        Return True if the refinement searches for further modules by itself. The preceding search for fixed points is
        then shortened to one round.
    ``neighbours(data) -> (graph, sections)``
        Define this if the refinement uses positions in a tissue. ``graph`` is a sparse matrix that averages each
        observation's neighbours, and `Fit.smoothing` says how often the package applies it. ``sections`` has an integer
        code for each observation's tissue section. Unless ``explores`` returns True, the search for fixed points is
        skipped, and the refinement gets an empty list of modules.
    """

    def __call__(self, modules: Modules, context: Context, /) -> tuple[Modules, Fit | Array | None]:
        """Return the modules to report, and the source of their activities. There are three ways to do that.

        - ``return context.from_activities(activities)``, where ``activities`` are the factors of any method, as
          observations by factors. The package finds each factor's genes, tests them, and stores your activities as
          z-scores.
        - ``return modules, fit``, with a `Fit` whose first profiles are those of the modules, in order. ``var_scores``
          then only lists and ranks each module's genes. An observation is a member if the z-score of its activity
          exceeds ``obs_threshold``.
        - ``return modules, None``, if the modules are fixed points. This is the only way for co-modules.
        """


class NullModel(Protocol):
    """Makes data without modules, for the significance test. It gets the values before normalization.

    Optional attribute: ``keeps_only_strata = True`` says that it does nothing but permute within ``data.strata``, the
    groups of observations of one batch and of similar depth. The test for counts allows for those groups without null
    data, and then does not call the null model.
    """

    def __call__(self, data: Data, rng: np.random.Generator, /) -> Matrix:
        """Return a matrix of the shape ``data.shape``, sparse if ``data.X`` is.

        It may have missing values only if the data has some.
        """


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

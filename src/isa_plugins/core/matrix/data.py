"""The matrix under analysis, with its annotations."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..blocks import summaries
from ..blocks.moments import Moments, group_codes, moments_of
from ..blocks.rows import Rows, open_rows
from ..blocks.transformed import Transform, TransformedRows, obs_factors, transformed
from ..types import Array, Matrix
from . import batches, depth
from .depth import Depth
from .kind import Kind, examine, kind_of
from .needs import Needed

#: The dense kernel wins from about this share of non-zero entries.
DENSE_FROM = 0.2
#: Sparse data with more entries than this stays sparse, whatever its density.
DENSE_ENTRIES = 2**26
#: The columns of ``obs`` in which scanpy and Seurat keep a cell's depth.
QC_COLUMNS = ("total_counts", "n_counts", "nCount_RNA", "n_genes_by_counts", "n_genes", "nFeature_RNA")


class Data:
    """The expression values and their annotations, as a plugin sees them.

    Observations and genes that are masked out or constant have already been removed. Large data is searched in a sample
    of the observations. Plugins then see that sample, and only the normalizer is also called on the whole data.

    Normalizers and null models get the values as the user gave them. All other plugins get the normalized values: those
    after the ``obs_factor`` and ``transform`` of the normalizer's `Scaling` for E_C, but before centring and scaling.

    Attributes
    ----------
    shape
        The numbers of observations and of genes.
    obs, var
        The annotations of the observations and of the genes, indexed by name. Do not change them.
    uns
        The AnnData's unstructured annotations. Do not change them.
    batches
        Each observation's batch, as an integer code from 0 up. Without ``batch_key`` all are 0.
    state
        In `tl.score`, the ``state`` and ``var_state`` that the normalizer returned for the original data. Otherwise it
        is empty.
    """

    def __init__(
        self,
        X: Any,
        obs: pd.DataFrame | None = None,
        var: pd.DataFrame | None = None,
        uns: Mapping[str, Any] | None = None,
        batches: Array | None = None,
        *,
        state: Mapping[str, Any] | None = None,
        needed: Needed | None = None,
        given_kind: Kind | None = None,
    ) -> None:
        self.rows = X if isinstance(X, Rows) else open_rows(X)
        self.shape = self.rows.shape
        self.obs = pd.DataFrame(index=pd.RangeIndex(self.shape[0])) if obs is None else obs
        self.var = pd.DataFrame(index=pd.RangeIndex(self.shape[1])) if var is None else var
        self.uns = {} if uns is None else uns
        self.batches = group_codes(batches, self.shape[0])
        self.state = {} if state is None else state
        self._needed = Needed.nothing(self.shape) if needed is None else needed
        self._given_kind = given_kind
        #: The same observations with all genes of the object.
        self._all_genes = self.rows.with_all_columns()
        # The rest is set where data is derived from other data.
        self._origin: tuple[Data, Array, Array] | None = None
        self._imitated: Data | None = None
        self._input: Data | None = None

    @property
    def origin(self) -> tuple["Data", Array, Array]:
        """Where a sample comes from: the whole data, and the positions of the sample's rows and columns in it.

        Data that is not a sample returns itself, with all its positions.
        """
        return self._origin or (self, np.arange(self.shape[0]), np.arange(self.shape[1]))

    @property
    def before_normalizer(self) -> "Data":
        """The data that the normalizer was given, if it changed the values. Else itself."""
        return self._input or self

    @cached_property
    def X(self) -> Matrix:
        """The values, as a NumPy array or a SciPy CSR array of observations by genes. Do not change them.

        NaN marks a missing value. Backed and Dask data are never loaded whole, so for those this raises a ValueError.
        """
        if not self.rows.in_memory:
            raise ValueError(
                "the matrix is backed or a Dask array, and is never loaded whole. Use a plugin that "
                "works block by block, or load the data with adata.to_memory()"
            )
        return self.rows.gather()

    @cached_property
    def obsm(self) -> Mapping[str, Array]:
        """The entries of ``obsm`` that the plugins' ``needs`` name, for these observations. They are read-only."""
        return self._needed.arrays()

    @cached_property
    def obsp(self) -> Mapping[str, sp.csr_array]:
        """The entries of ``obsp`` that the plugins' ``needs`` name, as read-only CSR arrays for these observations."""
        return self._needed.graphs()

    @cached_property
    def layers(self) -> Mapping[str, Matrix]:
        """The layers that the plugins' ``needs`` name, for these observations and genes. They are read-only.

        A backed or Dask layer is loaded when it is first read.
        """
        return self._needed.matrices()

    def moments(
        self,
        groups: ArrayLike | None = None,
        transform: Transform | None = None,
        obs_factor: ArrayLike | None = None,
    ) -> Moments:
        """Each gene's number of values ``n``, its ``mean``, its standard deviation ``std`` and its skewness ``skew``.

        They are computed block by block, so this also works for backed and Dask data. With ``groups``, an integer code
        from 0 up for each observation, the arrays are groups by genes. ``obs_factor`` and then ``transform`` are first
        applied to the values, as in a `Scaling`.
        """
        if transform is None and obs_factor is None:
            if groups is None:
                return self._moments
            if not group_codes(groups, self.shape[0]).any():  # a single group needs no pass of its own
                return Moments(*(np.array([values]) for values in self._moments))
        return moments_of(self.rows, groups, transform, obs_factors(obs_factor, self.shape[0]))

    @cached_property
    def kind(self) -> Kind:
        """The kind of data: ``"counts"``, ``"continuous"`` or ``"levels"``.

        Counts may have been normalized, logged, scaled or corrected. Levels are simulated values without noise, such as
        blocks of 0 and 1. A sample, or null data, has the kind of the data that it was made from.
        """
        if self._given_kind is not None:
            return self._given_kind
        examined = examine(self.rows, self.survey.var_min, self.moments())
        self._totals = examined.totals  # this spares their own pass
        return kind_of(examined, self.moments().n.sum())

    @property
    def count_like(self) -> bool:
        """Whether the `kind` is ``"counts"`` or ``"levels"``."""
        return self.kind != "continuous"

    @property
    def of_cells(self) -> bool:
        """Whether the `kind` is ``"counts"``. Such data is tested and fitted as single cells."""
        return self.kind == "counts"

    @property
    def depth(self) -> Array:
        """Each observation's number of detected genes or, for continuous data, the sum of its values."""
        return self._totals[:, 0 if self.count_like else 1]

    @property
    def is_empty(self) -> Array:
        """Whether each observation has every gene at its minimum, as one without a count does after any scaling."""
        return self._totals[:, 0] == 0

    @property
    def strata(self) -> Array:
        """An integer code for each observation's stratum, the group within which a null model may permute values.

        The strata are the batches. For counts, each batch is further split into groups of similar depth.
        """
        return self.depth_model.strata

    @cached_property
    def depth_model(self) -> Depth:
        """Depth as the test sees it, from all that the data offers."""
        if self._imitated is not None:
            return self._imitated.depth_model
        model = self._depth_of_counts() if self.kind == "counts" else Depth.none(self.batches)
        if model.measures.size or self.kind == "levels" or (self.kind == "counts" and sp.issparse(self.X)):
            return model
        # Continuous data has levels instead. So may dense counts that show no depth, as those of a few bulk samples.
        return model.with_levels(depth.shared_levels(self.X, self.moments(), self.batches))

    def _depth_of_counts(self) -> Depth:
        n, mean, std, skew = self.moments()
        # A gene with gaps would make the observations that lack it look shallow.
        is_complete = n == n.max()
        if self.batches.any():
            is_complete &= ~self.batch_gaps.any(0)
        genes = is_complete if 0.2 < is_complete.mean() < 1 else slice(None)
        X = self.X if isinstance(genes, slice) else self.X[:, genes]
        lowest = self.survey.var_min[genes]
        return depth.estimate(X, lowest, mean[genes], std[genes], skew[genes], self._known_totals(), self.batches)

    def gaps(self, groups: Array, common: Array | None = None) -> Array:
        """Groups by genes: those that a group lacks, as an outer join leaves them."""
        return batches.gaps(self.moments(groups), np.bincount(groups), self.common if common is None else common)

    @cached_property
    def batch_gaps(self) -> Array:
        """The `gaps` of the batches."""
        return self.gaps(self.batches)

    @property
    def common(self) -> Array:
        """Whether each gene is widely detected."""
        return self.moments().skew < batches.COMMON_BELOW_SKEW

    @cached_property
    def survey(self) -> summaries.Survey:
        """Ranges and kinds of values."""
        low, high, varies, nonzero, whole = zip(*self.rows.map_each(lambda span: summaries.survey), strict=True)
        return summaries.Survey(np.min(low, 0), np.max(high, 0), np.concatenate(varies), sum(nonzero), all(whole))

    # Data that is derived from this

    def select(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> "Data":
        """A part of the data, not yet read."""
        part = Data(
            self.rows.select(rows, columns),
            self.obs.iloc[rows],
            self.var.iloc[columns],
            self.uns,
            self.batches[rows],
            state=self.state,
            needed=self._needed.select(rows, columns),
            given_kind=self._given_kind,
        )
        part._all_genes = self._all_genes.select(rows)
        return part

    def in_batches(self, batches: Array) -> "Data":
        """The same data, with a batch for each observation."""
        data = self._with_same_values(self.rows)
        data.batches = group_codes(batches, self.shape[0])
        return data

    def with_state(self, state: Mapping[str, Any]) -> "Data":
        """The same data, to be normalized as other data was."""
        data = self._with_same_values(self.rows)
        data.state = state
        return data

    def reordered(self, order: Array) -> "Data":
        """Data in memory, with its observations in another order."""
        obs = self.obs.iloc[order]
        needed = self._needed.select(order)
        data = Data(self.X[order], obs, self.var, self.uns, self.batches[order], state=self.state, needed=needed)
        data.kind = self.kind
        if self.kind == "counts" and self._n_detected is not None:
            data._n_detected = self._n_detected[order]
        return data

    def with_values(self, X: Matrix | Rows) -> "Data":
        """Other values under the same annotations."""
        data = Data(X, self.obs, self.var, self.uns, self.batches, state=self.state, needed=self._needed)
        data._given_kind = self._given_kind
        data._all_genes = self._all_genes
        data._origin = self._origin
        return data

    def with_other_genes(self, X: Matrix, var: pd.DataFrame, kind: Kind) -> "Data":
        """Other values and genes for the same observations."""
        data = Data(X, self.obs, var, self.uns, self.batches)
        data.kind = kind
        data._origin = self.origin
        return data

    def imitated_by(self, X: Matrix) -> "Data":
        """Null data, which is of the same kind and has the same depths."""
        data = self.with_values(X)
        data.kind = self.kind
        data._imitated = self
        return data

    def normalized_to(self, X: Matrix | Rows) -> "Data":
        """The values that a normalizer made of these. They are still of the same kind."""
        data = self.with_values(X)
        data.kind = self.kind
        data._imitated = self._imitated
        data._input = self
        return data

    def transformed(self, transform: Transform | None, factor: ArrayLike | None, *, lazily: bool = False) -> "Data":
        """The values after a `Scaling`'s first two steps: in memory, or ``lazily`` whenever a block is read."""
        if transform is None and factor is None:
            return self
        if lazily:
            return self.normalized_to(TransformedRows.of(self.rows, transform, obs_factors(factor, self.shape[0])))
        return self.normalized_to(transformed(self.X, transform, factor))

    def loaded(self, origin: "tuple[Data, Array, Array] | None" = None) -> "Data":
        """The data in memory, stored as its density suggests, so that the input's format cannot matter."""
        X = self.rows.gather()
        density = np.count_nonzero(X.data if sp.issparse(X) else X) / np.prod(self.shape)
        if self.is_held_dense(self.shape[0], density):
            X = X if isinstance(X, np.ndarray) else X.toarray()
        else:
            X = sp.csr_array(X, copy=True)
            X.eliminate_zeros()
        data = self._with_same_values(X)
        if origin is not None:
            data._origin = origin
            data.kind = origin[0].kind
        return data

    def is_held_dense(self, n_obs: int, density: float) -> bool:
        """Whether so many of the rows are loaded as a dense array."""
        return density >= DENSE_FROM and (n_obs * self.shape[1] <= DENSE_ENTRIES or not self.rows.is_sparse)

    def _with_same_values(self, X: Matrix | Rows) -> "Data":
        """A copy that spares itself the passes for the `survey` and the `kind`, if those have been made."""
        data = self.with_values(X)
        data._origin = None
        vars(data).update({name: vars(self)[name] for name in ("survey", "kind") if name in vars(self)})
        return data

    # Statistics that take a pass

    @cached_property
    def _moments(self) -> Moments:
        return moments_of(self.rows, None, None, None)

    @cached_property
    def _totals(self) -> Array:
        """For each observation: the number of genes above their minimum, and the sum of its values."""
        task = partial(summaries.row_totals, floor=self.survey.var_min)
        return np.concatenate(self.rows.map_each(lambda span: task))

    @cached_property
    def _n_detected(self) -> Array | None:
        """Each observation's number of detected genes among all of the object, if those are many more."""
        if self._all_genes.shape[1] <= 1.5 * self.shape[1]:
            return None
        return np.concatenate(self._all_genes.map_each(lambda span: summaries.n_positive))

    def _known_totals(self) -> dict[str, Array]:
        """Measures of depth from outside the analysed genes, by name."""
        totals = {} if self._n_detected is None else {"all genes": self._n_detected}
        for name in QC_COLUMNS:
            column = self.obs.get(name)
            if not isinstance(column, pd.Series) or column.dtype.kind not in "iuf":
                continue
            values = column.to_numpy(float, na_value=np.nan)
            is_known = np.isfinite(values) & (values >= 0)
            if is_known.any():
                totals[name] = np.where(is_known, values, np.median(values[is_known]))
        return totals

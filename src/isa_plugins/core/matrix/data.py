"""The matrix under analysis, with its annotations."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..types import Array, Matrix
from . import batches, blocks, depth
from .depth import Depth
from .needs import Needed
from .rows import Rows, open_rows

#: Counts are mostly at their gene's minimum, with sampling noise. Levels are that without the noise, as planted blocks
#: of 0 and 1 are: they have only a few depths, which are the modules.
Kind: TypeAlias = Literal["counts", "levels", "continuous"]

#: The dense kernel wins from about this share of non-zero entries.
DENSE_FROM = 0.2
#: Sparse data with more entries than this stays sparse, whatever its density.
DENSE_ENTRIES = 2**26
#: Data in which this share of entries sits at its gene's minimum is taken for counts.
COUNTS_FROM = 0.2
#: So is data whose genes have a lower tail this much shorter than the upper. Microarrays stay above 0.4.
COUNTS_EDGE = 0.25
#: From this many cells, single genes can earn the price of being chosen.
FEW_CELLS = 50
#: The columns of ``obs`` in which scanpy and Seurat keep a cell's depth.
QC_COLUMNS = ("total_counts", "n_counts", "nCount_RNA", "n_genes_by_counts", "n_genes", "nFeature_RNA")


class Moments(NamedTuple):
    """Per-gene statistics over the values that are not missing."""

    n: Array
    mean: Array
    #: The standard deviation, dividing by N.
    std: Array
    skew: Array


class Data:
    """The observations and genes under analysis, as a plugin sees them.

    Masked-out and constant rows and columns are already gone. Of large data, the search sees a
    sample, and only the normalizer is also called on the whole.

    Attributes
    ----------
    shape
        Observations by genes.
    obs, var
        Annotations, indexed by name. Treat them as read-only.
    uns
        The AnnData's unstructured annotations. Treat them as read-only.
    batches
        A code from 0 up for each observation's batch. Without ``batch_key`` all are 0.
    state
        In `tl.score`, the ``state`` and ``var_state`` that the normalizer gave for the reference. Otherwise empty.
    """

    def __init__(
        self,
        X: Any,
        obs: pd.DataFrame | None = None,
        var: pd.DataFrame | None = None,
        uns: Mapping[str, Any] | None = None,
        batches: Array | None = None,
        *,
        origin: "tuple[Data, Array, Array] | None" = None,
        all_genes: Rows | None = None,
        imitates: "Data | None" = None,
        survey: blocks.Survey | None = None,
        kind: Kind | None = None,
        state: Mapping[str, Any] | None = None,
        needed: Needed | None = None,
    ) -> None:
        self.rows = X if isinstance(X, Rows) else open_rows(X)
        self.shape = self.rows.shape
        self.obs = pd.DataFrame(index=pd.RangeIndex(self.shape[0])) if obs is None else obs
        self.var = pd.DataFrame(index=pd.RangeIndex(self.shape[1])) if var is None else var
        self.uns = {} if uns is None else uns
        self.batches = group_codes(batches, self.shape[0])
        self.state = {} if state is None else state
        self._needed = Needed(np.arange(self.shape[0])) if needed is None else needed
        self._origin, self._survey, self._kind = origin, survey, kind
        #: For null data, the data that it imitates.
        self._model = imitates
        #: The same observations with all genes of the object.
        self._all_genes = self.rows.with_all_columns() if all_genes is None else all_genes

    @property
    def origin(self) -> tuple["Data", Array, Array]:
        """The data that this is a sample of, and the positions of its rows and columns there. Else itself."""
        return self._origin or (self, np.arange(self.shape[0]), np.arange(self.shape[1]))

    @cached_property
    def X(self) -> Matrix:
        """The values, as a NumPy array or a SciPy CSR array. NaN is missing. Do not change them."""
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
        """The same for ``obsp``, as CSR arrays."""
        return self._needed.graphs()

    def moments(
        self,
        groups: ArrayLike | None = None,
        transform: Callable[[Matrix], Matrix] | None = None,
        obs_factor: ArrayLike | None = None,
    ) -> Moments:
        """Each gene's count, mean, deviation and skew, computed block by block.

        With ``groups``, a code from 0 up for each observation, the arrays are groups by genes.
        ``obs_factor`` and then ``transform`` are applied to each block of rows first, as in a `Scaling`.
        """
        if groups is None and transform is None and obs_factor is None:
            return self._moments
        return self._compute_moments(groups, transform, obs_factors(obs_factor, self.shape[0]))

    @cached_property
    def kind(self) -> Kind:
        """``"counts"``, ``"levels"`` or ``"continuous"``. A sample or null data has that of its original."""
        if self._kind is not None:
            return self._kind
        at_floor = self._totals[:, 0].sum() < (1 - COUNTS_FROM) * self.moments().n.sum()
        # ComBat and regress_out spread the zeros, but only a little.
        if not at_floor and not np.median(self.rows.map_each(lambda span: blocks.lower_edge)) < COUNTS_EDGE:
            return "continuous"
        return "counts" if len(np.unique(self._totals @ [np.pi, 1])) >= min(self.shape[0] / 3, 40) else "levels"

    @property
    def count_like(self) -> bool:
        """Whether most genes are undetected in many cells, as in counts: normalized, logged, scaled or corrected."""
        return self.kind != "continuous"

    @property
    def of_cells(self) -> bool:
        """Whether these are counts in 50 observations or more. Fewer are tested and fitted as continuous data is."""
        return self.kind == "counts" and self.shape[0] >= FEW_CELLS

    @property
    def depth(self) -> Array:
        """Per observation: the number of detected genes for count-like data, else the sum of its values."""
        return self._totals[:, 0 if self.count_like else 1]

    @property
    def is_empty(self) -> Array:
        """Whether each observation has every gene at its minimum, as one without a count does after any scaling."""
        return self._totals[:, 0] == 0

    @property
    def strata(self) -> Array:
        """A code for each observation: its batch, which for count-like data is cut into groups of like depth."""
        return self.depth_model.strata

    @cached_property
    def depth_model(self) -> Depth:
        """Depth as the test sees it, from all that the data offers."""
        if self._model is not None:
            return self._model.depth_model
        if self.kind != "counts":
            return Depth.none(self.batches)
        # A gene with gaps would make the observations that lack it look shallow.
        n, mean, std, skew = self.moments()
        whole = (n == n.max()) & (~self.batch_gaps.any(0) if self.batches.any() else True)
        genes = whole if 0.2 < whole.mean() < 1 else slice(None)
        X = self.X if isinstance(genes, slice) else self.X[:, genes]
        low = self.survey.var_min[genes]
        return depth.estimate(X, low, mean[genes], std[genes], skew[genes], self._known_totals(), self.batches)

    def gaps(self, groups: Array, common: Array | None = None) -> Array:
        """Groups by genes: those that a group lacks, as an outer join leaves them."""
        within = self.moments(groups)
        return batches.gaps(within.n, within.std, np.bincount(groups), self.common if common is None else common)

    @cached_property
    def batch_gaps(self) -> Array:
        """The `gaps` of the batches."""
        return self.gaps(self.batches)

    @property
    def common(self) -> Array:
        """Whether each gene is widely detected."""
        return self.moments().skew < batches.COMMON_BELOW

    @cached_property
    def survey(self) -> blocks.Survey:
        """Ranges and kinds of values."""
        if self._survey is not None:
            return self._survey
        low, high, varies, nonzero, whole = zip(*self.rows.map_each(lambda span: blocks.survey), strict=True)
        return blocks.Survey(np.min(low, 0), np.max(high, 0), np.concatenate(varies), sum(nonzero), all(whole))

    def select(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> "Data":
        """A part of the data, not yet read."""
        annotations = self.obs.iloc[rows], self.var.iloc[columns], self.uns, self.batches[rows]
        return Data(
            self.rows.select(rows, columns),
            *annotations,
            all_genes=self._all_genes.select(rows),
            state=self.state,
            needed=self._needed.select(rows),
        )

    def in_batches(self, batches: Array) -> "Data":
        """The same data, with a batch for each observation."""
        return self._like(self.rows, batches=batches, survey=self.survey)

    def with_state(self, state: Mapping[str, Any]) -> "Data":
        """The same data, to be normalized as other data was."""
        return self._like(self.rows, survey=vars(self).get("survey"), state=state)

    def reordered(self, order: Array) -> "Data":
        """Data in memory, with its observations in another order."""
        rows: dict[str, Any] = {
            "obs": self.obs.iloc[order],
            "batches": self.batches[order],
            "needed": self._needed.select(order),
        }
        moved = self._like(self.X[order], **rows, all_genes=None, kind=self.kind)
        if self.kind == "counts" and self._n_detected is not None:
            moved._n_detected = self._n_detected[order]
        return moved

    def with_values(self, X: Matrix) -> "Data":
        """Other values under the same annotations."""
        return self._like(X, origin=self._origin)

    def imitated_by(self, X: Matrix) -> "Data":
        """Null data, which is of the same kind and has the same depths."""
        return self._like(X, origin=self._origin, imitates=self, kind=self.kind)

    def loaded(self, origin: "tuple[Data, Array, Array] | None" = None) -> "Data":
        """The data in memory, stored as its density suggests, so that the input's format cannot matter."""
        X = self.rows.gather()
        if self.is_held_dense(self.shape[0], np.count_nonzero(X.data if sp.issparse(X) else X) / np.prod(self.shape)):
            X = X if isinstance(X, np.ndarray) else X.toarray()
        else:
            X = sp.csr_array(X, copy=True)
            X.eliminate_zeros()
        return self._like(X, origin=origin, survey=vars(self).get("survey"), kind=origin and origin[0].kind)

    def is_held_dense(self, n_obs: int, density: float) -> bool:
        """Whether so many of the rows are loaded as a dense array."""
        return density >= DENSE_FROM and (n_obs * self.shape[1] <= DENSE_ENTRIES or not self.rows.is_sparse)

    def _like(self, X: Matrix | Rows, **changes: Any) -> "Data":
        same: dict[str, Any] = {name: getattr(self, name) for name in ("obs", "var", "uns", "batches", "state")}
        same |= {"all_genes": self._all_genes, "needed": self._needed}
        return Data(X, **(same | changes))

    @cached_property
    def _moments(self) -> Moments:
        return self._compute_moments(None, None, None)

    @cached_property
    def _totals(self) -> Array:
        task = partial(blocks.row_totals, floor=self.survey.var_min)
        return np.concatenate(self.rows.map_each(lambda span: task))

    @cached_property
    def _n_detected(self) -> Array | None:
        """Among all genes of the object, if those are many more."""
        if self._all_genes.shape[1] <= 1.5 * self.shape[1]:
            return None
        return np.concatenate(self._all_genes.map_each(lambda span: blocks.n_positive))

    def _known_totals(self) -> dict[str, Array]:
        """Measures of depth from outside the analysed genes, by name."""
        totals = {} if self._n_detected is None else {"all genes": self._n_detected}
        for name in QC_COLUMNS:
            if name in self.obs and (column := self.obs[name]).ndim == 1 and column.dtype.kind in "iuf":
                values = column.to_numpy(float, na_value=np.nan)
                if (known := np.isfinite(values) & (values >= 0)).any():
                    totals[name] = np.where(known, values, np.median(values[known]))
        return totals

    def _compute_moments(
        self, groups: ArrayLike | None, transform: Callable[[Matrix], Matrix] | None, factor: Array | None
    ) -> Moments:
        codes = group_codes(groups, self.shape[0])
        task = partial(_sums, transform, int(codes.max()) + 1)
        n, mean, squares, cubes = self.rows.reduce(
            lambda span: partial(task, codes[span], None if factor is None else factor[span]), blocks.merged_sums
        )
        std = np.sqrt(squares / np.maximum(n, 1))
        std[std <= 1e-13 * np.abs(mean)] = 0  # rounding, not spread
        spread = n * std * std * std
        fields = n, mean, std, np.divide(cubes, spread, out=np.zeros_like(std), where=spread > 0)
        return Moments(*(field[0] if groups is None else field for field in fields))


def _sums(
    transform: Callable[[Matrix], Matrix] | None, n_groups: int, groups: Array, factor: Array | None, block: Matrix
) -> Array:
    return blocks.central_sums(transformed(block, transform, factor), groups, n_groups)


def transformed(block: Matrix, transform: Callable[[Matrix], Matrix] | None, factor: ArrayLike | None = None) -> Matrix:
    """Apply a normalizer's factors and its row-wise function, if it has them."""
    if factor is not None:
        block = blocks.canonical(block * np.asarray(factor, block.dtype)[:, None])
    if transform is None:
        return block
    result = blocks.canonical(transform(block))
    if result.shape != block.shape:
        raise ValueError(f"its transform turned a block of shape {block.shape} into {result.shape}")
    return result


def obs_factors(factor: ArrayLike | None, n: int) -> Array | None:
    """Check a factor for each of ``n`` observations."""
    if factor is not None and (np.shape(factor) != (n,) or not np.isfinite(np.asarray(factor, float)).all()):
        raise ValueError(f"obs_factor must hold a finite number for each of the {n} observations")
    return None if factor is None else np.asarray(factor, float)


def group_codes(groups: ArrayLike | None, n: int) -> Array:
    """Check a code for each of ``n`` observations; None is one group."""
    codes = np.zeros(n, np.int64) if groups is None else np.asarray(groups)
    if codes.shape != (n,) or codes.dtype.kind not in "iu" or codes.min(initial=0) < 0:
        raise ValueError(f"groups must hold an integer code from 0 up for each of the {n} observations")
    return codes.astype(np.int64)


def refuse_infinity(data: Data) -> None:
    """Raise an error that names the first gene with an infinite value."""
    if (infinite := (data.survey.var_max == np.inf) | (data.survey.var_min == -np.inf)).any():
        raise ValueError(
            f"The data holds infinite values in {infinite.sum()} genes, first {data.var.index[infinite][0]!r}. "
            "Use log1p rather than log, or replace them with NaN to treat them as missing."
        )


def usable(data: Data, at_least: int) -> Data:
    """Drop constant and wholly missing genes and observations, and refuse what cannot be analysed."""
    while True:
        if min(data.shape) < at_least:
            raise ValueError(
                f"Too little data to threshold: {data.shape[0]} observations by {data.shape[1]} genes vary, and "
                f"at least {at_least} of each are needed. Check the masks, the layer and the matrix's orientation."
            )
        refuse_infinity(data)
        found = data.survey
        varies = found.var_max > found.var_min
        if varies.all() and found.obs_varies.all():
            return data
        data = data.select(found.obs_varies, varies)

"""Simulated data with known modules, and measures of how well a method finds them.

Each generator stores the truth as boolean matrices: ``.varm["truth"]``, genes by modules, and
``.obsm["truth"]``, observations by modules.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from .core.types import Array

__all__ = ["cells", "many_modules", "recovery", "relevance", "rescale", "two_modules", "two_sides"]


def two_modules(
    *, n_obs: int = 100, n_vars: int = 500, size: float = 0.5, overlap: float = 0.2, noise: float = 0.0, rng: Any = 0
) -> AnnData:
    """Two overlapping modules, as in the paper's Figures 1 and 5.

    Each covers the share ``size`` of both axes, and they have the share ``overlap`` in common.
    The noise is uniform between ``-noise`` and ``noise``.
    """
    if not 0 <= overlap <= size <= (1 + overlap) / 2:
        raise ValueError(f"Two modules of size {size} cannot overlap by {overlap} within the matrix.")
    starts = np.array([0, size - overlap])

    def members(n: int) -> Array:
        position = (np.arange(n)[:, None] + 0.5) / n
        return (starts < position) & (position < starts + size)

    return _additive(members(n_obs), members(n_vars), noise, np.random.default_rng(rng))


def many_modules(
    *,
    n_obs: int = 1000,
    n_vars: int = 1050,
    n_modules: int = 25,
    noise: float = 1.0,
    n_factors: int = 1,
    coverage: float = 1.0,
    rng: Any = 0,
) -> AnnData:
    """The paper's model of many modules, as in its Figures 6 and 7.

    A value counts the transcription factors that regulate the gene and are active in the condition,
    plus uniform noise between ``-noise`` and ``noise``. The share ``coverage`` of genes and of
    conditions has ``n_factors`` factors each, and the rest have none. The largest module has 3.7
    times the genes of the smallest.
    """
    if not 1 <= n_factors <= n_modules:
        raise ValueError(f"n_factors must lie between 1 and n_modules ({n_modules}); got {n_factors}.")
    generator = np.random.default_rng(rng)

    def members(n: int, shares: Array) -> Array:
        edges = (shares.cumsum() / shares.sum() * n * coverage).round()
        first = np.searchsorted(edges, generator.permutation(n), side="right")
        priority = generator.random((n, n_modules)) - (first[:, None] == np.arange(n_modules))
        return (priority.argsort(1).argsort(1) < n_factors) & (first < n_modules)[:, None]

    obs, var = members(n_obs, np.ones(n_modules)), members(n_vars, np.linspace(18, 66, n_modules))
    return _additive(obs, var, noise, generator)


def rescale(adata: AnnData, *, rng: Any = 0) -> AnnData:
    """A copy in which each row and each column is multiplied by a uniform factor between 0 and 1."""
    generator, scaled = np.random.default_rng(rng), adata.copy()
    rows, columns = (sp.diags_array(generator.random(n, np.float32)) for n in adata.shape)
    scaled.X = rows @ adata.X @ columns
    return scaled


def cells(
    *,
    n_obs: int = 3000,
    n_vars: int = 2000,
    n_types: int = 10,
    programs: Any = (0.15, 0.11, 0.082, 0.061, 0.045, 0.033, 0.025, 0.018, 0.014, 0.01),
    module_size: tuple[int, int] = (30, 80),
    depth: float = 1500,
    log_normalize: bool = True,
    rng: Any = 0,
) -> AnnData:
    """Sparse Poisson counts of uneven depth, with cell types and programs that cut across them.

    Parameters
    ----------
    n_types
        Each cell has one type; the commonest is 25 times as common as the rarest. May be 0.
    programs
        For each program, the share of cells in which it is on. May be empty.
    module_size
        The least and most genes of a type or program. They come from the better expressed half,
        and rise 3- to 8-fold.
    depth
        The median count of a cell.
    log_normalize
        Whether to return ``log1p`` of counts per 10,000, or the counts.
    """
    generator, n_modules = np.random.default_rng(rng), n_types + len(programs)
    baseline = generator.normal(0, 1.5, n_vars)
    var, expressed = np.zeros((n_vars, n_modules), bool), np.argsort(baseline)[n_vars // 2 :]
    for column, size in enumerate(generator.integers(*module_size, n_modules, endpoint=True)):
        var[generator.permutation(expressed)[:size], column] = True
    log_folds = (var * generator.uniform(np.log(3), np.log(8), var.shape)).T.astype(np.float32)
    edges = np.geomspace(25, 1, n_types).cumsum()
    kind = np.searchsorted(edges, generator.random(n_obs) * edges.max(initial=0))
    obs = np.column_stack([kind[:, None] == np.arange(n_types), generator.random((n_obs, len(programs))) < programs])
    totals = depth * np.exp(generator.normal(0, 0.4, (n_obs, 1)))

    def block(span: slice) -> sp.csr_matrix:
        rates = np.exp(obs[span].astype(np.float32) @ log_folds + baseline.astype(np.float32))
        counts = generator.poisson(rates * (totals[span] / rates.sum(1, keepdims=True))).astype(np.float32)
        if log_normalize:
            counts = np.log1p(counts * (1e4 / np.maximum(counts.sum(1, keepdims=True), 1)))
        return sp.csr_matrix(counts)

    X = sp.vstack([block(slice(start, start + 4096)) for start in range(0, n_obs, 4096)], format="csr")
    return _with_truth(X, obs, var)


def two_sides(
    *,
    n_obs: int = 400,
    n_vars: tuple[int, int] = (1000, 300),
    n_shared: int = 6,
    n_own: int = 3,
    noise: float = 0.7,
    rng: Any = 0,
) -> tuple[AnnData, AnnData]:
    """Two data sets on the same observations, for `tl.comodules`. The truth is the modules that they share.

    Each of those adds 1 to a twentieth of each side's genes, in a tenth of the observations. Each side also has
    ``n_own`` modules of its own, which are twice as strong. ``noise`` is the deviation of the normal noise.
    """
    generator = np.random.default_rng(rng)
    shared, sides = generator.random((n_obs, n_shared)) < 0.1, []
    for prefix, width in zip(("gene", "feature"), n_vars, strict=True):
        var = generator.random((width, n_shared + n_own)).argsort(0) < -(-width // 20)
        activity = np.hstack([shared, 2 * (generator.random((n_obs, n_own)) < 0.1)])
        X = activity @ var.T + generator.normal(0, noise, (n_obs, width))
        sides.append(_with_truth(X.astype(np.float32), shared.copy(), var[:, :n_shared], prefix))
    return sides[0], sides[1]


def recovery(truth: Any, found: Any) -> float:
    """The mean, over true modules, of the best Jaccard index with a found one.

    Both are members by modules, where anything but 0 is a member: ``adata.varm["truth"]`` and
    ``adata.varm["isa"]``, say. It is 0 if either has no modules.
    """
    a, b = (np.asarray((m.toarray() if sp.issparse(m) else m) != 0, float) for m in (truth, found))
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b):
        raise ValueError(f"Both must be members by modules, with the same members; got shapes {a.shape}, {b.shape}.")
    shared = a.T @ b
    jaccard = shared / np.maximum(a.sum(0)[:, None] + b.sum(0) - shared, 1)
    return float(jaccard.max(1).mean()) if jaccard.size else 0.0


def relevance(truth: Any, found: Any) -> float:
    """The mean, over found modules, of the best Jaccard index with a true one. See `recovery`."""
    return recovery(found, truth)


def _additive(obs: Array, var: Array, noise: float, generator: np.random.Generator) -> AnnData:
    X = obs.astype(np.float32) @ var.T.astype(np.float32)
    return _with_truth(X + noise * (2 * generator.random(X.shape, np.float32) - 1), obs, var)


def _with_truth(X: Any, obs: Array, var: Array, prefix: str = "gene") -> AnnData:
    adata = AnnData(X, obsm={"truth": obs}, varm={"truth": var})
    adata.obs_names = [f"obs{i}" for i in range(adata.n_obs)]
    adata.var_names = [f"{prefix}{j}" for j in range(adata.n_vars)]
    return adata

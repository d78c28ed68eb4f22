"""Simulated data with known modules, and measures of how well a method finds them.

Use these to try the package, or to benchmark a plugin or a choice of parameters. Each simulation stores the true
modules as boolean matrices: ``.varm["truth"]`` is genes by modules, and ``.obsm["truth"]`` is observations by modules.
The argument ``rng`` is a random seed or a NumPy generator. "The paper" is that of Bergmann, Ihmels and Barkai (2003),
which describes the Iterative Signature Algorithm.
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
    """Simulate two overlapping modules, as in Figures 1 and 5 of the paper.

    This is the simplest test of whether a method separates modules that share genes and observations. Each module adds
    1 to the values of its genes in its observations.

    Parameters
    ----------
    n_obs, n_vars
        The numbers of observations and of genes.
    size
        The fraction of all genes, and of all observations, that each module covers.
    overlap
        The fraction of all genes, and of all observations, that belong to both modules.
    noise
        Noise is drawn uniformly between ``-noise`` and ``noise``, and added to each value.

    Returns
    -------
    An AnnData with the true modules in ``.varm["truth"]`` and ``.obsm["truth"]``.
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
    """Simulate many modules, each driven by one transcription factor, as in Figures 6 and 7 of the paper.

    Use this to test how a method copes with growing noise or overlap. Each value is the number of transcription factors
    that both regulate the gene and are active in the observation, plus noise. The modules differ in size: with one
    factor for each gene, the largest has 3.7 times as many genes as the smallest.

    Parameters
    ----------
    n_obs, n_vars, n_modules
        The numbers of observations, genes and modules.
    noise
        Noise is drawn uniformly between ``-noise`` and ``noise``, and added to each value.
    n_factors
        The number of factors that regulate each gene, and that are active in each observation. Above 1, modules
        overlap.
    coverage
        The fraction of the genes, and of the observations, that have any factors. The rest hold only noise.

    Returns
    -------
    An AnnData with the true modules in ``.varm["truth"]`` and ``.obsm["truth"]``.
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
    """Return a copy in which each gene and each observation is multiplied by its own random factor.

    Use this to test whether a method still finds the modules when genes and observations are on very different scales.
    The factors are drawn uniformly between 0 and 1.
    """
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
    """Simulate single-cell RNA-seq data with cell types, and with programs that are active across types.

    Use this to try the package on data whose true modules are known. The counts are sparse and Poisson-distributed, and
    cells differ in sequencing depth. Each cell type and each program is one module.

    Parameters
    ----------
    n_obs, n_vars
        The numbers of cells and of genes.
    n_types
        The number of cell types, which may be 0. Each cell has one type. The commonest type is 25 times as common as
        the rarest.
    programs
        For each program, the fraction of cells in which it is active. The list may be empty.
    module_size
        The smallest and largest number of genes in a module. The genes are drawn from the more highly expressed half,
        and rise 3- to 8-fold where the module is active.
    depth
        The median total count of a cell.
    log_normalize
        If True, the values are ``log1p`` of counts per 10,000. If False, they are raw counts.

    Returns
    -------
    An AnnData with the true modules in ``.varm["truth"]`` and ``.obsm["truth"]``: first the types, then the programs.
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
    """Simulate two modalities that were measured on the same observations, to try `tl.comodules`.

    Some modules are shared by both modalities, and should be found as co-modules. Others occur in only one modality,
    and should not. Each module covers 5% of a modality's features and about 10% of the observations.

    Parameters
    ----------
    n_obs, n_vars
        The number of observations, and the number of features in each modality.
    n_shared
        The number of shared modules. Each adds 1 to its values.
    n_own
        The number of further modules that each modality has alone. They are twice as strong as the shared ones.
    noise
        The standard deviation of the Gaussian noise.

    Returns
    -------
    Two AnnData objects. Their ``.varm["truth"]`` and ``.obsm["truth"]`` hold only the shared modules.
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
    """Measure how completely the true modules were found, from 0 to 1.

    Each true module is compared with its most similar found module by the Jaccard index: the number of members in both,
    divided by the number in either. The result is the mean over the true modules. Missed modules lower it, but spurious
    ones do not, so report it together with `relevance`.

    Parameters
    ----------
    truth, found
        Matrices of genes (or observations) by modules, in which any value other than 0 marks a member. Examples are
        ``adata.varm["truth"]`` and ``adata.varm["isa"]``.

    Returns
    -------
    The mean Jaccard index, or 0 if either matrix has no modules.
    """
    a, b = (np.asarray((m.toarray() if sp.issparse(m) else m) != 0, float) for m in (truth, found))
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b):
        raise ValueError(f"Both must be members by modules, with the same members; got shapes {a.shape}, {b.shape}.")
    shared = a.T @ b
    jaccard = shared / np.maximum(a.sum(0)[:, None] + b.sum(0) - shared, 1)
    return float(jaccard.max(1).mean()) if jaccard.size else 0.0


def relevance(truth: Any, found: Any) -> float:
    """Measure how well the found modules correspond to true ones, from 0 to 1.

    This is the mean, over the found modules, of the Jaccard index with the most similar true module. Spurious modules
    lower it, but missed ones do not. The arguments are those of `recovery`.
    """
    return recovery(found, truth)


def _additive(obs: Array, var: Array, noise: float, generator: np.random.Generator) -> AnnData:
    X = obs.astype(np.float32) @ var.T.astype(np.float32)
    return _with_truth(X + noise * (2 * generator.random(X.shape, np.float32) - 1), obs, var)


def _with_truth(X: Any, obs: Array, var: Array, prefix: str = "gene") -> AnnData:
    adata = AnnData(X, obsm={"truth": obs}, varm={"truth": var})
    adata.obs_names = [f"obs{i}" for i in range(adata.n_obs)]
    adata.var_names = [f"{prefix}{j}" for j in range(adata.n_vars)]
    return adata

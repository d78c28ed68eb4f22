"""The main tool."""

from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from ..core.driver.rounds import search
from ..host.options import Default, Directions
from ..host.stages import Choice
from .inputs.options import Mask, Options, in_space, plain
from .inputs.sides import ALONE
from .pipeline.input import matrix
from .pipeline.run import run
from .sets.library import GeneSets


def isa(
    adata: AnnData,
    *,
    priors: GeneSets | None = None,
    var_threshold: ArrayLike | None = None,
    obs_threshold: ArrayLike | None = None,
    direction: Directions | None = None,
    data_kind: Literal["counts", "continuous"] | None = None,
    normalizer: Choice | None = None,
    weight: Choice | None = None,
    threshold: Choice | None = None,
    seeding: Choice | Sequence[Choice] | None = None,
    fusion: Choice | None = None,
    refinement: Choice | None = None,
    null_model: Choice | None = None,
    n_seeds: int = Options.n_seeds,
    n_permutations: int = Options.n_permutations,
    alpha: float = Options.alpha,
    max_rounds: int = Options.max_rounds,
    tol: float = Options.tol,
    max_iter: int = Options.max_iter,
    polish: bool = Options.polish,
    sample_size: int = Options.sample_size,
    batch_key: str | None = None,
    spatial_key: str | None = None,
    library_key: str | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    mask_var: Mask | Default = Options.mask_var,
    mask_obs: Mask = None,
    mask: Any = Options.mask,
    use: Any = None,
    key_added: str = "isa",
    rng: Any = Options.rng,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find modules: sets of genes, each with the observations in which they act.

    Give it log-normalized or scaled counts, or log ratios. NaN is missing. Each stage takes a
    registered name, a mapping such as ``{"name": "genes", "genes": ["CD79A", "MS4A1"]}``, or a
    callable; `get.plugins` lists the names.

    Parameters
    ----------
    adata
        Observations (cells or conditions) by genes.
    priors
        Gene sets, as `enrich` takes them, in the names of ``var`` or of any of its columns. They are seeds beside the
        others. One that the data supports gives its name to a module, whose genes the data decides. See `get.priors`.
    var_threshold, obs_threshold
        The paper's :math:`t_G` and :math:`t_C`: a number, or a sequence to scan. By default a grid
        is scanned and each module is then moved to the thresholds that fit it.
    direction
        ``"up"``, ``"down"``, ``"both"``, or a ``(var, obs)`` pair. By default ``"up"`` for counts,
        and ``("up", "both")`` for continuous data.
    data_kind
        ``"counts"`` for cells or spots, also once they are normalized, logged or scaled. ``"continuous"`` for
        intensities, log ratios and bulk samples. It chooses the model of the noise, and so the test and the fit.
        By default it is told from the values, and the log names the choice.
    normalizer
        ``"genes_first"`` (default), ``"standard"`` (the paper's) or ``"none"``.
    weight
        ``"linear"`` (default), ``"binary"``, ``"sign"`` or ``"abs"`` (default for ``direction="down"``).
    threshold
        ``"zscore"`` (default, the paper's), ``"soft"`` (the joint fit's) or ``"none"``.
    seeding
        One or several of ``"spectral"``, ``"partners"``, ``"warm"``, ``"residual"``, ``"rare"``, ``"random"``
        (the paper's), ``"genes"`` and ``"obs"``. By default the first two, with ``"warm"`` unless a joint fit follows,
        ``"residual"`` for continuous data and ``"rare"`` from 5,000 observations.
    fusion
        ``"programs"`` (default), ``"correlation"``, ``"agglomerative"`` (the paper's) or ``"none"``.
    refinement
        ``"joint"`` fits the modules together; ``"none"`` keeps the paper's fixed points. The default is
        ``"joint"``, unless ``fusion``, ``threshold``, ``var_threshold`` or ``obs_threshold`` is given.
    null_model
        ``"matched"`` (default) or ``"shuffle"``.
    n_seeds
        Seeds for each pair of thresholds in a round, shared equally among the seedings.
    n_permutations
        Null data sets for the significance test. 0 turns the test off.
    alpha
        Modules with a larger p-value are dropped.
    max_rounds
        The search stops after this many rounds, or at the first that brings nothing new. The joint fit
        takes over after the first round, and has a ``max_rounds`` of its own.
    tol, max_iter
        A seed has converged when :math:`|g' - g| / |g' + g|` falls below ``tol``.
    polish
        Whether to iterate the reported modules on until their members no longer change.
    sample_size
        Of more observations than this, a random sample is searched, tested and fitted, and its modules
        are then carried over to all. The cells that those explain worst are searched too, in a second sample of
        this size. No other rows are ever loaded from backed or Dask data.
    batch_key
        A column of ``obs`` with each observation's donor, sample or run. Modules are then found and tested
        within the batches, and each batch's offset is taken out of the activities. A difference that lies
        only between batches is set aside, even if it is a condition. See `get.batches` and `get.batch_effects`.
    spatial_key, library_key
        Coordinates in ``obsm``, or a graph in ``obsp`` such as squidpy's; and the column of ``obs`` with the sections.
        The result then has only the modules that vary in space, each smoothed at its own scale, and the regions that
        only neighbours show. The table gains ``morans_i``, ``spatial_p_value`` and ``n_neighbours``.
    gene_symbols
        A column of ``var`` with readable names. The result remembers it, and all tables, plots and files then use
        it. Where one of them is given ``gene_symbols=""``, it shows ``var_names``.
    layer
        The layer to analyse instead of ``X``. ``.raw`` is never read.
    mask_var, mask_obs
        A boolean array, or the name of a boolean column. ``mask_var`` defaults to
        ``var["highly_variable"]`` where that exists; None means all genes. That default only speeds the search up:
        the other genes are still listed where they belong, and in cells they add to the activities. A mask that you
        give keeps its genes out of both.
    mask, use
        The same as scanpy 1.13 names them: ``"var.chosen"``, ``"obs.chosen"``, a boolean array of the genes or a
        reference of ``anndata.acc``; and ``"X"``, ``"layers.scaled"`` or its accessor.
    key_added
        Where to store the result. An earlier result under this key goes entirely.
    rng
        A seed, a NumPy Generator, or None for a fresh seed.
    n_jobs
        Threads to use, or -1 for all cores. The default is ``sc.settings.n_jobs`` if that was changed, and else
        the cores that the CPU quota, ``OMP_NUM_THREADS`` and ``NUMBA_NUM_THREADS`` allow.
        It does not change the result.
    copy
        Whether to return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. These fields are written:

    ``.varm[key_added]``
        Genes by modules: signed scores, 0 outside the module.
    ``.varm[key_added + "_loadings"]``
        Genes by modules: how each gene follows the activity, not thresholded, and also outside the mask.
    ``.varm[key_added + "_confidence"]``
        Genes by modules: the chance that each gene is among the module's strong ones, also outside the mask.
    ``.varm[key_added + "_qvalues"]``
        Genes by modules: the least false discovery rate at which the gene follows the module at all.
    ``.obsm[key_added]``
        Observations by modules: signed scores, 0 outside the module.
    ``.obsm[key_added + "_activity"]``
        Observations by modules: z-scores, not thresholded.
    ``.obsm[key_added + "_expression"]``
        Observations by modules: the mean of the module's own genes, weighted by their scores, in the data's units.
    ``.uns[key_added]``
        ``"modules"``, a row per module; ``"variance_explained"``, by all of them;
        ``"params"``, every setting that was used; ``"seeds"``, how the
        seeds ended; ``"model"``, which scores other data; ``"batches"``, with a ``batch_key``;
        and ``"format_version"``.
    """
    if spatial_key is not None:
        if not isinstance(spatial_key, str):
            raise TypeError("spatial_key must be a key. Put the coordinates into .obsm, or the graph into .obsp.")
        if refinement is not None:
            raise ValueError("spatial_key stands for the refinement 'spatial', so leave out refinement.")
        matrix(adata, layer)
        refinement = in_space(adata, spatial_key, library_key)
    elif library_key is not None:
        raise ValueError(
            "library_key names the sections of a tissue, and needs spatial_key. For batches use batch_key."
        )
    options = Options(
        var_threshold=var_threshold,
        obs_threshold=obs_threshold,
        direction=direction,
        data_kind=data_kind,
        normalizer=normalizer,
        weight=weight,
        threshold=threshold,
        seeding=seeding,
        fusion=fusion,
        refinement=refinement,
        null_model=null_model,
        n_seeds=n_seeds,
        n_permutations=n_permutations,
        alpha=alpha,
        max_rounds=max_rounds,
        tol=tol,
        max_iter=max_iter,
        polish=polish,
        sample_size=sample_size,
        batch_key=batch_key,
        gene_symbols=gene_symbols,
        layer=layer,
        mask_var=mask_var,
        mask_obs=mask_obs,
        mask=mask,
        use=use,
        rng=rng,
        n_jobs=n_jobs,
    )
    return run(adata, {ALONE: adata}, [plain(adata, options)], search, key_added, copy=copy, priors=priors)

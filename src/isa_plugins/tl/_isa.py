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
    layer: str | None = None,
    mask_var: Mask | Default = Options.mask_var,
    batch_key: str | None = None,
    gene_symbols: str | None = None,
    key_added: str = "isa",
    mask_obs: Mask = None,
    data_kind: Literal["counts", "continuous"] | None = None,
    mask: Any = Options.mask,
    use: Any = None,
    priors: GeneSets | None = None,
    spatial_key: str | None = None,
    library_key: str | None = None,
    direction: Directions | None = None,
    alpha: float = Options.alpha,
    n_permutations: int = Options.n_permutations,
    null_model: Choice | None = None,
    n_seeds: int = Options.n_seeds,
    var_threshold: ArrayLike | None = None,
    obs_threshold: ArrayLike | None = None,
    max_rounds: int = Options.max_rounds,
    tol: float = Options.tol,
    max_iter: int = Options.max_iter,
    polish: bool = Options.polish,
    normalizer: Choice | None = None,
    seeding: Choice | Sequence[Choice] | None = None,
    weight: Choice | None = None,
    threshold: Choice | None = None,
    fusion: Choice | None = None,
    refinement: Choice | None = None,
    sample_size: int = Options.sample_size,
    n_jobs: int | None = None,
    rng: Any = Options.rng,
    copy: bool = False,
) -> AnnData | None:
    """Find gene modules: sets of co-expressed genes, each with the cells or samples in which it is active.

    The data should be log-normalized or scaled counts, or log ratios. For raw values, call `pp.prepare` first. NaN
    counts as a missing value. The number of modules is estimated from the data, so most runs need no arguments::

        isa.tl.isa(adata)
        isa.get.modules(adata, brief=True)  # a row for each module, with its top genes

    The method has three steps. From many starting gene sets (*seeds*), it alternately scores the observations and the
    genes until the set stops changing (a *fixed point*). It then tests the fixed points against noise. Finally it fits
    the modules together (the *joint fit*), and adds any that it finds in the residual. "The paper" is Bergmann, Ihmels
    and Barkai (2003), which describes the first step.

    The five options that most analyses need come first, and the others follow in groups.

    Parameters
    ----------
    adata
        Observations (cells, spots or samples) by genes.
    layer
        The layer to analyse instead of ``X``. ``.raw`` is never read.
    mask_var
        The genes to search: a boolean array, the name of a boolean column of ``var``, or None for all genes. The
        default is ``var["highly_variable"]`` if that column exists. This default only saves time: other genes are still
        listed in the modules that they belong to, and in single-cell data they also contribute to the activities. If
        you pass a mask yourself, the genes outside it are neither listed nor used.
    batch_key
        The column of ``obs`` with each observation's donor, sample or run. Use it to keep batch effects from being
        reported as modules. Modules are then found and tested within the batches, and each batch's offset is removed
        from the activities. Any difference that lies only between batches is ignored, even if it is a biological
        condition. See `get.batches` and `get.batch_effects`.
    gene_symbols
        The column of ``var`` with readable gene names. The choice is stored with the result, so all tables, plots and
        files use these names. To see ``var_names`` in one of them, pass ``gene_symbols=""`` to that function.
    key_added
        The key under which the result is stored. An earlier result under this key is replaced entirely.

    Input options
    -------------
    mask_obs
        The observations to analyse: a boolean array, or the name of a boolean column of ``obs``. By default all.
    data_kind
        Chooses the noise model, which the significance test and the joint fit depend on. Use ``"counts"`` for cells or
        spots, even after they are normalized, logged or scaled, and ``"continuous"`` for intensities, log ratios and
        bulk samples. By default the kind is inferred from the values, and the log reports it.
    mask
        A mask in the notation of scanpy 1.13: ``"var.chosen"``, ``"obs.chosen"``, a boolean array over the genes, or a
        reference from ``anndata.acc``. It is an alternative to ``mask_var`` or ``mask_obs``.
    use
        The matrix to analyse, in the notation of scanpy 1.13: ``"X"``, ``"layers.scaled"``, or the matching accessor.
        It is an alternative to ``layer``.

    What to look for
    ----------------
    priors
        Known gene sets to look for, in any form that `enrich` accepts. Their genes may be named as in ``var_names`` or
        in any column of ``var``. The sets are tried as additional seeds. If the data supports a set, the module takes
        that set's name, but its genes are still chosen from the data. `get.priors` reports on each set.
    spatial_key
        For tissue sections: the key of the coordinates in ``obsm``, or of a neighbour graph in ``obsp``, such as
        squidpy's. The result then has only the modules that vary in space, each smoothed at its own scale. It also has
        regions that are too faint to detect without averaging over neighbours. The module table gains the columns
        ``morans_i``, ``spatial_p_value`` and ``n_neighbours``.
    library_key
        With ``spatial_key``: the column of ``obs`` that names each observation's section.
    direction
        Whether a module's members have high scores (``"up"``), low scores (``"down"``) or either (``"both"``). A pair
        sets this for genes and for observations separately. The default is ``"up"`` for counts, and ``("up", "both")``
        for continuous data, where a module's genes move together but may be induced or repressed in a sample.

    Significance options
    --------------------
    alpha
        The significance level. Modules with a larger p-value are dropped.
    n_permutations
        The number of randomized data sets for the significance test. 0 turns the test off.
    null_model
        The plugin that randomizes the data: ``"matched"`` (default) or ``"shuffle"``.

    Search options
    --------------
    n_seeds
        The number of seeds for each pair of thresholds in a round of the search. They are shared equally among the
        seeding plugins. More seeds make the search more thorough, and slower.
    var_threshold, obs_threshold
        How many standard deviations a gene's or an observation's score must stand out for it to join a module (the
        paper's :math:`t_G` and :math:`t_C`). Higher thresholds give smaller modules. Pass a number, or a sequence to
        scan. By default a grid is scanned, and each module is then moved to the thresholds that fit it best. Passing a
        threshold turns the joint fit off: see ``refinement``.
    max_rounds
        The largest number of search rounds. The search stops earlier if a round finds nothing new. The joint fit takes
        over after the first round, and has its own limit: ``refinement={"name": "joint", "max_rounds": n}``.
    tol
        A seed has converged when the relative change of its gene scores, :math:`|g' - g| / |g' + g|`, is below this.
    max_iter
        The largest number of iterations for one seed.
    polish
        Whether to keep iterating the reported modules until their members no longer change.

    Plugin options
    --------------
    normalizer
        How the matrix is standardized: ``"genes_first"`` (default), ``"standard"`` (the paper's) or ``"none"``.
        Like each option in this group, it takes a name that `get.plugins` lists, a callable, or a mapping with the name
        and the plugin's own options, such as ``seeding={"name": "genes", "genes": ["CD79A", "MS4A1"]}``.
    seeding
        How the seeds are chosen: one or several of ``"spectral"``, ``"partners"``, ``"warm"``, ``"residual"``,
        ``"rare"``, ``"random"`` (the paper's), ``"genes"`` and ``"obs"``. The default is ``"spectral"`` and
        ``"partners"``, plus ``"warm"`` if there is no joint fit, ``"residual"`` for continuous data, and ``"rare"`` if
        there are at least 5,000 observations.
    weight
        How the scores of members are turned into weights: ``"linear"`` (default), ``"binary"``, ``"sign"`` or ``"abs"``
        (the default for ``direction="down"``).
    threshold
        How members are selected by their scores: ``"zscore"`` (default, the paper's), ``"soft"`` (as in the joint fit)
        or ``"none"``.
    fusion
        How similar fixed points are merged into one module: ``"programs"`` (default), ``"correlation"``,
        ``"agglomerative"`` (the paper's) or ``"none"``.
    refinement
        What follows the search. ``"joint"`` fits the modules together, and ``"none"`` keeps the fixed points, as the
        paper does. The default is ``"joint"``, but it is ``"none"`` if you pass ``fusion``, ``threshold``,
        ``var_threshold`` or ``obs_threshold``.

    Run options
    -----------
    sample_size
        Limits time and memory on large data. If there are more observations than this, the modules are found, tested
        and fitted in a random sample of this size, and all observations are then scored. So that rare cell types are
        not missed, a second sample of this size, with the cells that the modules explain worst, is searched too. Of
        backed or Dask data, only these samples are held in memory.
    n_jobs
        The number of threads, or -1 for all cores. It does not change the result. The default is
        ``sc.settings.n_jobs`` if you have changed that setting, and otherwise as many cores as the CPU quota,
        ``OMP_NUM_THREADS`` and ``NUMBA_NUM_THREADS`` allow.
    rng
        The random seed: an integer, a NumPy Generator, or None for a new seed each time.
    copy
        Whether to return a copy with the result, and leave ``adata`` unchanged.

    Returns
    -------
    None, or the copy if ``copy=True``. The result is stored in the object, and these functions read it as tables:

    `get.modules`
        A row for each module, with its size, its stability and its top genes. Start here.
    `get.genes`
        The genes of each module, ranked.
    `get.activity`
        How active each module is in each observation.

    The stored fields are:

    ``.uns[key_added]``
        The module table (``"modules"``), the share of variance that all modules explain (``"variance_explained"``) and
        every setting that was used (``"params"``). It also has how the seeds ended (``"seeds"``), what `score` needs
        for other data (``"model"``), ``"format_version"``, and with a ``batch_key``, ``"batches"``.
    ``.obsm[key_added + "_activity"]``
        Observations by modules: the activities, as z-scores. They are not thresholded.
    ``.obsm[key_added + "_expression"]``
        Observations by modules: the mean of the module's own genes, weighted by their scores, in the data's units.
    ``.obsm[key_added]``
        Observations by modules: signed scores for the module's members, and 0 for other observations.
    ``.varm[key_added]``
        Genes by modules: signed scores for the module's genes, and 0 for other genes.
    ``.varm[key_added + "_loadings"]``
        Genes by modules: how strongly each gene follows the activity. It is not thresholded, and includes the genes
        outside the mask.
    ``.varm[key_added + "_confidence"]``
        Genes by modules: the probability that the gene is among the module's strong genes. It includes the genes
        outside the mask.
    ``.varm[key_added + "_qvalues"]``
        Genes by modules: the lowest false discovery rate at which the gene follows the module, however weakly.
    """
    if spatial_key is not None:
        if not isinstance(spatial_key, str):
            raise TypeError(
                "spatial_key must be a key. Put the coordinates into .obsm or the graph into .obsp, and pass its name."
            )
        if refinement is not None:
            raise ValueError("spatial_key already chooses the refinement 'spatial', so leave out refinement.")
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

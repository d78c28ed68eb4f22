"""Scores data with the modules of a reference, or with any programs."""

from typing import Any

from anndata import AnnData

from ..core.compute.parallel import threads
from ..host import options
from ..results.read import Holder, Result, Which
from ..results.writing.scored import own_result, write_scored
from ..results.writing.write import check_writable
from .inputs import query as _query
from .inputs.options import layer_of
from .pipeline.input import matrix
from .scoring.by_model import scores_by_model
from .scoring.by_programs import score_programs
from .sets.library import GeneSets
from .sets.programs import programs_in


def score(
    query: AnnData,
    reference: Holder | GeneSets,
    module: Which = None,
    *,
    key: str = "isa",
    key_added: str | None = None,
    layer: str | None = None,
    use: Any = None,
    gene_symbols: str | None = None,
    batch_key: str | None = None,
    spatial_key: str | None = None,
    library_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score a data set with modules found in other data, or with any gene sets or programs.

    Use this to look for known modules in new data without searching again. The new data is called the *query*.
    Afterwards it holds an ordinary result, which you can test, plot and report. How it is scored depends on
    ``reference``:

    **Modules from** `tl.isa`. Preprocess the query in the same way as the data in which the modules were found. If that
    was done by `pp.prepare`, you can pass raw values: the same steps are applied for scoring, and the query's matrix is
    not changed. The query is standardized with the reference's gene statistics, so a cell's score does not depend on
    the other cells in the query. Modules that were fitted jointly are also scored jointly, so they compete for the
    genes that they share. Genes are matched by name. If the query lacks some of a module's genes, the module is scored
    from the rest.

    **Gene sets, or programs from another method.** The query should be log-normalized. A gene set is scored by the mean
    of its genes, weighted if the set has weights. Programs given as a table, such as cNMF's spectra, are fitted jointly
    to each observation. In both cases the scores are standardized within the query.

    Parameters
    ----------
    query
        The data to score. It may be in memory, backed or a Dask array.
    reference
        An object with a result of `tl.isa`, a reference from `get.reference`, or the path of either. Its expression
        matrix is not read. Co-modules are scored on one modality: pass ``mdata["rna"]`` with ``key="comodules"``, or
        pass the MuData to use the modality whose features the query has.

        It may also be gene sets in any form that `enrich` accepts, a table of genes by programs (or programs by genes),
        the path of such a table, or the table that `match` returns.
    module
        The modules to score; by default all.
    key
        The key under which the reference stores its result.
    key_added
        The key under which the scores are stored in the query; by default ``key``.
    layer
        The layer of the query to score; by default the one that was analysed in the reference.
    use
        An alternative to ``layer``, in the notation of scanpy 1.13: ``"X"``, ``"layers.scaled"`` or an accessor of
        ``anndata.acc``.
    gene_symbols
        A column of ``var`` with the gene names to match by, used in whichever of the two objects has it. By default the
        query's names are matched with the reference's ``var_names`` or with its gene symbols, whichever gives more
        matches.
    batch_key
        The query's column of batches, for a reference that was analysed with a ``batch_key``. By default it has the
        same name as in the reference. A batch that also occurs in the reference gets the correction that was estimated
        there. For a new batch, the correction is estimated from its own cells, so their scores do depend on each other.
        If the query has no such column, it is treated as one new batch.
    spatial_key, library_key
        For modules that were found with a ``spatial_key``: the query's coordinates or neighbour graph, and its column
        of tissue sections. By default they have the same names as in the reference.
    n_jobs
        The number of threads, as in `tl.isa`.
    copy
        Whether to return a changed copy and leave ``query`` as it is.

    Returns
    -------
    The copy if ``copy=True``, and otherwise None. These fields of the query are written:

    ``.obsm[key_added + "_activity"]``
        Each module's activity in each observation, as a z-score based on the reference's mean and standard deviation.
    ``.obsm[key_added]``
        The activities that pass the reference's threshold, scaled to a largest absolute value of 1. All others are 0.
    ``.obsm[key_added + "_expression"]``
        The weighted mean expression of each module's genes, as far as the query has them, in the query's units. A
        missing value is replaced by the gene's mean in the reference. References stored before format version 4 lack
        those means, so the query's are used.
    ``.varm[key_added]``
        The scores of the module genes that were found in the query. A reference's loadings, confidence and q-values are
        copied too, so that `get.genes` lists the same genes for both. For gene sets and programs from other methods,
        the loadings are computed from the query.
    ``.uns[key_added]``
        The reference's tables. The module table gains the column ``missing_share``, the fraction of each module's genes
        that the query lacks.
    """
    holder = _query.opened(reference) if _query.is_holder(reference) else None
    if holder is None or _query.has_only_weights(Result(holder, key)):
        if batch_key or spatial_key or library_key:
            raise ValueError(
                "batch_key, spatial_key and library_key are for a reference that was analysed with them. They do not "
                "apply to gene sets or tables of programs, so leave them out."
            )
        layer = layer_of(use, layer)
        matrix(query, layer)
        programs = programs_in(reference if holder is None else Result(holder, key), query)
        settings: dict[str, Any] = {"layer": layer, "gene_symbols": gene_symbols, "copy": copy}
        with threads(options.n_jobs(n_jobs)):
            return score_programs(query, programs, module, key if key_added is None else key_added, **settings)

    result = _query.side_for(query, Result(holder, key), gene_symbols)
    key_added = result.key if key_added is None else key_added
    chosen = result.positions(module)
    if result.model.normalization is None:
        raise ValueError(
            f"The normalizer {result.entry('params')['normalizer']!r} cannot be applied to other data, so these "
            "modules cannot be scored. Find the modules with another normalizer. If you wrote this one, make it return "
            "a Scaling, and set groups_from if it normalizes within groups."
        )
    X = _query.values_to_score(query, result, layer, use)
    own = own_result(query, key_added, result.model.scores[:, chosen]) if isinstance(key_added, str) else None
    check_writable(query, key_added, copy=copy, with_expression=own is None or not own.has("without_expression"))
    places = _query.gene_places(query, result, gene_symbols)
    spatial = _query.spatial_for(query, result, spatial_key, library_key)
    with threads(options.n_jobs(n_jobs)):
        scores = scores_by_model(query, X, result, chosen, places.of_model, batch_key=batch_key, spatial=spatial)
    query = query.copy() if copy else query
    write_scored(query, key_added, result, chosen, places, scores, gene_symbols or "")
    return query if copy else None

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
    """Compute the activity of a reference's modules in the query, or that of any gene sets or programs.

    Either way the query then holds a result, which can be tested, plotted and reported.

    A gene set is scored by the mean of its genes, with any weights. The programs of a table, such as cNMF's spectra,
    are fitted to each observation together. Both are standardized within the query, which should be log-normalized.

    For a reference, the query must be preprocessed as that was. If that was by `pp.prepare`, raw values will do: they
    are prepared alike, and stay as they are. The query is normalized with the reference's gene statistics, so a cell's
    score does not depend on the other cells. Modules that were fitted together are scored by that fit, in which all of
    them compete. Genes are matched by name, and a module that lacks some is scored from the rest.

    Parameters
    ----------
    query
        The data to score: in memory, backed or Dask.
    reference
        An object with a result of `tl.isa` under ``key``, a `get.reference`, or the path of either. Its matrix is not
        read. Of co-modules one side is scored: pass ``mdata["rna"]`` with ``key="comodules"``, or the MuData for the
        side whose features the query has.

        Or gene sets, as `enrich` takes them; a table of genes by programs, either way round, or the path of one; or
        the table of `match`.
    module
        The modules to score; by default all.
    key_added
        Where to store the scores; by default ``key``.
    layer
        The query's layer; by default the one that was analysed in the reference.
    use
        The same as scanpy 1.13 names it: ``"X"``, ``"layers.scaled"`` or an accessor of ``anndata.acc``.
    gene_symbols
        A column of ``var`` to match by, in whichever of the two objects has it. By default the query's names are
        matched with the reference's ``var_names`` or with its symbols, whichever has more of them.
    batch_key
        For a reference that was analysed in batches: the query's column of batches, by default of the same name.
        A label that the reference knows gets its offset from there. Any other batch is aligned with the
        reference from its own cells, whose scores then do depend on each other. Without such a column, the
        query is one new batch.
    spatial_key, library_key
        For modules of a tissue: the query's coordinates or graph, and its sections; by default as in the reference.

    Returns
    -------
    None, or the copy. These fields of the query are written:

    ``.obsm[key_added + "_activity"]``
        Observations by modules, in the reference's standard deviations from its mean.
    ``.obsm[key_added]``
        The same where it passes the reference's threshold, with a largest magnitude of 1, and else 0.
    ``.obsm[key_added + "_expression"]``
        Observations by modules: the weighted mean of those of the module's genes that the query has, in its units.
        A missing value counts as the gene's mean in the reference; before format version 4, as that in the query.
    ``.varm[key_added]``
        The scores of the module genes that were matched. A reference's loadings, confidence and q-values are copied
        too, so that the query lists the same genes. Programs from elsewhere get their loadings from the query.
    ``.uns[key_added]``
        The reference's tables. ``"modules"`` gains ``missing_share``, the share of each module's
        genes that the query lacks.
    """
    holder = _query.opened(reference) if _query.is_holder(reference) else None
    if holder is None or _query.has_only_weights(Result(holder, key)):
        if batch_key or spatial_key or library_key:
            raise ValueError("batch_key, spatial_key and library_key are for a reference that was analysed with them.")
        layer = layer_of(use, layer)
        matrix(query, layer)
        programs = programs_in(reference if holder is None else Result(holder, key), query)
        settings: dict[str, Any] = {"layer": layer, "gene_symbols": gene_symbols, "copy": copy}
        with threads(options.n_jobs(n_jobs)):
            return score_programs(query, programs, module, key if key_added is None else key_added, **settings)

    result = _query.side_for(query, Result(holder, key), gene_symbols)
    key_added = result.key if key_added is None else key_added
    chosen = result.positions(module)
    if result.model.recipe is None:
        raise ValueError(
            f"The normalizer {result.entry('params')['normalizer']!r} cannot be applied to other data: "
            "it would have to return a Scaling, with groups_from if it has groups."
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

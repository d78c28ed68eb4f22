"""Inputs that would give a wrong result without a word, and fair ones that must stay quiet."""

import anndata as ad
import numpy as np
import pytest
import samples
import scanpy as sc

import isa_plugins as isa
from isa_plugins.cli import main


@pytest.mark.parametrize("reference", ["analysed", "analysed_bulk"])
def test_a_query_padded_with_zeros(request, reference):
    reference = request.getfixturevalue(reference)
    query = samples.bare(reference)
    isa.tl.score(query[reference.obsm["truth"][:, 0]].copy(), reference)
    isa.tl.score(query[:4].copy(), reference)
    query.X = query.to_df().to_numpy() * (np.arange(query.n_vars) % 3 > 0)
    with pytest.warns(isa.IsaWarning, match="padded with zeros"):
        isa.tl.score(query, reference)


def test_a_query_logged_to_another_base(analysed):
    def logged(base):
        return sc.pp.log1p(ad.AnnData(analysed.X.expm1(), var=analysed.var), base=base, copy=True)

    isa.tl.score(logged(None), analysed)
    with pytest.warns(isa.IsaWarning, match="another scale"):
        isa.tl.score(logged(2), analysed)
    reference = isa.get.reference(isa.tl.isa(logged(2), copy=True))
    isa.tl.score(logged(2), reference)
    with pytest.warns(isa.IsaWarning, match="was to base 2"):
        isa.tl.score(logged(None), reference)


def test_empty_observations_that_were_scaled(bulk):
    bulk.X -= bulk.X.min() - 1
    bulk.X[-2:] = 0
    with pytest.warns(isa.IsaWarning, match="2 observations.*empty"):
        isa.tl.isa(sc.pp.scale(bulk, copy=True), **samples.PLAIN)


def test_ids_that_became_floats(analysed):
    analysed.var["entrez"] = np.where(np.arange(500) == 499, np.nan, 1000 + np.arange(500))
    ids = {"first": 1000 + np.flatnonzero(analysed.varm["isa"][:499, 0])}
    assert isa.tl.enrich(analysed, ids, 0, gene_symbols="entrez")["n_overlap"][0] == len(ids["first"])


def test_the_command_learns_early_what_it_cannot_write(cells, tmp_path, monkeypatch, capsys):
    cells.write_h5ad(tmp_path / "in.h5ad")
    cells.uns["odd"] = object()
    monkeypatch.setattr(isa.io, "read", lambda *_, **__: cells)
    assert main(["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out.h5ad")]) == 1
    assert "odd" in capsys.readouterr().err
    assert "isa" not in cells.uns
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]

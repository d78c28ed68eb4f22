import numpy as np
import pytest
import samples
import scipy.sparse as sp

import isa_plugins as isa


@pytest.mark.parametrize("refinement", ["joint", "none"])
@pytest.mark.parametrize("dense", [False, True])
def test_loadings_reach_genes_outside_the_mask(cells, tmp_path, refinement, dense):
    members = np.flatnonzero(cells.varm["truth"][:, 0])
    hidden, odd = (
        members[np.argsort(-cells.X[:, members].mean(0).A1)[:4]],
        np.flatnonzero(~cells.varm["truth"].any(1))[:3],
    )
    X = cells.X.toarray()
    X[:, odd[0]], X[5, odd[1]], X[::2, hidden[0]], X[:, odd[2]] = 0, np.inf, np.nan, np.nan
    cells.X, cells.var["highly_variable"] = X if dense else sp.csr_matrix(X), ~np.isin(np.arange(500), [*hidden, *odd])
    isa.tl.isa(cells, refinement=refinement)
    module, names = int(cells.varm["isa"][members].sum(0).argmax()), set(cells.var_names[hidden])
    assert not cells.varm["isa"][hidden].any()
    assert np.isfinite(cells.varm["isa_loadings"]).all()
    assert not cells.varm["isa_loadings"][odd[[0, 2]]].any()
    assert names <= set(isa.get.genes(cells, module, loadings=True, n_top=len(members))["gene"])
    panel = isa.pl.genes(cells, module, loadings=True, n_genes=len(members), show=False)
    assert names <= {label.get_text() for label in panel.get_yticklabels()}
    table = isa.tl.enrich(cells, {"hidden": names}, module, n_loadings=len(members))
    assert table[["n_overlap", "n_module"]].to_numpy().tolist() == [[4, len(members)]]
    cells.X = None
    isa.report(cells, tmp_path / "a.html")
    assert all(f">{name}<" in (tmp_path / "a.html").read_text() for name in names)


def test_loadings_go_with_their_result(analysed):
    with pytest.raises(ValueError, match="share a place"):
        isa.tl.isa(analysed, key_added="isa_loadings")
    query = isa.tl.isa(analysed, **samples.PLAIN, copy=True)
    with pytest.warns(isa.IsaWarning, match="own result"):
        isa.tl.score(query, analysed)
    assert isa.get.loadings(query).equals(isa.get.loadings(analysed))

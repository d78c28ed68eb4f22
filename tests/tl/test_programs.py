"""References, matches, priors and several libraries."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa
from isa_plugins.cli import main


def write_gmt(path, sets):
    path.write_text("".join("\t".join([term, "", *genes]) + "\n" for term, genes in sets.items()))
    return path


def test_a_reference_scores_alike_and_says_nothing_of_the_cells(cells, tmp_path):
    cells.obs["donor"], cells.obs_names = np.resize(["Alpha", "Beta"], cells.n_obs), "barcode" + cells.obs_names
    isa.tl.isa(cells, batch_key="donor", mask_var=np.arange(cells.n_vars) % 5 > 0, mask_obs=np.ones(cells.n_obs, bool))
    isa.tl.associate(cells, "donor")
    isa.get.reference(cells).write_h5ad(path := tmp_path / "reference.h5ad")
    assert ad.read_h5ad(path).n_obs == 0
    assert not any(word in path.read_bytes() for word in (b"Alpha", b"barcode", b"mask_obs"))
    query = isa.tl.score(samples.bare(cells), path, copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], cells.obsm["isa_activity"], atol=1e-4)
    assert np.mean((query.obsm["isa"] != 0) == (cells.obsm["isa"] != 0)) > 0.999
    assert isa.get.modules(query)["n_obs"].tolist() == isa.get.obs(query)["module"].value_counts(sort=False).tolist()


def test_match_across_genes_case_and_kinds_of_source(analysed, tmp_path):
    other = samples.cells()[:, 50:].copy()
    other.var_names = other.var_names.str.upper()
    isa.tl.isa(other)
    isa.get.reference(other).write_h5ad(tmp_path / "other.h5ad")
    sets = samples.gene_sets(analysed)
    catalogue = write_gmt(tmp_path / "a.gmt", sets | {"unrelated": analysed.var_names[::17]})
    with pytest.warns(isa.IsaWarning, match="not orthology"):
        table = isa.tl.match({"ours": analysed, "theirs": tmp_path / "other.h5ad", "known": catalogue})
    assert table["program"].value_counts().to_dict() == dict.fromkeys(sets, 3)
    for row in table.itertuples():
        genes = set(row.consensus.split(", "))
        assert genes <= set(sets[row.program])
        assert len(genes) > 0.75 * len(set(sets[row.program]) - set(analysed.var_names[:50]))  # of those in both
    assert isa.pl.match(table, show=False).images[0].get_array().shape == (3, 3)


def test_unrelated_modules_stay_alone(analysed):
    rng, false = np.random.default_rng(0), 0
    expressed = analysed.var_names[np.argsort(np.ravel(analysed.X.mean(0)))[250:]]
    for _ in range(40):
        sets = {f"set {i}": rng.choice(expressed, 25, replace=False) for i in range(30)}
        false += (isa.tl.match({"ours": analysed, "random": sets})["n_sources"] > 1).any()
    assert false <= 4


def test_match_needs_two_sources_with_genes_in_common(analysed):
    with pytest.raises(ValueError, match="at least two"):
        isa.tl.match({"ours": analysed})
    with pytest.raises(ValueError, match="shares no genes"):
        isa.tl.match({"ours": analysed, "theirs": {"set": ["A", "B", "C"]}})


@pytest.mark.parametrize("make", [samples.cells, samples.bulk])
def test_a_supported_prior_is_mended_and_named_among_thousands(make, reloaded):
    adata, rng = make(), np.random.default_rng(0)
    true, others = adata.var_names[adata.varm["truth"][:, 1]], adata.var_names[~adata.varm["truth"].any(1)]
    priors = {f"M{i}": list(rng.choice(others, 15, replace=False)) for i in range(2000)}
    priors["known"] = [*true[: 2 * len(true) // 3], *others[:5]]
    isa.tl.isa(adata, priors=priors)
    adata = reloaded(adata)
    assert min(samples.scores(adata)) > 0.9
    genes = set(isa.get.genes(adata, "known")["gene"])
    assert len(genes & set(true)) > 0.9 * len(genes | set(true))
    table = isa.get.priors(adata)
    assert table["module"][table["module"] != ""].to_dict() == {"known": "known"}
    assert list(isa.get.modules(adata).index.intersection(list(priors))) == ["known"]
    assert isa.get.params(adata)["priors"] == priors


def test_priors_of_other_genes_are_refused_early(cells):
    with pytest.raises(ValueError, match="No gene of the priors"):
        isa.tl.isa(cells, priors={"set": ["A", "B", "C"]})
    assert "isa" not in cells.uns


def test_libraries_stay_side_by_side(analysed, tmp_path, reloaded):
    first, *rest = samples.gene_sets(analysed).items()
    for _ in range(2):
        isa.tl.enrich(analysed, write_gmt(tmp_path / "go.gmt", dict([first])))
        isa.tl.enrich(analysed, dict(rest))
    table = isa.get.enrichment(reloaded(analysed))
    assert table.groupby("library")["term"].nunique().to_dict() == {"go": 1, "planted 1 and 1 more": 2}
    assert not table.duplicated(["module", "term"]).any()


def test_other_letter_case_matches_and_no_hint_repeats_the_call(analysed):
    sets = samples.gene_sets(analysed)
    with pytest.warns(isa.IsaWarning, match="not orthology"):
        upper = isa.tl.enrich(analysed, {term: list(map(str.upper, genes)) for term, genes in sets.items()})
    pd.testing.assert_frame_equal(upper, isa.tl.enrich(analysed, sets))
    few = {"few": ["SYM1", "SYM2", "SYM3", *(f"X{i}" for i in range(500))]}
    with pytest.warns(isa.IsaWarning, match="Check the organism"):
        isa.tl.enrich(analysed, few, gene_symbols="symbol")
    with pytest.raises(ValueError, match="pass gene_symbols=''"):
        isa.tl.enrich(analysed, sets, gene_symbols="symbol")


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (adata := samples.cells(log_normalize=False)).write_h5ad("counts.h5ad")
    write_gmt(tmp_path / "known.gmt", sets := samples.gene_sets(adata))
    for line in (
        "run counts.h5ad -o result.h5ad --preprocess --priors known.gmt --reference reference.h5ad",
        "score counts.h5ad reference.h5ad -o scored.h5ad --preprocess",
        "match reference.h5ad result.h5ad -o programs.csv",
    ):
        assert main(line.split()) == 0
    result, scored = (isa.get.activity(ad.read_h5ad(name)) for name in ("result.h5ad", "scored.h5ad"))
    pd.testing.assert_frame_equal(scored, result, atol=1e-4)
    assert pd.read_csv("programs.csv")["program"].value_counts().to_dict() == dict.fromkeys(sets, 2)
    assert main(["score", "counts.h5ad", "reference.h5ad", "-o", "reference.h5ad"]) == 1

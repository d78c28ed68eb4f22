"""Inputs that could be misread without a word: masks, gene sets, and queries on another scale."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse as sp

import isa_plugins as isa

MARKED = pd.Series([False, False, True], ["M0", "M1", "M2"])


@pytest.mark.parametrize(
    "mask", [MARKED, MARKED[::-1], MARKED.to_numpy(), list(MARKED), MARKED.to_dict(), MARKED.astype("boolean")]
)
def test_a_mask_marks_modules_wherever_they_are_chosen(analysed, mask):
    assert list(isa.get.activity(analysed, mask)) == ["M2"]
    assert set(isa.get.genes(analysed, mask)["module"]) == {"M2"}
    isa.tl.edit(analysed, drop=mask)
    assert list(isa.get.modules(analysed).index) == ["M0", "M1"]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (True, "does not name a module"),
        ([True, False], "2 values"),
        ([0, 0, 1], "astype"),
        ([True, None, False], "missing values"),
    ],
)
def test_what_is_no_clear_mask_is_refused(analysed, mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        isa.tl.edit(analysed, drop=mask)
    assert len(isa.get.modules(analysed)) == 3


def test_a_number_is_a_position_also_among_modules_named_by_numbers(analysed):
    isa.tl.edit(analysed, rename={"M0": "1", "M1": "2", "M2": "3"})
    with pytest.warns(isa.IsaWarning, match="position"):
        isa.tl.edit(analysed, drop=[1])
    assert list(isa.get.activity(analysed)) == ["1", "3"]


def repressors(adata):
    up, down, _ = samples.gene_sets(adata).values()
    network = pd.DataFrame({"source": "TF", "target": up[:8] + down, "weight": [1.0] * 8 + [-1.0] * len(down)})
    network = network.drop_duplicates("target")
    weights = network.set_index("target")["weight"]
    return [network, network.rename(columns={"weight": "mor"}), {"TF": weights.to_dict()}, {"TF": weights}]


@pytest.mark.parametrize("form", range(4))
def test_a_repressor_does_not_name_the_module_of_its_targets(analysed, form):
    network = repressors(analysed)[form]
    repressed = isa.get.modules(analysed).index[(analysed.varm["truth"][:, 1] @ analysed.varm["isa"]).argmax()]
    with pytest.warns(isa.IsaWarning, match="negative weights"):
        assert isa.tl.enrich(analysed, network, repressed)["term"][0] == "TF (repressed)"
    with pytest.warns(isa.IsaWarning, match="negative weights"):
        table = isa.tl.match({"ours": analysed, "known": network})
    assert table.set_index("module")["program"][repressed] == "TF (repressed)"


def test_nor_as_a_prior(cells):
    with pytest.warns(isa.IsaWarning, match="negative weights"):
        isa.tl.isa(cells, priors=repressors(cells)[0])
    assert set(isa.get.genes(cells, "TF (repressed)")["gene"]) & set(samples.gene_sets(cells)["planted 1"][:10])


SETS = {
    "T_CELL_UP": ["CD3D", "CD3E", "IL7R", "LCK", "CD2"],
    "B cells": ["CD79A", "MS4A1", "CD19"],
    "nk_markers": ["GNLY", "NKG7"],
}
IN_COLUMNS = pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()})
DESCRIBED = pd.concat([pd.DataFrame("na", [0], list(SETS)), IN_COLUMNS])


@pytest.mark.parametrize(
    ("name", "table", "sep"),
    [("a.gmt", DESCRIBED, "\t"), ("a.txt", IN_COLUMNS, "\t"), ("a.csv", IN_COLUMNS, ","), ("b.csv", IN_COLUMNS, ";")],
)
def test_sets_in_columns_are_read_so(tmp_path, name, table, sep):
    table.to_csv(tmp_path / name, sep=sep, index=False)
    with pytest.warns(isa.IsaWarning, match="each column"):
        assert isa.io.read_gmt(tmp_path / name) == SETS


def test_gmx_files_tables_of_names_and_nested_sets_need_no_word(analysed, tmp_path):
    DESCRIBED.to_csv(tmp_path / "a.gmx", sep="\t", index=False)
    assert isa.io.read_gmt(tmp_path / "a.gmx") == SETS
    sets = samples.gene_sets(analysed)
    expected = isa.tl.enrich(analysed, sets)
    first, *others = sets.items()
    columns = pd.DataFrame({name: pd.Series(genes) for name, genes in sets.items()})
    padded = {name: list(column) for name, column in columns.items()}
    for given in (columns, padded, {"global": dict(others), "T": dict([first]), "B": {}}, {"a": {"b": sets}}):
        pd.testing.assert_frame_equal(isa.tl.enrich(analysed, given), expected)
    assert set(isa.tl.enrich(analysed, {"T": dict([first]), "B": dict([first])})["term"]) == {
        "T: planted 0",
        "B: planted 0",
    }
    with pytest.raises(ValueError, match="nested"):
        isa.tl.enrich(analysed, {"SET": {"pmid": "1", "geneSymbols": first[1]}})
    with pytest.raises(ValueError, match="list of names"):
        isa.tl.enrich(analysed, {"SET": [first[1]]})


@pytest.mark.parametrize("description", ["na", "", "https://example.org/{}", "genes of {}"])
def test_one_line_without_a_description_keeps_its_first_gene(tmp_path, description):
    proper = "".join("\t".join([name, description.format(name), *genes]) + "\n" for name, genes in SETS.items())
    (tmp_path / "a.gmt").write_text(proper)
    assert isa.io.read_gmt(tmp_path / "a.gmt") == SETS
    (tmp_path / "a.gmt").write_text(proper + "mine\tLYZ\tS100A8\tFCN1\n")
    with pytest.warns(isa.IsaWarning, match="mine lack a description"):
        assert isa.io.read_gmt(tmp_path / "a.gmt") == SETS | {"mine": ["LYZ", "S100A8", "FCN1"]}


def test_many_short_sets_of_regulators_are_still_rows(tmp_path):
    sets = {f"TF{i}": [f"GENE{i}", f"GENE{i + 1}"] for i in range(30)}
    (tmp_path / "a.gmt").write_text(
        "".join("\t".join([name, f"id{name}x", *genes]) + "\n" for name, genes in sets.items())
    )
    assert isa.io.read_gmt(tmp_path / "a.gmt") == sets


@pytest.mark.parametrize(
    "rename", [lambda name: f"ENSG{name[4:]:0>11}", lambda name: f"{name}.5", lambda name: f"GRCh38_{name}"]
)
def test_results_whose_names_never_meet_are_pointed_out(analysed, rename):
    other = analysed.copy()
    other.var_names = other.var_names.map(rename)
    with pytest.warns(isa.IsaWarning, match="share no genes"):
        isa.tl.match({"a": analysed, "b": analysed, "c": other, "d": other})


def test_a_gene_whose_name_reads_as_missing(analysed):
    top = isa.get.genes(analysed, 0, n_top=4)["gene"]
    analysed.var.loc[top, "symbol"] = ["nan", "NA", "None", "None"]
    assert list(isa.get.genes(analysed, 0, n_top=4, gene_symbols="symbol")["gene"]) == ["nan", *top[1:]]
    as_pandas_reads_it = pd.DataFrame({"source": "set", "target": [np.nan, *top]})
    with pytest.warns(isa.IsaWarning, match="keep_default_na"):
        isa.tl.enrich(analysed, as_pandas_reads_it)


def logged(counts, total=1e4, base=np.e):
    values = np.log1p(counts.X.toarray() * total / np.asarray(counts.X.sum(1))) / np.log(base)
    return ad.AnnData(sp.csr_matrix(values, dtype=np.float32), counts.obs.copy(), counts.var.copy())


@pytest.fixture(scope="module")
def counts():
    return samples.cells(log_normalize=False, depth=800)


@pytest.fixture(scope="module")
def reference(counts):
    return isa.get.reference(isa.tl.isa(logged(counts), copy=True))


def joined(first, second, **options):
    return ad.concat({"first": first, "second": second}, join="outer", index_unique="-", **options)


QUERIES = {
    "base 2, not recorded": (lambda counts: logged(counts, base=2), "base 2"),
    "another total": (lambda counts: logged(counts, 5000), "scaled to 5,000"),
    "two bases": (lambda counts: joined(logged(counts), logged(counts, base=2)), "bases 2 and 2.72"),
    "an outer join": (lambda counts: joined(logged(counts)[:, ::2], logged(counts), label="study"), "study 'first'"),
    "one without a label": (lambda counts: joined(logged(counts), logged(counts)[:, ::2]), "outer join"),
}


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_on_another_scale_is_pointed_out(counts, reference, query):
    make, message = QUERIES[query]
    with pytest.warns(isa.IsaWarning, match=message):
        isa.tl.score(make(counts), reference)


def test_an_ordinary_query_is_not(counts, reference):
    query = logged(counts)
    query.obs["type"] = np.where(counts.obsm["truth"][:, 0], "on", "off")
    isa.tl.score(query[np.argsort(query.obs["type"].to_numpy())].copy(), reference)
    isa.tl.score(query[:, 10:].copy(), reference)


def test_the_advice_after_a_concatenation_works(analysed):
    parts = [samples.bare(analysed[rows]) for rows in (slice(150), slice(150, None))]
    scored = [isa.tl.score(part, analysed, copy=True) for part in parts]
    with pytest.raises(KeyError, match="uns_merge='first'"):
        isa.get.activity(ad.concat(scored, merge="same", uns_merge="same"))
    whole = ad.concat(scored, merge="same", uns_merge="first")
    np.testing.assert_allclose(isa.get.activity(whole), isa.get.activity(analysed), atol=1e-3)
    apart = [scored[0], isa.tl.score(parts[1], samples.gene_sets(analysed), copy=True)]
    with pytest.raises(KeyError, match="analysed separately"):
        isa.get.activity(ad.concat(apart, merge="same", uns_merge="same"))

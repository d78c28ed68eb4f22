import sys

import mudata
import numpy as np
import pytest
import samples

import isa_plugins as isa
from isa_plugins.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch, pair):
    monkeypatch.chdir(tmp_path)
    pair.write_h5mu("in.h5mu")
    pair["rna"].write_h5ad("rna.h5ad")
    pair["other"].to_df().iloc[::-1].T.to_csv("other.csv")
    return tmp_path


@pytest.mark.parametrize(
    "files",
    ["in.h5mu -o in.h5mu", "rna.h5ad other.csv --genes-in rows -o out.h5mu", "in.h5mu --mods rna other -o a.zarr"],
)
def test_it_gives_the_librarys_comodules(folder, comodules, files):
    assert main(["run", *files.split(), "-q"]) == 0
    assert list(isa.get.genes(isa.io.read(files.split()[-1]))["gene"]) == list(isa.get.genes(comodules)["gene"])


def test_every_output(folder, pair):
    (folder / "sets.gmt").write_text("\t".join(["first", "", *samples.gene_sets(pair["rna"])["planted 0"]]))
    flags = "-q --enrich sets.gmt --associate state --gene-symbols symbol --report a.html --tables tables --gmt a.gmt"
    assert main(["run", "rna.h5ad", "other.csv", "--genes-in", "rows", "-o", "out.h5mu", *flags.split()]) == 0
    assert {"genes.csv", "enrichment.csv", "associations.csv"} <= {path.name for path in (folder / "tables").iterdir()}
    assert main(["report", "out.h5mu", "-o", "b.html"]) == 0
    assert all("3 co-modules" in (folder / name).read_text(encoding="utf-8") for name in ("a.html", "b.html"))


def test_the_second_side_has_its_own_flags(folder):
    flags = "--var-threshold 2 --second-var-threshold 1.8 2.2 --second-direction both --second-normalizer standard"
    assert main(["run", "in.h5mu", "-o", "out.h5mu", "-q", "--obs-direction", "up", *flags.split()]) == 0
    params = isa.get.params(mudata.read_h5mu("out.h5mu"))
    assert (params["var_threshold"], params["direction"]) == (([2], [1.8, 2.2]), ("up", "both"))
    assert [choice["name"] for choice in params["normalizer"]] == ["builtin:genes_first", "builtin:standard"]


@pytest.mark.parametrize("lazy", [[], ["--lazy"]])
def test_only_the_raw_side_is_preprocessed(folder, pair, lazy):
    pair["rna"].X = np.random.default_rng(0).poisson(2 * np.exp(pair["rna"].X.clip(-2, 2))).astype("f4")
    for mod, side in pair.mod.items():
        side.write_h5ad(f"{mod}.h5ad")
    assert (
        main(["run", "rna.h5ad", "other.h5ad", "--mods", "a", "b", "-o", "out.h5mu", "--preprocess", "-q", *lazy]) == 0
    )
    result = mudata.read_h5mu("out.h5mu")
    assert isa.get.params(result)["layer"] == ("comodules_log1p", None)
    np.testing.assert_array_equal(result["a"].X, pair["rna"].X)
    assert isa.datasets.recovery(result["b"].varm["truth"], result["b"].varm["comodules"]) > 0.8


def test_variable_genes_are_those_of_the_observations_that_are_analysed(folder, pair):
    counts = np.random.default_rng(0).poisson(2 * np.exp(pair["rna"].X.clip(-2, 2))).astype("f4")
    counts[20:, -2:] = counts[:10, -2] = counts[10:20, -1] = 0  # one gene in masked cells, and one in unpaired ones
    pair["rna"].X, pair["rna"].obs["chosen"] = counts, np.arange(len(counts)) // 10 != 1
    pair["rna"].write_h5ad("rna.h5ad")
    pair["other"][10:].write_h5ad("other.h5ad")
    assert main(["run", "rna.h5ad", "other.h5ad", "-o", "out.h5mu", "--preprocess", "--mask-obs", "chosen", "-q"]) == 0
    variable = mudata.read_h5mu("out.h5mu")["rna"].var["comodules_variable"]
    assert list(np.flatnonzero(~variable)) == [len(variable) - 2, len(variable) - 1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("in.h5mu -o out.h5ad", "must end in .h5mu or .zarr"),
        ("rna.h5ad -o out.h5mu", "must end in .h5ad or .zarr"),
        ("rna.h5ad -o out.h5ad --second-layer a", "--second-layer is for co-modules"),
        ("in.h5mu -o out.h5mu --mods rna atac", "no modality 'atac'"),
        ("in.h5mu -o out.h5mu --null-model shuffle", "does not apply"),
        ("in.h5mu -o out.h5mu --direction up both", "takes one way"),
        ("in.h5mu -o out.h5mu --preprocess", "neither side"),
        ("in.h5mu -o out.h5mu --lazy", "cannot be read lazily"),
        ("in.h5mu -o out.h5mu --associate absent", "no column 'absent'"),
        ("rna.h5ad in.h5mu -o out.h5mu", "holds several modalities"),
        ("rna.h5ad other.csv -o out.h5mu --genes-in columns", "0 observations in common"),
        ("rna.h5ad other.csv -o out.h5mu --report other.csv", "would overwrite"),
        ("rna.h5ad absent.csv -o out.h5mu", "no file or folder absent.csv"),
    ],
)
def test_errors_are_one_line_and_write_nothing(folder, capsys, flags, message):
    before = set(folder.iterdir())
    assert main(["run", "-q", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert set(folder.iterdir()) == before


def test_without_the_extra_it_says_what_to_install(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "mudata", None)
    assert main(["run", "in.h5mu", "-o", "out.h5mu"]) == 1
    assert "[mudata]" in capsys.readouterr().err
    assert main(["run", "rna.h5ad", "-o", "out.h5ad", "-q"]) == 0

import errno
import inspect
import os
import re
import shlex
import signal
import subprocess
import sys

import anndata as ad
import numpy as np
import pytest
import samples

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.cli._arguments import isa_options, parser

QUICK = ["--seeding", "random", "--n-seeds", "20", "--n-permutations", "0", "-q"]


@pytest.fixture
def folder(tmp_path, monkeypatch, bulk):
    monkeypatch.chdir(tmp_path)
    bulk.write_h5ad("in.h5ad")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_is_light():
    code = "import sys; from isa_plugins.cli import main\ntry: main(['run', '--help'])\nfinally: print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "--genes-in" in words
    assert not {"scanpy", "numba", "numpy"} & set(words)


def test_every_option_is_a_flag():
    flags = """--var-threshold 1:2:0.5 3 --obs-threshold -1 --direction up,both --normalizer a --weight b --threshold c
    --seeding genes random --fusion d --refinement i --null-model e --n-seeds 1 --n-permutations 0 --alpha .1
    --max-rounds 2 --tol .1
    --max-iter 3 --no-polish --sample-size 9 --layer f --batch-key j --mask var.k --use X
    --mask-var none --mask-obs g --key-added h --rng 0
    --n-jobs -1 --data-kind counts --priors l --spatial-key m --library-key n --gene-symbols o
    --option genes.genes=A,B --option weight.power=2 --option e.key=donor"""
    options = isa_options(parser().parse_args(["run", "in", "-o", "out", *flags.split()]))
    assert set(options) == set(inspect.signature(isa.tl.isa).parameters) - {"adata", "copy"}
    assert options["var_threshold"] == [1, 1.5, 2, 3]
    assert options["seeding"] == [{"name": "genes", "genes": ["A", "B"]}, {"name": "random"}]
    assert (options["weight"], options["null_model"]["key"]) == ({"name": "b", "power": 2}, "donor")
    assert (options["mask_var"], options["polish"]) == (None, False)


def test_a_table_gives_the_librarys_modules_and_every_output(folder, bulk, analysed_bulk):
    bulk.to_df().T.to_csv("in.csv.gz", sep=";", decimal=",")
    (folder / "sets.gmt").write_text("\t".join(["first", "", *samples.gene_sets(bulk)["planted 0"]]))
    outputs = [
        "-o",
        "out.h5ad",
        "--tables",
        "tables",
        "--gmt",
        "out.gmt",
        "--report",
        "out.html",
        "--enrich",
        "sets.gmt",
    ]
    assert main(["run", "in.csv.gz", *outputs]) == 0
    np.testing.assert_array_equal(ad.read_h5ad("out.h5ad").varm["isa"], analysed_bulk.varm["isa"])
    assert len(isa.io.read_gmt("out.gmt")) == 4
    assert "first" in (folder / "tables/enrichment.csv").read_text()
    assert main(["report", "out.h5ad", "-o", "again.html"]) == 0
    assert (folder / "again.html").read_text().count("<section") == 4


@pytest.mark.parametrize("path", ["counts.h5ad", "counts.zarr"])
def test_preprocessing_in_place_keeps_what_the_input_held(folder, path):
    counts = samples.cells(log_normalize=False)
    counts.raw, counts.uns["note"], counts.obs["kind"], counts.var["highly_variable"] = counts, "kept", "cell", False
    getattr(counts, f"write_{path[7:]}")(path)
    assert main(["run", path, "-o", path, "--preprocess", "--n-top-genes", "400"]) == 0
    result = isa.io.read(path)
    assert not (result.X != counts.X).nnz
    assert (result.raw.shape, result.uns["note"], result.var["highly_variable"].any()) == (counts.shape, "kept", False)
    np.testing.assert_allclose(result.layers["isa_log1p"].toarray(), samples.cells().X.toarray(), atol=1e-5)
    assert result.var["isa_variable"].sum() == 400
    assert min(samples.scores(result)) > 0.7
    assert not list(folder.glob(".isa*"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.csv -o out.h5ad", "no file or folder absent.csv"),
        ("run in.h5ad -o out.csv", "must end in .h5ad or .zarr"),
        ("run in.h5ad -o absent/out.h5ad", "Cannot write absent/out.h5ad"),
        ("run in.h5ad -o out.h5ad --report absent/a.html", "Cannot write absent/a.html"),
        ("run in.h5ad -o out.h5ad --tables in.h5ad", "Cannot write in.h5ad"),
        ("run in.h5ad -o out.h5ad --gmt in.h5ad", "would overwrite the input"),
        ("run in.h5ad -o photos.zarr", "folder with other content"),
        ("run cut.h5ad -o out.h5ad", "Cannot read cut.h5ad"),
        ("run in.h5ad -o out.h5ad --genes-in rows", "not a delimited table"),
        ("run in.h5ad -o out.h5ad --weight nope", "Unknown weight 'nope'"),
        ("run in.h5ad -o out.h5ad --option a.b=1", "PLUGIN.OPTION=VALUE"),
        ("run in.h5ad -o out.h5ad --associate nope", "no column 'nope' in obs"),
        ("run in.h5ad -o out.h5ad --preprocess", "is for raw counts"),
        ("report in.h5ad -o out.html", "no ISA result"),
    ],
)
def test_user_errors_are_one_line_before_any_search(folder, capsys, monkeypatch, line, message):
    monkeypatch.setattr("isa_plugins.tl._isa.search", None)
    (folder / "cut.h5ad").write_bytes((folder / "in.h5ad").read_bytes()[:5000])
    (folder / "photos.zarr").mkdir()
    (folder / "photos.zarr/cat.jpg").touch()
    before = contents(folder)
    assert main(line.split()) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert contents(folder) == before


@pytest.mark.parametrize("path", ["in.h5ad", "in.zarr"])
def test_the_modules_are_kept_when_later_steps_fail(folder, monkeypatch, capsys, path):
    def full_disk(*args, **kwargs):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    isa.io.write(isa.io.read("in.h5ad"), path)
    monkeypatch.setattr(isa.reporting, "report", full_disk)
    monkeypatch.setattr(isa.tl, "enrich", lambda *args, **kwargs: 1 / 0)
    (folder / "sets.gmt").write_text("set\tna\tgene1\tgene2\n")
    steps = ["--enrich", "sets.gmt", "--report", "a.html", "--gmt", "out.gmt"]
    assert main(["run", path, "-o", path, *steps, *QUICK]) == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert f"saved in {path}, but --enrich failed: division by zero; --report failed" in error
    assert len(isa.get.modules(isa.io.read(path))) == len(isa.io.read_gmt("out.gmt")) > 0
    assert not (folder / "a.html").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("fault", ["kill", "file too large"])
def test_a_fault_while_writing_leaves_the_input_whole(folder, fault):
    sabotage = {
        "kill": "write(*args, **kwargs); os.kill(os.getpid(), 9)",
        "file too large": "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); write(*args, **kwargs)",
    }
    code = (
        "import warnings\nwith warnings.catch_warnings(record=True): import anndata\n"  # not the command's output
        "import os, resource, sys; from isa_plugins.cli import main; write = anndata.AnnData.write_h5ad\n"
        f"def faulty(*args, **kwargs): {sabotage[fault]}\n"
        "anndata.AnnData.write_h5ad = faulty; sys.exit(main())"
    )
    before = contents(folder)
    command = [sys.executable, "-c", code, "run", "in.h5ad", "-o", "in.h5ad", *QUICK]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == (-signal.SIGKILL if fault == "kill" else 1)
    assert len(done.stderr.splitlines()) == (fault != "kill")
    assert before.items() <= contents(folder).items()


def test_demo(folder, capsys):
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for markers in (("CD79A", "MS4A1"), ("GNLY", "NKG7"), ("CD3D", "CD3E"), ("FCGR3A", "AIF1")):
        assert any(all(marker in line for marker in markers) for line in lines)
    assert "CD19+ B" in (folder / "isa-demo.html").read_text()


def test_the_log_lists_the_modules_and_the_files(folder, capsys):
    assert main(["run", "in.h5ad", "-o", "my result.h5ad", "--gmt", "out.gmt", "--key-added", "mine"]) == 0
    printed = capsys.readouterr()
    assert not printed.out
    for name, top in isa.get.modules(isa.io.read("my result.h5ad"), key="mine", n_top=3)["top_genes"].items():
        assert re.search(rf"^ +{name} .* {top}$", printed.err, re.M)
    assert "wrote the gene sets to out.gmt" in printed.err
    assert not re.search(r"isa\.get|seeds:", printed.err)
    suggested = printed.err.splitlines()[-1].partition(": isa-plugins ")[2]
    assert main(shlex.split(suggested)) == 0
    assert (folder / "report.html").exists()


def test_verbose_adds_the_method_and_quiet_says_nothing(folder, capsys):
    assert main(["run", "in.h5ad", "-o", "out.h5ad", "-v"]) == 0
    assert "seeds:" in capsys.readouterr().err
    assert main(["run", "in.h5ad", "-o", "out.h5ad", "-q"]) == 0
    assert not capsys.readouterr().err


def test_the_log_does_not_claim_a_file_that_failed(folder, capsys, monkeypatch):
    monkeypatch.setattr(isa.reporting, "report", lambda *args, **kwargs: 1 / 0)
    assert main(["run", "in.h5ad", "-o", "out.h5ad", "--report", "a.html", "--gmt", "out.gmt"]) == 1
    logged = capsys.readouterr().err
    assert "out.gmt" in logged
    assert "a.html" not in logged

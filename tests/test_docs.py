"""The docs' code runs, and nothing public is left out of them."""

import inspect
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.cli._arguments import isa_options, parser

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("hook", [name for name in dir(isa.hookspecs) if name.startswith("isa_")])
def test_each_hook_has_its_signature_a_working_example_and_an_outside_user(hook):
    kind = hook.removeprefix("isa_").removesuffix("s")
    section = page("docs/hooks.md").partition(f"## `{hook}`")[2].partition("\n## ")[0]
    protocol, arguments = re.search(r"`(\w+)`: `\((.*?)\) ->", section).groups()
    assert list(inspect.signature(getattr(isa.hookspecs, protocol).__call__).parameters)[1:] == arguments.split(", ")
    example, namespace = re.search(r"```python\n(def (\w+).*?)```", section, re.S), {"np": np, "isa": isa}
    exec(example.group(1), namespace)
    getattr(isa.testing, f"check_{kind}")(namespace[example.group(2)])
    offered = isa.get.plugins().query("kind == @kind and provider == 'builtin'")["name"]
    assert set(re.findall(r"`(\w+)`", section.partition("Built in:")[2])) == set(offered)
    assert f"`check_{kind}`" in section
    assert any(f"def {hook}(" in path.read_text() for path in ROOT.glob("plugins/*/src/*/__init__.py"))


def test_each_public_name_is_in_the_reference():
    reference = page("docs/api.md") + page("docs/hooks.md")
    assert [name for name in isa.__all__ if not re.search(rf"isa(_plugins)?\.{name}\b", reference)] == []


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "docs/getting-started.md",
        "docs/confidence.md",
        "docs/programs.md",
        "docs/scores.md",
        "docs/conditions.md",
        "docs/exports.md",
        "docs/settings.md",
        "docs/batches.md",
        "docs/hierarchy.md",
    ],
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page(name), re.S)), namespace)
    assert len(isa.get.modules(namespace["adata"], key="isa_level" if "hierarchy" in name else "isa")) > 3


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_example_of_comodules_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page("docs/comodules.md"), re.S)), namespace)
    assert isa.get.activity(namespace["query"], key="from_rna").shape == (50, 6)


def test_example_commands_parse():
    lines = re.findall(r"^isa-plugins (run .*)", page("docs/command.md") + page("README.md"), re.M)
    options = [isa_options(parser().parse_args(line.split())) for line in lines]
    assert {"name": "genes", "genes": ["CD79A", "MS4A1"]} in options[2]["seeding"]


def test_the_guide_yields_a_working_plugin(tmp_path):
    """Installing would need the network, so the metadata is written here. ``.ci/run`` installs it for real."""
    subprocess.run([sys.executable, ROOT / "tests/follow_guide.py"], cwd=tmp_path, check=True)
    project = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]
    (info := tmp_path / "isa_peak-0.1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: {project['version']}\n")
    ((group, points),) = project["entry-points"].items()
    (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in points.items()))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert "2 passed" in done.stdout


def test_the_page_goes_from_counts_to_a_report_in_both_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page("docs/raw-counts.md")
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), namespace)
    (tmp_path / "report.html").unlink()
    assert main(re.search(r"^isa-plugins (.*)", text, re.M).group(1).split()) == 0
    assert "treatment" in (tmp_path / "report.html").read_text(encoding="utf-8")
    for result in (namespace["adata"], isa.io.read("result.h5ad")):
        hits = isa.get.contrasts(result).query("p_adj < 0.01")
        assert isa.datasets.recovery((np.arange(3000) < 60)[:, None], result.varm["isa"]) > 0.8
        assert len(hits) == 1
        assert hits["effect"].item() > 0

"""The tools' docstrings and their log lead with what most users need."""

import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import samples
import scanpy as sc

import isa_plugins as isa

TOOLS = [isa.tl.isa, isa.tl.comodules, isa.tl.hierarchy]


def groups(tool):
    """The parameters that each section of the docstring describes."""
    _, *parts = re.split(r"^(\w.*)\n-{3,}\n", inspect.getdoc(tool), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    del sections["Returns"]
    return {
        title: [name for line in re.findall(r"^(\S.*)\n    \S", text, re.M) for name in line.split(", ")]
        for title, text in sections.items()
    }


@pytest.mark.parametrize("tool", TOOLS)
def test_each_parameter_is_documented_once_in_the_order_of_the_signature(tool):
    parameters = inspect.signature(tool).parameters
    assert [name for names in groups(tool).values() for name in names] == list(parameters)
    assert sum(parameters[name].kind is inspect.Parameter.KEYWORD_ONLY for name in groups(tool)["Parameters"]) == 5


@pytest.mark.parametrize("tool", TOOLS)
def test_sphinx_knows_each_group(tool):
    sections = runpy.run_path(Path(__file__).parents[2] / "docs/conf.py")["napoleon_custom_sections"]
    assert set(groups(tool)) - {title for title, style in sections if style == "params_style"} == {"Parameters"}


@pytest.fixture
def logged(tmp_path):
    """Runs a tool at a verbosity, and gives the lines of its log."""

    def run(tool, data, verbosity="info", **options):
        before = sc.settings.verbosity, sc.settings.logfile
        try:
            with (tmp_path / "log").open("w") as sc.settings.logfile:
                sc.settings.verbosity = verbosity
                tool(data, **options)
        finally:
            sc.settings.verbosity, sc.settings.logfile = before
        return [line.strip() for line in (tmp_path / "log").read_text().splitlines()]

    return run


def test_the_log_says_what_was_analysed_found_and_stored(bulk, logged):
    bulk.layers["ratios"] = bulk.X
    bulk.var["highly_variable"] = np.arange(200) < 190
    lines = logged(isa.tl.isa, bulk, layer="ratios", mask_obs=np.arange(90) > 0, key_added="mine")
    assert [re.match(r"\w+", line).group() for line in lines] == ["finding", "data", "kind", "found", "stored", "next"]
    assert lines[1] == (
        "data: the layer 'ratios', with 89 of 90 observations (chosen by mask_obs) "
        "and 190 of 200 genes (chosen by var['highly_variable'])"
    )
    assert lines[3].startswith(f"found {bulk.varm['mine'].shape[1]} modules")
    fields = re.findall(r"\.(\w+)\['(\w+)'\]", lines[4])
    assert [key in getattr(bulk, field) for field, key in fields] == [True] * 3


def test_the_details_of_the_method_need_a_higher_verbosity(bulk, logged):
    usual = {line.partition(":")[0] for line in logged(isa.tl.isa, bulk)}
    detailed = {line.partition(":")[0] for line in logged(isa.tl.isa, bulk, "hint")}
    assert {"direction", "normalizer", "seeding", "thresholds", "seeds"} <= detailed - usual


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    ("tool", "make", "options"),
    [
        (isa.tl.isa, samples.bulk, {"key_added": "mine"}),
        (isa.tl.comodules, samples.paired, {}),
        (isa.tl.hierarchy, samples.bulk, {"var_threshold": [1.5, 2], "n_seeds": 50}),
    ],
)
def test_the_calls_that_the_log_suggests_work(logged, tool, make, options):
    data = make()
    table, plot = re.findall(r"isa\.[\w.]+\(.*?\)", logged(tool, data, **options)[-1])
    names = {"isa": isa, "adata": data, "mdata": data}
    assert len(eval(table, names)) > 1
    eval(plot, names)

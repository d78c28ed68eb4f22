"""Plugins through real entry points: each test installs distributions into a folder on the path."""

import sys
import textwrap

import numpy as np
import pytest
from samples import PLAIN

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.host.registry import REGISTRY

GOOD = """
import numpy as np
import isa_plugins as isa

def tanh(scores):
    "Saturates."
    return np.tanh(scores)

@isa.hookimpl
def isa_weights():
    return {"tanh": tanh}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(REGISTRY, "_providers", [])
    names = []

    def install(name, source):
        names.append(name)
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        (info := tmp_path / f"{name}_dist-1.2.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}-dist\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[isa_plugins]\n{name} = {name}\n")

    yield install
    for name in names:
        sys.modules.pop(name, None)


def test_an_installed_plugin_is_listed_used_and_recorded(install, bulk):
    install("good", GOOD)
    row = isa.get.plugins().set_index("name").loc["tanh"]
    assert row.tolist() == ["weight", "good", "good-dist", "1.2", "Saturates.", "active", ""]
    isa.tl.isa(bulk, weight="tanh", **PLAIN)
    recorded = bulk.uns["isa"]["params"]["plugins"].set_index("stage").loc["weight"]
    assert recorded[["name", "package", "version"]].tolist() == ["tanh", "good-dist", "1.2"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_module", "no_such_module"),
        ("raise SystemExit('bye')", "bye"),
        (GOOD.replace("isa_weights", "isa_wieghts"), "isa_wieghts"),
        (GOOD.replace("isa_weights()", "isa_weights(adata)"), "adata"),
        (GOOD.replace('{"tanh": tanh}', "[tanh]"), "mapping"),
        (GOOD.replace("@isa.hookimpl", ""), "has no hook"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(install, bulk, capsys, source, cause):
    install("broken", source)
    install("good", GOOD)
    with pytest.warns(isa.IsaWarning, match=f"(?s)'broken' from broken-dist.*{cause}"):
        isa.tl.isa(bulk, weight="tanh", **PLAIN)
    assert main(["plugins"]) == 0
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "broken-dist" in line)
    assert "FAILED" in line
    assert cause in line


def test_two_plugins_with_one_name(install, bulk):
    install("one", GOOD)
    install("two", GOOD.replace('{"tanh": tanh}', '{"tanh": tanh, "linear": tanh}'))
    with pytest.raises(ValueError, match=r"'one:tanh' \(from one-dist\) or 'two:tanh'"):
        isa.tl.isa(bulk, weight="tanh")
    for weight, provider in (("two:tanh", "two"), (None, "builtin")):
        isa.tl.isa(bulk, weight=weight, **PLAIN)
        assert isa.get.params(bulk)["weight"]["name"].startswith(provider)
    with isa.disable("two-dist"):
        isa.tl.isa(bulk, weight="tanh", **PLAIN)
        assert isa.get.plugins().query("provider == 'two'")["status"].tolist() == ["disabled"]
    assert set(isa.get.plugins().query("provider == 'two'")["status"]) == {"active"}


def test_a_plugin_disabled_by_the_environment_is_never_imported(install, monkeypatch, bulk):
    install("good", GOOD)
    monkeypatch.setenv("ISA_PLUGINS_DISABLE", "good")
    with pytest.raises(ValueError, match=r"Unknown weight 'tanh'.*good \(disabled\)"):
        isa.tl.isa(bulk, weight="tanh")
    assert "good" not in sys.modules


def test_registering_twice_is_harmless(install):
    install("good", GOOD)
    isa.register(__import__("good"))
    for factor in (1, 2):  # a notebook cell, edited and run again

        @isa.hookimpl
        def isa_weights(factor=factor):
            return {"scaled": lambda scores: factor * scores}

        isa.register(isa_weights)
    assert isa.get.plugins()["name"].value_counts()[["tanh", "scaled"]].tolist() == [1, 1]
    assert REGISTRY.find("weight", "scaled")[2](1) == 2


def test_registration_for_a_with_block(bulk):
    class Mine:
        @isa.hookimpl
        def isa_weights(self):
            return {"mine": np.tanh}

    with isa.register(Mine):
        isa.tl.isa(bulk, weight="mine", **PLAIN)
    assert "mine" not in set(isa.get.plugins()["name"])


@pytest.mark.parametrize("kind", ["normalizer", "weight", "threshold", "seeding", "fusion", "null_model"])
@pytest.mark.parametrize("body", ["1 / 0", "np.ones((2, 3, 4))", "np.full(np.shape(a[0]) or (200, 2), np.nan)"])
def test_a_fault_names_the_plugin_and_the_stage(install, bulk, kind, body):
    install("faulty", GOOD.replace("weights", f"{kind}s").replace('{"tanh": tanh}', f'{{"bad": lambda *a: {body}}}'))
    with pytest.raises(isa.PluginError, match=f"The {kind} 'bad' from faulty-dist failed"):
        isa.tl.isa(bulk, **PLAIN | {"n_permutations": 1, kind: "bad"})
    assert "isa" not in bulk.uns


def test_a_dense_path_is_explained():
    def centred(data):
        return (data.X.toarray() - data.moments().mean,) * 2

    adata = isa.datasets.cells(n_obs=200, n_vars=400, depth=50)
    with pytest.warns(isa.IsaWarning, match="'centred' turns sparse data into a dense.*returned a Scaling"):
        isa.tl.isa(adata, normalizer=centred, **PLAIN)

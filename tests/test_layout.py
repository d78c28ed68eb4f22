"""Imports run one way, in the order that the architecture page gives."""

import ast
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src/isa_plugins"
TABLE = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.M)
ROOMS = [name.rstrip("/").replace("/", ".") for row in TABLE for name in re.findall(r"`(.*?)`", row)]
FILES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
DOORS = {"__init__", "__main__", "core.__init__"}


def room(module):
    return next((i for i, name in enumerate(ROOMS) if f"{module}.".startswith(f"{name}.")), None)


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), f"isa_plugins.{module}".rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def own_imports(module):
    return [name.removeprefix("isa_plugins.") for name in imports(module) if name.startswith("isa_plugins.")]


def test_the_page_matches_the_tree():
    assert {module for module in FILES if room(module) is None} == DOORS
    assert {room(module) for module in FILES.keys() - DOORS} == set(range(len(ROOMS)))


def test_no_folder_is_a_corridor():
    sizes = Counter(path.parent.relative_to(PACKAGE).as_posix() for path in FILES.values())
    assert max(sizes.values()) <= 12


@pytest.mark.parametrize("module", sorted(FILES.keys() - DOORS))
def test_imports_run_one_way(module):
    assert [name for name in own_imports(module) if room(name) > room(module)] == []
    if module.startswith("core"):
        assert not {name.partition(".")[0] for name in imports(module)} & {"anndata", "pluggy", "scanpy"}

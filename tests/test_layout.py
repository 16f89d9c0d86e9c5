"""Imports point down the list of layers, and optional packages stay optional."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import orthofe
from orthofe.families import FAMILIES

ROOT = Path(orthofe.__file__).parent
LAYERS = [
    "models",
    "partitioned",
    "results",
    "display",
    "inference",
    "components",
    "specs",
    "identify",
    "sample",
    "formula",
    "columns",
    "targets",
    "exact",
    "factors",
    "crossed",
    "panel",
    "estimation",
    "engine",
    "families",
    "series",
    "arrays",
    "errors",
]
RANK = {name: rank for rank, name in enumerate(LAYERS)}
ARRAY_LEVEL = {"numpy", "scipy", "orthofe", *sys.stdlib_module_names}
SOURCES = sorted(path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", RANK)
def test_imports_point_down(layer):
    allowed = ARRAY_LEVEL | (
        {"pandas", "patsy", "statsmodels"} if RANK[layer] <= RANK["columns"] else set()
    )
    paths = [
        path for path in SOURCES if path.relative_to(ROOT).parts[0].removesuffix(".py") == layer
    ]
    assert paths
    for path in paths:
        for parts in imports(path):
            assert parts[0] in allowed, f"{path} imports {parts[0]}"
            if parts[0] == "orthofe":
                assert RANK[parts[1]] >= RANK[layer], f"{path} imports {'.'.join(parts)}"
                assert not parts[-1].startswith("_"), f"{path} imports the private {parts[-1]}"


def module_name(path):
    return ".".join(["orthofe", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(
        ".__init__"
    )


def test_no_import_cycle_even_for_types():
    modules = {module_name(path): path for path in SOURCES}
    graph = {
        name: {
            next((m for m in (".".join(parts), ".".join(parts[:-1])) if m in modules), None)
            for parts in imports(path)
        }
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) > len(modules)


def test_only_families_ask_for_a_familys_class():
    classes = {"Binary", "Family", *(kind.__name__ for kind in FAMILIES.values())}
    for path in (path for path in SOURCES if path.parent.name != "families"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            asks = isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "isinstance",
                "issubclass",
            )
            if asks or isinstance(node, ast.Compare | ast.MatchClass):
                named = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
                assert not named & classes, f"{path}, line {node.lineno}"


def test_every_file_is_in_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in SOURCES} == set(RANK)


def test_importing_loads_no_extra():
    script = (
        "import sys, orthofe; print({'matplotlib', 'joblib', 'tqdm', 'polars'} & set(sys.modules))"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    baseline = script.replace("orthofe", "statsmodels.base.model")
    expected = subprocess.run(
        [sys.executable, "-c", baseline], capture_output=True, text=True, check=True
    )
    assert loaded.stdout == expected.stdout


def test_every_export_is_documented():
    for name in orthofe.__all__:
        assert getattr(orthofe, name).__doc__, name

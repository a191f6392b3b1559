"""Imports point one way, and start-up loads only what it needs."""

import ast
import subprocess
import sys

import pytest

from tests.support.running import BUS70, ROOT

PACKAGE = ROOT / "capalloc_cli"
RANK = {"model": 0, "engine": 1, "methods": 2, "readers": 3, "reports": 3, "api": 4}
RANK |= {"__init__": 4, "__version__": 4, "commands": 5, "__main__": 6}
EXTRAS = {"pandas", "pandapower", "matplotlib", "openpyxl", "xlrd", "distributed", "dask"}


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield path, layer, list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide its layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    upward = [
        f"{path}: {name}"
        for path, layer, nodes in modules()
        for name in imported(nodes)
        if name.startswith("capalloc_cli.") and RANK[name.split(".")[1]] > RANK[layer]
    ]
    assert upward == []


def test_nothing_below_the_commands_prints_or_exits():
    forbidden = {"print", "exit", "sys.exit", "sys.stdout", "sys.stderr", "SystemExit"}
    found = [
        f"{path}:{node.lineno}"
        for path, layer, nodes in modules()
        for node in nodes
        if RANK[layer] < RANK["commands"]
        and isinstance(node, ast.Name | ast.Attribute)
        and (ast.unparse(node) in forbidden or ast.unparse(node).startswith("click."))
    ]
    assert found == []


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "scipy", "pydantic", "rich", "yaml"}),
        (["allocate", "--help"], {"numpy", "scipy", "pydantic", "rich", "yaml"}),
        (["allocate", str(BUS70)], {"scipy.optimize", *EXTRAS}),
    ],
)
def test_start_up_loads_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "capalloc_cli", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in loaded
    assert loaded & unwanted == set()

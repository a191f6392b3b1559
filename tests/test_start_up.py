"""Only the commands print, and start-up loads only what it needs."""

import ast
import subprocess
import sys

import pytest

from tests.support.running import BUS70, ROOT

PACKAGE = ROOT / "capalloc_cli"
EXTRAS = {"pandas", "pandapower", "matplotlib", "openpyxl", "xlrd", "distributed", "dask"}
EXTRAS |= {"opendssdirect", "dss"}


def within(name, part):
    return f"{name}.".startswith(f"{part}.")


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide its layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_tests_share_code_through_the_support_package_alone():
    found = [
        f"{path}: {name}"
        for path in sorted((ROOT / "tests").rglob("*.py"))
        for name in imported(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        if within(name, "benchmarks")
        or (within(name, "tests") and not within(name, "tests.support"))
    ]
    assert found == []


def test_nothing_below_the_commands_prints_or_exits():
    forbidden = {"print", "exit", "sys.exit", "sys.stdout", "sys.stderr", "SystemExit"}
    found = [
        f"{path}:{node.lineno}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if path.relative_to(PACKAGE).parts[0] not in ("commands", "__main__.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Name | ast.Attribute)
        and (ast.unparse(node) in forbidden or ast.unparse(node).startswith("click."))
    ]
    assert found == []


@pytest.mark.slow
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


def test_ctrl_c_during_the_first_imports_gives_no_traceback():
    script = """
import runpy, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == "click":
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupting())
runpy.run_module("capalloc_cli", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=ROOT)
    assert (done.returncode, done.stderr) == (130, b"")

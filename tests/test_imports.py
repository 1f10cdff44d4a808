"""Imports run one way, and heavy libraries load only when they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports_of(package):
    files = list((ROOT / package).rglob("*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def loaded_by(code):
    script = f"import sys\n{code}\nprint('\\n', *sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=ROOT)
    return {name.partition(".")[0] for name in run.stdout.splitlines()[-1].split()}


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [("ocp", ("backends", "comparisons")), ("backends", ("comparisons", "ocp.spaceflight"))],
)
def test_imports_run_one_way(package, forbidden):
    prefixes = tuple(f"{name}." for name in forbidden)
    assert [(path, name) for path, name in imports_of(package) if f"{name}.".startswith(prefixes)] == []


def test_import_ocp_is_light():
    loaded = loaded_by("import ocp, ocp.spaceflight")
    assert "casadi" in loaded
    assert not loaded & {"matplotlib", "pint", "pydantic", "dask", "distributed", "rich", "backends"}


def test_a_solve_with_no_files_loads_no_plotting_or_units():
    loaded = loaded_by("from comparisons.cli import main; assert main(['solve', 'moon-lander']) == 0")
    assert "clarabel" in loaded
    assert not loaded & {"matplotlib", "pint", "pydantic", "distributed"}


def test_help_loads_no_numerical_library():
    loaded = loaded_by("from comparisons.cli import main; assert main(['--help']) == 0")
    assert "comparisons" in loaded
    assert not loaded & {"casadi", "numpy", "scipy", "rich", "matplotlib"}

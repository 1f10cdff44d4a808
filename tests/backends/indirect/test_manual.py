"""The pages on the indirect backend and on writing a backend do what they say."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ocp
from comparisons import catalogue
from tests.backends.indirect.textbook import LEAST_ENERGY, least_time

DOCS = Path(__file__).parents[3] / "docs"
PROBLEM = """
import ocp

problem = p = ocp.Problem("cart", final_time=3)
x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
u = p.control("u", lower=-1, upper=1)
p.dynamics(x, v)
p.dynamics(v, u)
p.minimize(p.integral(u**2))
assert "midpoint" in ocp.available_backends()
"""


def code(page, language):
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def test_another_package_adds_a_backend_through_the_entry_point(tmp_path):
    ((group, entries),) = tomllib.loads(code("writing-a-backend", "toml"))["project"]["entry-points"].items()
    installed = tmp_path / "midpoint-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: midpoint\nVersion: 1\n")
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (installed / "entry_points.txt").write_text("\n".join(lines))
    (tmp_path / "midpoint.py").write_text(code("writing-a-backend", "python"), encoding="utf-8")
    (tmp_path / "cart.py").write_text(PROBLEM)

    flags = ["--backend", "midpoint", "--option", "steps=200", "--json"]
    run = subprocess.run(
        [sys.executable, "-m", "comparisons.cli", "solve", tmp_path / "cart.py", *flags],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert (result["backend"], result["nodes"], result["verification"]["ok"]) == ("midpoint", 201, True)
    assert result["objective"] == pytest.approx(LEAST_ENERGY / (1 - 200**-2), rel=1e-5)


def test_a_strangers_backend_is_held_to_the_same_standard():
    names = {"__name__": __name__}
    exec(compile(code("writing-a-backend", "python"), "midpoint", "exec", dont_inherit=True), names)
    backend = names["Midpoint"]()
    with pytest.raises(ocp.UnsupportedError, match="free final time"):
        ocp.solve(least_time(), backend)
    rough = ocp.solve(catalogue.build("hyper-sensitive", tf=5), backend, steps=5, check=False)
    assert rough.status == "unverified"


def test_the_indirect_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code("indirect", "python"), names)
    assert names["s"].objective == pytest.approx(0.27374556, abs=5e-8)
    assert names["longer"].objective < names["s"].objective
    assert Path("conditions.png").exists()

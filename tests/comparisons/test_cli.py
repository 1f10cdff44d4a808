import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rich.status
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from comparisons import catalogue
from comparisons.cli.flags import parse_value
from comparisons.results import to_json
from tests.scripted import push_coast_brake

SAMPLE_RESULT = Path(__file__).with_name("result-v1.json")


def lazy_backend():
    """Deliberately wrong: feasible, and far from optimal."""
    return push_coast_brake(0.8, "lazy")


def interrupted_backend():
    class Interrupted:
        def solve(self, model, guess, options):
            signal.raise_signal(signal.SIGINT)
            return ocp.solve(model, "nlp", check=False, callback=options.callback)

    return Interrupted()


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    """Install the two backends above as another package would."""
    info = tmp_path / "plugins-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plugins\nVersion: 1\n")
    entries = "".join(f"{name} = {__name__}:{name}_backend\n" for name in ("lazy", "interrupted"))
    (info / "entry_points.txt").write_text(f"[ocp.backends]\n{entries}")
    monkeypatch.syspath_prepend(tmp_path)


def test_solve_prints_the_papers_answer_and_writes_files(command, tmp_path):
    run = command("solve", "rendezvous", "--explain", "--out", tmp_path / "new" / "folder")
    assert (run.status, run.err) == (0, "")
    lines = [line.split() for line in run.out.splitlines()]
    assert ["propellant", "0.27375"] in [line[:2] for line in lines]
    assert "Verified" in run.out
    burnt = [float(line[4]) for line in lines if line[:1] in (["leader"], ["trailer"])]
    assert sum(burnt) == pytest.approx(0.27375, abs=1e-4)

    folder = tmp_path / "new" / "folder"
    saved = ocp.load(folder / "solution.npz")
    record = json.loads((folder / "result.json").read_text())
    assert record["objective"] == saved.objective
    assert [burn["propellant"] for burn in record["burns"]] == pytest.approx(burnt, rel=1e-4)
    assert sorted(run.out.rpartition(": ")[2].strip().split(", ")) == sorted(os.listdir(folder))
    assert np.genfromtxt(folder / "trajectory.csv", delimiter=",", names=True)["m_1"] == pytest.approx(
        saved["m_1"]
    )
    for name in ("histories", "costates", "orbits", "thrust_and_mass"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_json_stands_alone_on_standard_output(command, tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import os\nfrom comparisons import catalogue\nprint('from Python')\nos.write(1, b'from C')\n"
        "problem = catalogue.build('double-integrator')\n"
    )
    run = command(
        "solve", tmp_path / "noisy.py", "--set", "tf=3", "--set", "distance=1", "--explain", "--json"
    )
    assert run.status == 0
    assert run.json["objective"] == pytest.approx(3 - math.sqrt(5), rel=1e-6)
    assert run.json["settings"] == {"tf": 3, "distance": 1, "max_acceleration": 1}
    assert "from Python" in run.err and "from C" in run.err


def test_a_result_keeps_every_field_of_version_1(command):
    sample, now = json.loads(SAMPLE_RESULT.read_text()), command("solve", "moon-lander", "--json").json
    assert {key: type(now[key]) for key in sample} == {key: type(value) for key, value in sample.items()}
    assert set(sample["verification"]) <= set(now["verification"])
    assert now["objective"] == pytest.approx(sample["objective"], rel=1e-5)


def test_a_saved_solution_is_a_guess(command, tmp_path):
    cold = command("solve", "brachistochrone", "--json", "--out", tmp_path).json
    warm = command("solve", "brachistochrone", "--json", "--guess", tmp_path).json
    assert warm["success"] and warm["iterations"] < cold["iterations"]


def test_an_impossible_problem_exits_1_and_keeps_its_iterate(command, tmp_path):
    run = command("solve", "double-integrator", "--set", "tf=1", "--out", tmp_path)
    assert run.status == 1
    assert "Not solved by convex (infeasible)" in run.out
    assert ocp.load(tmp_path / "solution.npz").status == "infeasible"


def test_files_are_written_though_the_pipe_is_closed(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-u", "-m", "comparisons.cli", "solve", "moon-lander", "--out", tmp_path]
    run = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, b"Traceback" in run.stderr) == (141, False)
    assert ocp.load(tmp_path / "solution.npz").success


def test_a_refusal_exits_1_with_its_reason(command, tmp_path):
    (tmp_path / "step.py").write_text(
        "import ocp\n"
        "problem = p = ocp.Problem('step', final_time=1)\n"
        "x, u = p.state('x', initial=0, final=1), p.control('u')\n"
        "p.dynamics(x, u)\n"
        "p.minimize(p.integral((1 + (u > 0)) * u**2))\n"
    )
    run = command("solve", str(tmp_path / "step.py"), "--backend", "indirect", "--json")
    assert (run.status, run.json["status"], run.json["success"]) == (1, "unsupported", False)
    assert "step in a control" in run.err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("solve rendezvous --set tf=abc", "tf must be a finite number, not 'abc'"),
        ("solve rendezvous --set tf=10,5", "decimal point"),
        ("solve rendezvous --set tf=nan", "finite"),
        ("solve rendezvous --set tf=-3", "tf must be positive"),
        ("solve rendezvous --set thurst=0.1", "did you mean 'thrust'"),
        ("solve rendezvous --set tf", "expected NAME=VALUE"),
        ("solve rendezvous --set tf=8 --set tf=9", "tf is given twice"),
        ("solve cart-pole --set tf=0", "final time must be positive"),
        ("solve rendezvous --option tolerence=1e-6", "did you mean 'tolerance'"),
        ("solve rendezvous --option nodes=1", "nodes must be"),
        ("solve rendezvous --backend nlp --option method=paper", "'method'"),
        ("solve rendezvous --backend covnex", "did you mean 'convex'"),
        ("solve rendezvous --guess missing.npz", "missing.npz"),
        ("solve rendezvous --out a-file", "it is a file"),
        ("solve rendevous", "did you mean 'rendezvous'"),
        ("solve missing.py", "no file missing.py"),
        ("solve notes.txt", "is not a problem"),
        ("compare rendezvous --option agreement=1", "Unknown option"),
        ("compare rendezvous --agreement 2", "between 0 and 1"),
        ("solve rendezvous --tf 8", "--set NAME=VALUE"),
        ("solve rendezvous --set tf=8 radius=1.3", "one to a flag"),
        ("solve rendezvous --out=", "name is empty"),
        ("solve rendezvous --set tf=1/0", "finite number"),
        ("solve mine", "did you mean the file mine.py"),
        ("solve", "PROBLEM"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, tmp_path, monkeypatch, arguments, expected):
    monkeypatch.chdir(tmp_path)
    Path("a-file").touch()
    Path("mine.py").touch()
    run = command(*arguments.split())
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert expected in run.err


def test_ctrl_c_keeps_the_best_iterate(command, plugins, tmp_path):
    run = command("solve", "moon-lander", "--backend", "interrupted", "--out", tmp_path)
    assert (run.status, run.err) == (130, "ocp: Interrupted.\n")
    assert "Stopped by Ctrl-C" in run.out
    assert ocp.load(tmp_path / "solution.npz").status == "stopped"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_takes_one_line_of_a_terminal(command, monkeypatch):
    shown = []
    monkeypatch.setenv("COLUMNS", "50")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(rich.status.Status, "update", lambda _, line: shown.append(line.plain))
    run = command("compare", "brachistochrone", "--backend", "convex,nlp", "--json")
    assert sum("#" in line for line in shown) == sum(one["iterations"] for one in run.json["results"])
    assert shown[2].startswith("convex: #1  objective") and shown[-1].startswith("nlp: ")
    assert max(map(len, shown)) < 50


def test_piped_text_is_neither_wrapped_nor_padded(command):
    run = command("solve", "double-integrator", "--set", "tf=1", "--json")
    lines = command("solve", "double-integrator", "--set", "tf=1").out.splitlines()
    assert run.json["message"] in lines
    assert lines == [line.rstrip() for line in lines]


def test_three_backends_agree_where_the_families_nearly_tie(command):
    run = command("compare", "rendezvous", "--set", "tf=11.1", "--json")
    assert (run.status, run.json["agree"]) == (0, True)
    assert [one["backend"] for one in run.json["results"]] == ["convex", "nlp", "indirect"]
    for one in run.json["results"]:
        assert one["verification"]["ok"]
        assert one["objective"] == pytest.approx(0.25983203, abs=2e-5)


def test_a_wrong_backend_makes_compare_exit_1(command, plugins, tmp_path):
    run = command("compare", "double-integrator", "--backend", "convex,lazy", "--out", tmp_path)
    assert run.status == 1
    assert "Different local optima: the objective of lazy" in run.out
    assert json.loads((tmp_path / "comparison.json").read_text())["agree"] is False
    assert ocp.load(tmp_path / "lazy.npz").objective == pytest.approx(4)
    assert (tmp_path / "histories.png").exists()


def test_list_shows_every_problem_and_its_settings(command):
    assert [one["name"] for one in command("list", "--json").json] == list(catalogue.ENTRIES)
    assert "tf=10.5 inclination=0" in command("list").out


def test_the_command_runs_as_a_module():
    run = subprocess.run([sys.executable, "-m", "comparisons.cli", "solve"], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" 1E-3 ", 0.001),
        ("−2", -2),
        ("1e3", 1000),
        ("1e300", 1e300),
        ("-1/8", -0.125),
        ("km/s", "km/s"),
        ("'3 h'", "3 h"),
        ("False", False),
        ("[1, 2.5]", [1, 2.5]),
        ("1,5", "1,5"),
    ],
)
def test_values_as_people_type_them(text, value):
    assert (parse_value(text), type(parse_value(text))) == (value, type(value))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats()))
def test_json_is_strict_and_exact(numbers):
    read = json.loads(to_json({"numbers": np.array(numbers)}), parse_constant=pytest.fail)
    assert read == {"numbers": [number if math.isfinite(number) else None for number in numbers]}


SLIDER = """
import ocp

def slider(distance=2.0, weights=(1, 2), pieces=1, label="a"):
    p = ocp.Problem(label, final_time=3)
    x, u = p.state("x", initial=0, final=distance), p.control("u")
    p.dynamics(x, u)
    p.minimize(sum(p.integral(sum(weights) * u**2) / pieces for _ in range(pieces)))
    return p
"""


def test_sensitivities_to_settings_that_are_no_parameters(command, tmp_path):
    """The least cost is sum(weights) distance² / 3."""
    (file := tmp_path / "slider.py").write_text(f"{SLIDER}problem = slider")
    slopes = command("solve", file, "--sensitivities", "--json").json["sensitivities"]
    assert slopes == {"distance": pytest.approx(4), "weights": pytest.approx([4 / 3] * 2), "pieces": None}
    lines = [line.split() for line in command("solve", file, "--sensitivities").out.splitlines()]
    assert ["distance", "2", "4"] in lines and ["pieces", "1", "unknown"] in lines
    assert "sensitivities" not in command("solve", file, "--json").json


def test_sensitivities_to_parameters_and_of_a_failure(command, tmp_path):
    (file := tmp_path / "wall.py").write_text(
        "from comparisons.catalogue import build\nproblem = build('bryson-denham')"
    )
    asked = "solve", file, "--sensitivities", "--json"
    assert command(*asked).json["sensitivities"] == {"wall": pytest.approx(-36, rel=1e-4)}
    assert command(*asked, "--option", "max_iterations=1").json["sensitivities"] is None


def test_a_matrix_is_a_list_of_lists():
    assert parse_value("[[0, 1], [1/2, 0]]") == [[0, 1], [0.5, 0]]


def test_steps_of_each_kind_are_shown(command):
    steps = command("solve", "moon-lander", "--json").json["steps"]
    words = ", ".join(f"{steps[kind]} {kind}" for kind in sorted(steps))
    assert (
        steps["cone"]
        and f"{sum(steps.values())} iterations ({words})," in command("solve", "moon-lander").out
    )
    assert f"Steps: convex {words}; nlp " in command("compare", "moon-lander", "--backend", "convex,nlp").out

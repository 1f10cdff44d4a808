"""`ocp sweep`, with the real backends."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

import comparisons
from comparisons import workers
from comparisons.catalogue.reference import rendezvous_optima
from comparisons.cli import sweep as sweep_command


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "convex-ocp" / "sweeps"


def test_the_rendezvous_changes_family_in_either_order(command):
    known = {row.tf: row.propellant for row in rendezvous_optima() if row.inclination == 0}
    run = command("sweep", "rendezvous", "--over", "tf=11.2:11.1:-0.1", "--workers", 1, "--json")
    assert run.status == 0
    falling = [row["objective"] for row in run.json]
    assert falling == pytest.approx([known[11.2], known[11.1]], abs=2e-6)
    with ThreadPoolExecutor(1) as thread:
        rising = comparisons.sweep("rendezvous", {"tf": [11.1, 11.2]}, executor=thread)
    assert rising.values()[::-1] == pytest.approx(falling, abs=1e-9)
    assert rising.main_outputs == ["propellant_1", "propellant_2", "meeting_angle"]


def test_an_infeasible_point_is_a_row_and_fails_the_command(command, tmp_path):
    run = command("sweep", "double-integrator", "--over", "tf=1,3", "--set", "distance=1", "--out", tmp_path)
    assert run.status == 1
    assert "infeasible" in run.out
    assert f"{3 - math.sqrt(5):.5f}" in run.out
    assert {"sweep.csv", "sweep.json", "sweep.png"} <= {file.name for file in tmp_path.iterdir()}


def test_without_a_folder_the_same_command_resumes_from_the_cache(command, cache, monkeypatch):
    stored = []

    def show(stage, done, *_):
        stored.append(done)
        if stored == [0, 1]:
            raise KeyboardInterrupt

    monkeypatch.setattr(sweep_command, "progress_bar", lambda: nullcontext(show))
    arguments = "sweep", "double-integrator", "--over", "tf=5:6:0.5", "--workers", 1, "--json"
    assert command(*arguments).status == 130
    resumed = command(*arguments)
    assert stored[:5] == [0, 1, 1, 2, 3]
    expected = [tf - math.sqrt(tf**2 - 20) for tf in (5, 5.5, 6)]
    assert [row["objective"] for row in resumed.json] == pytest.approx(expected, rel=1e-5)
    assert not list(cache.iterdir())


def test_a_lost_cluster_is_one_line_and_not_bad_input(command, monkeypatch):
    stopped = ThreadPoolExecutor(1)
    stopped.shutdown()
    monkeypatch.setattr(workers, "dask_cluster", lambda _: nullcontext((stopped, 1)))
    run = command("sweep", "double-integrator", "--over", "tf=5,6", "--scheduler", "stand-in")
    assert run.status == 1
    assert run.err.count("\n") == 1
    assert "run the same command" in run.err


@pytest.mark.parametrize(
    ("over", "complaint"),
    [(["tf=8:7:1"], "backwards"), (["tf=7", "tf=8"], "swept twice"), (["tf=0:1:1e-7"], "at most 1,000,000")],
)
def test_a_bad_range_is_refused_before_the_folder_is_made(over, complaint, command, tmp_path):
    run = command("sweep", "rendezvous", *(f"--over={one}" for one in over), "--out", tmp_path / "new")
    assert run.status == 2
    assert complaint in run.err
    assert not (tmp_path / "new").exists()

"""The files that `--out` writes for a solution or a comparison."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from comparisons.cross_validation import Comparison
from comparisons.results import result, write_json
from comparisons.scenario_file import is_mission
from ocp import Solution
from ocp.histories import write_csv
from ocp.plotting import save_figure
from ocp.spaceflight import write_plan
from ocp.spaceflight.burns import spacecraft
from ocp.spaceflight.plots import orbit_view, thrust_and_mass


def write_solution(solution: Solution, settings: Mapping[str, Any], folder: Path) -> None:
    """The data first, so that a figure that cannot be drawn loses nothing."""
    solution.save(folder / "solution.npz")
    write_json(folder / "result.json", result(solution, settings))
    write_csv(solution, folder / "trajectory.csv")
    if is_mission(solution):
        write_plan(solution, folder)
    for name, figure in _figures(solution):
        save_figure(figure, folder / f"{name}.png")


def write_comparison(comparison: Comparison, record: Mapping[str, Any], folder: Path) -> None:
    write_json(folder / "comparison.json", record)
    for name, solution in comparison.solutions.items():
        stem = re.sub(r"\W", "_", name)
        solution.save(folder / f"{stem}.npz")
        write_csv(solution, folder / f"{stem}.csv")
    if solutions := comparison.solutions.values():
        save_figure(comparison.plot(), folder / "histories.png")
        if all(one.trajectory.costates is not None for one in solutions):
            save_figure(comparison.plot("costates"), folder / "costates.png")


def _figures(solution: Solution) -> Iterator[tuple[str, Figure]]:
    yield "histories", solution.plot()
    if solution.trajectory.costates is not None:
        yield "costates", solution.plot("costates")
    if solution.series:
        yield "series", solution.plot(*solution.series)
    if spacecraft(solution):
        yield "orbits", orbit_view(solution)
        yield "thrust_and_mass", thrust_and_mass(solution)

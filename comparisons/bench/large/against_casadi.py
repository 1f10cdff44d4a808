"""The catalogue's large models: the backends against a plain CasADi script for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

from comparisons import catalogue
from comparisons.bench.child import PLAIN_CASADI
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, failures, figures, small, steps, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_SETTINGS: dict[str, dict[str, float]] = {"tolerance 1e-3": {"tolerance": 1e-3}, "defaults": {}}
_RIGHT = 5e-3  # the largest error of an answer that may win; the scripts' meshes leave up to half of it


def against_casadi(plan: Plan) -> Section:
    """Return each solver's processor time, error, memory and steps on each model, and who is fastest."""
    sources = [plan.source] if plan.source else [ProblemSource(name) for name in catalogue.LARGE]
    entrants: list[tuple[str, str, dict[str, Any]]] = [(PLAIN_CASADI, "plain CasADi", {})]
    entrants += [
        (name, f"{name}, {label}", plan.options_of(name, **own))
        for label, own in _SETTINGS.items()
        for name in plan.backends("convex", "nlp")
    ]
    runs = plan.run(
        [
            Job(solver, source, options, label=label, cpu_time=True)
            for source in sources
            for solver, label, options in entrants
        ]
    )
    races = [runs[first : first + len(entrants)] for first in range(0, len(runs), len(entrants))]
    header = ["Model", "Solver", "Status", "Time", "Error", "Peak memory", "Nodes", "Steps"]
    note = "Seconds are processor time. Plain CasADi ends on a fixed mesh, and verifies nothing."
    blocks = [_verdicts(races), table(header, map(_line, runs)), note, failures(runs)]
    ok = all(_is_right(run) for run in runs if run.solver != PLAIN_CASADI)
    return Section("casadi", "Large models against plain CasADi", blocks, runs, ok)


def _is_right(run: Run) -> bool:
    return run.success and (run.error or 0) <= _RIGHT


def _seconds(run: Run) -> float:
    return run.seconds if _is_right(run) and run.seconds else math.inf


def _verdicts(races: Sequence[Sequence[Run]]) -> str:
    """Tabulate each backend's time over the script's, which is the first run of each race."""
    ratios = [[_seconds(run) / _seconds(script) for run in others] for script, *others in races]
    rows = [
        [race[0].problem, *(figures(one or None, "×") for one in row), _winner(race)]
        for race, row in zip(races, ratios, strict=True)
    ]
    # A mean over the solved models alone would flatter a solver that fails on the hard ones.
    columns = zip(*ratios, strict=True)
    means = (geometric_mean(one) if all(0 < ratio < math.inf for ratio in one) else None for one in columns)
    rows.append(["Geometric mean", *(figures(mean, "×") for mean in means), ""])
    return table(["Time over plain CasADi's", *(run.label for run in races[0][1:]), "Fastest"], rows)


def _winner(race: Sequence[Run]) -> str:
    fastest = min(race, key=_seconds)
    return fastest.label if _is_right(fastest) else "none"


def _line(run: Run) -> list[str]:
    status = run.status
    if run.success:
        status = "unverified" if run.solver == PLAIN_CASADI else "verified"
    measures = figures(run.seconds, " s"), small(run.error), figures(run.megabytes, " MB")
    return [run.problem, run.label, status, *measures, f"{run.nodes:,}" if run.nodes else "–", steps(run)]

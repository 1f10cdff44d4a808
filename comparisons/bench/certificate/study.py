"""Whether a success is right, and its gap honest, on generated problems whose optimum is known."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import ocp
from comparisons.bench.certificate.families import FAMILIES
from comparisons.bench.certificate.generator import generate
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, count, figures, small, table
from comparisons.bench.runs import Run
from comparisons.workers import WorkerError, Workers

_TOLERANCES = (1e-3, 1e-6)
_ALLOWED_GAPS, _NEGLIGIBLE = 10, 1e-8
_MEASURABLE = 1e-10  # the known optima are good to a tenth of this
_LEAST_SUCCESS = 0.98


class Trial(NamedTuple):
    """One solve of a generated problem."""

    seed: int
    backend: str
    options: Mapping[str, Any]


def certificate(plan: Plan) -> Section:
    """Return the rates of success and of wrong successes, and every seed that fails."""
    seeds = range(plan.seed, plan.seed + plan.problems)
    limit = {"time_limit": plan.run.time_limit}
    trials = [
        Trial(seed, name, limit | plan.options_of(name, tolerance=tolerance))
        for seed in seeds
        for name in plan.backends("convex", "nlp")
        for tolerance in _TOLERANCES
    ]
    return report(_solved(trials, plan), f"Certificate: seeds {seeds[0]} to {seeds[-1]}")


def attempt(trial: Trial) -> Run:
    """Return what one solve comes to. Any exception is a result, since the study looks for faults."""
    case, began = generate(trial.seed), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            s = ocp.solve(case.problem, trial.backend, check=False, **trial.options)
            measured = {
                "status": str(s.status),
                "message": "" if s.success else s.message,
                "seconds": time.process_time() - began,
                "objective": s.objective,
                "error": abs(s.objective / case.optimum - 1),
                "gap": s.optimality().gap if s.success else None,
                "iterations": s.iterations,
                "steps": s.details.get("steps", {}),
                "nodes": s.nodes,
            }
    except Exception as error:
        measured = {"status": "error", "message": f"{type(error).__name__}: {error}"}
    return _run(trial, case.description, **measured)


def is_wrong(run: Run) -> bool:
    """Return whether a success is farther from the optimum than its gap allows."""
    if not run.success or run.error is None:
        return False
    # Negated, so that an error or a gap that is not a number excuses nothing.
    return not (run.error <= _NEGLIGIBLE or run.error <= _ALLOWED_GAPS * (run.gap or 0))


def report(runs: Sequence[Run], title: str) -> Section:
    """Return the tables of these runs, with a column of successes for each backend and tolerance."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(_entrant(run), []).append(run)
    header = ["Backend", "Succeeded", "Rate", "Wrong", "Gap over error", "Measurable", "Worst error"]
    by_family = (
        [
            family,
            *(_successes([run for run in own if run.label.startswith(family)]) for own in groups.values()),
        ]
        for family in FAMILIES
    )
    blocks = [
        table(header, ([name, *_rates(own)] for name, own in groups.items())),
        table(["Right", *groups], by_family),
        _faults(runs),
    ]
    succeeds = all(_rate(own) >= _LEAST_SUCCESS for own in groups.values())
    return Section("certificate", title, blocks, runs, succeeds and not any(map(is_wrong, runs)))


def _solved(trials: Sequence[Trial], plan: Plan) -> list[Run]:
    """Solve on processes that last, since nothing is timed and a fresh one costs more than most solves."""
    runs: dict[int, Run] = {}
    places = {id(trial): index for index, trial in enumerate(trials)}
    plan.run.announce(0, len(trials))
    with Workers(plan.run.workers) as workers:
        for trial, found in workers.run(attempt, trials):
            if isinstance(found, WorkerError):
                found = _run(trial, generate(trial.seed).description, status="error", message=str(found))
            runs[places[id(trial)]] = found
            plan.run.announce(len(runs), len(trials))
    return [runs[index] for index in range(len(trials))]


def _run(trial: Trial, description: str, **measured: Any) -> Run:
    return Run(trial.backend, "generated", {"seed": trial.seed}, trial.options, description, **measured)


def _entrant(run: Run) -> str:
    return f"{run.solver}, {small(run.options['tolerance']).replace('.0', '')}"


def _rate(runs: Sequence[Run]) -> float:
    return sum(run.success for run in runs) / len(runs)


def _successes(runs: Sequence[Run]) -> str:
    return count(runs, (run.success and not is_wrong(run) for run in runs))


def _rates(runs: Sequence[Run]) -> list[object]:
    solved = [(run.gap or 0, run.error or 0) for run in runs if run.success]
    ratios = [gap / error for gap, error in solved if error > _MEASURABLE and gap >= 0]
    return [
        count(runs, (run.success for run in runs)),
        f"{_rate(runs):.1%}",
        sum(map(is_wrong, runs)),
        figures(median(ratios) if ratios else None, "×"),
        len(ratios),
        small(max((error for _, error in solved), default=None)),
    ]


def _faults(runs: Sequence[Run]) -> str:
    """List each seed on which some solve failed or was wrong."""
    found: dict[str, list[str]] = {}
    for run in runs:
        if is_wrong(run) or not run.success:
            wrong = f"wrong by {small(run.error)} with a gap of {small(run.gap)}"
            faults = found.setdefault(f"Seed {run.settings['seed']} ({run.label})", [])
            faults.append(f"{_entrant(run)}: {wrong if run.success else run.status}")
    return "\n".join(f"- {seed}. {'; '.join(faults)}." for seed, faults in found.items())

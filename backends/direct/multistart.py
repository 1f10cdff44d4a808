"""The choice between starts: the most hopeful run is refined, until none could still beat the best answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from backends.direct.assessment import flown
from backends.direct.diagnosis import contradiction
from backends.direct.mesh_loop import advanced
from backends.direct.records import DirectMethod, Ending, MeshResult, Run
from backends.direct.remedies import Termination
from backends.direct.restarts import restarts, without_relaxing
from backends.direct.starts import continued_run, first_runs, on_own_meshes, resumed_run, unsolved_runs
from backends.direct.verdict import as_solution, best_result
from ocp import Solution, Status


@dataclass(frozen=True)
class MultistartSettings:
    """All relative, and by measurement."""

    first_uncertainty: float = 1e-2
    """How much refinement may still gain after the first mesh."""
    optimism: float = 0.1
    """The share of its uncertainty that is taken off a run's cost, to choose which goes on."""
    same: float = 2e-2
    """The distance between the states of two runs that have found one optimum."""
    clearly_better: float = 1e-3
    overtime: float = 0.5
    least_overtime: int = 50_000
    """Once a run has ended, those that are dearer get that share of the work so far, in nodes times
    iterations, to catch up; but no less than this."""


SETTINGS = MultistartSettings()
_UNFINISHED = "Another start was doing better, but did not finish."


def best_of_starts(method: DirectMethod, guess: Solution | None) -> Solution:
    return as_solution(ranked_runs(method, guess, margin=-3 * method.options.tolerance)[0])


def near_best(method: DirectMethod, guess: Solution | None, margin: float) -> list[Run]:
    """The distinct optima within a relative `margin` of the best, best first."""
    best, *others = ranked_runs(method, guess, margin)
    return [best, *(run for run in others if _succeeded(run) and _cost(run) <= _ceiling(best, margin))]


def ranked_runs(method: DirectMethod, guess: Solution | None, margin: float) -> list[Run]:
    """Best first. Those that could come within a relative `margin` of the best are finished."""
    with np.errstate(all="ignore"):
        if (message := contradiction(method.model)) is not None:
            ending = Ending(Termination.INFEASIBLE, Status.INFEASIBLE, None, message)
            return [replace(unsolved_runs(method)[0], ending=ending)]
        runs = [] if guess is None else finished([resumed_run(method, guess)], margin)
        if not runs or _calls_for_restart(runs[0]):
            runs = _ranked(runs + finished(_from_starts(method, margin), margin))
        for restart in restarts(runs[0]) if _calls_for_restart(runs[0]) else ():
            runs = _ranked(runs + finished([restart], margin))
            if not _calls_for_restart(runs[0]):
                break
        if _may_go_on(runs[0]) and _status(runs[0]) is Status.SLACK_RELAXATION:
            for unrelaxed in without_relaxing(method, _reported(runs[0]).answer.iterate):
                if _is_feasible(exact := finished(unrelaxed, margin)[0]):
                    runs.insert(0, exact)
                    break
        return [_concluded(runs[0], runs[1:]), *runs[1:]]


def _from_starts(method: DirectMethod, margin: float) -> list[Run]:
    """However many nodes are asked for, several starts race on small meshes; only the winners go on."""
    if (coarse := on_own_meshes(method)) is None:
        return first_runs(method)
    runs = [run for run in finished(first_runs(coarse), margin) if run.answers]
    if not runs or _status(runs[0]) is Status.INFEASIBLE:
        return first_runs(method)
    ceiling = _ceiling(runs[0], margin)
    winners = [runs[0], *(run for run in runs[1:] if _succeeded(run) and _cost(run) <= ceiling)]
    return [continued_run(method, run.name, _reported(run).answer) for run in winners]


def finished(runs: list[Run], margin: float) -> list[Run]:
    """Ranked, once each has ended or cannot beat one that has."""
    monitor, deadline = runs[0].method.monitor, math.inf
    while not monitor.limit:
        solved = [run for run in runs if _succeeded(run) or _status(run) is Status.NODE_LIMIT]
        ceiling = min((_ceiling(run, margin) for run in solved), default=math.inf)
        if solved:
            overtime = max(SETTINGS.overtime * monitor.work, SETTINGS.least_overtime)
            deadline = min(deadline, monitor.work + overtime)
        running = [run for run in runs if run.ending is None]
        if monitor.work < deadline:
            hopeful = [run for run in running if not _cost(run) - _uncertainty(run) > ceiling]
        else:
            hopeful = [run for run in running if not _cost(run) > ceiling]
        if not hopeful:
            break
        leader = min(hopeful, key=_priority)
        attempt = replace(leader.next, most_work=deadline if _cost(leader) > ceiling else math.inf)
        moved, _ = advanced(replace(leader, next=attempt))
        others = [run for run in runs if run is not leader]
        runs = others if any(_repeats(moved, other) for other in others) else [*others, moved]
    return _ranked(runs)


def _concluded(best: Run, others: list[Run]) -> Run:
    """With an ending that tells of a limit, or of a rival that was left behind."""
    limit = best.method.monitor.limit
    if not _succeeded(best) and limit is not None:
        result = best_result(best) if best.results else None
        return replace(best, ending=Ending(Termination.USER_LIMIT, limit, result))
    assert best.ending is not None
    unfinished = [
        run
        for run in others
        if run.answers and _status(run) not in (Status.INFEASIBLE, Status.SLACK_RELAXATION)
    ]
    if _succeeded(best) and any(_cost(run) < _ceiling(best, -SETTINGS.clearly_better) for run in unfinished):
        message = f"{best.ending.message or best.ending.status.advice} {_UNFINISHED}"
        return replace(best, ending=best.ending._replace(message=message))
    return best


def _reported(run: Run) -> MeshResult:
    return run.ending.result if run.ending and run.ending.result else (run.answers or run.results)[-1]


def _status(run: Run) -> Status | None:
    return run.ending.status if run.ending else None


def _succeeded(run: Run) -> bool:
    return run.ending is not None and run.ending.status.is_success


def _is_feasible(run: Run) -> bool:
    return bool(run.answers) and flown(run.method, _reported(run)).assessment.miss <= 1


def _may_go_on(run: Run) -> bool:
    return not (run.method.as_in_paper or run.method.monitor.limit)


def _calls_for_restart(run: Run) -> bool:
    failures = Termination.INFEASIBLE, Termination.OPTIMISER_FAILED
    failed = run.ending is not None and run.ending.termination in failures and not _succeeded(run)
    return failed and _may_go_on(run)


def _cost(run: Run) -> float:
    """With a penalty for what an unfinished solve leaves infeasible."""
    if not run.results:
        return math.inf
    found = _reported(run).assessment
    return found.cost + (not found.is_answer) * found.infeasibility * found.cost_size


def _ceiling(run: Run, margin: float) -> float:
    return _cost(run) + margin * _reported(run).answer.cost_size if run.results else math.inf


def _uncertainty(run: Run) -> float:
    """How much lower the cost may yet turn out: its gap, or its last change if that is larger."""
    if not run.results or run.results[-1].assessment.outgrown:
        return math.inf
    found, answers = _reported(run).assessment, run.answers
    size = found.cost_size
    if len(answers) < 2 or not found.is_answer:
        return SETTINGS.first_uncertainty * size
    gap = found.gap if found.is_certified else found.mesh_gap
    return max(abs(found.cost - answers[-2].answer.cost), min(gap, SETTINGS.first_uncertainty) * size)


def _priority(run: Run) -> tuple[bool, float]:
    return not run.answers, _cost(run) - SETTINGS.optimism * min(_uncertainty(run), np.finfo(float).max)


def _ranked(runs: list[Run]) -> list[Run]:
    """Successes by cost, then other answers, then failures by how nearly feasible they are."""

    def rank(run: Run) -> tuple[int, float]:
        if _succeeded(run):
            return 0, _cost(run)
        if _status(run) is Status.UNBOUNDED:
            return 1, -math.inf
        if run.answers and _status(run) is not Status.INFEASIBLE:
            return 1, _cost(run)
        return 2, _reported(run).assessment.infeasibility if run.results else math.inf

    return sorted(runs, key=rank)


def _repeats(run: Run, other: Run) -> bool:
    """Whether another run that is at least as far on has come to the same place."""
    if not 0 < len(run.answers) <= len(other.answers) or not (other.ending is None or _succeeded(other)):
        return False
    ours, theirs, times = _reported(run), _reported(other), np.linspace(0, 1, 33)
    states = ours.answer.iterate.states(times)
    reach = SETTINGS.same * np.maximum(ours.answer.state_sizes, ours.sizes[: states.shape[1]])
    return bool((np.abs(theirs.answer.iterate.states(times) - states) <= reach).all())

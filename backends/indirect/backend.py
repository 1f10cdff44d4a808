"""Where the shooting starts from, what it falls back on, and which extremal is the answer."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backends.indirect import refusals
from backends.indirect.conditions import Conditions
from backends.indirect.polish import Attempt, polish
from backends.indirect.report import as_solution
from backends.indirect.start import Reading, can_start, cost_size
from backends.monitor import Monitor
from ocp import Model, Options, Solution, Status, UnsupportedError
from ocp.measures import Measures


class _Round(NamedTuple):
    """A direct solve. Its objective is far more accurate than its states, which the tolerance is about."""

    tolerance: float
    slack: float
    """How far its objective may be from that of its extremal."""
    refine: bool = True


# Shooting is cheaper than a finer mesh, so the first round has one mesh only.
_ROUNDS = (_Round(1e-2, 5e-3, refine=False), _Round(1e-2, 3e-3), _Round(1e-4, 1e-4), _Round(1e-6, 1e-5))
_HOPELESS = (Status.INFEASIBLE, Status.UNBOUNDED)
_SOLVED = (Status.CONVERGED, Status.NODE_LIMIT)


class IndirectBackend:
    """Takes arcs and costates from the guess, or else from a coarse direct solve, and shoots from there."""

    name = "indirect"

    def solve(self, model: Model, guess: Solution | None, options: Options) -> Solution:
        monitor = Monitor(options)
        with monitor.timing("build"):
            model.built(Conditions)  # what the symbols alone rule out is refused before any iteration
        # Trial steps may leave the model's domain; the residual is then infinite and the step refused.
        with np.errstate(all="ignore"):
            solution = _from_guess(model, guess, monitor) or _from_direct(model, guess, monitor)
        details = solution.details | {"seconds": dict(monitor.spent)}
        return replace(solution, history=tuple(monitor.history), details=details)


class _Shot(NamedTuple):
    start: Solution
    end: Solution
    attempt: Attempt
    violation: str | None
    """The refusal, if the extremal breaks a constraint that the control law ignores."""

    @property
    def is_extremal(self) -> bool:
        return self.end.status in _SOLVED and self.violation is None

    @property
    def is_refused(self) -> bool:
        """Whether it failed for a reason that a finer start is unlikely to remove."""
        return self.start.success and bool(self.violation or self.attempt.chatter)


def _shoot(model: Model, start: Solution, monitor: Monitor, label: str) -> _Shot:
    monitor.stage = f"shooting from {label}"
    with monitor.timing("shooting"):
        attempt = polish(*Reading(model, start).candidate(), monitor)
        end = as_solution(attempt)
        end = replace(end, details=end.details | {"start": label})
        violation = refusals.violated_constraint(end) if end.status in _SOLVED else None
        return _Shot(start, end, attempt, violation)


def _from_guess(model: Model, guess: Solution | None, monitor: Monitor) -> Solution | None:
    """Shooting finds saddles as readily as minima, so it starts only from what was an optimum."""
    if guess is None or guess.status not in (*_SOLVED, Status.UNVERIFIED) or not can_start(model, guess):
        return None
    shot = _shoot(model, guess, monitor, "the guess")
    if monitor.limit is not None and not shot.is_extremal:
        return replace(shot.end, status=monitor.limit, message="")
    same_problem = guess.model.fingerprint == model.fingerprint and (guess.model.values == model.values).all()
    if not shot.is_extremal or (same_problem and _excess(shot.end, guess) > _ROUNDS[0].slack):
        return None
    return shot.end


def _from_direct(model: Model, guess: Solution | None, monitor: Monitor) -> Solution:
    """Shoot from every near-best direct optimum, so that near-ties are decided at full accuracy.

    One that leads to no extremal as good as itself is solved more finely, while it might still be the best.
    """
    extremals: list[Solution] = []
    guesses = [guess]
    for tolerance, slack, refine in _ROUNDS:
        starts = _direct_optima(
            model, guesses, replace(monitor.options, tolerance=tolerance, refine=refine), monitor
        )
        usable = [one for one in starts if one.status not in _HOPELESS and can_start(model, one)]
        shots = [
            _shoot(model, start, monitor, start.details["start"]) for start in usable if not monitor.limit
        ]
        extremals += [shot.end for shot in shots if shot.is_extremal]
        best = min(extremals, key=_cost, default=None)
        if monitor.limit is not None:
            last = best or (shots[0].end if shots else starts[0])
            return replace(last, status=monitor.limit, message="")
        if not refine:
            # One mesh may be too coarse to rank the starts, or even to be feasible: it must prove itself.
            if best is not None and all(_is_confirmed(shot, slack) for shot in shots):
                return best
            continue
        unsettled = [shot for shot in shots if best is None or _may_beat(shot, best, slack)]
        if not unsettled:
            return best or starts[0]
        if tolerance < _ROUNDS[0].tolerance and best is None and all(shot.is_refused for shot in unsettled):
            break
        guesses = [shot.start if shot.start.success else guess for shot in unsettled]

    shot = unsettled[0]
    if best is not None and (not shot.start.success or _excess(best, shot.start) <= slack):
        return best
    return _failure(shot)


def _direct_optima(
    model: Model, guesses: list[Solution | None], options: Options, monitor: Monitor
) -> list[Solution]:
    from backends.direct import local_optima  # a warm solve has no need of the direct solvers

    found = [one for guess in dict.fromkeys(guesses) for one in local_optima(model, options, monitor, guess)]
    return sorted(found, key=lambda one: (not one.success, _cost(one)))


def _is_confirmed(shot: _Shot, slack: float) -> bool:
    return shot.start.success and shot.is_extremal and abs(_excess(shot.end, shot.start)) <= slack


def _may_beat(shot: _Shot, best: Solution, slack: float) -> bool:
    """Whether the start's optimum is still unknown, and could be better than the best extremal."""
    if not shot.start.success:
        return False
    if shot.is_extremal and _excess(shot.end, shot.start) <= slack:
        return False
    return _excess(best, shot.start) > -10 * slack


def _failure(shot: _Shot) -> Solution:
    direct = shot.start
    if direct.status in _SOLVED and (reason := refusals.diagnosis(shot.attempt, direct) or shot.violation):
        raise UnsupportedError(reason)
    if not direct.success:
        return direct
    message = (
        "Shooting found no extremal as good as the direct answer that it started from, whose objective is "
        f"{direct.objective:.9g}. Use the convex or nlp backend."
    )
    return replace(shot.end, status=Status.STALLED, message=message)


def _cost(solution: Solution) -> float:
    return solution.model.sense * solution.objective


def _excess(extremal: Solution, direct: Solution) -> float:
    """How much dearer the extremal is, relative to the objective and to the states that it hangs on."""
    assert extremal.trajectory.costates is not None
    curves = extremal.trajectory.states, extremal.trajectory.costates
    states, costates = (np.abs(curve.values).max(axis=(0, 1)) for curve in curves)
    sizes = (states * costates).max(), cost_size(Measures(direct.model, direct.trajectory))
    return (_cost(extremal) - _cost(direct)) / (max(abs(direct.objective), *sizes) or 1.0)

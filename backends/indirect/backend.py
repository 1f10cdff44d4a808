"""Where the shooting starts from, what it falls back on, and which extremal is the answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backends.indirect import refusals
from backends.indirect.conditions import Conditions
from backends.indirect.polish import polish
from backends.indirect.report import as_solution
from backends.indirect.start import Reading, can_start
from backends.monitor import Monitor
from ocp import Model, Options, Solution, Status, UnsupportedError

_DIRECT_TOLERANCES = (1e-3, 1e-6)
_SLACK = 10  # times its tolerance: how much better than the optimum a direct answer may seem
_HOPELESS = (Status.INFEASIBLE, Status.UNBOUNDED)


class IndirectBackend:
    """Takes arcs and costates from the guess, or else from a coarse direct solve, and shoots from there."""

    name = "indirect"

    def solve(self, model: Model, guess: Solution | None, options: Options) -> Solution:
        model.built(Conditions)  # what the symbols alone rule out is refused before any iteration
        monitor = Monitor(options)
        # Trial steps may leave the model's domain; the residual is then infinite and the step refused.
        with np.errstate(all="ignore"):
            solution = _from_guess(model, guess, monitor) or _from_direct(model, guess, monitor)
        return replace(solution, history=tuple(monitor.history))


def _from_guess(model: Model, guess: Solution | None, monitor: Monitor) -> Solution | None:
    if guess is None or not can_start(model, guess):
        return None
    solution = _shoot(model, guess, monitor, "the guess", smooth=False)
    if monitor.limit is not None:
        return solution
    if not solution.success or refusals.violated_constraint(solution):
        return None
    same_problem = guess.model.fingerprint == model.fingerprint and (guess.model.values == model.values).all()
    beaten = same_problem and guess.success and _is_worse(solution, guess, _DIRECT_TOLERANCES[0])
    return None if beaten else solution


def _from_direct(model: Model, guess: Solution | None, monitor: Monitor) -> Solution:
    """Every near-best direct optimum is polished, so that near-ties are decided at full accuracy."""
    from backends.direct import local_optima  # a warm solve has no need of the direct solvers

    extremals: list[Solution] = []
    for tolerance in _DIRECT_TOLERANCES:
        starts = local_optima(model, replace(monitor.options, tolerance=tolerance), monitor, guess)
        best = starts[0]
        if monitor.limit is not None or best.status in _HOPELESS or not can_start(model, best):
            failed = best if monitor.limit is None else replace(best, status=monitor.limit, message="")
            return _least(extremals, monitor.limit) if extremals and monitor.limit else failed
        smooth = not (refusals.active_constraint(model, best) or refusals.singular_arc(model, best))
        shots = []
        for number, start in enumerate(starts, 1):
            shots.append(_shoot(model, start, monitor, f"direct optimum {number}", smooth))
            if monitor.limit is not None:
                return _least([*extremals, *(one for one in shots if one.success)] or shots, monitor.limit)
        violations = [refusals.violated_constraint(shot) if shot.success else None for shot in shots]
        valid = [shot.success and not broken for shot, broken in zip(shots, violations, strict=True)]
        extremals += [shot for shot, kept in zip(shots, valid, strict=True) if kept]
        # An extremal is only a candidate: it counts if the direct solve has seen nothing better.
        trusted = bool(extremals) and not (best.success and _is_worse(_least(extremals), best, tolerance))
        if trusted and (all(valid) or tolerance == _DIRECT_TOLERANCES[-1]):
            return _least(extremals)
        if shots[0].status is Status.NODE_LIMIT:
            return shots[0]
        guess = best if best.success and len(starts) == 1 else guess

    if not best.success:
        return best
    if (
        reason := refusals.singular_arc(model, best)
        or refusals.active_constraint(model, best)
        or violations[0]
    ):
        raise UnsupportedError(reason)
    message = (
        "Shooting found no extremal as good as the direct answer that it started from, whose objective is "
        f"{best.objective:.9g}. Use the convex or nlp backend."
    )
    return replace(shots[0], status=Status.STALLED, message=message)


def _shoot(model: Model, start: Solution, monitor: Monitor, label: str, smooth: bool) -> Solution:
    field, candidate = Reading(model, start).candidate()
    monitor.stage = f"shooting from {label}"
    attempt = polish(field, candidate, monitor)
    return as_solution(attempt)


def _least(solutions: list[Solution], status: Status | None = None) -> Solution:
    best = min(solutions, key=lambda solution: solution.model.sense * solution.objective)
    return best if status is None else replace(best, status=status, message="")


def _is_worse(extremal: Solution, direct: Solution, tolerance: float) -> bool:
    """By more than the direct answer's error, in its objective and in the states that the objective hangs on."""
    assert extremal.trajectory.costates is not None
    curves = extremal.trajectory.states, extremal.trajectory.costates
    states, costates = (np.abs(curve.values).max(axis=(0, 1)) for curve in curves)
    size = max(abs(direct.objective), (states * costates).max())
    return extremal.model.sense * (extremal.objective - direct.objective) > _SLACK * tolerance * size

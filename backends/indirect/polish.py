"""From a candidate to an extremal: Newton's method, with the arcs and the mesh put right between its runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backends.indirect import newton
from backends.indirect.extremal import Extremal
from backends.indirect.field import Field
from backends.indirect.schedule import Schedule
from backends.indirect.shooting import Residual
from backends.indirect.survey import Survey, WrongSign
from backends.monitor import Monitor
from ocp import Status

_TARGET = 1e-11  # of the residual; Newton's method usually ends far below
_ACCEPTED = 1e-9
_ERROR_PER_TOLERANCE = 1e-2  # inside segments; at their ends the error is about its square
_ROUNDS = 20
_NEW_ARC = 0.1  # of the span with the wrong sign: a new bang starts short, because it acts on its own cause
_WIDTHS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


@dataclass(frozen=True, eq=False)
class Attempt:
    field: Field
    residual: Residual
    status: Status

    @property
    def extremal(self) -> Extremal:
        return self.residual.extremal


def polish(field: Field, extremal: Extremal, monitor: Monitor) -> Attempt:
    """Converged only if the equations hold, the error is within tolerance and every sign is right."""
    tolerance = max(_ERROR_PER_TOLERANCE * min(monitor.options.tolerance, 1e-4), 1e-13)
    status = Status.STALLED
    for _ in range(_ROUNDS):
        residual = newton.solve(field, extremal, _TARGET, monitor)
        extremal, solved = residual.extremal, residual.largest <= _ACCEPTED
        if monitor.limit is not None or residual.largest == np.inf:
            break
        if (extremal.lengths < -1e-12).any():
            before, extremal = len(extremal.switching), extremal.remeshed()
            if solved or len(extremal.switching) < before:
                continue
        survey = Survey(field, extremal)
        wrong = survey.wrong_signs() if solved else []
        coarse = survey.errors.max() > (tolerance if solved else 1e-4)
        if not (wrong or coarse):
            status = Status.CONVERGED if solved else status
            break
        trusted = [one for one in wrong if one.depth > survey.errors.max()]
        schedule = _repaired(field, extremal.schedule.tidied(), trusted if coarse else wrong)
        extremal = extremal.remeshed(schedule, survey.finer_grid(tolerance))
        if extremal.nodes > monitor.options.max_nodes:
            status = Status.NODE_LIMIT
            break
    return Attempt(field, residual, monitor.limit or status)


def _repaired(field: Field, schedule: Schedule, wrong: list[WrongSign]) -> Schedule:
    """With an arc added where a sign is wrong by nearly as much as anywhere."""
    for depth, flag, begin, worst, end in wrong:
        if not field.conditions.bangs[flag]:
            schedule = schedule.flipped(flag, begin, end)
        elif depth > wrong[0].depth / 2:
            half = _NEW_ARC * (end - begin) / 2
            schedule = schedule.flipped(flag, max(worst - half, 0), min(worst + half, 1))
    return schedule


def polish_by_smoothing(field: Field, extremal: Extremal, monitor: Monitor) -> Attempt | None:
    """Let ever sharper logistic throttles find the arcs; None if not even the smoothest problem is solved."""
    bangs = field.conditions.bangs
    sizes = field.function_sizes(extremal).max(axis=0)[bangs]
    extremal = extremal.remeshed(extremal.schedule.tidied().without(bangs), np.unique(extremal.breaks))
    attempt = None
    for width in _WIDTHS:
        smooth = replace(field, widths=width * sizes)
        for _ in range(3):
            residual = newton.solve(smooth, extremal, 1e-7, monitor)
            survey = Survey(smooth, residual.extremal.remeshed())
            extremal = survey.extremal.remeshed(grid=survey.finer_grid(1e-5))
            if survey.errors.max() < 1e-4 or extremal.nodes > monitor.options.max_nodes:
                break
        if monitor.limit is not None or extremal.nodes > monitor.options.max_nodes:
            break
        if residual.largest > 1e-5:
            continue
        times = survey.points.times.ravel()
        levels = survey.points.flags.copy()
        levels[..., bangs] = (1 - np.tanh(survey.functions[..., bangs] / smooth.widths)) / 2
        edges = np.concatenate([[0], (times[:-1] + times[1:]) / 2, [1]])
        schedule = Schedule.from_levels(edges, levels.reshape(len(times), -1))
        attempt = polish(field, extremal.remeshed(schedule), monitor)
        if attempt.status is not Status.STALLED:
            break
    return attempt

"""From a candidate to an extremal: Newton's method, with the arcs and the mesh put right between its steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backends.indirect.extremal import Extremal
from backends.indirect.field import Field
from backends.indirect.newton import newton_step, E
from backends.indirect.shooting import Residual
from backends.indirect.survey import Survey
from backends.monitor import Monitor
from ocp import Status

_TARGET = 1e-11  # of the residual; Newton's method usually ends far below
_ACCEPTED = 1e-9
_ERROR_PER_TOLERANCE = 1e-2  # inside segments; at their ends the error is about its square
_ITERATIONS = int(E('IT',60))
_RADIUS = E('R',0.3)
_NEEDLE = 1e-9


class Attempt(NamedTuple):
    residual: Residual
    status: Status


def polish(field: Field, extremal: Extremal, monitor: Monitor) -> Attempt:
    """Converged only if the equations hold, the error is within tolerance and every sign is right."""
    tolerance = max(_ERROR_PER_TOLERANCE * min(monitor.options.tolerance, 1e-4), 1e-13)
    current, radius = Residual(field, field.unwrapped(extremal)), _RADIUS
    previous = np.inf
    for _ in range(_ITERATIONS):
        if monitor.limit is not None or current.largest == np.inf:
            break
        mended = _mended(current, tolerance)
        if mended is None and (current.largest <= _TARGET or previous / 2 < current.largest <= _ACCEPTED):
            return Attempt(current, Status.CONVERGED)
        if mended is not None:
            if mended.nodes > monitor.options.max_nodes:
                return Attempt(current, Status.NODE_LIMIT)
            current = Residual(field, field.unwrapped(mended))
        if (step := newton_step(current, radius)) is None:
            break
        previous = current.largest
        fraction = min(1, E('F',2) * radius / step.size)
        for _ in range(8):
            moved = step.applied(current.extremal, fraction)
            trial = Residual(field, moved.remeshed() if (moved.lengths < 1e-12).any() else moved)
            if trial.largest < previous + E('A',0.3) * fraction * step.size:
                break
            fraction /= 3
        else:
            break
        size = fraction * step.size
        if trial.largest > E('S',0.15) * size and trial.largest > previous/2 and size > 1e-3:
            radius = max(min(radius, size) / 2, 1e-2)
        else:
            radius = min(2*radius,_RADIUS)
        current = trial
        if E('V',0): print(f'{current.largest:.1e} {current.objective:.8f} {current.extremal.nodes} size {step.size:.1e} f {fraction:.2f} r {radius:.2f}',*[(x*field.model.values[0]).ravel() for x in current.extremal.schedule.spans])
        monitor.record(current.extremal.nodes, current.objective, current.largest, size)
    return Attempt(current, monitor.limit or Status.STALLED)


def _mended(current: Residual, tolerance: float) -> Extremal | None:
    """With more segments where the error is large and new arcs where a sign is wrong; None if neither is."""
    survey, extremal = Survey(current), current.extremal
    error = survey.errors.max()
    wrong = [one for one in survey.wrong_signs() if one.depth > E('W',1) * max(current.largest, error)]
    coarse = error > max(tolerance, min(current.largest**2 , 1e-4) if current.largest > 1e-3 else 0)
    if not (wrong or coarse):
        return None
    schedule = extremal.schedule
    for _, flag, begin, worst, end in wrong:
        if current.field.conditions.bangs[flag]:
            # A bang acts on its own cause, so it starts with no length, for the next step to open.
            centre = worst if 1e-4 < worst < 1 - 1e-4 else round(worst)
            begin, end = centre - _NEEDLE, centre + _NEEDLE
        schedule = schedule.flipped(flag, begin, end)
    return extremal.remeshed(schedule, survey.finer_grid(max(tolerance, min(current.largest**2,1e-4)/10)) if coarse else None)

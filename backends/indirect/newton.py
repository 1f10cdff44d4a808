"""Solving the shooting equations for one sequence of arcs."""

from __future__ import annotations

import numpy as np

from backends.indirect.extremal import Extremal
from backends.indirect.field import Field
from backends.indirect.shooting import Linearisation, Residual, Shooting
from backends.monitor import Monitor

_DAMPINGS = (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1)
_RADIUS = 0.5  # the longest scaled step
_MEMORY = 3  # a step must improve on the worst of this many iterates
_PATIENCE = 6  # iterations in which the residual must halve
_ITERATIONS = 30


def solve(field: Field, extremal: Extremal, target: float, monitor: Monitor) -> Residual:
    """The best iterate: one whose largest residual is below `target`, unless progress stops or a limit is met."""
    extremal = field.unwrapped(extremal)
    iterates = [Residual(Shooting(field, extremal), extremal)]
    while target < iterates[-1].largest < np.inf and monitor.limit is None and _is_progressing(iterates):
        found = _next(iterates[-1], max(iterate.norm for iterate in iterates[-_MEMORY:]))
        if found is None:
            break
        current, size = found
        iterates.append(current)
        monitor.record(extremal.nodes, current.objective, current.largest, size)
    return min(iterates, key=lambda iterate: iterate.largest)


def _is_progressing(iterates: list[Residual]) -> bool:
    norms = np.minimum.accumulate([iterate.norm for iterate in iterates])
    return len(norms) <= _PATIENCE or (len(norms) <= _ITERATIONS and norms[-1] < norms[-1 - _PATIENCE] / 2)


def _next(current: Residual, bar: float) -> tuple[Residual, float] | None:
    """The least damped step that brings the residual's norm below the bar, and its size."""
    try:
        linearisation = Linearisation(current)
    except np.linalg.LinAlgError:
        return None
    radius = _RADIUS
    for damping in _DAMPINGS:
        step = linearisation.step(damping)
        if step is None or (step.size > radius and damping < _DAMPINGS[-1]):
            continue
        for fraction in (1,) if damping < _DAMPINGS[-1] else (1, 1 / 4, 1 / 16):
            trial = Residual(current.shooting, step.applied(current.extremal, fraction))
            if trial.norm < bar:
                return trial, fraction * step.size
        radius = step.size / 2
    return None

"""Saying why the necessary conditions that this backend solves do not describe a problem's optimum."""

from __future__ import annotations

import numpy as np

from backends.indirect.conditions import Conditions
from backends.indirect.schedule import Mask, runs
from backends.indirect.start import Reading
from ocp import Model, Solution
from ocp.evaluation import Array, Evaluator
from ocp.measures import Measures
from ocp.symbolic import depends, guard_norms, stack

_VIOLATED = 1e-7
_ACTIVE = 1e-4  # of the distance that the trajectory gets from the constraint
_INSIDE = 0.02  # of a control's range
_SINGULAR_INTERVALS = 4  # a mesh smears a switch over fewer
_ELSEWHERE = "Use the convex or nlp backend."


def violated_constraint(solution: Solution) -> str | None:
    """The refusal, if an extremal breaks a path constraint that its control law ignores."""
    names, violations, times = Measures(solution.model, solution.trajectory).path_violations()
    if violations.max(initial=0) <= _VIOLATED:
        return None
    interval, row = np.unravel_index(violations.argmax(), violations.shape)
    samples, residuals = _residuals(solution.model, solution)
    rows = solution.model.built(Conditions).law.unenforced
    broken = (residuals[:, [one.name == names[row] for one in rows]] > 0).any(axis=1)
    span = _span(samples, broken) if broken.any() else f"near t = {times[interval, row]:.6g}"
    return _active(solution.model, names[row], span)


def active_constraint(model: Model, direct: Solution) -> str | None:
    """The refusal, if a direct answer rests on such a constraint away from the ends."""
    times, residuals = _residuals(model, direct)
    for row, residual in zip(model.built(Conditions).law.unenforced, residuals.T, strict=True):
        active = np.isfinite(residual) & (residual >= _ACTIVE * residual.min())
        # A trajectory may leave from the boundary, or arrive at it, without being held by it.
        held = [
            (a, b)
            for a, b in runs(active)
            if (a and b < len(times)) or times[b - 1] - times[a] > times[-1] / 10
        ]
        if held:
            return _active(model, row.name, _span(times, active, max(held, key=lambda run: run[1] - run[0])))
    return None


def singular_arc(model: Model, direct: Solution) -> str | None:
    """The refusal, if a control that enters linearly stays inside its limits in a direct answer."""
    reading = Reading(model, direct)
    breaks = direct.trajectory.breaks
    for flag in np.flatnonzero(reading.conditions.bangs):
        cells = np.diff(reading.edges).reshape(len(breaks) - 1, -1)
        level = np.average(reading.levels[:, flag].reshape(cells.shape), axis=1, weights=cells)
        inside = runs(np.abs(level - 0.5) < 0.5 - _INSIDE)
        lasting = [
            (a, b)
            for a, b in inside
            if b - a >= _SINGULAR_INTERVALS or breaks[b] - breaks[a] > breaks[-1] / 5
        ]
        if lasting:
            a, b = max(lasting, key=lambda run: breaks[run[1]] - breaks[run[0]])
            return (
                f"Control {reading.conditions.switches[flag].name!r} is singular from about t = {breaks[a]:.3g} to "
                f"{breaks[b]:.3g}: it enters linearly, yet stays inside its limits. The indirect backend does not "
                f"solve singular arcs. {_ELSEWHERE}"
            )
    return None


def _active(model: Model, name: str, span: str) -> str:
    rows = [row for row in model.path_rows() if row.name == name]
    kind = "path" if not rows or depends(rows[0].residual, model.u) else "state"
    return (
        f"The {kind} constraint {name!r} is active {span}. The indirect backend takes such a constraint only "
        f"while it is inactive. {_ELSEWHERE}"
    )


def _span(times: Array, mask: Mask, run: tuple[int, int] | None = None) -> str:
    start, stop = run or max(runs(mask), key=lambda run: run[1] - run[0])
    return f"from about t = {times[start]:.3g} to {times[stop - 1]:.3g}"


def _unenforced(model: Model) -> Evaluator:
    rows = model.built(Conditions).law.unenforced
    return Evaluator(model.point_symbols, [guard_norms(stack(row.residual for row in rows))])


def _residuals(model: Model, solution: Solution) -> tuple[Array, Array]:
    times, x, u = solution.trajectory.across(np.linspace(0, 1, 25))
    (residuals,) = Measures(model, solution.trajectory).along(model.built(_unenforced), times, x, u)
    return times.ravel(), residuals.reshape(times.size, residuals.shape[2])

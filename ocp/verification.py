"""Checking an answer with code that did not produce it: its control is flown through CVODES."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocp.evaluation import Array
from ocp.measures import Measures
from ocp.model import Model
from ocp.options import Options
from ocp.symbolic import guard_norms, stack
from ocp.trajectory import Piecewise, Trajectory, chebyshev_points, shaping

TOLERANCE = 1e-4
_INTEGRATION_TOLERANCE = 1e-12
_OUTPUTS = 12  # in each interval


@dataclass(frozen=True)
class Verification:
    """The outcome of the flight. Errors are relative to the magnitudes of the unknowns involved."""

    ok: bool
    terminal_error: float
    """The worst miss of a boundary condition, or of the final state that the answer reports."""
    path_violation: float
    """The worst violation of a bound or path constraint, between nodes too."""
    objective: float
    """The objective as flown."""
    worst: str = ""
    """What the largest error is in."""


# The backend, `solve` and the user all ask about the same trajectory; it is flown once.
_flights: WeakKeyDictionary[Trajectory, tuple[Model, Verification]] = WeakKeyDictionary()


def verify(model: Model, trajectory: Trajectory, tolerance: float = TOLERANCE) -> Verification:
    known = _flights.get(trajectory)
    if known is None or known[0] is not model:
        known = _flights[trajectory] = model, _measure_flight(model, trajectory)
    flight = known[1]
    within = max(flight.terminal_error, flight.path_violation) <= tolerance
    return replace(flight, ok=bool(within and np.isfinite(flight.objective)))


def tolerance_for(options: Options) -> float:
    """What a solve's flight must meet: the default, unless a rough answer was asked for."""
    return max(TOLERANCE, 100 * options.tolerance)


def _measure_flight(model: Model, trajectory: Trajectory) -> Verification:
    reported = Measures(model, trajectory)
    states = fly(model, trajectory, reported.sizes.states)
    if states is None:
        return Verification(False, np.inf, np.inf, np.nan, "the integration, which broke down")
    flown = Measures(model, replace(trajectory, states=states))

    drift = np.abs(states.values[-1, -1] - reported.ends[2]) / reported.sizes.states
    misses = flown.boundary_violations()
    misses[f"the final value of {model.states.labels[drift.argmax()]}"] = float(drift.max())
    worst = max(misses, key=misses.__getitem__)
    terminal_error = misses[worst]

    names, violations, times = flown.path_violations()
    path_violation = float(violations.max(initial=0))
    if path_violation > terminal_error:
        interval, row = np.unravel_index(violations.argmax(), violations.shape)
        worst = f"{names[row]} at t = {times[interval, row]:.6g}"
    return Verification(False, terminal_error, path_violation, flown.objective, worst)


def fly(model: Model, trajectory: Trajectory, sizes: Array) -> Piecewise | None:
    """The states that the controls produce from the initial state, or None if they cannot be integrated."""
    controls, breaks = trajectory.controls, trajectory.breaks
    count = len(breaks) - 1
    start = trajectory.states.across(np.zeros(1))[0, 0]
    shared = np.concatenate([*controls.limits, trajectory.variables, model.values, sizes])
    if not all(np.isfinite(one).all() for one in (start, controls.columns.values, sizes, breaks)):
        return None
    data = np.column_stack(
        [
            breaks[:-1],
            np.diff(breaks),
            controls.columns.values.reshape(count, -1),
            np.tile(shared, (count, 1)),
        ]
    )
    step = model.built(_steppers)(tuple(controls.columns.nodes), controls.groups)
    try:
        # The integrator restarts at each break, where the control may jump.
        flown = step.mapaccum(count)(start / sizes, data.T)[1].full()
    except RuntimeError:
        return None
    values = flown.T.reshape(count, _OUTPUTS, -1) * sizes
    return Piecewise(breaks, chebyshev_points(_OUTPUTS), values) if np.isfinite(values).all() else None


def _steppers(model: Model) -> Callable[[tuple[float, ...], tuple[tuple[int, ...], ...]], ca.Function]:
    dynamics = ca.Function("dynamics", model.point_symbols, [guard_norms(model.dynamics)])

    @cache
    def stepper(nodes: tuple[float, ...], groups: tuple[tuple[int, ...], ...]) -> ca.Function:
        """One interval in its own time from 0 to 1, on states divided by their sizes."""
        width = model.controls.size + len(groups)
        position, begin, length = (ca.SX.sym(name) for name in ("position", "begin", "length"))
        scaled, sizes = (ca.SX.sym(name, model.states.size) for name in ("scaled", "sizes"))
        lower, upper = (ca.SX.sym(name, width) for name in ("lower", "upper"))
        values = ca.SX.sym("values", width, len(nodes))
        basis = [ca.SX(1)] * len(nodes)
        for i, node in enumerate(nodes):
            for other in nodes[:i] + nodes[i + 1 :]:
                basis[i] = basis[i] * (position - other) / (node - other)
        u = shaping(model.controls.size, groups).function(values @ stack(basis), lower, upper)
        rate = dynamics(begin + length * position, scaled * sizes, u, model.v, model.p)
        data = stack([begin, length, ca.vec(values), lower, upper, model.v, model.p, sizes])
        integrator = ca.integrator(
            "flight",
            "cvodes",
            {"t": position, "x": scaled, "p": data, "ode": length * rate / sizes},
            0,
            chebyshev_points(_OUTPUTS).tolist(),
            {
                "abstol": _INTEGRATION_TOLERANCE,
                "reltol": _INTEGRATION_TOLERANCE,
                "linear_multistep_method": "adams",
                "max_num_steps": 100_000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            },
        )
        start, constants = ca.MX.sym("start", model.states.size), ca.MX.sym("constants", data.numel())
        states = integrator(x0=start, p=constants)["xf"]
        return ca.Function("step", [start, constants], [states[:, -1], states])

    return stepper

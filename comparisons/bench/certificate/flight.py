"""A known problem's optimal control, flown by SciPy."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from comparisons.bench.certificate.families import Known

_INSIDE = 1e-13  # a control that jumps at an arc's end is read on the arc's own side


class Flight(NamedTuple):
    """What the optimal control comes to."""

    cost: float
    final: np.ndarray
    reach: float
    """The largest magnitude of any state or control at the integrator's steps, and at least 1."""


def fly(known: Known, tolerance: float = 1e-6) -> Flight:
    """Return the cost, the final states and the reach of the problem's optimal control."""
    symbols = ca.SX.sym("t"), ca.SX.sym("x", len(known.initial)), ca.SX.sym("u", known.controls)
    equations = ca.Function(
        "equations", symbols, [ca.vertcat(known.rates(*symbols), known.running(*symbols))]
    )
    sizes = [1.0]

    def rates(t: float, y: np.ndarray, first: float, last: float) -> np.ndarray:
        control = known.law(min(max(t, first + _INSIDE), last - _INSIDE), y[:-1])
        sizes.append(np.abs(np.append(y[:-1], control)).max())
        return equations(t, y[:-1], control).full().ravel()

    y = np.append(known.initial, 0)
    for arc in pairwise(sorted({0, *known.corners, *known.point_costs, known.horizon})):
        y = solve_ivp(rates, arc, y, "DOP853", args=arc, rtol=tolerance, atol=tolerance).y[:, -1]
        if arc[1] in known.point_costs:
            y[-1] += float(known.point_costs[arc[1]](ca.DM(y[:-1])))
    return Flight(y[-1], y[:-1], max(sizes))

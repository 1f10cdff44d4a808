"""Families of problems whose optimum is known from a formula, in units in which everything is near 1.

Each problem has one local optimum, so any other answer is wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from numpy.random import Generator
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

Formula = Callable[[ca.SX, ca.SX, ca.SX], Any]
"""An expression of the time, the states and the controls."""

_QUADRATURE = {"epsabs": 1e-14, "epsrel": 1e-13}


@dataclass(frozen=True, kw_only=True)
class Known:
    """A problem that starts at time 0, with its optimum and the control that reaches it."""

    initial: np.ndarray
    horizon: float
    controls: int = 1
    rates: Formula
    running: Formula
    point_costs: Mapping[float, Callable[[ca.SX], Any]] = field(default_factory=dict)
    """Costs of the states at these times, which may include the horizon."""
    final: np.ndarray | None = None
    control_limit: float = math.inf
    """The bound on the magnitude of every control."""
    wall: float = math.inf
    """The upper bound on the first state."""
    least_time: bool = False
    """Whether the final time is free; `horizon` is then its optimal value."""
    cut: bool = False
    """Whether a phase must end at each interior time that has a cost."""
    optimum: float
    law: Callable[[float, np.ndarray], Any]
    """The optimal control, from the time and the states."""
    corners: tuple[float, ...] = ()
    """The times at which the optimal control is not smooth."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Return a number between these two, with every order of magnitude equally likely."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def riccati(rng: Generator) -> Known:
    """Return a linear plant with the cost ∫(x'Qx + u'Ru) + x'Fx, whose optimum is x'P(0)x."""
    n, m, horizon = int(rng.integers(1, 5)), int(rng.integers(1, 3)), rng.uniform(0.5, 2.5)
    a, b, start = rng.normal(size=(n, n)) / n, rng.normal(size=(n, m)), _away_from_zero(rng, n)
    q, r, f = (np.diag([log_uniform(rng, 0.2, 5) for _ in range(size)]) for size in (n, m, n))
    gain = np.linalg.solve(r, b.T)
    hamiltonian = np.block([[a, -b @ gain], [-q, -a.T]])

    def cost_to_go(t: float) -> np.ndarray:
        # Short steps, since over a long one the fastest mode would swamp the digits of the others.
        step, p = expm(hamiltonian * (t - horizon) / 16), f
        for _ in range(16):
            states, costates = np.split(step @ np.vstack([np.eye(n), p]), 2)
            p = np.linalg.solve(states.T, costates.T).T
        return p

    return Known(
        initial=start,
        horizon=horizon,
        controls=m,
        rates=lambda t, x, u: ca.DM(a) @ x + ca.DM(b) @ u,
        running=lambda t, x, u: ca.bilin(q, x, x) + ca.bilin(r, u, u),
        point_costs={horizon: lambda x: ca.bilin(f, x, x)},
        optimum=start @ cost_to_go(0) @ start,
        law=lambda t, x: -gain @ cost_to_go(t) @ x,
    )


def bang_bang(rng: Generator) -> Known:
    """Return an oscillator at rest with a linear cost: the optimum is -∫|σ|, of the switching function."""
    frequency, damping, horizon = rng.uniform(1, 3), rng.uniform(0, 0.3), rng.uniform(2, 5)
    a = np.array([[-damping, frequency], [-frequency, -damping]])
    weights, price = _away_from_zero(rng, 2), rng.uniform(-0.2, 0.2)

    def switching(t: float) -> float:
        angle, decay = frequency * (horizon - t), math.exp(damping * (t - horizon))
        return price + decay * (weights[0] * math.sin(angle) + weights[1] * math.cos(angle))

    corners = _roots(switching, horizon)
    return Known(
        initial=np.zeros(2),
        horizon=horizon,
        rates=lambda t, x, u: ca.DM(a) @ x + ca.vertcat(0, u),
        running=lambda t, x, u: price * u,
        point_costs={horizon: lambda x: ca.dot(weights, x)},
        control_limit=1,
        optimum=-_integral(lambda t: abs(switching(t)), corners, horizon),
        law=lambda t, x: -np.sign(switching(t)),
        corners=corners,
    )


def least_fuel(rng: Generator) -> Known:
    """Return a move from rest to rest with the least ∫|u|: a burn, a coast and a burn."""
    horizon = rng.uniform(2, 4)
    burn = rng.uniform(0.05, 0.45) * horizon
    return Known(
        initial=np.zeros(2),
        final=np.array([burn * (horizon - burn), 0]),
        horizon=horizon,
        rates=_double_integrator,
        running=lambda t, x, u: ca.fabs(u),
        control_limit=1,
        optimum=2 * burn,
        law=lambda t, x: float(t < burn) - float(t > horizon - burn),
        corners=(burn, horizon - burn),
    )


def least_time(rng: Generator) -> Known:
    """Return the quickest stop at a mark, from a flying start: full thrust, and then full braking."""
    speed, switch = rng.uniform(-0.4, 0.4), rng.uniform(0.8, 2)
    top = speed + switch
    return Known(
        initial=np.array([0, speed]),
        final=np.array([top**2 - speed**2 / 2, 0]),
        horizon=switch + top,
        least_time=True,
        rates=_double_integrator,
        running=lambda t, x, u: 1,
        control_limit=1,
        optimum=switch + top,
        law=lambda t, x: np.sign(switch - t),
        corners=(switch,),
    )


def state_limit(rng: Generator) -> Known:
    """Return Bryson and Denham's turn before a wall that is near enough to ride, which costs 4/(9 wall)."""
    wall = rng.uniform(0.05, 0.15)
    entry = 3 * wall
    return Known(
        initial=np.array([0.0, 1]),
        final=np.array([0.0, -1]),
        horizon=1,
        rates=_double_integrator,
        running=lambda t, x, u: u**2 / 2,
        wall=wall,
        optimum=4 / (9 * wall),
        law=lambda t, x: -2 / entry * max(0, 1 - min(t, 1 - t) / entry),
        corners=(entry, 1 - entry),
    )


def constructed(rng: Generator, limit: float = math.inf) -> Known:
    """Return a nonlinear plant whose cost is built around a chosen control k.

    With V = x'x / 2, the cost is ∫(|u - k|² - dV/dt) + V at the end. That equals V at the start plus
    ∫|u - k|², so the optimal control is k, clipped to its limit. With a limit, k depends on time alone.
    """
    n, m, horizon = int(rng.integers(1, 5)), int(rng.integers(1, 3)), rng.uniform(1, 3)
    spin, mixing, b = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(n, m)) / 2
    a, start = (spin - spin.T) / 2 - np.eye(n), _away_from_zero(rng, n)
    sizes, frequencies, shifts = rng.uniform(1.2, 2, m), rng.uniform(1, 4, m), rng.uniform(0, 2 * np.pi, m)
    feedback = rng.normal(size=(m, n)) * math.isinf(limit) / 2

    def chosen(t: Any, x: Any) -> Any:
        return ca.DM(sizes) * ca.sin(ca.DM(frequencies) * t + shifts) + ca.DM(feedback) @ ca.tanh(x)

    def rates(t: ca.SX, x: ca.SX, u: ca.SX) -> ca.SX:
        return ca.DM(a) @ x + ca.sin(ca.DM(mixing) @ x) / 2 + ca.DM(b) @ u

    def excess(t: float) -> np.ndarray:
        return np.abs(sizes * np.sin(frequencies * t + shifts)) - limit

    corners = _roots(lambda t: math.prod(excess(t)), horizon) if math.isfinite(limit) else ()
    return Known(
        initial=start,
        horizon=horizon,
        controls=m,
        rates=rates,
        running=lambda t, x, u: ca.sumsqr(u - chosen(t, x)) - ca.dot(x, rates(t, x, u)),
        point_costs={horizon: lambda x: ca.sumsqr(x) / 2},
        control_limit=limit,
        optimum=start @ start / 2 + _integral(lambda t: sum(excess(t).clip(0) ** 2), corners, horizon),
        law=lambda t, x: np.clip(chosen(t, ca.DM(x)).full().ravel(), -limit, limit),
        corners=corners,
    )


def short_arc(rng: Generator, interior: bool = False, cut: bool = False) -> Known:
    """Return a double integrator that brakes for a short while before t = 1, where its position has a cost.

    With the cost ∫u + (x(1) - target)² / (2 short miss), the switching function is 1 - (1 - t) / short
    before t = 1, and 1 after it. The optimal x(1) is `miss` below the target.
    """
    short, penalty = log_uniform(rng, 1e-3, 5e-2), rng.uniform(0.5, 2)
    horizon, miss = rng.uniform(1.2, 1.8) if interior else 1, 2 * short * penalty
    target = 1 / 2 - short**2 + miss
    return Known(
        initial=np.zeros(2),
        horizon=horizon,
        rates=_double_integrator,
        running=lambda t, x, u: u,
        point_costs={1: lambda x: (x[0] - target) ** 2 / (2 * short * miss)},
        control_limit=1,
        cut=cut,
        optimum=2 * (1 - short) - horizon + penalty,
        law=lambda t, x: np.sign(1 - short - t),
        corners=(1 - short,),
    )


FAMILIES: dict[str, dict[str, Callable[[Generator], Known]]] = {
    "Riccati": {"regulator": riccati},
    "bounded linear": {
        "bang-bang": bang_bang,
        "least fuel": least_fuel,
        "least time": least_time,
        "state limit": state_limit,
    },
    "constructed": {"feedback": constructed, "saturated": partial(constructed, limit=1)},
    "short arc": {
        "before the end": short_arc,
        "before an interior time": partial(short_arc, interior=True),
        "before a phase break": partial(short_arc, interior=True, cut=True),
    },
}
"""The kinds of problem in each family."""


def _double_integrator(t: ca.SX, x: ca.SX, u: ca.SX) -> ca.SX:
    return ca.vertcat(x[1], u)


def _away_from_zero(rng: Generator, size: int) -> np.ndarray:
    return rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size)


def _roots(function: Callable[[float], float], horizon: float) -> tuple[float, ...]:
    times = np.linspace(0, horizon, 2001)
    changes = np.flatnonzero(np.diff(np.sign([function(t) for t in times])))
    return tuple(brentq(function, times[index], times[index + 1], xtol=1e-15) for index in changes)


def _integral(function: Callable[[float], float], corners: tuple[float, ...], horizon: float) -> float:
    return sum(quad(function, *arc, **_QUADRATURE)[0] for arc in pairwise([0, *corners, horizon]))

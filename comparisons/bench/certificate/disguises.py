"""Ways to state a problem that change how it looks, and not what its optimum is."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.random import Generator

import ocp
from comparisons.bench.certificate.families import Known, log_uniform
from comparisons.bench.certificate.flight import fly

DISGUISES = {
    "state units": 0.5,
    "control units": 0.5,
    "time unit": 0.5,
    "cost unit": 0.5,
    "row units": 0.3,
    "offsets": 0.3,
    "start at zero": 0.2,
    "maximised": 0.2,
    "weighted companion": 0.25,
    "tiny guess": 0.2,
    "wild guess": 0.2,
    "idle bounds": 0.3,
    "idle constraints": 0.3,
    "phases": 0.25,
    "order": 0.5,
}
"""The chance of each disguise. docs/benchmarks.md says what each does."""

_WIDEST_UNIT = 1e9
_FARTHEST_OFFSET = 100
_TINY, _WILD = (1e-9, 1e-3), (3, 1e3)
_IDLE = 3, 1e9  # times the reach of the optimal path
_WEIGHTS = 1e-3, 1e3


@dataclass(frozen=True)
class _Unit:
    """How a quantity of the known problem is shown in the stated one."""

    size: float
    offset: float

    def shown(self, value: Any) -> Any:
        return self.size * (value + self.offset)

    def read(self, value: Any) -> Any:
        return value / self.size - self.offset


def disguised(known: Known, disguises: Collection[str], rng: Generator) -> tuple[ocp.Problem, float]:
    """Return the problem in these disguises, and its optimum as it is then stated."""
    if "weighted companion" in disguises:
        known = with_companion(known, log_uniform(rng, *_WEIGHTS))
    statement = _Statement(known, disguises, rng)
    return statement.problem, statement.optimum


def with_companion(known: Known, weight: float) -> Known:
    """Return the problem beside an independent one, whose optimum is `weight` times as large.

    The companion is a store that starts empty, with its target in the cost alone. It is best half filled.
    """
    horizon, own = known.horizon, known.point_costs
    worth = weight * abs(known.optimum)
    # A constant gives the companion the other optimum's sign, so that the two cannot cancel.
    constant = np.sign(known.optimum) * worth - worth

    def at_the_end(x: ca.SX) -> ca.SX:
        return (own[horizon](x[:-1]) if horizon in own else 0) + 2 * worth * (x[-1] - 1) ** 2 + constant

    return replace(
        known,
        initial=np.append(known.initial, 0),
        controls=known.controls + 1,
        rates=lambda t, x, u: ca.vertcat(known.rates(t, x[:-1], u[:-1]), u[-1] / horizon),
        running=lambda t, x, u: known.running(t, x[:-1], u[:-1]) + 2 * worth * u[-1] ** 2 / horizon,
        point_costs={**own, horizon: at_the_end},
        optimum=(1 + weight) * known.optimum,
        law=lambda t, x: np.append(known.law(t, x[:-1]), 1 / 2),
    )


class _Statement:
    """One statement of a known problem. `x` and `u` are the known problem's, in the stated symbols."""

    def __init__(self, known: Known, disguises: Collection[str], rng: Generator) -> None:
        self._known, self._disguises, self._rng = known, disguises, rng
        self._reach = fly(known).reach
        self._time = self._unit("time unit")
        if known.least_time:  # a free final time is never negative
            self._time = replace(self._time, offset=abs(self._time.offset))
        self._units = {f"x{index}": self._unit("state units") for index in range(len(known.initial))}
        if "start at zero" in disguises:
            for (name, unit), start in zip(self._units.items(), known.initial, strict=True):
                self._units[name] = replace(unit, offset=-start)
        self._units |= {f"u{index}": self._unit("control units") for index in range(known.controls)}

        cuts = self._cuts()
        self.problem = p = ocp.Problem("generated", initial_time=self._time.shown(0))
        if not cuts:
            end = self._time.shown(known.horizon)
            p.final_time = ocp.Free(self._time.shown(known.horizon / 10)) if known.least_time else end
        self._rows: list[tuple[ca.SX, float]] = []
        symbols = {name: self._declare(name) for name in self._ordered(list(self._units))}
        own = ca.vcat([unit.read(symbols[name]) for name, unit in self._units.items()])
        t, x, u = self._time.read(p.t), own[: len(known.initial)], own[len(known.initial) :]

        rates = known.rates(t, x, u)
        for index in self._ordered(list(range(len(known.initial)))):
            name = f"x{index}"
            p.dynamics(symbols[name], rates[index] * self._units[name].size / self._time.size)
        self._constrain(own)
        self.optimum = self._state_cost(t, x, u, self._add_phases(cuts))
        self._guess()

    def _size(self, disguise: str) -> float:
        return log_uniform(self._rng, 1 / _WIDEST_UNIT, _WIDEST_UNIT) if disguise in self._disguises else 1

    def _signed(self, low: float, high: float) -> float:
        return float(self._rng.choice([-1, 1])) * log_uniform(self._rng, low, high)

    def _unit(self, disguise: str) -> _Unit:
        offset = self._signed(0.1, _FARTHEST_OFFSET) if "offsets" in self._disguises else 0
        return _Unit(self._size(disguise), offset)

    def _ordered(self, items: list[Any]) -> list[Any]:
        if "order" not in self._disguises:
            return items
        return [items[index] for index in self._rng.permutation(len(items))]

    def _far(self) -> float:
        return self._reach * log_uniform(self._rng, *_IDLE)

    def _cuts(self) -> list[float]:
        """Return the interior times at which a phase ends."""
        known = self._known
        times = {time for time in known.point_costs if time < known.horizon}
        if "phases" in self._disguises:
            times |= set(known.horizon * self._rng.uniform(0.1, 0.9, self._rng.integers(1, 3)))
        return sorted(times) if known.cut or "phases" in self._disguises else []

    def _declare(self, name: str) -> ca.SX:
        """Declare a state or a control. With "row units" its limits are kept back, to be stated as rows."""
        known, unit, index, is_state = self._known, self._units[name], int(name[1:]), name[0] == "x"
        limits = {"lower": -known.control_limit, "upper": known.control_limit}
        if is_state:
            limits = {"upper": known.wall} if index == 0 else {}
        limits = {side: value for side, value in limits.items() if np.isfinite(value)}
        bounds = {} if "row units" in self._disguises else dict(limits)
        if "idle bounds" in self._disguises:
            for side, sign in (("lower", -1), ("upper", 1)):
                if self._rng.random() < 0.7:
                    bounds.setdefault(side, sign * self._far())
        if is_state:
            bounds["initial"] = known.initial[index]
            if known.final is not None and index < len(known.final) and "row units" not in self._disguises:
                bounds["final"] = known.final[index]
        declare: Any = self.problem.state if is_state else self.problem.control
        symbol = declare(name, **{key: float(unit.shown(value)) for key, value in bounds.items()})
        if "row units" in self._disguises:
            signs = {"lower": -1, "upper": 1}
            self._rows += [(signs[side] * unit.read(symbol), signs[side] * at) for side, at in limits.items()]
        return symbol

    def _constrain(self, own: ca.SX) -> None:
        p, final, count = self.problem, self._known.final, own.numel()
        if "idle constraints" in self._disguises:
            slope = self._rng.uniform(-1, 1, count) / count
            self._rows += [(ca.dot(slope, own), self._far()), (ca.sumsqr(own) / count, self._far() ** 2)]
        for row, limit in self._ordered(self._rows):
            size = self._size("row units")
            p.subject_to(size * row <= size * limit)
        if final is not None and "row units" in self._disguises:
            for index, value in enumerate(final):
                size = self._size("row units")
                p.subject_to(size * p.final(own[index]) == size * float(value))

    def _add_phases(self, cuts: list[float]) -> dict[float, Any]:
        """Return each phase by the time at which it ends."""
        phases, ends = {}, [*cuts, self._known.horizon] if cuts else []
        for number, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
            is_free = self._known.least_time and last == ends[-1]
            duration = ocp.Free() if is_free else float(self._time.size * (last - first))
            phases[last] = self.problem.phase(f"phase{number}", duration)
        return phases

    def _state_cost(self, t: ca.SX, x: ca.SX, u: ca.SX, phases: dict[float, Any]) -> float:
        """State the objective, and return its optimum."""
        p, known = self.problem, self._known
        cost = p.integral(ca.SX(known.running(t, x, u))) / self._time.size
        for time, point_cost in known.point_costs.items():
            if time == known.horizon:
                cost += p.final(point_cost(x))
            elif phases:
                cost += phases[time].final(point_cost(x))
            else:
                cost += p.at(self._time.shown(time), point_cost(x))
        # The offset has the optimum's sign, so that the optimum stays away from zero.
        unit = self._unit("cost unit")
        unit = replace(unit, offset=abs(unit.offset) * known.optimum)
        sign, state = (-1, p.maximize) if "maximised" in self._disguises else (1, p.minimize)
        state(sign * unit.shown(cost))
        return float(sign * unit.shown(known.optimum))

    def _guess(self) -> None:
        guess: dict[str, Any] = {}
        for name, unit in self._units.items():
            if "wild guess" in self._disguises and self._rng.random() < 0.7:
                guess[name] = [unit.shown(self._signed(*_WILD)) for _ in range(3)]
            elif "tiny guess" in self._disguises:
                guess[name] = unit.size * self._signed(*_TINY)
        if guess:
            self.problem.guess(guess)

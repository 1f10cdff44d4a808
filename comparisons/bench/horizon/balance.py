"""The problem of each step, and a backend as the controller."""

from __future__ import annotations

from typing import Any

import numpy as np

import ocp
from comparisons.bench.horizon import plant


def problem() -> ocp.Problem:
    p = ocp.Problem("balance", final_time=plant.HORIZON)
    x = p.state("x", 4, initial=p.parameter("x0", plant.START))
    force = p.control("force", lower=-plant.MOST_FORCE, upper=plant.MOST_FORCE)
    p.dynamics(x, plant.rates(x, force))
    p.minimize(p.integral(plant.running_cost(x, force)) + plant.FINAL_WEIGHT * p.final(plant.distance(x)))
    return p


class Controller:
    def __init__(self, backend: Any, options: dict[str, Any], shifting: bool) -> None:
        self._model, self._backend, self._options, self._shifting = (
            problem().model(),
            backend,
            options,
            shifting,
        )
        self._plans: list[ocp.Solution] = []

    def plan(self, state: np.ndarray) -> None:
        guess = self._plans.pop() if self._plans else None
        if guess is not None and self._shifting:
            guess = guess.shifted(plant.PERIOD)
        self._plans = [ocp.solve(self._model, self._backend, guess, {"x0": state}, False, **self._options)]

    @property
    def success(self) -> bool:
        return self._plans[0].success

    @property
    def force(self) -> float:
        return float(self._plans[0].sample("force", np.linspace(0.05, 0.95, 10) * plant.PERIOD).mean())

    @property
    def nodes(self) -> int:
        return self._plans[0].nodes

"""Where to linearise next: about the paper's filter of the last solutions, or about their extrapolation."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.convex.hessian import ConvexifiedHessian
from backends.convex.trial import Advance
from ocp.numerics.evaluator import Array

FILTER_WEIGHTS = np.array([6, 3, 2]) / 11
"""The paper's k₀, k₁ and k₂."""


class LastIterate:
    def after(self, advance: Advance) -> Array:
        return advance.point.z


class Filter:
    """The paper's filter, which damps oscillation:  reference = k₀ z⁽ᵏ⁾ + k₁ z⁽ᵏ⁻¹⁾ + k₂ z⁽ᵏ⁻²⁾."""

    def __init__(self) -> None:
        self._solutions: deque[Array] = deque(maxlen=len(FILTER_WEIGHTS))

    def after(self, advance: Advance) -> Array:
        if advance.trial is None:
            self._solutions.clear()
        self._solutions.appendleft(advance.point.z)
        if len(self._solutions) < len(FILTER_WEIGHTS):
            return advance.point.z
        return FILTER_WEIGHTS @ np.array(self._solutions)


@dataclass(frozen=True)
class AndersonSettings:
    """All by measurement."""

    window: int = 5
    slow: float = 0.6
    """The ratio of one step to the one before, above which there is something to gain."""
    farthest: float = 20
    """In lengths of the last step."""
    restrained: float = 4e-2
    """Steps that are held back by a proximal weight above this show nothing of where they lead."""
    nearly_feasible: float = 0.05
    outside: float = 5e-3
    """How far a reference may break the linearised constraints in all, and any convex one."""


SETTINGS = AndersonSettings()


class Anderson:
    """Anderson acceleration (Walker and Ni, 2011).

    A convex model overstates the curvature wherever the true one is partly negative, so the iterates creep.
    The reference is the blend of the last few iterates whose blended step is least.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._iterates: deque[Array] = deque(maxlen=SETTINGS.window)
        self._steps: deque[Array] = deque(maxlen=SETTINGS.window)

    @cached_property
    def _metric(self) -> Array:
        return np.sqrt(self._program.shares) * self._program.built(ConvexifiedHessian).nonlinear

    def after(self, advance: Advance) -> Array:
        point, trial = advance.point, advance.trial
        step = 0 * point.z if trial is None else trial.step.change * self._metric
        if trial is None or not advance.regular or trial.model.proximal > SETTINGS.restrained * (step @ step):
            self._iterates.clear()
            self._steps.clear()
            return point.z
        self._iterates.append(point.z)
        self._steps.append(step)
        if len(self._steps) < 3 or np.linalg.norm(step) < SETTINGS.slow * np.linalg.norm(self._steps[-2]):
            return point.z
        return self._best_along(point, self._leap(trial.step.change))

    def _leap(self, change: Array) -> Array:
        last = self._steps[-1]
        blend = np.linalg.lstsq(np.diff(self._steps, axis=0).T, last, rcond=1e-4)[0]
        leap = -blend @ np.diff(self._iterates, axis=0)
        if (leap * self._metric) @ last <= 0:
            # Growing steps are leaving a saddle point, which is where the blend would lead back to.
            leap = 4 * change
        length = np.linalg.norm(leap * self._metric) + 1e-300
        return leap * min(1, SETTINGS.farthest * np.linalg.norm(last) / length)

    def _best_along(self, point: PrimalDual, leap: Array) -> Array:
        level, infeasibility = self._lagrangian(point, point.z)
        for length in (1, 0.3):
            z = np.clip(point.z + length * leap, self._program.lower, self._program.upper)
            reached, violation = self._lagrangian(point, z)
            if reached < level and violation < max(SETTINGS.nearly_feasible, infeasibility):
                return z
        return point.z

    def _lagrangian(self, point: PrimalDual, z: Array) -> tuple[float, float]:
        """And the infeasibility."""
        program = self._program
        cost, rows = program.values(z)
        value = cost - point.multipliers @ rows - point.bound_multipliers @ z
        violations = program.violations(rows)
        outside = violations[~program.rows.linearised].max(initial=0) > SETTINGS.outside
        return float(value), np.inf if outside else float(program.rows.measure @ violations)

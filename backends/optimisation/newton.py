"""Newton's method on the optimality conditions, with the exact Hessian and a guess of the active set.

A constraint's value s and its multiplier y are complementary just when s is the projection of s - y onto
the cone. Newton's method on that equation (Qi and Sun, 1993) chooses its active set anew in each step. It
needs two or three steps from a good start, but cycles where a state rides a limit.

From a centre z₀ it solves the proximal problem (Rockafellar, 1976)

    minimise  cost(z) + δ/2 ‖z - z₀‖²_W   subject to the program's constraints,

whose damping δ makes the reduced Hessian positive definite and keeps the step short.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.monitor import Monitor
from backends.optimisation import kkt
from backends.optimisation.constraints import Constraints
from backends.optimisation.kkt import Compliance, KktMatrix
from ocp.numerics.evaluator import Array


@dataclass(frozen=True)
class NewtonSettings:
    """All by measurement; they set the cost of a failure, and change no answer."""

    steps: int = 7
    farthest: float = 1.5
    """From the centre: a scaled control's whole range, and a little more."""
    response: float = 10
    """How much farther an unknown may go than the linear equalities force any to."""
    inexactness: float = 0.1
    """The share of its gain to which a damped problem is solved."""
    wrongly_active: float = 0.1
    """A step whose multipliers have the wrong sign by this much, in all, began with a useless active set."""


SETTINGS = NewtonSettings()


class ProximalStep(NamedTuple):
    point: PrimalDual
    """The minimum of the damped problem."""
    damping: float
    gain: float


class Merit(NamedTuple):
    cost: float
    violations: Array

    def gain_from(self, former: Merit, y: Array) -> float:
        """With each violation charged at its multiplier."""
        return float(former.cost - self.cost - y @ (former.violations - self.violations))


class ProximalProblem(NamedTuple):
    program: Program
    centre: PrimalDual
    damping: float
    accuracy: float
    forced: float = 0.0
    """How far the centre is from meeting the linear equalities, as after a change of the initial state."""

    def allowed_error(self, gain: float) -> float:
        damped = self.damping > kkt.SETTINGS.least_damping
        return max(self.accuracy, SETTINGS.inexactness * gain * damped)

    def pull(self, z: Array) -> Array:
        """The gradient of the proximal term."""
        return self.damping * self.program.shares * (z - self.centre.z)

    def is_near(self, z: Array) -> bool:
        return bool(np.abs(z - self.centre.z).max() < SETTINGS.farthest + SETTINGS.response * self.forced)

    def solved(self, z: Array, y: Array, gain: float) -> ProximalStep:
        program = self.program
        point = program.built(Constraints).point(z.clip(program.lower, program.upper), y)
        return ProximalStep(point, self.damping, gain)


def by_active_sets(problem: ProximalProblem, monitor: Monitor) -> ProximalStep | None:
    """None unless Newton's method goes straight to the minimum. The damping rises if the inertia needs it."""
    program = problem.program
    constraints, matrix = program.built(Constraints), program.built(KktMatrix)
    z, y, error, at_centre = problem.centre.z, constraints.multipliers(problem.centre), np.inf, None
    for _ in range(SETTINGS.steps):
        with monitor.timing("derivatives"):
            at = program.linearise(z)
        s = constraints.values(z, at.rows)
        here = Merit(at.cost, constraints.violations(s))
        at_centre = at_centre or here
        if monitor.limit or not at.is_finite:
            return None
        compliance = active_compliance(constraints, s, y)
        active = np.isfinite(compliance.values)
        given, y = y, compliance.scaled(active, y)
        dropped = np.abs(given - y).sum()
        gain = here.gain_from(at_centre, y)
        if max(error, constraints.infeasibility(here.violations), dropped) <= problem.allowed_error(gain):
            return problem.solved(z, y, gain)
        if np.isfinite(error) and dropped > SETTINGS.wrongly_active:
            return None

        if (damping := matrix.factorise(z, y, at, compliance, problem.damping)) is None:
            return None
        problem = problem._replace(damping=damping)
        stationarity = constraints.stationarity(at, y) + problem.pull(z)
        misses = active * (compliance.frames @ s) + np.where(active, compliance.values, 0) * (
            compliance.frames @ y
        )
        dz, dy = matrix.step(stationarity, misses)
        z, y, error = z + dz, y + compliance.back(dy), float(abs(dz @ stationarity) + abs(dy @ misses))
        if not problem.is_near(z):
            return None
    return None


def active_compliance(constraints: Constraints, s: Array, y: Array) -> Compliance:
    """Zero or infinite, but along the surface of a cone, whose curvature resists a move there."""
    cones = constraints.cones
    low, high, direction = cones.spectrum(np.where(constraints.is_equality, -1, s - y / constraints.measure))
    tangent = np.where(low < 0, np.maximum(high, 0) / np.where(low < 0, -low, 1), np.inf)
    values = cones.along_frames(np.where(low < 0, 0, np.inf), np.where(high < 0, 0, np.inf), tangent)
    return Compliance(cones.frames(direction), values / constraints.measure)

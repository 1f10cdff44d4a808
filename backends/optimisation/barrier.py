"""Newton's method with a barrier, for the proximal problems on which active sets cycle.

It is the primal-dual interior-point method of Mehrotra (1992), with the exact Hessian. The slacks σ and the
multipliers y stay inside their cones, near the central path

    s(z) = σ,   σ y = μ measure,   gradient of the Lagrangian + δW (z - z₀) = 0,

along which μ falls. In a cone, σ and y share their eigenvectors, and the product is of their eigenvalues: the
Q method of Alizadeh and Xia (2008). So a thrust can turn along its cone's surface, where a straight step
would leave it at once. There is no line search, since a failure only raises the damping δ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from backends.monitor import Monitor
from backends.optimisation.constraints import Constraints
from backends.optimisation.kkt import Compliance, KktMatrix
from backends.optimisation.newton import Merit, ProximalProblem, ProximalStep
from ocp.numerics.evaluator import Array


@dataclass(frozen=True)
class BarrierSettings:
    """All by measurement."""

    steps: int = 100
    patience: int = 12
    """It gives up when so many steps have not halved its distance from the minimum."""
    to_boundary: float = 0.99
    """The share of the way to a cone's boundary that one step may go."""
    kept_in_turning: float = 0.9
    """The share of its least eigenvalue that a vector keeps, however far it turns."""
    least_gap: float = 0.1
    """The share of the allowed error below which σ·y is not driven, since that would only harm the matrix."""
    relief: float = 3
    """The factor by which each step tries less damping than the last, as in IPOPT."""
    jammed: float = 1e-3
    """A step length at which it gives up."""


SETTINGS = BarrierSettings()


class Direction(NamedTuple):
    z: Array
    slacks: Array
    y: Array
    primal: float
    dual: float
    """The shares of it that keep the slacks, and the multipliers, inside their cones."""


@dataclass(frozen=True, eq=False)
class Interior:
    """Slacks and multipliers along the rows of the frames, so with no part along the tangents."""

    constraints: Constraints
    frames: sparse.csr_array
    slacks: Array
    y: Array

    @classmethod
    def on_path(cls, constraints: Constraints, s: Array, y: Array, gap: float) -> Interior:
        """The point of the path that keeps  s - y: the smoothing of Chen and Harker (1993)."""
        cones, measure, paired = constraints.cones, constraints.measure, constraints.is_paired
        frames = cones.frames(cones.spectrum(s - y / measure).direction)
        difference, mu = frames @ (s - y / measure), gap / (measure @ paired or 1)
        larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
        slacks, multipliers = (
            np.where(side, larger, mu / larger) for side in (difference > 0, difference <= 0)
        )
        return cls(
            constraints,
            frames,
            slacks * paired,
            np.where(paired, measure * multipliers, y * constraints.is_equality),
        )

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.y)

    @cached_property
    def compliance(self) -> Compliance:
        paired, cones = self.constraints.is_paired, self.constraints.cones
        slacks, y = (np.where(paired, side, cones.sums(side)[cones.owner]) for side in (self.slacks, self.y))
        return Compliance(self.frames, slacks / np.where(self.constraints.is_equality, 1, y))

    def step(self, matrix: KktMatrix, stationarity: Array, misses: Array, least_gap: float) -> Direction:
        """The predictor aims at μ = 0, and how far it gets says which μ the corrector should aim at."""
        predictor = self._direction(matrix, stationarity, misses, -self.slacks)
        if not self.gap > 0:
            return predictor  # there is no inequality
        ds, dy = predictor.primal * predictor.slacks, predictor.dual * predictor.y
        paired, measure = self.constraints.is_paired, self.constraints.measure
        reached = float((self.slacks + ds) * paired @ (self.y + dy))
        target = max(self.gap * min(reached / self.gap, 1) ** 3, least_gap) * measure / (measure @ paired)
        centred = (target - ds * dy) / np.where(paired, self.y, np.inf)
        return self._direction(matrix, stationarity, misses, centred - self.slacks)

    def after(self, step: Direction) -> Interior:
        """In the frames to which the step has turned."""
        constraints, cones, back = self.constraints, self.constraints.cones, self.compliance.back
        slacks = self.slacks + step.primal * step.slacks
        y = self.y + np.where(constraints.is_equality, step.primal, step.dual) * step.y
        if not cones.are_curved:
            return Interior(constraints, self.frames, slacks, y)
        ratio = (
            cones.sums(self.slacks) / np.where(constraints.is_equality[cones.heads], 1, cones.sums(self.y))
        )[cones.owner]
        frames = cones.frames(cones.spectrum(back(slacks - ratio * y)).direction)

        def turned(vector: Array) -> Array:
            least = np.minimum.reduceat(np.where(constraints.is_paired, vector, np.inf), cones.heads)
            inside = np.maximum(frames @ back(vector), SETTINGS.kept_in_turning * least[cones.owner])
            return np.where(constraints.is_paired, inside, vector * constraints.is_equality)

        return Interior(constraints, frames, turned(slacks), turned(y))

    def _direction(self, matrix: KktMatrix, stationarity: Array, misses: Array, wanted: Array) -> Direction:
        """With  Δσ + C Δy = wanted."""
        dz, dy = matrix.step(stationarity, misses - wanted)
        ds = wanted - self.compliance.values * dy
        return Direction(dz, ds, dy, self._length(self.slacks, ds), self._length(self.y, dy))

    def _length(self, inside: Array, change: Array) -> float:
        paired = self.constraints.is_paired
        return SETTINGS.to_boundary / (-change[paired] / inside[paired]).max(initial=SETTINGS.to_boundary)


def by_barrier(problem: ProximalProblem, expected_gain: float, monitor: Monitor) -> ProximalStep | None:
    """None if it does not converge near the centre. The path begins where σ·y is the `expected_gain`."""
    program, z = problem.program, problem.centre.z
    constraints, matrix = program.built(Constraints), program.built(KktMatrix)
    cost, rows = program.values(z)
    s = constraints.values(z, rows)
    at_centre, error = Merit(cost, constraints.violations(s)), np.inf
    point = Interior.on_path(constraints, s, constraints.multipliers(problem.centre), expected_gain)
    damping = problem.damping
    distances: list[float] = []
    for _ in range(SETTINGS.steps):
        with monitor.timing("derivatives"):
            at = program.linearise(z)
        if monitor.limit or not at.is_finite:
            return None
        s, y = constraints.values(z, at.rows), point.compliance.back(point.y)
        here = Merit(at.cost, constraints.violations(s))
        gain = here.gain_from(at_centre, y)
        allowed = problem.allowed_error(gain)
        distance = max(error, point.gap, constraints.infeasibility(here.violations))
        if distance <= allowed:
            return problem._replace(damping=damping).solved(z, y, gain + point.gap)
        # The centre is feasible, so at first only the slacks' misses show how far there is to go.
        misses = point.frames @ s - point.slacks
        distances.append(max(distance, float(constraints.measure @ np.abs(misses))))
        if _stagnates(distances):
            return None

        # The multipliers on the way may call for more damping than the problem does, so that is not kept.
        least = max(problem.damping, damping / SETTINGS.relief)
        if (needed := matrix.factorise(z, y, at, point.compliance, least)) is None:
            return None
        damping = needed
        stationarity = constraints.stationarity(at, y) + problem.pull(z)
        step = point.step(matrix, stationarity, misses, SETTINGS.least_gap * allowed)
        error = float(abs(step.z @ stationarity) + abs(step.y @ misses))
        z, point = z + step.primal * step.z, point.after(step)
        if not (problem.is_near(z) and step.primal > SETTINGS.jammed):
            return None
    return None


def _stagnates(distances: list[float]) -> bool:
    earlier, recent = distances[: -SETTINGS.patience], distances[-SETTINGS.patience :]
    return min(recent) > min(earlier, default=np.inf) / 2

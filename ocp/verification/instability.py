"""Where the propagation of an unstable system must be split for its outcome to say anything of the answer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.core.model import Model
from ocp.core.trajectory import Trajectory, gauss_points
from ocp.numerics.deadline import check_deadline
from ocp.numerics.evaluator import Array, Evaluator, Indices
from ocp.numerics.symbolic import guard_norms
from ocp.verification.functionals import Measures


@dataclass(frozen=True)
class LegSettings:
    hopeless_growth: float = 1e5
    """Of errors over the horizon. Theory: it takes the solvers' own residuals, 1e-9, to the tolerance."""
    leg_growth: float = 30.0
    """Of errors over one leg. A choice: a leg must be long enough for a wrong control to show."""
    most_added_intervals: int = 20_000
    """A choice, to bound the time."""
    most_entries: int = 100_000
    """Of the dense matrices that are worked on at once. A choice, so that the time limit is seen often."""


SETTINGS = LegSettings()


def split_into_legs(model: Model, trajectory: Trajectory) -> tuple[Trajectory, list[int]] | None:
    """The trajectory on breaks that suit its legs, and the interval at which each later leg begins.

    None unless the dynamics, linearised about the trajectory, amplify errors beyond hope. The amplification
    is that of the state transition matrix, Φ = Π exp(h ∂f/∂x), as in the choice of multiple shooting's nodes.
    """
    generators = _Generators.along(model, trajectory)
    if not np.isfinite(generators.values).all() or generators.most_growth() < np.log(
        SETTINGS.hopeless_growth
    ):
        return None
    rates = [np.linalg.eigvals(matrices).real.max(axis=2) for matrices in generators.dense()]
    exponents = np.concatenate(rates).clip(0).sum(axis=1)
    pieces = np.ceil(2 * exponents / np.log(SETTINGS.leg_growth)).clip(1)
    if exponents.sum() < np.log(SETTINGS.hopeless_growth):
        return None
    if pieces.sum() - len(pieces) > SETTINGS.most_added_intervals:
        return None
    trajectory = trajectory.subdivided(pieces.astype(np.intp))
    transitions = np.concatenate([*map(_transitions, _Generators.along(model, trajectory).dense())])
    if not np.isfinite(transitions).all() or not _restarts(transitions, SETTINGS.hopeless_growth):
        return None
    return trajectory, _restarts(transitions, SETTINGS.leg_growth)


class _Generators(NamedTuple):
    """The nonzeros of the Jacobian, times the duration, in each of a few parts of each interval."""

    values: Array
    rows: Indices
    columns: Indices
    size: int

    @classmethod
    def along(cls, model: Model, trajectory: Trajectory) -> _Generators:
        positions, weights = gauss_points(3)
        evaluator = model.built(_jacobian)
        (jacobians,) = Measures(model, trajectory).along(evaluator, *trajectory.across(positions))
        durations = np.outer(np.diff(trajectory.breaks), weights)
        rows, columns = np.array(evaluator.function.sparsity_out(0).get_triplet(), dtype=np.intp)
        return cls(durations[..., None] * jacobians, rows, columns, model.states.size)

    def most_growth(self) -> float:
        """Return Gershgorin's bound on the sum of the growth exponents, which settles diffusion cheaply."""
        reaches = np.where(self.rows == self.columns, self.values, np.abs(self.values))
        discs = np.zeros((2, *reaches.shape[:2], self.size))
        for sums, side in zip(discs, (self.rows, self.columns), strict=True):
            np.add.at(sums.T, side, reaches.T)
        return float(discs.max(axis=3).min(axis=0).clip(0).sum())

    def dense(self) -> Iterator[Array]:
        """Yield the matrices, by interval and part, for a few intervals at a time."""
        step = max(SETTINGS.most_entries // self.size**2, 1)
        for first in range(0, len(self.values), step):
            check_deadline()
            values = self.values[first : first + step]
            matrices = np.zeros((*values.shape[:2], self.size, self.size))
            matrices[..., self.rows, self.columns] = values
            yield matrices


def _transitions(generators: Array) -> Array:
    from scipy.linalg import expm

    first, second, third = np.moveaxis(expm(generators), 1, 0)
    return third @ second @ first


def _restarts(transitions: Array, limit: float) -> list[int]:
    """Growth is the spectral radius, which no choice of units changes and polynomial drift leaves at 1."""
    restarts, product = [], transitions[0]
    for index, transition in enumerate(transitions[1:], start=1):
        check_deadline()
        product = transition @ product
        if not np.isfinite(product).all() or np.abs(np.linalg.eigvals(product)).max() > limit:
            restarts.append(index)
            product = transition
    return restarts


def _jacobian(model: Model) -> Evaluator:
    return Evaluator(model.point_symbols, [ca.jacobian(guard_norms(model.dynamics), model.x)], sparse=True)

"""The matrix of the Karush-Kuhn-Tucker conditions of a program.

With the constraints' Jacobian A, the Lagrangian's Hessian H and a damping δ, a Newton step solves

    ┌ H + δW   A' ┐ ┌ -Δz ┐   ┌ stationarity ┐
    └ A       -C  ┘ └  Δy ┘ = └ misses       ┘

W holds the unknowns' shares of the horizon. The compliance C says how far a constraint gives way to its
multiplier: not at all if it is active, and freely if it is not. H + δW is positive definite along the active
constraints just when the matrix has one negative eigenvalue for each row of A (Gould, 1985).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from backends.collocation.program import Linearisation, Program
from backends.collocation.sparsity import Pattern, compressed, sums_at, with_values
from backends.optimisation.cones import ranges
from backends.optimisation.constraints import Constraints
from ocp.numerics.evaluator import Array, finite


@dataclass(frozen=True)
class KktSettings:
    regularisation: float = 1e-7
    """On the diagonal. Theory: at its square, round-off must not yet decide the signs of the pivots."""
    free: float = 1e20
    """The compliance of an inactive constraint. Any large number would do."""
    least_damping: float = 1e-6
    """Keeps the step finite where the optimum is not unique. Measurement."""
    most_damping: float = 1e10
    """A cost of zero is scaled by a millionth of its curvature, and that curvature may be negative."""
    damping_growth: float = 8
    """The factor by which the damping rises until the inertia is right, as in Wächter and Biegler (2006)."""
    idle_curvature: float = 1e-3
    """Given to a direction, which means nothing where its magnitude is zero. Measurement."""


SETTINGS = KktSettings()


class Compliance(NamedTuple):
    """C = frames' diag(values) frames."""

    frames: sparse.csr_array
    values: Array

    def scaled(self, factors: Array, vector: Array) -> Array:
        """The vector, with its part along each row of the frames multiplied by a factor."""
        return self.back(factors * (self.frames @ vector))

    def back(self, along_frames: Array) -> Array:
        frames = self.frames
        return sums_at(frames.indices, frames.data * np.repeat(along_frames, np.diff(frames.indptr)))


class KktMatrix:
    """Its pattern holds every constraint, active or not, so it is ordered once. It keeps its last factors."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._constraints = constraints = program.built(Constraints)
        size, cones = program.layout.size, constraints.cones
        # In its frames, each row of a cone depends on all that any of them does.
        rows, columns = constraints.pattern
        pairs = np.searchsorted(cones.pairs.rows, np.arange(len(cones.owner) + 1))
        heads = cones.heads[cones.owner[rows]]
        self._slopes, turned = ranges(heads, np.diff(pairs)[rows])
        self._weights = pairs[turned] + (rows - heads)[self._slopes]

        hessian, diagonal = program.hessian_pattern, np.arange(size + len(cones.owner))
        entries = Pattern(
            np.concatenate([np.minimum(*hessian), columns[self._slopes], diagonal]),
            np.concatenate([np.maximum(*hessian), size + turned, diagonal]),
        )
        self._pattern, places = compressed(entries, (len(diagonal),) * 2)
        self._places, self._primal, self._dual = np.split(places, [-len(diagonal), -len(cones.owner)])

        directions = program.directions
        self._added = np.full(size, SETTINGS.regularisation)
        self._added[directions] += SETTINGS.idle_curvature * program.shares[directions]
        self._solver: qdldl.Solver | None = None

    def factorise(
        self, z: Array, y: Array, at: Linearisation, compliance: Compliance, damping: float
    ) -> float | None:
        """The least damping, from `damping` up, that gives the inertia of a minimum; None if none does."""
        program = self._program
        hessian = [finite(block).ravel() for block in program.hessian_blocks(z, 1.0, y[: program.height])]
        jacobian = compliance.frames.data[self._weights] * self._constraints.slopes(at)[self._slopes]
        values = sums_at(self._places, np.concatenate([*hessian, jacobian]), self._pattern.nnz)
        values[self._dual] = -np.minimum(compliance.values, SETTINGS.free) - SETTINGS.regularisation
        diagonal = values[self._primal] + self._added
        while damping <= SETTINGS.most_damping:
            values[self._primal] = diagonal + damping * program.shares
            if self._has_right_inertia(with_values(self._pattern, values)):
                return damping
            damping = max(damping, 10 * SETTINGS.least_damping) * SETTINGS.damping_growth
        return None

    def step(self, stationarity: Array, misses: Array) -> tuple[Array, Array]:
        """The change of the unknowns, and of the multipliers. These and the misses are along the frames."""
        assert self._solver is not None
        both = self._solver.solve(np.append(stationarity, misses))
        return -both[: len(stationarity)], both[len(stationarity) :]

    def response(self, force: Array) -> Array:
        """The inverse of the reduced Hessian, damped, times a vector."""
        assert self._solver is not None
        return self._solver.solve(np.append(force, np.zeros(len(self._dual))))[: len(force)]

    def _has_right_inertia(self, upper: sparse.csc_array) -> bool:
        """The D of an LDL' factorisation has the signs of the eigenvalues."""
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:  # a zero pivot
            return False
        pivots = self._solver.factors()[1]
        return bool((pivots < 0).sum() == len(self._dual) and (pivots > 0).sum() == len(self._primal))

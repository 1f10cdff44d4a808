"""A program's rows and bounds as one vector s(z), which must be zero or lie in its cones."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from backends.collocation.program import Linearisation, PrimalDual, Program
from backends.collocation.sparsity import Pattern, sums_at
from backends.optimisation.cones import Cones
from ocp.numerics.evaluator import Array

# The violation allowed at one point, over the accuracy. At 10 it would be the whole tolerance; 3 is a margin.
_POINTWISE = 3


class Constraints:
    """The rows, then the lower bounds, then the upper ones. The multipliers y are in the same order."""

    def __init__(self, program: Program) -> None:
        self._height, self._size = program.height, program.layout.size
        fixed = program.lower == program.upper
        low, high = np.flatnonzero(program.lower > -np.inf), np.flatnonzero((program.upper < np.inf) & ~fixed)
        self._bounded = np.append(low, high)
        self._signs = np.repeat([1.0, -1.0], [len(low), len(high)])
        # A view, so that the limits follow `Program.move_to`.
        self._bounds, self._limits = program.bounds.reshape(-1), np.append(low, self._size + high)

        index = np.arange(program.height)
        self.is_equality = np.append(index < program.equalities, fixed[self._bounded])
        is_head = program.rows.head | (index < program.first_cone)
        self.cones = Cones(np.append(is_head, np.ones(len(self._bounded), dtype=bool)))
        """Each equality counts as a half-line here."""
        self.is_paired = ~(self.is_equality | self.cones.is_tangent)
        """The rows of the cones' frames along which a slack and a multiplier are complementary."""
        self.measure = np.append(program.rows.measure, np.maximum(program.shares[self._bounded], 1e-12))
        """The share of the horizon that each stands for; its multiplier is small in proportion."""

        of_rows = program.jacobian_pattern
        columns = np.repeat(np.arange(self._size), np.diff(of_rows.indptr))
        rows = np.append(of_rows.indices, self._height + np.arange(len(self._bounded)))
        self.pattern = Pattern(rows, np.append(columns, self._bounded))
        """Of the Jacobian of s."""

    def values(self, z: Array, rows: Array) -> Array:
        return np.append(rows, self._signs * (z[self._bounded] - self._bounds[self._limits]))

    def slopes(self, at: Linearisation) -> Array:
        """The values of the Jacobian of s."""
        return np.append(at.jacobian.data, self._signs)

    def jacobian(self, at: Linearisation) -> sparse.csr_array:
        return sparse.csr_array((self.slopes(at), self.pattern), (len(self.measure), self._size))

    def multipliers(self, point: PrimalDual) -> Array:
        of_bounds = self._signs * point.bound_multipliers[self._bounded]
        least = np.where(self.is_equality[self._height :], -np.inf, 0)
        return np.append(point.multipliers, np.maximum(of_bounds, least))

    def point(self, z: Array, y: Array) -> PrimalDual:
        of_bounds = sums_at(self._bounded, self._signs * y[self._height :], self._size)
        return PrimalDual(z, y[: self._height], of_bounds)

    def stationarity(self, at: Linearisation, y: Array) -> Array:
        """The gradient of the Lagrangian,  cost - y·s."""
        rows, columns = self.pattern
        return at.gradient - sums_at(columns, self.slopes(at) * y[rows], self._size)

    def violations(self, s: Array) -> Array:
        """s, less the nearest vector that is feasible."""
        if not self.cones.are_curved:
            return np.where(self.is_equality, s, np.minimum(s, 0))
        low, high, direction = self.cones.spectrum(s)
        outside = self.cones.composed(np.minimum(low, 0), np.minimum(high, 0), direction)
        return np.where(self.is_equality, s, outside)

    def infeasibility(self, violations: Array) -> float:
        """The violations' integral; but no point may hide a large one behind the narrowness of its cell."""
        violations = np.abs(violations)
        return float(max(self.measure @ violations, violations.max(initial=0) / _POINTWISE))

"""The sparse nonlinear program that an optimiser solves: a transcription in scaled unknowns z.

The sparsity is worked out once, and an iteration only refreshes values.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from backends.collocation.schemes import Scheme
from backends.collocation.sparsity import Pattern, compressed, scaled_matrix, with_values
from backends.collocation.transcription import Transcription
from backends.memo import Memo
from backends.reductions.form import Kind
from ocp.numerics.evaluator import Array, Indices, Mask

_SHORTEST_DURATION = 1e-8  # of its scale; at zero the dynamics would vanish


class Scales(NamedTuple):
    """The transcription's unknowns are  centres + unknowns × z;  its rows and cost are divided by theirs."""

    centres: Array
    unknowns: Array
    rows: Array
    cost: float
    outputs: Array | float = 1.0
    """Of the kernels' outputs."""


class PrimalDual(NamedTuple):
    """Scaled unknowns and multipliers, with  gradient = jacobian' multipliers + bound_multipliers."""

    z: Array
    multipliers: Array
    bound_multipliers: Array


class Overshoots(NamedTuple):
    """The scaled overshoot of each limit that could be enclosed."""

    names: Indices
    on_states: Mask
    amounts: Array
    """By interval and limit."""


class Linearisation(NamedTuple):
    cost: float
    rows: Array
    gradient: Array
    jacobian: sparse.csc_array

    @property
    def is_finite(self) -> bool:
        parts = self.rows, self.gradient, self.jacobian.data
        return all(np.isfinite(part).all() for part in parts)


class Program(Memo):
    """Minimise cost(z) subject to rows(z) in their cones and lower <= z <= upper."""

    def __init__(self, transcription: Transcription, scales: Scales, durations: Array | None = None) -> None:
        """With `durations`, the free durations are held at those values."""
        self.transcription = transcription
        self.scales = scales
        self.kernels = transcription.kernels
        self.mesh = transcription.mesh
        self.scheme = transcription.mesh.scheme
        self.layout = transcription.layout
        self.size = transcription.layout.size
        self.blocks = transcription.blocks
        self.rows = transcription.rows
        self.defects = transcription.defects
        self.equalities, self.first_cone = np.searchsorted(self.rows.kind, [Kind.NONNEGATIVE, Kind.CONE])
        self.cone_heads = np.flatnonzero(self.rows.head)
        self.bounds = self._bounds(durations)
        self.lower, self.upper = self.bounds
        self._last = b"", np.empty(0)
        self._last_linearised: tuple[bytes, Linearisation] | None = None

    def move_to(self, parameters: Array) -> bool:
        """Take other parameter values. False if they need another structure; the program is then spoilt."""
        transcription, kernels = self.transcription, self.kernels
        former, transcription.parameters = transcription.parameters, parameters
        bounds = self._bounds(None)
        same_limits = (np.isfinite(bounds) == np.isfinite(self.bounds)).all()
        same_fixed = ((bounds[0] == bounds[1]) == (self.lower == self.upper)).all()
        same_times = (kernels.sample_times(parameters) == kernels.sample_times(former)).all()
        self.bounds[:] = bounds
        if self.mesh.enclosed and same_limits:
            del transcription.enclosed, self._constant
        self._last, self._last_linearised = (b"", np.empty(0)), None
        return bool(same_limits and same_fixed and same_times)

    @property
    def height(self) -> int:
        """The number of rows."""
        return len(self.rows.kind)

    @cached_property
    def has_convex_rows(self) -> bool:
        """If so, no linearisation of them can mislead."""
        nonlinear = any(block.kernel.nonlinear[1:].any() for block in self.blocks)
        return not (nonlinear or len(self.layout.shifts))

    @property
    def jacobian_pattern(self) -> sparse.csc_array:
        return self._jacobian[0]

    @property
    def interior(self) -> tuple[Indices, Indices]:
        """The defects that define the states inside the intervals, given the rest; and those states."""
        nodes = np.flatnonzero(~np.isin(self.scheme.nodes, self.scheme.breaks))
        defects = np.arange(self.defects).reshape(-1, self.kernels.states)
        return defects[nodes - 1].ravel(), self.layout.x[nodes].ravel()

    @cached_property
    def shares(self) -> Array:
        """The share of the horizon that each unknown stands for: the metric in which steps are measured."""
        cells = np.gradient(self.scheme.nodes)[:, None]
        return self.layout.spread(cells, self.scheme.weights[:, None], np.ones(1), 1 / self.scheme.intervals)

    @cached_property
    def directions(self) -> Indices:
        """The unknowns that do not matter wherever their magnitude is zero."""
        return self.layout.u[:, self.kernels.directions - self.kernels.states].ravel()

    def directions_vary(self, z: Array) -> bool:
        """Whether any of them changes from point to point."""
        return bool(np.ptp(z[self.directions].reshape(len(self.scheme.points), -1), axis=0).any())

    @cached_property
    def defect_states(self) -> Indices:
        """The state that each defect is of."""
        return np.arange(self.defects) % self.kernels.states

    @cached_property
    def shift_curvatures(self) -> Array:
        """The cost's second derivative in each shift of a break, unscaled."""
        return np.zeros(0) if self.mesh.arcs is None else self.mesh.arcs.curvatures

    @cached_property
    def state_times(self) -> tuple[Indices, Array]:
        """The unknowns that are states at nodes, and their times."""
        return self.layout.x.ravel(), np.repeat(self.scheme.nodes, self.kernels.states)

    def scaled(self, unknowns: Array) -> Array:
        return (unknowns - self.scales.centres) / self.scales.unknowns

    def unscaled(self, z: Array) -> Array:
        return self.scales.centres + self.scales.unknowns * z

    def scheme_at(self, z: Array) -> Scheme:
        """With its breaks shifted."""
        if not len(self.layout.shifts):
            return self.scheme
        return replace(self.scheme, breaks=self.scheme.breaks + self.unscaled(z)[self.layout.of_breaks])

    def objective(self, cost: float) -> float:
        """The user's objective, from the scaled cost."""
        return self.kernels.form.model.sense * self.scales.cost * cost

    def values(self, z: Array) -> tuple[float, Array]:
        """The cost and the rows. The last are kept, since several callers ask about each point."""
        if (key := z.tobytes()) != self._last[0]:
            self._last = key, self._assembled(z, self._outputs(z))
        both = self._last[1].copy()
        return both[0], both[1:]

    def _outputs(self, z: Array) -> Array:
        unknowns, arguments = self.unscaled(z), self.transcription.arguments
        outputs = [block.kernel.values.over(*arguments(block, unknowns))[0].ravel() for block in self.blocks]
        return np.concatenate(outputs)

    def overshoots(self, z: Array) -> Overshoots:
        """Return how far the polynomials through the points' values break the limits."""
        values = np.append(self.unscaled(z), self._outputs(z))
        scales = np.append(self.scales.unknowns, np.broadcast_to(self.scales.outputs, self.transcription.outputs))
        found = Overshoots(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=bool), np.zeros((self.scheme.intervals, 0)))
        for limits in self.transcription.limits():
            own = limits.names, np.full(len(limits.names), limits.on_states), limits.overshoots(values, scales)
            found = Overshoots._make(np.concatenate(both, axis=-1) for both in zip(found, own, strict=True))
        return found

    def lost_by_enclosure(self, point: PrimalDual) -> Array:
        """Return what the enclosing rows cost in each interval, beyond the limits themselves.

        It is their multipliers times the coefficients' distance from the polynomial. On a switch in the middle
        of an interval that is half of the true loss, so it is doubled.
        """
        transcription, lost = self.transcription, np.zeros(self.scheme.intervals)
        for rows, limits in zip(transcription.enclosing_rows, transcription.enclosed, strict=True):
            margins = limits.margins(np.append(self.unscaled(point.z), self._outputs(point.z)))
            distances = np.einsum("rpm,kpm->krm", limits.weights(exact=True) - limits.weights(), margins)
            lost += 2 * np.abs(point.multipliers[rows] * distances / self.scales.rows[rows]).sum(axis=(1, 2))
        return lost

    def linearise(self, z: Array) -> Linearisation:
        """The last is kept, like the values."""
        key = z.tobytes()
        if self._last_linearised is None or self._last_linearised[0] != key:
            self._last_linearised = key, self._linearised(z)
        return self._last_linearised[1]

    def _linearised(self, z: Array) -> Linearisation:
        by_block = self.transcription.derivatives(self.unscaled(z))
        outputs = np.concatenate([values.ravel() for values, _ in by_block])
        derivatives = np.concatenate([values.ravel() for _, values in by_block])
        both = self._assembled(z, outputs)
        self._last = z.tobytes(), both.copy()
        pattern, constant, assembly = self._jacobian
        values = constant + assembly @ derivatives
        return Linearisation(both[0], both[1:], values[: len(z)], with_values(pattern, values[len(z) :]))

    def hessian_blocks(self, z: Array, cost: float, multipliers: Array) -> list[Array]:
        """For each block, the nonzeros of the Hessian of `cost` × the cost - multipliers · rows."""
        weights = self._mixing_transposed @ np.append(cost, -multipliers)
        unknowns, results = self.unscaled(z), []
        for block in self.blocks:
            (rows, columns), evaluator = block.kernel.hessian
            (values,) = evaluator.over(*self.transcription.arguments(block, unknowns), weights[block.outputs])
            scale = self.scales.unknowns[block.unknowns[:1]]  # the same at every place
            results.append(values * scale[:, rows] * scale[:, columns] if block.count else values)
        return results

    @cached_property
    def hessian_pattern(self) -> Pattern:
        """Where each value of `hessian_blocks` lies in the Hessian, on either side of its diagonal."""
        places = [
            [block.unknowns[:, side].ravel() for side in block.kernel.hessian[0]] for block in self.blocks
        ]
        return Pattern(*map(np.concatenate, zip(*places, strict=True)))

    def violations(self, rows: Array) -> Array:
        """How far each row is outside its cone; a cone's violation stands at its first row."""
        result = np.zeros_like(rows)
        equalities, inequalities = slice(self.equalities), slice(self.equalities, self.first_cone)
        result[equalities] = np.abs(rows[equalities])
        result[inequalities] = np.maximum(-rows[inequalities], 0)
        if len(heads := self.cone_heads):
            tails = np.add.reduceat(np.where(self.rows.head, 0, rows**2), heads)
            result[heads] = np.maximum(np.sqrt(tails) - rows[heads], 0)
        return result

    def _bounds(self, held: Array | None) -> Array:
        lower, upper = self.transcription.bounds()
        durations = self.layout.v[self.kernels.durations]
        if held is not None:
            lower[durations] = upper[durations] = held.clip(lower[durations], upper[durations])
        lower, upper = self.scaled(lower), self.scaled(upper)
        lower[durations[(lower[durations] == 0) & (upper[durations] > 0)]] = _SHORTEST_DURATION
        return np.array([lower, upper])

    def _assembled(self, z: Array, outputs: Array) -> Array:
        # The centres drop out of the linear terms, and so add no round-off to them.
        return self._linear @ z + self._mixing @ outputs + self._constant

    @cached_property
    def _row_factors(self) -> Array:
        return 1 / np.append(self.scales.cost, self.scales.rows)

    @cached_property
    def _linear(self) -> sparse.csr_array:
        return scaled_matrix(self.transcription.linear_terms(), self._row_factors, self.scales.unknowns)

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        outputs = np.ones(self.transcription.outputs)
        return scaled_matrix(self.transcription.kernel_terms(), self._row_factors, outputs)

    @cached_property
    def _constant(self) -> Array:
        return self.transcription.constant_terms(self.scales.centres) * self._row_factors

    @cached_property
    def _mixing_transposed(self) -> sparse.csr_array:
        return self._mixing.T.tocsr()

    @cached_property
    def _jacobian(self) -> tuple[sparse.csc_array, Array, sparse.csr_array]:
        """The rows' pattern, and the affine map from the kernels' Jacobians to (gradient, rows' Jacobian)."""
        size, linear = self.layout.size, self._linear.tocoo()
        # Each nonzero of a kernel's Jacobian is the derivative of one output by one unknown.
        outputs = [block.outputs[:, block.kernel.jacobian.rows].ravel() for block in self.blocks]
        unknowns = np.concatenate(
            [block.unknowns[:, block.kernel.jacobian.columns].ravel() for block in self.blocks]
        )
        terms = self._mixing.tocsc()[:, np.concatenate(outputs)].tocoo()
        moving = unknowns[terms.col] != self.layout.anchor
        sources, columns = terms.col[moving], unknowns[terms.col[moving]]
        weights = terms.data[moving] * self.scales.unknowns[columns]

        rows = np.concatenate([linear.row, terms.row[moving]])
        targets = np.concatenate([linear.col, columns])
        pattern, places = compressed(Pattern(rows[rows > 0] - 1, targets[rows > 0]), (self.height, size))
        targets[rows > 0] = size + places
        constant = np.bincount(targets[: linear.nnz], linear.data, size + pattern.nnz).astype(float)
        assembly = sparse.csr_array(
            (weights, (targets[linear.nnz :], sources)), (len(constant), len(unknowns))
        )
        return pattern, constant, assembly

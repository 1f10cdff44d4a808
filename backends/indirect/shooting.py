"""The multiple-shooting equations and their exact linearisation.

Each segment is one Gauss-Legendre step. Its stage values are carried as unknowns and eliminated segment by
segment, which leaves a sparse system in z at the breaks, the switch times and the boundary multipliers:
continuity, then transversality, the boundary conditions, and a zero of the switching function at each switch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from backends.indirect.blocks import EXTRA
from backends.indirect.extremal import BUTCHER, POINTS, TO_END, Extremal
from backends.indirect.field import Field
from ocp.evaluation import Array, Indices


class Shooting:
    """The scaled equations on the mesh and arcs of one candidate."""

    def __init__(self, field: Field, extremal: Extremal) -> None:
        self.field = field
        self.end_scale = np.tile(field.scale[: field.conditions.size], 2)
        slopes, _ = field.conditions.ends.slopes(
            field.ends(extremal)[0], extremal.multipliers, field.model.values
        )
        reach = np.abs(slopes).reshape(-1, len(self.end_scale)) @ self.end_scale
        self.row_scale = np.where(reach > 0, reach, 1)
        self.multiplier_scale = field.cost_scale / self.row_scale
        at = extremal.switching
        self.function_scale = field.function_sizes(extremal)[at - 1, extremal.owners[at]]


class Residual:
    """By how much a candidate misses the equations."""

    def __init__(self, shooting: Shooting, extremal: Extremal) -> None:
        self.shooting, field = shooting, shooting.field
        self.stages, self.switches = field.stages(extremal), field.switches(extremal)
        self.extremal = replace(extremal, roots=self.stages.roots)
        z = extremal.z / field.scale
        self.rates = field.evaluate(field.flow.rates, self.stages)[0] / field.scale
        self.of_stages = z[:, :1] + extremal.lengths[:, None, None] * (BUTCHER @ self.rates) - z[:, 1:]

        self.ends, costates = field.ends(extremal)
        psi, gradient, cost = field.conditions.ends.values(
            self.ends, extremal.multipliers, field.model.values
        )
        self.objective = field.model.sense * float(cost[0])
        psi, multipliers = psi / shooting.row_scale, extremal.multipliers / shooting.multiplier_scale
        # An inequality asks for max(ψ, -ν) = 0, so Newton's method finds the active set as it goes.
        self.slack = field.conditions.ends.inequalities & (psi <= -multipliers)
        (functions,) = field.evaluate(field.flow.functions, self.switches)
        self.owners = extremal.owners[extremal.switching]
        self.of_breaks = np.concatenate(
            [
                (TO_END @ z[:-1] - z[1:, 0]).ravel(),
                np.zeros(z.shape[2]),  # z at the last break is by definition the last segment's end
                (costates - gradient) * shooting.end_scale / field.cost_scale,
                np.where(self.slack, -multipliers, psi),
                functions[np.arange(len(self.owners)), self.owners] / shooting.function_scale,
            ]
        )
        everything = np.nan_to_num(np.append(self.of_stages, self.of_breaks), nan=np.inf, posinf=np.inf)
        self.largest, self.norm = float(np.abs(everything).max()), float(np.linalg.norm(everything))


@dataclass(frozen=True, eq=False)
class Step:
    """A change of a candidate's unknowns."""

    z: Array
    breaks: Array
    multipliers: Array
    size: float
    """The largest scaled change."""

    def applied(self, extremal: Extremal, fraction: float = 1) -> Extremal:
        return replace(
            extremal,
            z=extremal.z + fraction * self.z,
            breaks=extremal.breaks + fraction * self.breaks,
            multipliers=extremal.multipliers + fraction * self.multipliers,
        )


class Linearisation:
    """Columns: z at every break, the multipliers, the switch times. Rows: as in `Residual.of_breaks`."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._field = residual, residual.shooting.field
        segments, _, n = residual.extremal.z.shape
        self._first_multiplier = (segments + 1) * n
        self._first_switch = self._first_multiplier + len(residual.extremal.multipliers)
        self._sensitivities = self._stage_sensitivities()
        ends = np.tensordot(TO_END[1:], self._sensitivities, axes=(0, 1))
        ends[:, np.arange(n), np.arange(n)] += TO_END[0]

        self._right = -residual.of_breaks
        self._right[: segments * n] -= ends[:, :, -1].ravel()
        parts = [
            np.broadcast_arrays(*part)
            for part in self._continuity(ends) + self._boundary() + self._switching()
        ]
        rows, columns, values = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
        kept = values != 0
        self._matrix = sparse.csc_matrix((values[kept], (rows[kept], columns[kept])), (len(self._right),) * 2)

    def step(self, damping: float) -> Step | None:
        """Newton's step, or with damping that of Levenberg and Marquardt; None if the matrix is singular."""
        try:
            if damping == 0:
                change = splu(self._matrix).solve(self._right)
            else:
                damped = self._normal + damping * sparse.identity(len(self._right), format="csc")
                change = splu(damped, "MMD_AT_PLUS_A", 0).solve(self._matrix.T @ self._right)
        except RuntimeError:
            return None
        extremal = self._residual.extremal
        starts = change[: self._first_multiplier].reshape(len(extremal.breaks), -1)[:-1]
        breaks = np.zeros(len(extremal.breaks))
        breaks[extremal.switching] = change[self._first_switch :]
        causes = np.column_stack([starts, breaks[:-1], breaks[1:], np.ones(len(starts))])
        stages = (self._sensitivities @ causes[:, None, :, None])[..., 0]
        z = np.concatenate([starts[:, None], stages], axis=1)
        multipliers = change[self._first_multiplier : self._first_switch]
        size = max(np.abs(z).max(), np.abs(breaks).max())
        scale = self._residual.shooting.multiplier_scale
        return Step(z * self._field.scale, breaks, multipliers * scale, size) if np.isfinite(size) else None

    @cached_property
    def _normal(self) -> sparse.csc_matrix:
        return sparse.csc_matrix(self._matrix.T @ self._matrix)

    def _stage_sensitivities(self) -> Array:
        """Of the stage values to the segment's first z, its beginning and its end; then their own correction."""
        residual, field, pattern = self._residual, self._field, self._field.flow.pattern
        (slopes,) = field.evaluate(field.flow.rate_slopes, residual.stages)
        slopes *= np.append(field.scale, 1)[pattern.columns] / field.scale[pattern.rows]
        slopes = np.concatenate([slopes, np.zeros((*slopes.shape[:2], 1))], axis=2)
        lengths = residual.extremal.lengths[:, None, None]
        drift = lengths * slopes[:, :, pattern.by_time]
        forcing = np.empty((*drift.shape, EXTRA))
        forcing[..., 0] = BUTCHER @ (drift * (1 - POINTS)[:, None] - residual.rates)
        forcing[..., 1] = BUTCHER @ (drift * POINTS[:, None] + residual.rates)
        forcing[..., 2] = residual.of_stages
        return pattern.sensitivities(lengths * BUTCHER, slopes, forcing)

    def _continuity(self, ends: Array) -> list[_Entries]:
        segments, n, _ = ends.shape
        rows, columns = self._field.flow.pattern.reached
        offsets, every = n * np.arange(segments)[:, None], np.arange(segments * n)
        at = self._residual.extremal.switching
        switches = self._first_switch + np.arange(len(at))[:, None]
        return [
            (offsets + rows, offsets + columns, ends[:, rows, columns]),
            (every, every + n, -np.ones(1)),
            (offsets[at] + np.arange(n), switches, ends[at, :, n]),
            (offsets[at - 1] + np.arange(n), switches, ends[at - 1, :, n + 1]),
        ]

    def _boundary(self) -> list[_Entries]:
        residual, shooting, field = self._residual, self._residual.shooting, self._field
        n, scale = len(field.scale), shooting.end_scale
        slopes, hessian = field.conditions.ends.slopes(
            residual.ends, residual.extremal.multipliers, field.model.values
        )
        slopes = slopes.reshape(-1, n) * scale / shooting.row_scale[:, None]
        hessian = hessian.reshape(n, n) * np.outer(scale, scale) / field.cost_scale
        last = self._first_multiplier - n
        states = np.append(np.arange(n // 2), last + np.arange(n // 2))
        transversality, multipliers = (
            last + np.arange(n),
            np.arange(self._first_multiplier, self._first_switch),
        )
        return [
            (transversality, states + n // 2, np.repeat([-1.0, 1.0], n // 2)),
            (transversality[:, None], states, -hessian),
            (transversality[:, None], multipliers, -slopes.T),
            (multipliers[:, None], states, np.where(residual.slack[:, None], 0, slopes)),
            (multipliers, multipliers, -1.0 * residual.slack),
        ]

    def _switching(self) -> list[_Entries]:
        residual, field = self._residual, self._field
        at, n = residual.extremal.switching, len(field.scale)
        (slopes,) = field.evaluate(field.flow.function_slopes, residual.switches)
        own = slopes.reshape(len(at), len(field.conditions.switches), n + 1)[
            np.arange(len(at)), residual.owners
        ]
        own *= np.append(field.scale, 1) / residual.shooting.function_scale[:, None]
        rows = self._first_switch + np.arange(len(at))
        return [(rows[:, None], n * at[:, None] + np.arange(n), own[:, :n]), (rows, rows, own[:, n])]


_Entries = tuple[Indices, Indices, Array]
"""Rows, columns and values of a sparse matrix, which broadcast together."""

"""A trajectory between two meshes: how it is put on a program, and read back from one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.collocation.mesh import Mesh
from backends.collocation.program import PrimalDual, Program
from backends.collocation.reduced import Reduced
from backends.collocation.scaling import scales_of
from backends.collocation.sizes import Sizes, first_sizes, next_sizes
from backends.collocation.transcription import Transcription
from ocp import Controls, Model, Piecewise, Trajectory
from ocp.core.trajectory import times_across
from ocp.numerics.evaluator import Array

_NOISE = 1e-8  # a scaled unknown that stays below this throughout is at its centre


@dataclass(frozen=True, eq=False)
class Iterate:
    """In the user's variables, on a unit horizon; integrals that became states follow the user's states."""

    nodes: Array
    states: Piecewise
    controls: Controls
    costates: Piecewise
    variables: Array
    own_breaks: tuple[Array, ...] = ()
    """Of each part, if the parts had meshes of their own."""

    @property
    def breaks(self) -> Array:
        return self.states.breaks

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """States, controls and costates."""
        where = self.states.locate(times)
        controls = self.controls.shaped(self.controls.columns.at(*where))
        return self.states.at(*where), controls, self.costates.at(*where)

    def across(self, positions: Array) -> tuple[Array, Array, Array]:
        controls = self.controls.shaped(self.controls.columns.across(positions))
        return self.states.across(positions), controls, self.costates.across(positions)

    def on(self, breaks: Array) -> Iterate:
        """Interpolated on other breaks."""

        def resampled(curve: Piecewise) -> Piecewise:
            times = times_across(breaks, curve.nodes)
            return Piecewise(
                breaks, curve.nodes, curve(times.ravel()).reshape(*times.shape, curve.values.shape[2])
            )

        controls = replace(self.controls, columns=resampled(self.controls.columns))
        return Iterate(breaks, resampled(self.states), controls, resampled(self.costates), self.variables)

    def without_costates(self) -> Iterate:
        return replace(self, costates=replace(self.costates, values=0 * self.costates.values))

    def trajectory(self, model: Model) -> Trajectory:
        horizon, own = model.final_time_at(self.variables), model.states.size
        breaks = self.breaks * horizon
        states, costates = (
            Piecewise(breaks, one.nodes, one.values[..., :own]) for one in (self.states, self.costates)
        )
        controls = replace(self.controls, columns=replace(self.controls.columns, breaks=breaks))
        return Trajectory(self.nodes * horizon, states, controls, self.variables, costates)


class Transcribed(NamedTuple):
    program: Program
    starts: list[PrimalDual]
    sizes: Sizes


class Transfer:
    """Carries iterates to and from the programs of one reduced model at one set of parameter values."""

    def __init__(self, reduced: Reduced, parameters: Array) -> None:
        self.reduced, self.kernels, self.parameters = reduced, reduced.kernels, parameters
        self._column_bounds = reduced.column_bounds(parameters)

    def transcribe(
        self,
        iterates: list[Iterate],
        mesh: Mesh,
        sizes: Array | None,
        warm: bool,
        hold_durations: bool = False,
    ) -> Transcribed:
        """A program scaled to suit all the iterates. `sizes` are those on the first mesh, if any."""
        transcription = Transcription(self.kernels, mesh, self.parameters)
        starts = [self._unknowns(iterate, transcription) for iterate in iterates]
        found = (
            first_sizes(transcription, starts)
            if sizes is None
            else next_sizes(transcription, starts[0], sizes)
        )
        held = iterates[0].variables[self.kernels.durations] if hold_durations else None
        program = Program(transcription, scales_of(transcription, found, starts[0], warm), held)
        points = [
            self._point(iterate, program, start) for iterate, start in zip(iterates, starts, strict=True)
        ]
        return Transcribed(program, points, found)

    def _unknowns(self, iterate: Iterate, transcription: Transcription) -> Array:
        """Unscaled, and with each control that has an arc put at its level."""
        mesh, layout = transcription.mesh, transcription.layout
        scheme, points, v = mesh.scheme, mesh.scheme.points, iterate.variables
        x, u, costates = iterate.at(scheme.nodes)
        if mesh.arcs is not None:
            at_points = scheme.nodes[points], x[points], u[points], costates[points], v, self.parameters
            levels = np.nan_to_num(mesh.arcs.levels[scheme.owners], nan=-1)
            (u[points],) = self.reduced.at_levels.over(len(points), *at_points, levels)
        x, u = np.split(self._forth(scheme.nodes, x, u, costates, v), [self.kernels.states], axis=1)
        unknowns = layout.spread(x, u[points], v)
        unknowns[layout.samples] = layout.sampled(unknowns)
        if self.kernels.extras:
            at_ends = unknowns[layout.at_ends[0, : -self.kernels.extras]]
            (unknowns[layout.extras],) = self.kernels.extras_forth(at_ends, self.parameters)
        return unknowns

    def _point(self, iterate: Iterate, program: Program, unknowns: Array) -> PrimalDual:
        """The costates are the multipliers of the defects (Benson, Huntington, Thorvaldsen and Rao, 2006)."""
        z = np.clip(program.scaled(unknowns), program.lower, program.upper)
        costates = iterate.costates(program.scheme.defect_times) * self._slopes(
            unknowns[program.layout.x[1:]]
        )
        multipliers = np.zeros(program.height)
        multipliers[: program.defects] = costates.ravel()
        multipliers = np.nan_to_num(multipliers * program.scales.rows / program.scales.cost)
        return PrimalDual(z, multipliers, np.zeros_like(z))

    def recover(self, program: Program, point: PrimalDual) -> Iterate:
        scheme = program.scheme_at(point.z)
        breaks = scheme.breaks
        x, columns, v = self._back(program, point.z)
        size = self.reduced.base.model.controls.size
        for index, period in self.reduced.periods.items():
            columns[:, index] = np.unwrap(columns[:, index], period=period)
        if scheme.continuous_controls:
            controls = Controls(Piecewise(breaks, *scheme.controls(columns[:, :size])))
            rates = self.reduced.probe.over(
                len(x), scheme.nodes, x, columns[:, :size], 0 * x, v, self.parameters
            )[0]
        else:
            pieces = Piecewise(breaks, *scheme.controls(columns))
            controls, rates = Controls(pieces, self._column_bounds, self.reduced.base.groups), x
        states = Piecewise(breaks, *scheme.states(x, rates))

        multipliers = (point.multipliers * program.scales.cost / program.scales.rows)[: program.defects]
        positions, costates = scheme.costates(multipliers.reshape(-1, self.kernels.states))
        reduced_states = program.unscaled(point.z)[program.layout.x]
        at = Piecewise(breaks, *scheme.states(reduced_states, 0 * x)).across(positions)
        return Iterate(
            scheme.nodes, states, controls, Piecewise(breaks, positions, costates / self._slopes(at)), v
        )

    def relaxation_gap(self, program: Program, z: Array) -> float:
        """How much the scaled cost and rows worsen when every relaxed norm is made exact."""
        if not self.reduced.form.relaxed:
            return 0.0
        tight = program.scaled(self.with_exact_norms(program, program.unscaled(z)))
        (cost, rows), (tight_cost, tight_rows) = program.values(z), program.values(tight)
        worse = program.violations(tight_rows) - program.violations(rows)
        outside = np.maximum(program.lower - tight, tight - program.upper).clip(0)
        return float(abs(tight_cost - cost) + program.rows.measure @ worse.clip(0) + program.shares @ outside)

    def with_exact_norms(self, program: Program, unknowns: Array) -> Array:
        z, unknowns = program.scaled(unknowns), unknowns.copy()
        scheme, layout = program.scheme_at(z), program.layout
        x, columns, v = self._back(program, z)
        u, x = columns[:, : self.reduced.base.model.controls.size], x[scheme.points]
        moving = self._forth(scheme.nodes[scheme.points], x, u, np.full_like(x, np.nan), v)
        unknowns[layout.u] = moving[:, self.kernels.states :]
        return unknowns

    def _forth(self, times: Array, x: Array, u: Array, costates: Array, v: Array) -> Array:
        return self.kernels.forth.over(len(times), times, x, u, costates, v, self.parameters)[0]

    def _back(self, program: Program, z: Array) -> tuple[Array, Array, Array]:
        layout, scheme, z = program.layout, program.scheme_at(z), z.copy()
        for part in (layout.x, layout.u):
            z[part] *= np.abs(z[part]).max(axis=0) > _NOISE
        values = program.unscaled(z)
        x, u, v = values[layout.x], values[layout.u], values[layout.v]
        at_points = scheme.nodes[scheme.points], x[scheme.points], u, v, self.parameters
        (columns,) = self.kernels.columns_back.over(len(u), *at_points)
        return self.kernels.states_back.over(len(x), x)[0], columns, v

    def _slopes(self, states: Array) -> Array:
        return self.kernels.state_slopes.over(states.size // states.shape[-1], states)[0].reshape(
            states.shape
        )

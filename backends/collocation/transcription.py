"""A form on a mesh, before scaling: its unknowns, its rows and their bounds.

The cost and every row are  A w + B F(w) + c  in the unknowns w. A, B and c are constant, and F is the
kernels mapped over the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from backends.collocation.functions import Kernel, Kernels
from backends.collocation.layout import Unknowns
from backends.collocation.mesh import SHORTEST_STRETCH, Mesh
from backends.collocation.sparsity import Triplets
from backends.reductions.form import Kind
from ocp.numerics.evaluator import Array, Indices

_LINEAR, _ORDER = -1, -2  # in place of an entry of F


@dataclass(frozen=True, eq=False)
class Block:
    """A kernel at each of several places."""

    kernel: Kernel
    unknowns: Indices
    """Where each place's unknowns lie in w."""
    data: Array
    offset: int
    """Where the block's outputs begin in F."""

    @property
    def count(self) -> int:
        return len(self.unknowns)

    @cached_property
    def outputs(self) -> Indices:
        return self.offset + np.arange(self.count * self.kernel.size).reshape(self.count, self.kernel.size)


class Rows(NamedTuple):
    """What each row is. Defects come first, then the other equalities, the inequalities and the cones."""

    kind: Indices
    output: Indices
    """The entry of F; negative for a row that needs none."""
    label: Indices
    """An index into `Transcription.labels`."""
    time: Array
    """NaN for a boundary row."""
    measure: Array
    """The share of the horizon that a path row stands for; 1 for the others."""
    linearised: np.ndarray
    """Whether a convex subproblem has it only to first order. A cone is marked at its first row."""
    head: np.ndarray
    """Whether it is the first row of a cone."""

    @classmethod
    def linear(cls, times: Array, kind: Kind, output: int) -> Rows:
        """Unnamed rows that need no entry of F."""
        count = len(times)
        return cls(
            kind=np.full(count, kind),
            output=np.full(count, output),
            label=np.zeros(count, dtype=np.intp),
            time=times,
            measure=np.ones(count),
            linearised=np.zeros(count, dtype=bool),
            head=np.zeros(count, dtype=bool),
        )

    @classmethod
    def sorted_by_kind(cls, parts: list[Rows]) -> Rows:
        fields = [np.concatenate(field) for field in zip(*parts, strict=True)]
        order = np.argsort(fields[0], kind="stable")
        return cls._make(field[order] for field in fields)


class Transcription:
    def __init__(self, kernels: Kernels, mesh: Mesh, parameters: Array) -> None:
        self.kernels = kernels
        self.mesh = mesh
        self.parameters = parameters
        self.layout = layout = Unknowns(kernels, mesh, kernels.sample_times(parameters))
        self.defects = (len(mesh.scheme.nodes) - 1) * kernels.states
        """How many rows are defects."""
        self.linked = np.concatenate([layout.end_controls, layout.x_between.ravel(), layout.samples])
        """The unknowns that interpolate others; a row for each follows the defects."""
        shifting = layout.of_breaks != layout.anchor
        self._stretching = np.flatnonzero(shifting[:-1] | shifting[1:])

        times, states = self._between_points()
        point = Block(kernels.point, layout.at_points, self._point_data(), 0)
        between = Block(kernels.between, layout.with_variables(states), times[:, None], point.outputs.size)
        ends = Block(kernels.ends, layout.at_ends, np.zeros((1, 0)), between.offset + between.outputs.size)
        self.blocks: tuple[Block, ...] = point, between, ends
        self.outputs = ends.offset + ends.outputs.size
        """The length of F."""
        self.labels = ["", *(row.name for block in self.blocks for row in block.kernel.rows)]

    def arguments(self, block: Block, unknowns: Array) -> tuple[int, Array, Array, Array]:
        """With which to evaluate any function of the block's kernel."""
        return block.count, unknowns[block.unknowns], block.data, self.parameters

    def derivatives(self, unknowns: Array) -> list[list[Array]]:
        """For each block, its outputs and the nonzeros of their Jacobians."""
        return [block.kernel.derivatives.over(*self.arguments(block, unknowns)) for block in self.blocks]

    @cached_property
    def rows(self) -> Rows:
        scheme = self.mesh.scheme
        point, between, ends = self.blocks
        defect_times = np.repeat(scheme.defect_times, self.kernels.states)
        nonlinear_rates = self.kernels.point.nonlinear[1 : 1 + self.kernels.states]
        defects = Rows.linear(defect_times, Kind.ZERO, _LINEAR)
        defects = defects._replace(linearised=np.resize(nonlinear_rates, self.defects))
        links = Rows.linear(np.full(len(self.linked), np.nan), Kind.ZERO, _LINEAR)
        # A moving switch may shrink its interval, but not turn it inside out.
        order = Rows.linear(np.full(len(self._stretching), np.nan), Kind.NONNEGATIVE, _ORDER)
        times = between.data[:, 0]
        cells = np.interp(times, scheme.nodes, np.gradient(scheme.nodes))
        constraints = [
            self._rows_of(point, scheme.nodes[scheme.points], scheme.weights),
            self._rows_of(between, times, cells),
            self._rows_of(ends, np.full(1, np.nan), np.ones(1)),
        ]
        return Rows.sorted_by_kind([defects, links, order, *constraints])

    def bounds(self) -> tuple[Array, Array]:
        """Of the unknowns."""
        kernels, layout, scheme = self.kernels, self.layout, self.mesh.scheme
        times = np.append(scheme.nodes, layout.extra_points.times)

        def spread(values: Array, free: float) -> Array:
            x, u, v = np.split(values, [kernels.states, kernels.states + kernels.controls], axis=1)
            x, between = np.split(x, [len(scheme.nodes)])
            # A bound on a state that is fixed would leave an interior-point method no interior.
            x[[0, -1]] = np.where(kernels.fixed, free, x[[0, -1]])
            side = layout.spread(x, u[scheme.points], v[0], shift=free, extras=free)
            side[layout.x_between] = between
            side[layout.samples[kernels.samples.entries < kernels.states]] = free
            return side

        lower, upper = kernels.bounds.over(len(times), times, self.parameters)
        return spread(lower, -np.inf), spread(upper, np.inf)

    def linear_terms(self) -> list[Triplets]:
        """A, with the cost as its first row. No row changes if a constant is added to a state or control."""
        layout, scheme = self.layout, self.mesh.scheme
        differences = scheme.differences
        terms = [(self._defect_rows(differences), layout.x[differences.col], differences.data[:, None])]

        first_link = 1 + self.defects
        terms.append((first_link + np.arange(len(self.linked)), self.linked, -np.ones(1)))
        for link, (end, index) in enumerate(self.kernels.end_controls):
            weights = scheme.end_controls[end]
            terms.append((np.array(first_link + link), layout.u[weights != 0, index], weights[weights != 0]))
        links = np.arange(layout.x_between.size).reshape(layout.x_between.shape)
        _, nodes, weights = layout.extra_points
        terms.append(
            (first_link + len(layout.end_controls) + links[:, None], layout.x[nodes], weights[..., None])
        )
        samples, sources, weights = layout.readings
        terms.append((first_link + len(self.linked) - len(layout.samples) + samples, sources, weights))

        orders = 1 + np.flatnonzero(self.rows.output == _ORDER)
        widths = np.diff(scheme.breaks)[self._stretching]
        terms.append((orders, layout.of_breaks[self._stretching], -1 / widths))
        terms.append((orders, layout.of_breaks[self._stretching + 1], 1 / widths))
        return terms

    def kernel_terms(self) -> list[Triplets]:
        """B, with the cost as its first row."""
        point, _, ends = self.blocks
        scheme = self.mesh.scheme
        quadrature = scheme.quadrature
        rates = point.outputs[:, 1 : 1 + self.kernels.states]
        listed = np.flatnonzero(self.rows.output >= 0)
        return [
            (np.array(0), point.outputs[:, 0], scheme.weights),
            (np.array(0), ends.outputs[:, 0], np.ones(1)),
            (self._defect_rows(quadrature), rates[quadrature.col], -quadrature.data[:, None]),
            (1 + listed, self.rows.output[listed], np.ones(1)),
        ]

    def constant_terms(self) -> Array:
        """c, with the cost as its first entry."""
        return np.append(0, np.where(self.rows.output == _ORDER, 1 - SHORTEST_STRETCH, 0))

    def _defect_rows(self, matrix: sparse.coo_array) -> Indices:
        return 1 + matrix.row[:, None] * self.kernels.states + np.arange(self.kernels.states)

    def _between_points(self) -> tuple[Array, Indices]:
        """Times and states of the breaks and extra points, where the rows on the states alone hold too."""
        scheme, layout = self.mesh.scheme, self.layout
        breaks = np.setdiff1d(np.arange(len(scheme.nodes)), scheme.points)
        times = np.append(scheme.nodes[breaks], layout.extra_points.times)
        order = np.argsort(times) if self.kernels.between.rows else breaks[:0]
        return times[order], np.vstack([layout.x[breaks], layout.x_between])[order]

    def _point_data(self) -> Array:
        """For each point: its time, its position in its interval, that interval's width, and for each
        bang-bang control the penalty for leaving its arc's level, then that level."""
        scheme, arcs = self.mesh.scheme, self.mesh.arcs
        times = scheme.nodes[scheme.points]
        widths = np.diff(scheme.breaks)[scheme.owners]
        positions = (times - scheme.breaks[scheme.owners]) / widths
        penalties = levels = np.zeros((len(times), self.kernels.bang_bang))
        if arcs is not None:
            penalties = np.nan_to_num(arcs.penalties * (1 - 2 * arcs.levels[scheme.owners]))
            levels = np.nan_to_num(arcs.levels[scheme.owners])
        return np.column_stack([times, positions, widths, penalties, levels])

    def _rows_of(self, block: Block, times: Array, measures: Array) -> Rows:
        kernel, owner = block.kernel, block.kernel.row_of
        first_label = 1 + sum(len(other.kernel.rows) for other in self.blocks[: self.blocks.index(block)])
        kind = np.array([row.kind for row in kernel.rows], dtype=np.intp)[owner]
        nonlinear = np.bincount(owner, kernel.nonlinear[kernel.first_row :])[owner] > 0
        head = (kind == Kind.CONE) & (np.diff(owner, prepend=-1) > 0)
        rows = Rows(
            kind=kind,
            output=block.outputs[:, kernel.first_row :],
            label=first_label + owner,
            time=times[:, None],
            measure=measures[:, None],
            linearised=nonlinear & ((kind != Kind.CONE) | head),
            head=head,
        )
        keep = np.ones(rows.output.shape, dtype=bool)
        if kernel is self.kernels.between and block.count:
            keep[[0, -1]] = ~self.kernels.settled[:, owner]
        return Rows._make(np.broadcast_to(field, keep.shape)[keep] for field in rows)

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

from backends.collocation.enclosure import Limits, positions
from backends.collocation.functions import Kernel, Kernels
from backends.collocation.layout import Unknowns
from backends.collocation.mesh import SHORTEST_STRETCH, Mesh
from backends.collocation.schemes import Gauss
from backends.collocation.sparsity import Triplets
from backends.reductions.form import Kind
from ocp.core.trajectory import times_across
from ocp.numerics.evaluator import Array, Indices

_LINEAR, _ORDER, _ENCLOSING = -1, -2, -3  # in place of an entry of F
_INSIDE = 1e-9  # how far inside its interval a limit is read, since it may jump at a break; above round-off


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
        self.linked = np.concatenate([layout.end_controls, layout.samples])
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
        enclosing = [self._enclosing_rows(limits) for limits in self.enclosed]
        return Rows.sorted_by_kind([defects, links, order, *constraints, *enclosing])

    def limits(self) -> list[Limits]:
        """Return the limits that could be enclosed: those on the states, then those on the controls."""
        if not isinstance(self.mesh.scheme, Gauss):
            return []
        both = self._limits(on_states=True), self._limits(on_states=False)
        return [limits for limits in both if len(limits.names)]

    @cached_property
    def enclosed(self) -> list[Limits]:
        """The limits that have enclosing rows."""
        names = list(self.mesh.enclosed)
        chosen = (limits.only(np.isin(limits.names, names)) for limits in (self.limits() if names else []))
        return [limits for limits in chosen if len(limits.names)]

    @cached_property
    def enclosing_rows(self) -> list[Indices]:
        """For each of `enclosed`, where its rows lie, shaped (intervals, rows, margins)."""
        if not self.enclosed:
            return []
        # Sorting by kind kept their order.
        kinds = [self._enclosing_rows(limits).kind for limits in self.enclosed]
        places = np.empty(sum(map(len, kinds)), dtype=np.intp)
        places[np.argsort(np.concatenate(kinds), kind="stable")] = np.flatnonzero(self.rows.output == _ENCLOSING)
        own = np.split(places, np.cumsum([len(kind) for kind in kinds])[:-1])
        intervals = self.mesh.scheme.intervals
        return [rows.reshape(intervals, -1, len(one.names)) for rows, one in zip(own, self.enclosed, strict=True)]

    def bounds(self) -> tuple[Array, Array]:
        """Of the unknowns."""
        kernels, layout, scheme = self.kernels, self.layout, self.mesh.scheme

        def spread(values: Array, free: float) -> Array:
            x, u, v = np.split(values, [kernels.states, kernels.states + kernels.controls], axis=1)
            # A bound on a state that is fixed would leave an interior-point method no interior.
            x[[0, -1]] = np.where(kernels.fixed, free, x[[0, -1]])
            side = layout.spread(x, u[scheme.points], v[0], shift=free, extras=free)
            side[layout.samples[kernels.samples.entries < kernels.states]] = free
            return side

        lower, upper = kernels.bounds.over(len(scheme.nodes), scheme.nodes, self.parameters)
        if isinstance(scheme, Gauss):
            # A state is continuous, so at a break it must meet the bounds of both sides.
            ends = slice(scheme.degree + 1, None, scheme.degree + 1)
            before = kernels.bounds.over(scheme.intervals, self._times(np.ones(1)), self.parameters)
            for side, other, sign in zip((lower, upper), before, (1, -1), strict=True):
                jumps = sign * (other - side[ends]) > np.sqrt(_INSIDE) * np.abs(other)
                side[ends] = np.where(jumps, other, side[ends])
        return spread(lower, -np.inf), spread(upper, np.inf)

    def linear_terms(self) -> list[Triplets]:
        """A, with the cost as its first row."""
        layout, scheme = self.layout, self.mesh.scheme
        differences = scheme.differences
        terms = [(self._defect_rows(differences), layout.x[differences.col], differences.data[:, None])]

        first_link = 1 + self.defects
        terms.append((first_link + np.arange(len(self.linked)), self.linked, -np.ones(1)))
        for link, (end, index) in enumerate(self.kernels.end_controls):
            weights = scheme.end_controls[end]
            terms.append((np.array(first_link + link), layout.u[weights != 0, index], weights[weights != 0]))
        samples, sources, weights = layout.readings
        terms.append((first_link + len(self.linked) - len(layout.samples) + samples, sources, weights))

        orders = 1 + np.flatnonzero(self.rows.output == _ORDER)
        widths = np.diff(scheme.breaks)[self._stretching]
        terms.append((orders, layout.of_breaks[self._stretching], -1 / widths))
        terms.append((orders, layout.of_breaks[self._stretching + 1], 1 / widths))
        return terms + self._enclosing_terms(0, layout.size)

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
            *self._enclosing_terms(self.layout.size, self.layout.size + self.outputs),
        ]

    def constant_terms(self, centres: Array) -> Array:
        """Return c + A centres, with the cost as its first entry.

        Only an enclosing row changes if a constant is added to a state or control. So the centres add no
        round-off to the others.
        """
        terms = np.where(self.rows.output == _ORDER, 1 - SHORTEST_STRETCH, 0)
        for rows, limits in zip(self.enclosing_rows, self.enclosed, strict=True):
            margins = limits.margins(np.pad(centres, (0, self.outputs)))
            terms[rows] = np.einsum("rpm,kpm->krm", limits.weights(), margins)
        return np.append(0, terms)

    def _enclosing_terms(self, first: int, last: int) -> list[Triplets]:
        """Return the enclosing rows' terms in the values from `first` to `last`, among w and then F."""
        terms = []
        for rows, limits in zip(self.enclosing_rows, self.enclosed, strict=True):
            chosen = (limits.sources[0, 0] >= first) & (limits.sources[0, 0] < last)
            own = limits.only(chosen)
            terms.append((1 + rows[:, :, None, chosen], own.sources[:, None] - first, own.signs * own.weights()))
        return terms

    def _enclosing_rows(self, limits: Limits) -> Rows:
        breaks, kernel = self.mesh.scheme.breaks, self.kernels.point
        is_row = limits.sources[0, 0] >= self.layout.size
        head = limits.in_cone & (np.diff(limits.names, prepend=-1) != 0)
        nonlinear = is_row & kernel.nonlinear[np.where(is_row, limits.sources[0, 1] - self.layout.size, 0) % kernel.size]
        nonlinear = np.bincount(limits.names, nonlinear)[limits.names] > 0
        rows = Rows(
            kind=np.where(limits.in_cone, Kind.CONE, Kind.NONNEGATIVE),
            output=np.array(_ENCLOSING),
            label=np.where(is_row, 1 + limits.names - 2 * (self.kernels.states + self.kernels.controls), 0),
            time=times_across(breaks, limits.places)[..., None],
            measure=np.diff(breaks)[:, None, None] / len(limits.places),
            linearised=nonlinear & (head | ~limits.in_cone),
            head=head,
        )
        return Rows._make(field.ravel() for field in np.broadcast_arrays(*rows))

    def _limits(self, on_states: bool) -> Limits:
        """Return the finite bounds, lower and upper, and then the path rows; they are numbered in that order."""
        kernels, layout, scheme = self.kernels, self.layout, self.mesh.scheme
        assert isinstance(scheme, Gauss)
        point, between, _ = self.blocks
        moving = kernels.states + kernels.controls
        times = self._times(positions(scheme.degree, on_states))
        own = np.flatnonzero((np.arange(moving) < kernels.states) == on_states)
        bounds = np.hstack([side[:, own] for side in kernels.bounds.over(times.size, times, self.parameters)])
        unknowns = (scheme.by_interval(layout.x) if on_states else scheme.controls(layout.u))[1]

        rows, kernel = point.kernel.rows, point.kernel
        chosen = np.array([row.kind is not Kind.ZERO for row in rows], dtype=bool) & (kernels.on_states == on_states)
        outputs = scheme.controls(point.outputs[:, kernel.first_row :])[1]
        if on_states and kernels.on_states.any():
            edges = np.zeros((scheme.intervals, 2, outputs.shape[2]), dtype=np.intp)
            edges[..., kernels.on_states[kernel.row_of]] = between.outputs[:, 1:].reshape(scheme.intervals, 2, -1)
            outputs = np.concatenate([edges[:, :1], outputs, edges[:, 1:]], axis=1)
        elif on_states:
            outputs = np.zeros((*times.shape, outputs.shape[2]), dtype=np.intp)
        is_cone = np.array([row.kind is Kind.CONE for row in rows], dtype=bool)
        limits = Limits(
            on_states,
            sources=np.concatenate([unknowns, unknowns, layout.size + outputs], axis=2),
            offsets=np.concatenate([bounds.reshape(*times.shape, -1), 0 * outputs], axis=2),
            signs=np.repeat([1.0, -1.0, 1.0], [len(own), len(own), outputs.shape[2]]),
            names=np.concatenate([own, moving + own, 2 * moving + kernel.row_of]),
            in_cone=np.append(np.zeros(2 * len(own), dtype=bool), is_cone[kernel.row_of]),
        )
        return limits.only(np.append(np.isfinite(bounds).all(axis=0), (chosen & ~kernels.on_directions)[kernel.row_of]))

    def _times(self, positions: Array) -> Array:
        return times_across(self.mesh.scheme.breaks, positions.clip(_INSIDE, 1 - _INSIDE))

    def _defect_rows(self, matrix: sparse.coo_array) -> Indices:
        return 1 + matrix.row[:, None] * self.kernels.states + np.arange(self.kernels.states)

    def _between_points(self) -> tuple[Array, Indices]:
        """Return the times and states at both ends of each interval, where the rows on the states hold too."""
        scheme, layout = self.mesh.scheme, self.layout
        if not (isinstance(scheme, Gauss) and self.kernels.between.rows):
            return np.zeros(0), layout.x[:0]
        times = self._times(np.array([0.0, 1.0])).ravel()
        return times, scheme.by_interval(layout.x)[1][:, [0, -1]].reshape(len(times), -1)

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
            # The two sides of a break give the same row, unless it depends on the time.
            keep[1::2] = self.kernels.timed[owner]
            keep[[0, -1]] = ~self.kernels.settled[:, owner]
        return Rows._make(np.broadcast_to(field, keep.shape)[keep] for field in rows)

"""One program from the parts' transcriptions, each on its own mesh, and the ends of the whole's."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backends.collocation.mesh import Mesh
from backends.collocation.program import PrimalDual, Program, Scales
from backends.collocation.sparsity import Triplets
from backends.collocation.transcription import Block, Rows, Transcription
from ocp.numerics.evaluator import Array, Indices

_DROPPED = -1  # the place of a row or an output that the joint program leaves out


class Layout(NamedTuple):
    """What of `Unknowns` an optimiser needs."""

    size: int
    v: Indices
    shifts: Indices
    anchor: int


class Piece(NamedTuple):
    """A program of which some blocks and rows are in the joint one."""

    program: Program
    unknowns: Indices
    """Where each of its unknowns lies in the joint program; at the anchor, if it has no part there."""
    rows: Indices
    outputs: Indices
    """Likewise, or `_DROPPED`."""


class JointTranscription(Transcription):
    """The last piece is the whole, which gives the ends. Each other one is a part, and gives all else."""

    def __init__(self, mesh: Mesh, parts: list[Program], whole: Program, states: list[Indices]) -> None:
        """`states` says where each part's lie among the whole's."""
        self.kernels, self.mesh, self.parameters = whole.kernels, mesh, whole.transcription.parameters
        self.defects = sum(part.defects for part in parts)
        programs, places = [*parts, whole], _places(parts, whole, states)
        shifts = [own[part.layout.shifts] for part, own in zip(parts, places, strict=False)]
        anchor = int(places[-1][whole.layout.anchor])
        self.layout = Layout(anchor + 1, places[-1][whole.layout.v], np.concatenate(shifts), anchor)  # type: ignore[assignment]

        blocks: list[Block] = []
        self.outputs, self.labels, outputs, rows = 0, [], [], []
        for program, own in zip(programs, places, strict=True):
            transcription, at_ends = program.transcription, program is whole
            outputs.append(np.full(transcription.outputs, _DROPPED))
            for block in transcription.blocks[2:] if at_ends else transcription.blocks[:2]:
                blocks.append(replace(block, unknowns=own[block.unknowns], offset=self.outputs))
                outputs[-1][block.outputs] = blocks[-1].outputs
                self.outputs += block.outputs.size
            rows.append(program.rows._replace(label=program.rows.label + len(self.labels)))
            self.labels += transcription.labels
        self.blocks = tuple(blocks)

        self.rows, row_places = _ordered(programs, rows)
        self.pieces = list(map(Piece, programs, places, row_places, outputs))

    enclosed = enclosing_rows = []  # type: ignore[var-annotated]

    def limits(self) -> list:
        return []

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.zeros((2, self.layout.size))
        *parts, whole = self.pieces
        for program, unknowns, _, _ in parts:
            lower[unknowns], upper[unknowns] = program.transcription.bounds()
        constants = np.append(whole.program.layout.v, whole.program.layout.extras)
        for joint, own in zip((lower, upper), whole.program.transcription.bounds(), strict=True):
            joint[whole.unknowns[constants]] = own[constants]
        return lower, upper

    def linear_terms(self) -> list[Triplets]:
        return [
            _placed(terms, piece.rows, piece.unknowns)
            for piece in self.pieces[:-1]
            for terms in piece.program.transcription.linear_terms()
        ]

    def kernel_terms(self) -> list[Triplets]:
        return [
            _placed(terms, piece.rows, piece.outputs)
            for piece in self.pieces
            for terms in piece.program.transcription.kernel_terms()
        ]


class JointProgram(Program):
    transcription: JointTranscription

    def __init__(self, transcription: JointTranscription) -> None:
        *parts, whole = self._pieces = transcription.pieces
        layout = transcription.layout
        centres, unknowns, rows = *np.zeros((2, layout.size)), np.zeros(len(transcription.rows.kind))
        for piece in (whole, *parts):
            scales, kept = piece.program.scales, piece.rows != _DROPPED
            centres[piece.unknowns], unknowns[piece.unknowns] = scales.centres, scales.unknowns
            rows[piece.rows[kept]] = scales.rows[kept]
        of_whole, v = whole.program.scales, whole.program.layout.v
        centres[layout.v], unknowns[layout.v] = of_whole.centres[v], of_whole.unknowns[v]
        intervals = np.mean([part.program.scheme.intervals for part in parts])
        unknowns[layout.shifts] = unknowns[layout.anchor] = 1 / intervals
        super().__init__(transcription, Scales(centres, unknowns, rows, of_whole.cost))

    @property
    def parts(self) -> list[Program]:
        return [piece.program for piece in self._pieces[:-1]]

    def joined(self, points: list[PrimalDual], of_whole: PrimalDual) -> PrimalDual:
        """From the parts' points, and the whole's."""
        unknowns, multipliers = np.zeros(self.layout.size), np.zeros(self.height)
        for piece, point in zip((self._pieces[-1], *self._pieces[:-1]), (of_whole, *points), strict=True):
            own, kept = piece.program, piece.rows != _DROPPED
            unknowns[piece.unknowns] = own.unscaled(point.z)
            multipliers[piece.rows[kept]] = point.multipliers[kept] * own.scales.cost / self.scales.cost
        z = self.scaled(unknowns).clip(self.lower, self.upper)
        return PrimalDual(z, multipliers, np.zeros_like(z))

    def parted(self, point: PrimalDual) -> list[PrimalDual]:
        """Each part's, in its own program."""
        unknowns, points = self.unscaled(point.z), []
        for own, places, rows, _ in self._pieces[:-1]:
            factor = self.scales.cost / own.scales.cost
            multipliers = np.where(rows == _DROPPED, 0, point.multipliers[rows])
            of_bounds = point.bound_multipliers[places]
            points.append(PrimalDual(own.scaled(unknowns[places]), factor * multipliers, factor * of_bounds))
        return points

    @property
    def interior(self) -> tuple[Indices, Indices]:
        pieces = self._pieces[:-1]
        rows = np.concatenate([piece.rows[piece.program.interior[0]] for piece in pieces])
        return rows, np.concatenate([piece.unknowns[piece.program.interior[1]] for piece in pieces])

    @cached_property
    def shares(self) -> Array:
        shares = np.ones(self.layout.size)
        for piece in self._pieces[:-1]:
            shares[piece.unknowns] = piece.program.shares
        return shares

    @cached_property
    def directions(self) -> Indices:
        return np.concatenate([piece.unknowns[piece.program.directions] for piece in self._pieces[:-1]])

    def directions_vary(self, z: Array) -> bool:
        return any(piece.program.directions_vary(z[piece.unknowns]) for piece in self._pieces[:-1])

    @cached_property
    def defect_states(self) -> Indices:
        firsts = np.cumsum([0, *(part.kernels.states for part in self.parts)])
        return np.concatenate(
            [first + part.defect_states for first, part in zip(firsts, self.parts, strict=False)]
        )

    @cached_property
    def shift_curvatures(self) -> Array:
        return np.concatenate([part.shift_curvatures for part in self.parts])

    @cached_property
    def state_times(self) -> tuple[Indices, Array]:
        places = [piece.unknowns[piece.program.state_times[0]] for piece in self._pieces[:-1]]
        return np.concatenate(places), np.concatenate([part.state_times[1] for part in self.parts])


def _places(parts: list[Program], whole: Program, states: list[Indices]) -> list[Indices]:
    """The parts' own unknowns in turn, then the whole's variables and extras, and last the anchor."""
    places, size = [], 0
    for part in parts:
        is_own = np.ones(part.layout.size, dtype=bool)
        is_own[part.layout.v] = is_own[part.layout.anchor] = False
        places.append(size + is_own.cumsum() - 1)
        size += is_own.sum()
    constants = np.append(whole.layout.v, whole.layout.extras)
    anchor = size + len(constants)
    of_whole = np.full(whole.layout.size, anchor)
    of_whole[constants] = size + np.arange(len(constants))
    for part, own, columns in zip(parts, places, states, strict=True):
        own[part.layout.v], own[part.layout.anchor] = of_whole[whole.layout.v], anchor
        of_whole[whole.layout.x[[0, -1]][:, columns]] = own[part.layout.x[[0, -1]]]
    return [*places, of_whole]


def _ordered(programs: list[Program], rows: list[Rows]) -> tuple[Rows, list[Indices]]:
    """The rows that are kept, with the defects first; and where each program's have gone."""
    ranks = []
    for program in programs:
        at_ends = program.rows.output >= program.blocks[2].offset
        rank = np.where(np.arange(program.height) < program.defects, -1, program.rows.kind)
        ranks.append(np.where(at_ends == (program is programs[-1]), rank, np.inf))
    rank = np.concatenate(ranks)
    order = np.argsort(rank, kind="stable")[: np.isfinite(rank).sum()]
    places = np.full(len(rank), _DROPPED)
    places[order] = np.arange(len(order))
    joint = Rows._make(np.concatenate(field)[order] for field in zip(*rows, strict=True))
    return joint, np.split(places, np.cumsum([program.height for program in programs[:-1]]))


def _placed(terms: Triplets, rows: Indices, columns: Indices) -> Triplets:
    """The terms of one piece, whose first row is the cost, in the joint rows and columns."""
    own_rows, own_columns, values = (field.ravel() for field in np.broadcast_arrays(*terms))
    joint_rows = np.append(0, np.where(rows == _DROPPED, _DROPPED, 1 + rows))[own_rows]
    joint_columns = columns[own_columns]
    kept = (joint_rows != _DROPPED) & (joint_columns != _DROPPED)
    return joint_rows[kept], joint_columns[kept], values[kept]

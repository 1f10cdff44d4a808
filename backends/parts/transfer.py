"""An iterate of the whole, put on the parts' own meshes and read back from them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from backends.collocation.mesh import Mesh
from backends.collocation.program import PrimalDual, Program
from backends.collocation.reduced import Reduced
from backends.collocation.transfer import Iterate, Transcribed, Transfer
from backends.parts.program import JointProgram, JointTranscription
from backends.parts.splitting import Part, assembled, parts_of, united
from ocp import Controls, Model
from ocp.numerics.evaluator import Array


class PartwiseTransfer(Transfer):
    """A plain transfer, unless the mesh has parts."""

    def __init__(self, reduced: Reduced, model: Model) -> None:
        super().__init__(reduced, model.values)
        self._model = model

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        return parts_of(self._model, self.reduced)

    @cached_property
    def _transfers(self) -> list[Transfer]:
        return [Transfer(part.reduced, self.parameters) for part in self._parts]

    def transcribe(
        self,
        iterates: list[Iterate],
        mesh: Mesh,
        sizes: Array | None,
        warm: bool,
        hold_durations: bool = False,
    ) -> Transcribed:
        if not mesh.parts:
            return super().transcribe(iterates, mesh, sizes, warm, hold_durations)
        whole = super().transcribe(iterates, Mesh(mesh.scheme), sizes, warm)
        own = [
            transfer.transcribe([part.share_of(iterates[0])], own_mesh, None, warm)
            for part, transfer, own_mesh in zip(self._parts, self._transfers, mesh.parts, strict=True)
        ]
        programs, states = [one.program for one in own], [part.states for part in self._parts]
        program = JointProgram(JointTranscription(mesh, programs, whole.program, states))
        return Transcribed(
            program, [program.joined([one.starts[0] for one in own], whole.starts[0])], whole.sizes
        )

    def recover(self, program: Program, point: PrimalDual) -> Iterate:
        if not isinstance(program, JointProgram):
            return super().recover(program, point)
        own = list(map(Transfer.recover, self._transfers, program.parts, program.parted(point)))
        scheme = replace(program.scheme, breaks=united([iterate.breaks for iterate in own]))
        base, pairs = self.reduced.base, list(zip(self._parts, own, strict=True))
        states = [(part.states, one.states) for part, one in pairs]
        costates = [(part.states, one.costates) for part, one in pairs]
        columns = [
            (part.columns(base.model.controls.size, base.groups)[0], one.controls.columns)
            for part, one in pairs
        ]
        return Iterate(
            scheme.nodes,
            assembled(states, scheme.breaks),
            Controls(assembled(columns, scheme.breaks), self._column_bounds, base.groups),
            assembled(costates, scheme.breaks),
            program.unscaled(point.z)[program.layout.v],
            own_breaks=tuple(one.breaks for one in own),
        )

    def with_exact_norms(self, program: Program, unknowns: Array) -> Array:
        if not isinstance(program, JointProgram):
            return super().with_exact_norms(program, unknowns)
        exact = unknowns.copy()
        for transfer, piece in zip(self._transfers, program.transcription.pieces, strict=False):
            exact[piece.unknowns] = transfer.with_exact_norms(piece.program, unknowns[piece.unknowns])
        return exact

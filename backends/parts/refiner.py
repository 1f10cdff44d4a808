"""The default meshes, with one for each part once a shared one would be large."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from backends.collocation.mesh import Mesh
from backends.collocation.schemes import Gauss
from backends.collocation.sparsity import sums_at
from backends.collocation.transfer import Iterate
from backends.parts.splitting import Part, parts_of, united
from backends.refinement.adaptive import Adaptive
from backends.refinement.interface import Answer, MeshPlan, Review
from ocp.numerics.evaluator import Array

# States and controls at all nodes. Below it, building the parts costs more than it saves; measured on fleets.
_LARGE = 4000


@dataclass(frozen=True, eq=False)
class Partwise(Adaptive):
    def resumed(self, guess: Iterate, cost: float, is_answer: bool) -> MeshPlan:
        shared = super().resumed(guess, cost, is_answer)
        if self.options.nodes is not None or not self._is_worth_parting(shared.mesh):
            return shared
        share = cost / len(self._parts)
        return self._united(
            [self._of(part).resumed(part.share_of(guess), share, is_answer) for part in self._parts]
        )

    def review(self, plan: MeshPlan, answer: Answer, tolerance: float) -> Review:
        if plan.mesh.parts:
            return self._by_parts(plan, answer, tolerance)
        shared = super().review(plan, answer, tolerance)

        def plan_next() -> MeshPlan:
            if not self._is_worth_parting(shared.next.mesh):
                return shared.next
            meshes = (Mesh(plan.mesh.scheme),) * len(self._parts)
            parted = MeshPlan(replace(plan.mesh, parts=meshes), plan.rough, (plan.memory,) * len(meshes))
            return self._by_parts(parted, answer, tolerance).next

        return replace(shared, plan_next=plan_next)

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        return parts_of(self.model, self.reduced)

    def _is_worth_parting(self, mesh: Mesh) -> bool:
        kernels = self.reduced.kernels
        large = len(mesh.scheme.nodes) * (kernels.states + kernels.controls) > _LARGE
        return bool(large and mesh.arcs and self.options.refine and self._parts)

    def _of(self, part: Part) -> Adaptive:
        return Adaptive(part.model, part.reduced, self.options)

    def _united(self, plans: list[MeshPlan]) -> MeshPlan:
        meshes, rough, memories = zip(*plans, strict=True)
        scheme = Gauss(united([mesh.scheme.breaks for mesh in meshes]), self.degree)
        return MeshPlan(Mesh(scheme, parts=meshes), any(rough), memories)

    def _by_parts(self, plan: MeshPlan, answer: Answer, tolerance: float) -> Review:
        """Each part may have an equal share of the gap."""
        count = len(self._parts)
        own_breaks = answer.iterate.own_breaks or (answer.iterate.breaks,) * count
        reviews = [
            self._of(part).review(
                MeshPlan(mesh, plan.rough, memory), _share(part, breaks, answer, count), tolerance
            )
            for part, mesh, breaks, memory in zip(
                self._parts, plan.mesh.parts, own_breaks, plan.memory or (None,) * count, strict=True
            )
        ]

        error, gap = max(review.error for review in reviews), sum(review.gap for review in reviews) / count
        return Review(
            error,
            gap,
            all(review.done for review in reviews),
            lambda: self._united([review.next for review in reviews]),
        )


def _share(part: Part, breaks: Array, answer: Answer, count: int) -> Answer:
    iterate, whole = part.share_of(answer.iterate).on(breaks), answer.iterate.breaks
    intervals, _ = iterate.states.locate((whole[:-1] + whole[1:]) / 2)
    return Answer(
        iterate,
        iterate.trajectory(part.model),
        answer.state_sizes[part.states],
        answer.cost,
        answer.cost_size / count,
        sums_at(intervals, answer.multiplier_mass, len(breaks) - 1),
        np.zeros(len(breaks) - 1),
        lambda: None,
    )

"""What the mesh loop asks of a way to choose meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from backends.collocation.limit_effects import LimitEffects
from backends.collocation.mesh import Mesh
from backends.collocation.transfer import Iterate
from ocp import Trajectory
from ocp.numerics.evaluator import Array


class MeshPlan(NamedTuple):
    mesh: Mesh
    rough: bool = False
    """Whether another mesh is likely to follow, so that a loose solve will do."""
    memory: Any = None
    """What the refiner keeps of the meshes before."""


class Answer(NamedTuple):
    """An iterate, and the magnitudes that its errors are relative to."""

    iterate: Iterate
    trajectory: Trajectory
    """The same in the user's time."""
    state_sizes: Array
    cost: float
    """The objective, negated if it is maximised."""
    cost_size: float
    limits: tuple[LimitEffects, ...]
    """For each part of the program, what its limits do in each of its intervals."""


@dataclass(frozen=True)
class Review:
    error: float
    """The largest relative error in any one interval."""
    gap: float
    """The mesh's part of the objective's relative distance from the optimum."""
    done: bool
    """Whether the refiner asks for no other mesh."""
    plan_next: Callable[[], MeshPlan]

    @cached_property
    def next(self) -> MeshPlan:
        """Where to go on; if `done`, the same mesh but for where the switches now are."""
        return self.plan_next()


class Refiner(Protocol):
    def first(self, start: Iterate, finer: int = 1) -> MeshPlan: ...

    def resumed(self, guess: Iterate, cost: float, is_answer: bool) -> MeshPlan:
        """The mesh on which to go on. Only an answer shows which of its intervals are idle."""
        ...

    def is_wasteful(self, answer: Iterate) -> bool:
        """Whether `resumed` would give a coarser mesh."""
        ...

    def review(self, plan: MeshPlan, answer: Answer, tolerance: float) -> Review: ...

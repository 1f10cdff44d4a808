"""What the search asks of a way to choose and refine meshes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from backends.direct.iterate import Iterate
from backends.direct.reduced import Reduced
from backends.direct.schemes import Scheme
from ocp import Model
from ocp.evaluation import Array


@dataclass(frozen=True, eq=False)
class Mesh:
    scheme: Scheme
    beside_switches: Array | None = None
    rough: bool = False
    """Whether another mesh is likely to follow, so that a loose solve will do."""
    moves: int = 0
    """How many meshes in a row have differed only in where their breaks are."""
    splits: int = 0
    """How many times intervals have been split on the way here."""


class Answer(NamedTuple):
    """An iterate, and the magnitudes that its errors are relative to."""

    iterate: Iterate
    state_sizes: Array
    cost_size: float


class Review(NamedTuple):
    error: float
    next: Mesh | None
    """None if this mesh will do."""


class Meshing(Protocol):
    def first(self, model: Model, reduced: Reduced, start: Iterate, finer: int = 1) -> Mesh: ...

    def resumed(self, model: Model, reduced: Reduced, guess: Iterate) -> Mesh:
        """The mesh on which to go on from an earlier answer."""
        ...

    def review(
        self, model: Model, reduced: Reduced, mesh: Mesh, answer: Answer, tolerance: float
    ) -> Review: ...

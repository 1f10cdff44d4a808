"""Meshes, and what the search asks of a way to choose and refine them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from backends.direct.schemes import Scheme
from ocp import Model
from ocp.evaluation import Array, Indices

if TYPE_CHECKING:
    from backends.direct.iterate import Iterate
    from backends.direct.reduced import Reduced


class Arcs(NamedTuple):
    """The arcs of the bang-bang controls, whose switches lie at breaks that the optimiser may shift."""

    levels: Array
    """By interval and channel: 0, 1, or NaN where the level lies in between."""
    firmness: Array
    """By channel, the price of leaving those levels. It is small, so that a missing arc can still appear."""
    sliding: Indices
    """The breaks that may shift."""
    stiffness: Array
    """The cost's curvature in each shift: the slope of the switching function."""


@dataclass(frozen=True, eq=False)
class Mesh:
    scheme: Scheme
    arcs: Arcs | None = None
    rough: bool = False
    """Whether another mesh is likely to follow, so that a loose solve will do."""
    moves: int = 0
    """How many meshes in a row have differed only in their switches."""
    splits: int = 0
    """How many times intervals have been split on the way here."""
    soft: bool = False
    """Whether the arcs' firmness is lowered, to let missing arcs appear."""
    firm_cost: float = math.inf
    """The cost before it last was."""


class Answer(NamedTuple):
    """An iterate, and the magnitudes that its errors are relative to."""

    iterate: Iterate
    state_sizes: Array
    cost: float
    cost_size: float


class Review(NamedTuple):
    error: float
    done: bool
    next: Mesh
    """Where to go on; if `done`, the same mesh but for where the switches now are."""


class Meshing(Protocol):
    def first(self, model: Model, reduced: Reduced, start: Iterate, finer: int = 1) -> Mesh: ...

    def resumed(self, model: Model, reduced: Reduced, guess: Iterate) -> Mesh:
        """The mesh on which to go on from an earlier answer."""
        ...

    def review(
        self, model: Model, reduced: Reduced, mesh: Mesh, answer: Answer, tolerance: float
    ) -> Review: ...

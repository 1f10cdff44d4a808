"""The values that the mesh loop passes on: what to solve next, and what came of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from backends.collocation.reduced import Reduced, reduce
from backends.collocation.transfer import Iterate, Transfer
from backends.monitor import Monitor
from backends.optimisation.interface import Exit, Optimiser
from backends.reductions import RELAXING, Chain
from backends.refinement.interface import Answer, MeshPlan, Refiner, Review
from ocp import Model, Options, Status
from ocp.numerics.evaluator import Array


@dataclass(frozen=True, eq=False)
class Attempt:
    """One program to solve, and where to begin."""

    iterate: Iterate
    plan: MeshPlan
    warm: bool = False
    """Whether the iterate is an answer to a nearby program."""
    perturbation: float = 0.0
    """How far to bend the iterate first, in scaled unknowns."""
    hold_durations: bool = False
    """Shrinking a free duration is a cheap way to seem feasible, so a restart may hold it at first."""
    first_sizes: Array | None = None
    """Of the unknowns on the first mesh, if this is not it."""
    memory: Any = None
    """The optimiser's, from the last mesh."""
    former_gap: float = math.inf
    """What the last mesh's part of the gap was."""
    mesh_share: float = 1.0
    iteration_share: float = 1.0
    """The shares of their usual tolerances that the mesh and the optimiser are held to."""
    saddle_cost: float = math.inf
    """Negative curvature counts only below this cost, since leaving a saddle there has been tried."""
    most_work: float = math.inf
    """The monitor's work at which the optimiser is interrupted."""

    def may_escape(self, answer: Answer, tolerance: float) -> bool:
        return answer.cost < self.saddle_cost - tolerance * answer.cost_size


class Curvature(NamedTuple):
    """What the optimality conditions of one program show at an answer, relative to the cost's size."""

    gain: float
    """What the iteration could still gain."""
    stationarity: float
    second_order: str
    escape: Iterate | None = None
    """At a saddle, the answer moved along the negative curvature."""


@dataclass(frozen=True, eq=False)
class MeshResult:
    attempt: Attempt
    exit: Exit
    answer: Answer
    accuracy: float
    """What the optimiser was asked for."""
    infeasibility: float
    """The largest scaled violation of the program's rows."""
    relaxation_gap: float
    sizes: Array
    memory: Any
    outgrown: bool
    """Whether the unknowns have far outgrown their scales."""
    convex: bool
    """Whether the constraints are, so that no other start could do better."""
    blame: str = ""
    review: Review | None = None
    """None unless the optimiser came near enough to a solution for the mesh to be judged."""
    curvature: Curvature | None = None
    """None too if the solve was rough."""

    @property
    def nodes(self) -> int:
        return len(self.attempt.plan.mesh.scheme.nodes)

    @property
    def gap(self) -> float:
        """The objective's relative distance from the local optimum, by the mesh and the iteration."""
        return self.review.gap + self.curvature.gain if self.review and self.curvature else math.inf

    @property
    def is_saddle(self) -> bool:
        return self.curvature is not None and self.curvature.escape is not None


class Termination(StrEnum):
    """The rule that ended a solve, as `details["termination"]` names it."""

    TOLERANCE_MET = "tolerance_met"
    PAPER_TEST = "paper_test"
    NO_PROGRESS = "no_progress"
    FIXED_MESH = "fixed_mesh"
    NODE_LIMIT = "node_limit"
    USER_LIMIT = "user_limit"
    SLACK_RELAXATION = "slack_relaxation"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    OPTIMISER_FAILED = "optimiser_failed"


class Ending(NamedTuple):
    termination: Termination
    status: Status
    result: MeshResult | None
    """The one to report."""
    message: str = ""


class Rules(Protocol):
    """When a sequence of meshes ends; `termination.py` has them all."""

    persistent: ClassVar[bool]
    """Whether a start is perturbed, rescaled and restarted as needed."""
    measures_optimality: ClassVar[bool]

    def can_judge(self, exit: Exit, infeasibility: float) -> bool:
        """Whether what the optimiser left is near enough to a solution to refine its mesh."""
        ...

    def propagation_excess(self, result: MeshResult) -> float:
        """The error of the answer's verification, over what is allowed."""
        ...

    def ending(self, results: Sequence[MeshResult]) -> Ending | None: ...

    def cut_short(self, results: Sequence[MeshResult], termination: Termination, status: Status) -> Ending:
        """With the best of the results."""
        ...


@dataclass(frozen=True, eq=False)
class DirectMethod:
    """The parts of one solve, which all its starts share."""

    model: Model
    options: Options
    monitor: Monitor
    transfer: Transfer
    optimiser: Optimiser
    refiner: Refiner
    rules: Rules

    @classmethod
    def of(
        cls,
        model: Model,
        options: Options,
        monitor: Monitor,
        optimiser: Optimiser,
        refiner: Callable[[Model, Reduced, Options], Refiner],
        rules: Callable[[Model, Options, Monitor], Rules],
        reductions: Chain = RELAXING,
    ) -> DirectMethod:
        with monitor.timing("build"), np.errstate(all="ignore"):
            reduced = reduce(model, optimiser.chain, reductions)
            transfer = Transfer(reduced, model)
        meshes = refiner(model, reduced, options)
        return cls(model, options, monitor, transfer, optimiser, meshes, rules(model, options, monitor))

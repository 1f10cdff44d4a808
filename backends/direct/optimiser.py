"""What the direct driver asks of an optimiser: to solve one program."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from backends.direct.program import Program
from backends.monitor import Monitor
from backends.reductions import Chain
from ocp import Status
from ocp.evaluation import Array


class Point(NamedTuple):
    """Scaled unknowns and multipliers, with  gradient = jacobian' multipliers + bound_multipliers."""

    z: Array
    multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True, eq=False)
class Task:
    program: Program
    start: Point
    accuracy: float
    """Asked of the scaled cost and rows."""
    warm: bool
    """Whether the start is an answer to a nearby program."""
    rough: bool
    """Whether the answer is only to choose the next mesh by."""
    apart: Array
    """How far each final state differs among the starts, scaled. Holding them a while keeps starts apart."""
    rivals: list[Array] = field(default_factory=list)
    """Scaled states at which other starts ended on this mesh; coming close to one makes going on needless."""
    memory: Any = None
    """What the optimiser learnt on the last mesh."""
    on_trial: bool = False
    """Whether other starts are waiting, so that a slow one is to be set aside."""
    may_outgrow: bool = False
    """Whether to give up, for new scales, once the unknowns have far outgrown these."""


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status | None
    """None if the unknowns have outgrown their scales, or a start on trial was set aside."""
    point: Point
    memory: Any = None
    message: str = ""


class Optimiser(Protocol):
    chain: Chain
    """The reductions that it wants, after those that all share."""

    def optimise(self, task: Task, monitor: Monitor) -> Outcome: ...

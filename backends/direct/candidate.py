"""One start on its way through the meshes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from backends.direct.faults import blame
from backends.direct.iterate import Iterate, Transfer
from backends.direct.meshing import Answer, Mesh, Meshing
from backends.direct.optimiser import Basin, Optimiser, Outcome, Task
from backends.direct.program import Program
from backends.direct.refinement import subdivided
from backends.direct.starts import perturbed
from backends.monitor import Monitor
from ocp import Model, Options, Status, Trajectory
from ocp.evaluation import Array
from ocp.verification import tolerance_for, verify

MOST_MESHES = 30
SHAKE = 0.2
_ROUGH = 1e-4  # the accuracy asked on a mesh that will not be the last
_FINEST = 1e-10
_FIRST_DOUBT = 1e-2  # of the cost's size: how much refinement may still gain after the first mesh
_RESCALINGS = 6


@dataclass(frozen=True)
class Context:
    """What the candidates of one solve share."""

    model: Model
    options: Options
    monitor: Monitor
    optimiser: Optimiser
    meshing: Meshing
    transfer: Transfer
    flown: bool = True
    """Whether an answer must pass its flight."""
    most_meshes: int = MOST_MESHES


@dataclass(eq=False)
class Candidate:
    context: Context
    name: str
    iterate: Iterate
    mesh: Mesh
    warm: bool = False
    shake: float = 0.0
    """How far to bend the next start, in scaled unknowns."""
    timed: bool = False
    """Whether to hold the free durations at first, since shrinking them is a cheap way to seem feasible."""
    convex: bool = False
    repeats: bool = False
    """Whether it has come to where another start ended."""
    status: Status | None = None
    """None while there is more to do."""
    message: str = ""
    cost: float = math.inf
    cost_size: float = 1.0
    doubt: float = math.inf
    """How much lower the cost may yet turn out."""
    infeasibility: float = math.inf
    slack: float = 0.0
    meshes: list[dict[str, float]] = field(default_factory=list)
    trajectory: Trajectory | None = None
    sizes: Array | None = None
    """Of the unknowns on the first mesh."""
    _memory: Any = None
    _tightening: float = 1.0
    _excess: float = math.inf
    _rescalings: int = 0
    _shaken: bool = False

    @property
    def hope(self) -> float:
        """The least that its cost may yet turn out to be."""
        return self.cost - self.doubt if np.isfinite(self.doubt) else -math.inf

    def advance(
        self, program: Program | None = None, apart: Array | None = None, rivals: list[Basin] | None = None
    ) -> Basin:
        """Solve on the current mesh and choose the next."""
        context, mesh, transfer = self.context, self.mesh, self.context.transfer
        context.monitor.stage = f"{self.name}, mesh {len(self.meshes) + 1}"
        with context.monitor.timing("assembly"):
            unknowns = transfer.unknowns(self.iterate, mesh)
            program = program or transfer.program(mesh, [unknowns], self.sizes, self.warm)
            start = transfer.point(self.iterate, program, unknowns)
            if self.timed:
                held = program.layout.v[program.kernels.durations]
                program.lower[held] = program.upper[held] = start.z[held]
        tight = max(context.options.tolerance * self._tightening / 10, _FINEST)
        accuracy = max(tight, _ROUGH / (10 if self.warm else 1)) if mesh.rough else tight
        if self.shake and not program.is_convex:
            start = start._replace(z=perturbed(program, start.z, self.shake))
        task = Task(
            program,
            start,
            accuracy,
            warm=self.warm,
            rough=accuracy > tight,
            apart=np.zeros(1) if apart is None else apart,
            rivals=rivals or [],
            memory=self._memory,
            on_trial=apart is not None,
            guessed=not self.shake,
            may_outgrow=mesh.arcs is None and self._rescalings < _RESCALINGS,
        )
        self.shake, self.convex = 0.0, program.is_convex
        outcome = context.optimiser.optimise(task, context.monitor)
        with context.monitor.timing("refinement"):
            basin = Basin(outcome.point.z[program.layout.x], program.values(outcome.point.z)[0])
            if outcome.status is Status.CONVERGED and any(one.is_near(*basin) for one in rivals or ()):
                self.repeats = True
            elif self.timed and outcome.status is Status.CONVERGED:
                self.iterate, self.timed = transfer.iterate(program, outcome.point).without_costates(), False
            elif outcome.status is Status.CONVERGED:
                self._take(program, outcome)
                self.message = outcome.message
                self._review(accuracy > tight)
            elif outcome.status is None:
                self._set_aside(program, outcome)
            else:
                self._fail(program, outcome)
        return basin

    def _take(self, program: Program, outcome: Outcome) -> None:
        transfer, z = self.context.transfer, outcome.point.z
        scaled, rows = program.values(z)
        cost, self.infeasibility = scaled * program.cost_scale, float(program.violations(rows).max())
        self.cost_size = float(np.clip(abs(cost), 1e-2 * program.cost_scale, program.cost_scale))
        self.doubt = abs(cost - self.cost) if self.meshes else _FIRST_DOUBT * self.cost_size
        self.cost, self.warm, self._memory = cost, True, outcome.memory
        self.sizes = program.sizes if self.sizes is None else self.sizes
        self.iterate, self.trajectory = transfer.iterate(program, outcome.point), None
        self.slack = transfer.slack(program, z)

    def _set_aside(self, program: Program, outcome: Outcome) -> None:
        """To go on later, with new scales."""
        warm = self.warm
        self._take(program, outcome)
        self.doubt = _FIRST_DOUBT * self.cost_size if np.abs(outcome.point.z).max() < 10 else math.inf
        self.cost += self.infeasibility * program.cost_scale
        self.mesh = Mesh(program.scheme_at(outcome.point.z), rough=True)
        self.warm, self.sizes, self._rescalings = warm, None, self._rescalings + 1

    def _fail(self, program: Program, outcome: Outcome) -> None:
        context, self.status, self.message = self.context, outcome.status, outcome.message
        if self.meshes and self.status in (Status.INFEASIBLE, Status.STALLED) and not self._shaken:
            self.status, self.message, self._memory, self._shaken = None, "", None, True
            self.mesh, self.warm, self.shake = Mesh(self.mesh.scheme, rough=True), False, SHAKE
            return
        # An answer on the mesh before is better than a half-finished one on this.
        if not self.meshes or self.status is Status.INFEASIBLE:
            self._take(program, outcome)
        if self.status is Status.INFEASIBLE:
            self.message = blame(
                context.model, program, outcome.point, self.iterate.trajectory(context.model)
            )

    def _review(self, loose: bool) -> None:
        context, options = self.context, self.context.options
        answer = Answer(self.iterate, self._state_sizes(), self.cost, self.cost_size)
        arguments = context.model, context.transfer.reduced, self.mesh, answer
        error, done, following = context.meshing.review(*arguments, options.tolerance * self._tightening)
        self.meshes.append({"nodes": len(self.mesh.scheme.nodes), "error": error, "slack": self.slack})
        if self._stays_slack():
            self.status, self.message = Status.SLACK_RELAXATION, ""
            return
        if done and loose:
            done, following = False, replace(following, rough=False)
        elif done and (excess := self._flight_excess()) > 1:
            # The dynamics amplify what each interval misses, so each must miss less.
            self._tightening *= min(error / (options.tolerance * self._tightening), 1) / min(2 * excess, 100)
            _, blind, following = context.meshing.review(*arguments, options.tolerance * self._tightening)
            done, following = False, self._halved() if blind else following
        if done:
            tight = self.slack <= tolerance_for(options)
            self.message = self.message if tight else ""
            self.status, self.doubt = Status.CONVERGED if tight else Status.SLACK_RELAXATION, 0.0
        elif len(following.scheme.nodes) > options.max_nodes or len(self.meshes) >= context.most_meshes:
            limit = (
                f"max_nodes = {options.max_nodes}"
                if len(self.meshes) < context.most_meshes
                else f"{len(self.meshes)} meshes"
            )
            self.status = Status.NODE_LIMIT
            self.message = (
                f"Refinement stopped at its limit of {limit}, on {self.meshes[-1]['nodes']} nodes, with an "
                f"estimated error of {error:.2g}. Loosen tolerance or raise max_nodes; "
                "this is the best answer so far."
            )
        else:
            self.mesh = following

    def _state_sizes(self) -> Array:
        assert self.sizes is not None
        kernels = self.context.transfer.kernels
        seen = np.abs(self.iterate.states.values).max(axis=(0, 1))
        return np.maximum(seen, np.where(kernels.logarithmic, 0, 0.1 * self.sizes[: kernels.states]))

    def _stays_slack(self) -> bool:
        """A lossless relaxation may be slack at a few points, but that shrinks with the mesh."""
        slacks = [one["slack"] for one in self.meshes[-3:]]
        return len(slacks) == 3 and min(slacks) > max(tolerance_for(self.context.options), 0.7 * max(slacks))

    def _flight_excess(self) -> float:
        """The flight's error over what is allowed; 0 where there is nothing to be done about it."""
        context = self.context
        if not (context.flown and context.options.refine):
            return 0.0
        self.trajectory = self.iterate.trajectory(context.model)
        with context.monitor.timing("verification"):
            flight = verify(context.model, self.trajectory)
        excess = min(max(flight.terminal_error, flight.path_violation) / tolerance_for(context.options), 1e9)
        before, self._excess = self._excess, excess
        return excess if excess < 0.8 * before else 0.0

    def _halved(self) -> Mesh:
        scheme = self.mesh.scheme
        return Mesh(replace(scheme, breaks=subdivided(self.iterate.breaks, np.full(scheme.intervals, 2))))

"""The first run from each start: from the problem's own guesses, or from an earlier answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.direct.initial_guess import SKETCH, from_solution, from_start, guesses_path, settled
from backends.direct.kept import taken
from backends.direct.mesh_loop import advanced
from backends.direct.one_mesh import Shared
from backends.direct.records import Attempt, DirectMethod, Run
from backends.refinement.interface import Answer
from ocp import ModelError, Solution
from ocp.numerics.evaluator import Array


@dataclass(frozen=True)
class StartSettings:
    """All by measurement, in scaled unknowns and cost."""

    symmetry_breaking: float = 1e-2
    """The perturbation of a start that has no guess: it is often a point of symmetry, with no gradient."""
    apart: float = 1e-2
    holding: float = 10
    """A final state that differs among the starts is held at first, with this weight over the square of
    that difference, or of `apart` if greater. Otherwise the first steps would carry all to one optimum."""
    basin: float = 0.05
    basin_cost: tuple[float, float] = (-1e-4, 1e-2)
    """An iterate is in an optimum's basin if its states are that near, and its cost differs by this much."""
    worth_racing: float = 4
    racing_tolerance: float = 1e-5
    """If `nodes` is that many times a first mesh's, the starts are first solved without it, to this."""


SETTINGS = StartSettings()


class Basin(NamedTuple):
    """Where a start has ended on the first mesh."""

    states: Array
    cost: float

    def holds(self, states: Array, cost: float) -> bool:
        distances = np.abs(states - self.states) / (
            SETTINGS.basin * np.abs(self.states).max(axis=0).clip(0.3)
        )
        below, above = SETTINGS.basin_cost
        close = distances.max() < 3 and distances.mean(axis=0).max() < 1
        return bool(close and below < cost - self.cost < above * max(abs(self.cost), 1e-2))


def unsolved_runs(method: DirectMethod) -> list[Run]:
    """For the starts at which the problem is defined, all on one first mesh."""
    model, reduced = method.model, method.transfer.reduced
    runs, errors, plan = [], [], None
    for start in model.starts:
        try:
            plan = plan or method.refiner.first(from_start(model, reduced, start, SKETCH))
            iterate = from_start(model, reduced, start, plan.mesh.scheme.breaks)
        except ModelError as error:
            errors.append(error)
            continue
        if not method.as_in_paper:
            iterate = settled(model, reduced, start, iterate)
        automatic = not guesses_path(model, start)
        perturbation = SETTINGS.symmetry_breaking * (automatic and not method.as_in_paper)
        runs.append(Run(method, start.name, Attempt(iterate, plan, perturbation=perturbation)))
    if not runs:
        raise errors[0]
    return runs


def first_runs(method: DirectMethod) -> list[Run]:
    """The distinct ones, after the first mesh. They share its program, and so the solver's set-up."""
    with method.monitor.timing("assembly"):
        waiting = unsolved_runs(method)
        iterates, mesh = [run.next.iterate for run in waiting], waiting[0].next.plan.mesh
        transcribed = method.transfer.transcribe(iterates, mesh, None, warm=False)
    program, several = transcribed.program, len(waiting) > 1
    proximal, budget = _holding(program, transcribed.starts), method.optimiser.short_run if several else None
    runs: list[Run] = []
    basins: list[Basin] = []

    def is_known(z: Array, cost: float) -> bool:
        return any(basin.holds(z[program.parts[0].layout.x], cost) for basin in basins)

    for run, start in zip(waiting, transcribed.starts, strict=True):
        if runs and method.monitor.limit:
            break
        run, z = advanced(run, Shared(transcribed._replace(starts=[start]), proximal, budget, is_known))
        cost = program.values(z)[0]
        if not is_known(z, cost):
            runs.append(run)
            basins += [Basin(z[program.parts[0].layout.x], cost)] if run.answers else []
    program.forget()
    return runs


def resumed_run(method: DirectMethod, guess: Solution) -> Run:
    if (resumed := taken(method, guess.trajectory)) is not None:
        return advanced(Run(method, "the guess", resumed.attempt), resumed)[0]
    iterate = from_solution(method.model, method.transfer.reduced, guess)
    is_answer = guess.trajectory.costates is not None
    plan = method.refiner.resumed(iterate, float(np.nan_to_num(guess.objective)), is_answer)
    return Run(method, "the guess", Attempt(iterate, plan, warm=bool(iterate.costates.values.any())))


def continued_run(method: DirectMethod, name: str, answer: Answer) -> Run:
    plan = method.refiner.resumed(answer.iterate, answer.cost, is_answer=True)
    return Run(method, name, Attempt(answer.iterate, plan, warm=True))


def on_own_meshes(method: DirectMethod) -> DirectMethod | None:
    """As if `nodes` were not given; None unless there are starts to race, and that would be far cheaper."""
    nodes = method.options.nodes
    if nodes is None or len(method.model.starts) < 2 or method.as_in_paper:
        return None
    tolerance = max(method.options.tolerance, SETTINGS.racing_tolerance)
    options = replace(method.options, nodes=None, refine=True, max_nodes=nodes, tolerance=tolerance)
    coarse = replace(method, options=options, verifies=False)
    first_nodes = len(unsolved_runs(coarse)[0].next.plan.mesh.scheme.nodes)
    return coarse if SETTINGS.worth_racing * first_nodes <= nodes else None


def _holding(program: Program, starts: list[PrimalDual]) -> Array | None:
    finals = program.parts[0].layout.x[-1]
    apart = np.ptp([start.z[finals] for start in starts], axis=0)
    weights = np.zeros(program.layout.size)
    weights[finals] = np.where(apart > 0, SETTINGS.holding / apart.clip(SETTINGS.apart) ** 2, 0)
    return weights if weights.any() else None

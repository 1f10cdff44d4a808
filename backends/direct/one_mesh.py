"""One attempt: transcribe, optimise, and measure what came of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.collocation.limit_effects import limit_effects
from backends.collocation.program import PrimalDual, Program
from backends.collocation.transfer import Transcribed
from backends.direct.diagnosis import blame
from backends.direct.initial_guess import perturbed
from backends.direct.kept import Resumed, keep
from backends.direct.records import Attempt, Curvature, DirectMethod, MeshResult
from backends.optimisation.decrement import decrement_at
from backends.optimisation.interface import Exit, Outcome, Task
from backends.refinement.interface import Answer
from backends.refinement.limiter import without_overshoots
from backends.refinement.needles import needle_variations
from ocp.numerics.evaluator import Array
from ocp.verification.functionals import Measures
from ocp.verification.optimality import ACCEPTABLE


@dataclass(frozen=True)
class MeshSolveSettings:
    """All by measurement."""

    share_of_tolerance: float = 0.1
    finest: float = 1e-10
    """The accuracy asked of the optimiser is that share of the tolerance, but no finer than this."""
    rough: float = 1e-4
    """The accuracy on a mesh that will not be the last, from a guess."""
    share_of_gap: float = 1e-3
    rough_from_answer: tuple[float, float] = (1e-6, 1e-5)
    """From an answer it is that share of the answer's gap, within this range. A flat valley is quicker to
    follow on these meshes than on later ones, whose arcs hold the controls."""
    outgrown: float = 30
    """A scaled unknown beyond this calls for new scales."""
    least_cost_size: float = 1e-2
    """The share of its scale that a cost near zero is measured against."""
    flat: float = 1e-5
    """The relative curvature below which the optimum is not unique."""


SETTINGS = MeshSolveSettings()


class Shared(NamedTuple):
    """What the multistart adds to a first attempt."""

    transcribed: Transcribed
    """With this attempt's start alone."""
    proximal: Array | None
    iterations: int | None
    is_known: Callable[[Array, float], bool]
    """Whether an iterate, with its cost, is on its way to where another start ended."""


def solve_on_mesh(
    method: DirectMethod, attempt: Attempt, ready: Shared | Resumed | None = None
) -> tuple[MeshResult, Array]:
    """With the scaled unknowns at which it ended."""
    shared, resumed = (ready, None) if isinstance(ready, Shared) else (None, ready)
    with method.monitor.timing("assembly"):
        transcribed = ready.transcribed if ready else _transcribed(method, attempt)
        task = _task(method, attempt, transcribed, shared)
    outcome = method.optimiser.optimise(task, method.monitor)
    with method.monitor.timing("refinement"):
        result = _assessed(method, attempt, task, outcome, transcribed.first_sizes)
    if shared is None and not keep(method, transcribed, result, outcome.point, resumed):
        task.program.forget()
    return result, outcome.point.z


def _transcribed(method: DirectMethod, attempt: Attempt) -> Transcribed:
    arguments = attempt.plan.mesh, attempt.first_sizes, attempt.warm, attempt.hold_durations
    return method.transfer.transcribe([attempt.iterate], *arguments)


def _task(method: DirectMethod, attempt: Attempt, transcribed: Transcribed, shared: Shared | None) -> Task:
    program, (start,), _ = transcribed
    share = SETTINGS.share_of_tolerance * min(attempt.mesh_share, 1) * attempt.iteration_share
    final = max(share * method.options.tolerance, SETTINGS.finest)
    balanced = float(np.clip(SETTINGS.share_of_gap * attempt.former_gap, *SETTINGS.rough_from_answer))
    accuracy = max(final, balanced if attempt.warm else SETTINGS.rough) if attempt.plan.rough else final
    if attempt.perturbation and (program.kernels.ends.nonlinear[0] or not program.has_convex_rows):
        start = start._replace(z=perturbed(program, start.z, attempt.perturbation))

    def should_stop(z: Array, cost: float) -> bool:
        outgrown = method.rules.persistent and _has_outgrown(z)
        overdue = method.monitor.work > attempt.most_work
        return outgrown or overdue or (shared is not None and shared.is_known(z, cost))

    return Task(
        program,
        start,
        accuracy,
        warm=attempt.warm,
        rough=accuracy > final,
        perturbed=bool(attempt.perturbation),
        memory=attempt.memory,
        proximal=shared.proximal if shared else None,
        iterations=shared.iterations if shared else None,
        should_stop=should_stop,
    )


def _has_outgrown(z: Array) -> bool:
    return bool(np.abs(z).max() > SETTINGS.outgrown)


def _assessed(
    method: DirectMethod, attempt: Attempt, task: Task, outcome: Outcome, sizes: Array
) -> MeshResult:
    program, point = task.program, outcome.point
    answer = _answer(method, program, point, sizes)
    violation = float(program.violations(program.values(point.z)[1]).max())
    result = MeshResult(
        attempt,
        outcome.exit,
        answer,
        accuracy=task.accuracy,
        infeasibility=math.inf if math.isnan(violation) else violation,
        relaxation_gap=method.transfer.relaxation_gap(program, point.z),
        sizes=sizes,
        memory=outcome.memory,
        outgrown=_has_outgrown(point.z),
        convex=program.has_convex_rows,
    )
    if outcome.exit is Exit.INFEASIBLE:
        return replace(result, blame=blame(method.model, program, point, answer.trajectory))
    if attempt.hold_durations or not method.rules.can_judge(outcome.exit, result.infeasibility):
        return result
    review = method.refiner.review(attempt.plan, answer, method.options.tolerance * attempt.mesh_share)
    if task.rough:
        return replace(result, review=review)
    if not method.rules.measures_optimality:
        return replace(result, review=review, curvature=Curvature(0.0, math.nan, "unknown"))
    with method.monitor.timing("certificate"):
        curvature = _curvature(method, attempt, task, outcome, answer)
        if curvature.escape is None:
            curvature = _by_weierstrass(method, attempt, answer, review.gap + curvature.gain) or curvature
        return replace(result, review=review, curvature=curvature)


def _answer(method: DirectMethod, program: Program, point: PrimalDual, first_sizes: Array) -> Answer:
    model, kernels = method.model, program.kernels
    iterate = method.transfer.recover(program, point)
    if not program.scheme.continuous_controls:
        iterate = without_overshoots(model, iterate, method.options.tolerance)
    trajectory = iterate.trajectory(model)
    measures = Measures(model, trajectory)
    cost = model.sense * measures.objective
    if not np.isfinite(cost):
        cost = program.values(point.z)[0] * program.scales.cost
    scale = program.scales.cost

    values = iterate.states.values
    magnitudes, moved = np.abs(values).max(axis=(0, 1)), np.ptp(values, axis=(0, 1))
    floors = np.where(kernels.logarithmic, 0, first_sizes[: kernels.states] / 10)
    return Answer(
        iterate,
        trajectory,
        state_sizes=np.maximum(
            np.minimum(magnitudes, 10 * moved + kernels.logarithmic * 1e-2 * magnitudes), floors
        ),
        cost=float(cost),
        cost_size=min(max(SETTINGS.least_cost_size * scale, abs(float(cost))), scale),
        limits=limit_effects(program, point),
    )


def _curvature(
    method: DirectMethod, attempt: Attempt, task: Task, outcome: Outcome, answer: Answer
) -> Curvature:
    program, point, tolerance = task.program, outcome.point, method.options.tolerance
    decrement = outcome.decrement or decrement_at(program, point)
    relative = program.scales.cost / answer.cost_size
    gain, stationarity = relative * decrement.gain, relative * decrement.stationarity
    if math.isnan(decrement.curvature):
        # The optimiser's own test is then all the evidence there is.
        own = relative * task.accuracy if outcome.exit is Exit.SOLVED else math.inf
        return Curvature(min(gain, own), stationarity, "unknown")
    untried = attempt.may_escape(answer, tolerance)
    if decrement.escape is not None and untried and relative * decrement.escape_gain > tolerance:
        escape = method.transfer.recover(program, point._replace(z=point.z + decrement.escape))
        return Curvature(gain + relative * decrement.escape_gain, stationarity, "saddle", escape)
    return Curvature(
        gain, stationarity, "minimum" if relative * decrement.curvature > SETTINGS.flat else "flat"
    )


def _by_weierstrass(method: DirectMethod, attempt: Attempt, answer: Answer, gap: float) -> Curvature | None:
    """An answer that would be accepted counts as a saddle if quite other controls would gain more."""
    tolerance = method.options.tolerance
    if not (gap <= ACCEPTABLE * tolerance and attempt.may_escape(answer, tolerance)):
        return None
    needles = needle_variations(method.model, method.transfer.reduced, answer)
    if needles is None or not needles.gain > max(gap, tolerance):
        return None
    return Curvature(needles.gain, math.nan, "saddle", needles.iterate)

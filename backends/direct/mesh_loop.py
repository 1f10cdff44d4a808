"""One start on its way through the meshes: solve, ask the rules whether to stop, and choose what is next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from backends.collocation.mesh import Mesh, subdivided
from backends.direct.kept import Resumed
from backends.direct.one_mesh import Shared, solve_on_mesh
from backends.direct.records import Attempt, DirectMethod, Ending, MeshResult
from backends.optimisation.interface import Exit
from backends.refinement.interface import MeshPlan
from backends.refinement.limiter import without_ripples
from ocp.numerics.evaluator import Array

PERTURBATION = 0.2
"""Of a restart, in scaled unknowns. By measurement."""


@dataclass(frozen=True, eq=False)
class Run:
    method: DirectMethod
    name: str
    next: Attempt
    """What is to be solved, unless the run has ended."""
    results: tuple[MeshResult, ...] = ()
    ending: Ending | None = None

    @property
    def answers(self) -> list[MeshResult]:
        """The results whose meshes were judged."""
        return [result for result in self.results if result.review is not None]


def advanced(run: Run, ready: Shared | Resumed | None = None) -> tuple[Run, Array]:
    """After one more mesh, so that the multistart can interleave its runs; and the scaled unknowns there."""
    method = run.method
    method.monitor.stage = f"{run.name}, mesh {len(run.answers) + 1}"
    result, z = solve_on_mesh(method, run.next, ready)
    results = (*run.results, result)
    if result.review is None and method.monitor.limit:
        return replace(run, results=results), z
    if (ending := method.rules.ending(results)) is not None:
        return replace(run, results=results, ending=ending), z
    with method.monitor.timing("refinement"):
        following = _refined(method, result) if result.review else _resumed(result, run.answers)
    return replace(run, results=results, next=following), z


def _refined(method: DirectMethod, result: MeshResult) -> Attempt:
    """What is next after an answer: whatever keeps it from the tolerance is worked on."""
    review, curvature, answer, tolerance = (
        result.review,
        result.curvature,
        result.answer,
        method.options.tolerance,
    )
    assert review is not None
    plan = review.next
    if len(plan.mesh.scheme.nodes) > method.options.max_nodes:
        plan = result.attempt.plan._replace(rough=False)
    following = replace(
        result.attempt,
        iterate=without_ripples(method.transfer.reduced, method.model.values, answer.iterate),
        plan=plan._replace(rough=plan.rough and not review.done),
        warm=True,
        perturbation=0.0,
        first_sizes=result.sizes,
        memory=result.memory,
        former_gap=review.gap,
        saddle_cost=_saddle_cost(result, tolerance),
    )
    if curvature is None:
        return following
    if curvature.escape is not None:
        return replace(following, iterate=curvature.escape, plan=_unfitted(result), saddle_cost=answer.cost)
    if result.gap > tolerance:
        lags = (review.done or curvature.gain > review.gap) and result.exit is Exit.SOLVED
        return replace(following, iteration_share=following.iteration_share / 10) if lags else following
    if review.done and (excess := method.rules.propagation_excess(result)) > 1:
        return _tightened(method, result, following, excess)
    return following


def _saddle_cost(result: MeshResult, tolerance: float) -> float:
    """Negative curvature that led nowhere is of higher order than the objective, and is not tried again."""
    return math.inf if result.attempt.may_escape(result.answer, tolerance) else -math.inf


def _tightened(method: DirectMethod, result: MeshResult, following: Attempt, excess: float) -> Attempt:
    """The dynamics amplify what each interval misses, so each must miss less."""
    assert result.review is not None
    tolerance = method.options.tolerance
    share = min(result.review.error / tolerance, following.mesh_share) / min(2 * excess, 100)
    review = method.refiner.review(result.attempt.plan, result.answer, share * tolerance)
    plan = review.next
    if review.done:  # the estimate is blind to it
        scheme = plan.mesh.scheme
        halved = replace(scheme, breaks=subdivided(scheme.breaks, np.full(scheme.intervals, 2)))
        plan = MeshPlan(Mesh(halved), plan.rough, None if plan.mesh.parts else plan.memory)
    return replace(following, plan=plan, mesh_share=share)


def _resumed(result: MeshResult, answers: list[MeshResult]) -> Attempt:
    """What is next when the optimiser left nothing to judge."""
    attempt, iterate = result.attempt, result.answer.iterate
    if result.exit is Exit.SOLVED:
        return replace(attempt, iterate=iterate.without_costates(), hold_durations=False, perturbation=0.0)
    if result.exit is Exit.INTERRUPTED:
        plan = _unfitted(result)._replace(rough=True)
        return replace(attempt, iterate=iterate, plan=plan, perturbation=0.0, first_sizes=None)
    plan = MeshPlan(Mesh(attempt.plan.mesh.scheme), rough=True)
    return Attempt(
        answers[-1].answer.iterate, plan, perturbation=PERTURBATION, first_sizes=attempt.first_sizes
    )


def _unfitted(result: MeshResult) -> MeshPlan:
    """The result's mesh, with its breaks where they have moved to, and no arcs to hold the controls."""
    plan, iterate = result.attempt.plan, result.answer.iterate
    return plan._replace(mesh=plan.mesh.unfitted(iterate.breaks, iterate.own_breaks))

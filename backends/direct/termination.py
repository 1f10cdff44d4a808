"""Every rule that accepts or gives up a sequence of meshes, and which of its answers is reported."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import ClassVar

import numpy as np

from backends.direct.records import Ending, MeshResult, Termination
from backends.monitor import Monitor
from backends.optimisation.interface import Exit
from ocp import Model, Options, Status
from ocp.verification.feasibility import tolerance_for, verify
from ocp.verification.optimality import ACCEPTABLE, graded


@dataclass(frozen=True)
class TerminationSettings:
    """All by measurement."""

    progress: float = 0.5
    patience: int = 6
    patience_if_acceptable: int = 3
    """More work pays if the distance from the tolerance falls by that factor within so many meshes."""
    most_meshes: int = 50
    nearly_feasible: float = 1e-2
    """The scaled violation below which an optimiser's unfinished answer shows what the mesh lacks."""
    rescalings: int = 8
    """The unknowns may outgrow their scales so many times in a row: by about 1e12 in all."""
    slack: float = 1e-2
    """A relaxation's gap that is no artefact of the mesh or of a barrier."""
    verified: int = 3
    """The most answers that are propagated to find the best feasible one."""
    unsettled_meshes: int = 3
    """In the paper's method, the meshes that are refined although their iterations did not settle."""


SETTINGS = TerminationSettings()
_SLACK = (
    f"{Status.SLACK_RELAXATION.advice} The optimum would spend a vector's magnitude in no direction: lower "
    "its least magnitude, or shorten the horizon if it is fixed."
)


@dataclass(frozen=True)
class ByCertificate:
    """A solve has converged when it is feasible, at no saddle, and its gap is within the tolerance."""

    model: Model
    options: Options
    monitor: Monitor
    persistent: ClassVar[bool] = True
    measures_optimality: ClassVar[bool] = True

    def ending(self, results: Sequence[MeshResult]) -> Ending | None:
        last, answers = results[-1], _answers(results)
        if last.review is None:
            return self._failure(results)
        if _stays_slack(answers):
            return _slack_ending(last)
        if self._meets_tolerance(last):
            return self._graded(results, self._success)
        if last.review.done and last.curvature and not (self.options.refine or self._iteration_lags(last)):
            return self._graded(results, Termination.FIXED_MESH)
        if last.curvature and len(last.review.next.mesh.scheme.nodes) > self.options.max_nodes:
            return self._graded(results, Termination.NODE_LIMIT)
        if len(results) >= SETTINGS.most_meshes or self._makes_no_progress(answers):
            return self._graded(results, Termination.NO_PROGRESS)
        return None

    def can_judge(self, exit: Exit, infeasibility: float) -> bool:
        unfinished = exit in (Exit.STALLED, Exit.OUT_OF_ITERATIONS)
        return exit is Exit.SOLVED or (unfinished and infeasibility <= SETTINGS.nearly_feasible)

    def propagation_excess(self, result: MeshResult) -> float:
        with self.monitor.timing("verification"):
            found = verify(self.model, result.answer.trajectory)
        error = max(found.terminal_error, found.path_violation) if np.isfinite(found.objective) else math.inf
        return error / tolerance_for(self.options)

    def cut_short(self, results: Sequence[MeshResult], termination: Termination, status: Status) -> Ending:
        return Ending(termination, status, self._best(results))

    @property
    def _success(self) -> Termination:
        return Termination.TOLERANCE_MET

    def _meets_tolerance(self, result: MeshResult) -> bool:
        if not (result.review and result.review.done and result.gap <= self.options.tolerance):
            return False
        return not result.is_saddle and self.propagation_excess(result) <= 1

    def _iteration_lags(self, result: MeshResult) -> bool:
        return result.curvature is not None and result.curvature.gain > self.options.tolerance

    def _failure(self, results: Sequence[MeshResult]) -> Ending | None:
        """After the optimiser has left nothing to judge. One that had an answer before is restarted once."""
        last, answers = results[-1], _answers(results)
        if answers and answers[-1].relaxation_gap > SETTINGS.slack:
            # A slack vector may sit at its cone's apex, which is trouble that the original problem has not.
            return _slack_ending(answers[-1])
        growing = list(takewhile(lambda result: result.outgrown, reversed(results)))
        if last.exit is Exit.UNBOUNDED or (len(growing) >= SETTINGS.rescalings and _falls_freely(growing)):
            return Ending(Termination.UNBOUNDED, Status.UNBOUNDED, last)
        if last.exit in (Exit.SOLVED, Exit.INTERRUPTED):
            if len(growing) < SETTINGS.rescalings and len(results) < SETTINGS.most_meshes:
                return None
        elif answers and sum(map(_has_failed, results)) == 1:
            return None
        ending = self._graded(results, Termination.OPTIMISER_FAILED)
        if last.exit is Exit.INFEASIBLE and not ending.status.is_success:
            return Ending(Termination.INFEASIBLE, Status.INFEASIBLE, last, last.blame)
        return ending

    def _makes_no_progress(self, answers: Sequence[MeshResult]) -> bool:
        """By the distance from the tolerance; and by the verification, on meshes that seemed good enough."""
        last = answers[-1]
        if last.curvature and last.review and last.review.done and last.gap <= self.options.tolerance:
            before = [
                result for result in answers[:-1] if result.attempt.mesh_share > last.attempt.mesh_share
            ]
            return bool(before) and self.propagation_excess(last) > 0.8 * self.propagation_excess(before[-1])
        leg = [result for result in answers if result.attempt.mesh_share == last.attempt.mesh_share]
        if _stagnates(leg, SETTINGS.patience):
            return True
        # A mesh that only moves switches costs little, and a rough answer may be off by more than it shows.
        finished = list({result.nodes: result for result in leg if result.curvature}.values())
        return (
            _stagnates(finished, SETTINGS.patience_if_acceptable)
            and self._status(self._best(answers)).is_success
        )

    def _graded(self, results: Sequence[MeshResult], termination: Termination) -> Ending:
        best = self._best(results)
        status = self._status(best)
        slack = tolerance_for(self.options) if status.is_success else SETTINGS.slack
        if best.review and best.relaxation_gap > slack:
            return _slack_ending(best)
        if termination is Termination.NODE_LIMIT and status is not Status.CONVERGED:
            status = Status.NODE_LIMIT
        if termination is Termination.OPTIMISER_FAILED and not status.is_success:
            return Ending(termination, Status.STALLED, best)
        if termination is Termination.FIXED_MESH and status is Status.STALLED and not best.is_saddle:
            status = Status.NODE_LIMIT
        return Ending(termination, status, best, self._account(best, termination, status))

    def _status(self, result: MeshResult) -> Status:
        if result.review is None:
            return Status.STALLED
        if self.propagation_excess(result) > 1:
            return Status.UNVERIFIED
        return graded(result.gap, result.is_saddle, self.options.tolerance)

    def _best(self, results: Sequence[MeshResult]) -> MeshResult:
        """The feasible answer whose cost, with its gap added, is least; else the last answer, or iterate."""
        answers, tolerance = _answers(results), self.options.tolerance
        if len(answers) < 2:
            return (answers or results)[-1]

        def rank(result: MeshResult) -> tuple[bool, float]:
            """Where two costs differ by less than an acceptable gap, the smaller gap decides."""
            certified = result.gap <= ACCEPTABLE * tolerance
            # A rough solve may be cheaper than the optimum, by what it leaves of the constraints.
            doubt = _distance(result) + (0 if result.curvature else result.accuracy)
            return not certified, result.answer.cost + 2 * doubt * result.answer.cost_size

        if self._meets_tolerance(last := answers[-1]):
            margin = ACCEPTABLE * tolerance * last.answer.cost_size
            better = [result for result in answers if rank(result) < (False, last.answer.cost - margin)]
            answers = [*better, last]
        ranked = sorted(answers, key=rank)[: SETTINGS.verified]
        return next((result for result in ranked if self.propagation_excess(result) <= 1), last)

    def _account(self, best: MeshResult, termination: Termination, status: Status) -> str:
        """Empty where the status's own advice says it all."""
        assert best.review is not None
        gap = f"The gap is {best.gap if best.curvature else best.review.gap:.2g}"
        if status is Status.ACCEPTABLE:
            cause = (
                "on this fixed mesh"
                if termination is Termination.FIXED_MESH
                else "and more work did not lower it"
            )
            return f"{status.advice} {gap}, {cause}."
        if termination is Termination.FIXED_MESH and status is Status.NODE_LIMIT:
            return f"The fixed mesh is too coarse. {gap}: raise nodes, allow refinement, or loosen tolerance."
        if status is Status.NODE_LIMIT:
            return (
                f"Refinement stopped at its limit of max_nodes = {self.options.max_nodes}, on {best.nodes} "
                f"nodes, with an estimated error of {best.review.error:.2g}. Loosen tolerance or raise "
                "max_nodes; this is the best answer so far."
            )
        if status is Status.STALLED and best.is_saddle:
            return "The answer is a saddle point, and no way down from it was found. Give another guess."
        if status is Status.STALLED:
            return (
                f"The answer is feasible, but not optimal. {gap}, and more work did not lower it. "
                "Loosen tolerance, or try another backend."
            )
        return ""


class AsSeed(ByCertificate):
    """For answers that are only to start another method, and are not verified."""

    def propagation_excess(self, result: MeshResult) -> float:
        return 0.0


class AsInPaper(ByCertificate):
    """The iterates have settled, and Betts and Huffman's error is within the tolerance."""

    persistent = False
    measures_optimality = False

    def ending(self, results: Sequence[MeshResult]) -> Ending | None:
        last = results[-1]
        if last.exit is Exit.OUT_OF_ITERATIONS and not self._is_at_rest(last):
            if self.options.refine and len(results) <= SETTINGS.unsettled_meshes:
                return None
            advice = 'The iterates did not settle in 25 iterations. Try method="robust".'
            return Ending(Termination.OPTIMISER_FAILED, Status.ITERATION_LIMIT, last, advice)
        return super().ending(results)

    def can_judge(self, exit: Exit, infeasibility: float) -> bool:
        return exit in (Exit.SOLVED, Exit.OUT_OF_ITERATIONS)

    @property
    def _success(self) -> Termination:
        return Termination.PAPER_TEST

    def _status(self, result: MeshResult) -> Status:
        """The paper measures no gap, so its own test of the mesh stands in for one."""
        status = super()._status(result)
        return Status.STALLED if status.is_success and not (result.review and result.review.done) else status

    def _is_at_rest(self, result: MeshResult) -> bool:
        """The paper accepts what its cap on iterations leaves; so do we, if it is feasible and at rest."""
        recent, tolerance = self.monitor.history[-4:], self.options.tolerance
        at_rest = np.ptp([record.objective for record in recent]) <= tolerance * result.answer.cost_size
        return bool(at_rest and max(record.infeasibility for record in recent) <= tolerance)


def _answers(results: Sequence[MeshResult]) -> list[MeshResult]:
    return [result for result in results if result.review is not None]


def _slack_ending(result: MeshResult) -> Ending:
    return Ending(Termination.SLACK_RELAXATION, Status.SLACK_RELAXATION, result, _SLACK)


def _has_failed(result: MeshResult) -> bool:
    return result.review is None and result.exit not in (Exit.SOLVED, Exit.INTERRUPTED)


def _distance(result: MeshResult) -> float:
    """The largest of the measures that must come within the tolerance."""
    assert result.review is not None
    gap = result.gap if result.curvature else result.review.gap
    return float(np.nanmax([gap, result.review.error, 0]))


def _stagnates(answers: Sequence[MeshResult], patience: int) -> bool:
    """An answer was at least as far from the optimum as its cost is from the last."""
    if len(answers) <= patience:
        return False
    last = answers[-1].answer
    distances = [max(_distance(one), abs(one.answer.cost - last.cost) / last.cost_size) for one in answers]
    return min(distances[-patience:]) > SETTINGS.progress * min(distances[:-patience])


def _falls_freely(growing: Sequence[MeshResult]) -> bool:
    """Whether the cost has fallen as the unknowns grew, and the constraints have kept up. Latest first."""
    latest, before = growing[0].answer.cost, growing[2].answer.cost
    return latest < -2 * abs(before) and min(result.infeasibility for result in growing[:3]) < 1


def _stays_slack(answers: Sequence[MeshResult]) -> bool:
    """A lossless relaxation may be slack at a few points, but that shrinks with the mesh."""
    gaps = [result.relaxation_gap for result in answers[-3:]]
    return len(gaps) == 3 and min(gaps) > max(SETTINGS.slack, max(gaps) / 10)

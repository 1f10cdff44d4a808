"""One set of limits, one callback and one history, over the several solves that a mission takes."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.core.model import Model
from ocp.core.options import Options
from ocp.core.status import Iteration, Status
from ocp.dispatch import Backend, find_backend, options_type, prepare
from ocp.numerics.deadline import is_overdue
from ocp.results.solution import Solution
from ocp.verification.feasibility import tolerance_for
from ocp.verification.optimality import ACCEPTABLE, Certificate, Optimality, graded

_SCOUT = "convex"
_LOOSER = (ACCEPTABLE, 10)  # times the tolerance
_LOOSEST = 1e-4


class Budget:
    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self.options = backend, options
        self._began, self._stopped = time.perf_counter(), False
        self.history: list[Iteration] = []

    @property
    def spent(self) -> Status | None:
        """Why no further solve may begin, if so."""
        options = self.options
        if self._stopped:
            return Status.STOPPED
        if options.max_iterations is not None and len(self.history) >= options.max_iterations:
            return Status.ITERATION_LIMIT
        if is_overdue() or (options.time_limit is not None and self._seconds >= options.time_limit):
            return Status.TIME_LIMIT
        return None

    def solve(self, model: Model, guess: Solution | None, patient: bool = True) -> Solution:
        """As the user asked. If not `patient`, the first answer that is acceptable is taken."""
        asked = self.options
        for factor in () if patient else _LOOSER:
            if not asked.tolerance < (tolerance := min(factor * asked.tolerance, _LOOSEST)):
                break
            guess = self._run(self._backend, model, guess, replace(asked, tolerance=tolerance), "")
            if not guess.success:
                return guess
            found = guess.optimality()
            found = Optimality.judged(found.gap, found.stationarity, found.second_order, asked.tolerance)
            if found.ok and guess.verify(tolerance_for(asked)).ok:
                return _regraded(guess, found, asked.tolerance)
        return self._run(self._backend, model, guess, asked, "")

    @property
    def finishes_as_it_scouts(self) -> bool:
        return getattr(self._backend, "name", None) == _SCOUT

    def scout(self, stage: str, model: Model, guess: Solution | None, **settings: Any) -> Solution:
        """A rough solve, which only chooses a start. It is the same whichever backend is to finish."""
        backend = find_backend(_SCOUT)
        return self._run(backend, model, guess, options_type(backend)(**settings), f"{stage}: ")

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _run(
        self, backend: Backend, model: Model, guess: Solution | None, options: Options, stage: str
    ) -> Solution:
        done, began, asked = len(self.history), self._seconds, self.options

        def in_sequence(record: Iteration) -> Iteration:
            number, seconds = done + record.number, began + record.seconds
            return replace(record, number=number, stage=stage + record.stage, seconds=seconds)

        def callback(record: Iteration) -> bool:
            answer = asked.callback(in_sequence(record)) if asked.callback and not self._stopped else None
            self._stopped |= isinstance(answer, bool | np.bool_) and bool(answer)
            return self._stopped

        options = replace(options, callback=callback)
        if asked.max_iterations is not None:
            left = max(asked.max_iterations - done, 1)
            options = replace(options, max_iterations=min(left, options.max_iterations or left))
        if asked.time_limit is not None:
            options = replace(options, time_limit=max(asked.time_limit - began, 1e-9))
        solution = backend.solve(prepare(model), guess, options)
        self.history += map(in_sequence, solution.history)
        return solution


def _regraded(solution: Solution, found: Optimality, tolerance: float) -> Solution:
    """By the user's tolerance, after a solve at a looser one."""
    status = graded(found.gap, False, tolerance)
    message = f"{status.advice} The gap is {found.gap:.2g}; on so long a flight it is not pursued."
    return replace(
        solution,
        status=status,
        message="" if status is Status.CONVERGED else message,
        certificate=Certificate(solution.trajectory, found),
        details=solution.details | {"tolerance": tolerance, "termination": "long_flight"},
    )

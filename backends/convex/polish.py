"""When the convex backend turns to Newton's method, and for how long.

Cone programs find the active constraints from afar, but a convex model has the wrong curvature. So they
converge only linearly, and creep along a flat valley. Between them, Newton's method is followed for as long
as it descends, as in the two-phase SQP method of Morales, Nocedal and Wu (2012).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.convex.trial import Advance
from backends.monitor import Monitor
from backends.optimisation import kkt
from backends.optimisation.barrier import by_barrier
from backends.optimisation.decrement import Decrement, decrement_at
from backends.optimisation.interface import Task, report
from backends.optimisation.multipliers import with_all_multipliers
from backends.optimisation.newton import ProximalProblem, ProximalStep, by_active_sets


@dataclass(frozen=True)
class PolishSettings:
    """All by measurement."""

    relief: float = 10
    """The factor by which the damping falls after a success."""
    caution: float = 10
    """The factor by which it rises after a failure at the first step..."""
    cautious: tuple[float, float] = (1e-2, 10)
    """...and the range in which it then lies."""
    setbacks: int = 3
    """Failures, and steps that needed more damping, after which the cone programs go on."""
    first_gain: float = 1e-4
    """What the first step is expected to gain."""
    creep: float = 1e-2
    creeping_steps: int = 4
    """Cone programs creep when so many in a row gain less than `creep`, yet over half of the one before."""
    longest_wait: int = 15
    """In cone programs. Each attempt doubles the wait for the next."""


SETTINGS = PolishSettings()


class Polished(NamedTuple):
    point: PrimalDual
    decrement: Decrement | None
    """Given if the program is solved."""


class Polish:
    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task = task
        self._monitor = monitor
        self._damping = kkt.SETTINGS.least_damping
        self._wait = 0
        self._waited = 0
        self._predicted = np.inf
        self._creeping = 0
        self._cycles = False
        """Whether active sets have failed on this program."""

    def __call__(self, advance: Advance, converged: bool) -> Polished | None:
        """None if it is not tried after this step, or gains nothing."""
        if not self._is_due(advance, converged):
            return None
        with self._monitor.timing("solver"):
            result = self._descend(advance.point)
        self._waited = 0
        self._wait = min(2 * self._wait + 1, SETTINGS.longest_wait)
        return result

    def _is_due(self, advance: Advance, converged: bool) -> bool:
        """A final answer is always polished, and a rough one only where the cone programs creep.

        So is a convex program, which they solve at once unless its cost is far from quadratic.
        """
        self._waited += 1
        if not (self._task.rough or self._task.program.has_convex_rows):
            return converged or (advance.regular and self._waited > self._wait)
        if advance.trial is None or converged:
            return False
        before, self._predicted = self._predicted, advance.trial.predicted
        creeping = before / 2 < self._predicted < SETTINGS.creep
        self._creeping = self._creeping + 1 if creeping else 0
        return advance.regular and self._creeping >= SETTINGS.creeping_steps and self._waited > self._wait

    def _descend(self, start: PrimalDual) -> Polished | None:
        """By the proximal point method. The damping falls after each success, so the steps grow longer."""
        task, program, least = self._task, self._task.program, kkt.SETTINGS.least_damping
        start = with_all_multipliers(program, start)
        point, gain, total, setbacks = start, SETTINGS.first_gain, 0.0, 0
        relief = SETTINGS.relief
        while setbacks < SETTINGS.setbacks:
            asked = self._damping
            step = self._step(
                ProximalProblem(program, point, asked, task.accuracy, _forced(program, point)), gain
            )
            if step is None or (point is not start and step.gain < -task.accuracy):
                if point is start:
                    self._damping = float(np.clip(SETTINGS.caution * asked, *SETTINGS.cautious))
                else:  # bisect between this damping and the last that worked
                    relief = relief**0.5
                    self._damping = asked * relief
                setbacks += 1
                continue
            former, point, gain = point, step.point, max(abs(step.gain), 10 * task.accuracy)
            total += step.gain
            cost = report(self._monitor, program, point.z, np.abs(point.z - former.z).max())
            decrement = decrement_at(program, point)
            if decrement.gain <= task.accuracy or step.damping == least:
                return Polished(point, decrement)
            if task.should_stop(point.z, cost):
                break
            # Where negative curvature keeps the damping up, the cone programs take longer steps.
            setbacks += step.damping > asked
            self._damping = max(step.damping / relief, least)
        return Polished(point, None) if total > task.accuracy else None

    def _step(self, problem: ProximalProblem, expected_gain: float) -> ProximalStep | None:
        if not self._cycles and (step := by_active_sets(problem, self._monitor)) is not None:
            return step
        self._cycles = True
        return by_barrier(problem, expected_gain, self._monitor)


def _forced(program: Program, point: PrimalDual) -> float:
    equalities = slice(program.defects, program.equalities)
    misses = program.linearise(point.z).rows[equalities][~program.rows.linearised[equalities]]
    return float(np.abs(misses).max(initial=0))

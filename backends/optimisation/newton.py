"""Newton's method on one program: a primal-dual interior-point method with the exact Hessian.

Each step linearises anew and factorises once. It is judged by the filter of Wächter and Biegler (2006), after
one second-order correction. Two things keep the steps few on bang-bang controls and in flat valleys:

- The barrier follows Newton's decrement, up as well as down. If it fell on a schedule, controls would be
  pinned to their limits too early, and a switch would then move by one point in a step.
- A step that a limit blocks goes several times farther, and is put back on the central path by the smoothing
  of Chen and Harker (1993). So many constraints can change sides at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.monitor import Monitor
from backends.optimisation import kkt
from backends.optimisation.central_path import Direction, Interior
from backends.optimisation.constraints import Constraints
from backends.optimisation.interface import Exit, Outcome, Task, report
from backends.optimisation.multipliers import with_all_multipliers
from ocp.numerics.evaluator import Array
import os
V = os.environ.get("V")
X = os.environ.get("X", "") + "cdg"


@dataclass(frozen=True)
class NewtonSettings:
    steps: int = 150
    short_steps: int = 8
    most_damping: float = 1e3
    widest: float = 1e-1
    rough: float = 1e-3
    fine: float = 1e-5
    overshoot: float = 4
    blocked: float = 0.3
    fall: float = 0.1
    rise: float = 3
    relief: float = 4
    leap: float = 0.1
    first_damping: float = 1e-4


SETTINGS = NewtonSettings()


class _Trial(NamedTuple):
    length: float
    z: Array
    point: Interior
    merit: float
    misses: Array
    missed: float


class _System:
    """The optimality conditions, linearised at one iterate."""

    def __init__(self, program: Program, z: Array, point: Interior) -> None:
        self.program, self.z, self.point = program, z, point
        self.constraints = constraints = point.constraints
        self.at, self.y = program.linearise(z), point.frames.back(point.y)
        self.misses = point.frames.forth(constraints.values(z, self.at.rows)) - point.slacks
        self.missed = float(constraints.measure @ np.abs(self.misses))
        self.stationarity = constraints.stationarity(self.at, self.y)

    def factorise(self, damping: float) -> float | None:
        matrix = self.program.built(kkt.KktMatrix)
        return matrix.factorise(self.constraints.point(self.z, self.y), self.at, self.point.dual_diagonal, damping) if self.at.is_finite else None

    def direction(self, target: float, misses: Array | None = None) -> Direction:
        misses = self.misses if misses is None else misses
        return self.point.direction(self.program.built(kkt.KktMatrix), self.stationarity, misses, target)

    def trials(self, step: Direction, target: float, accuracy: float) -> Iterator[tuple[float, _Trial]]:
        bold = self._trial(step, target, overshoot=True)
        misses = self.misses
        for _ in range(4 if "c" in X else 1):
            if not max((1 - bold.length * (0.9 if "g" in X else 0.5)) * self.missed, accuracy / 10) < bold.missed < np.inf:
                break
            misses = misses + (bold.misses - (1 - bold.length) * self.misses) / max(bold.length, 0.1)
            corrected = self._trial(self.direction(target, misses), target, overshoot=True)
            if not (corrected.missed < 0.8 * bold.missed and corrected.length > bold.length / 2):
                break
            bold = corrected
        yield 1, bold
        for share in 3.0 ** -np.arange(step.primal >= 0.95, 7):
            shorter = step._replace(primal=share * step.primal, dual=min(step.dual, max(share, 0.1)))
            yield share, self._trial(shorter, target, overshoot=False)

    def _trial(self, step: Direction, target: float, overshoot: bool) -> _Trial:
        point, length, constraints = self.point, step.primal, self.constraints
        if overshoot and length < 0.95 and "n" not in X:
            length = min(1, SETTINGS.overshoot * length)
            point = point.projected(step, length, max(target, (1 - length) * point.complementarity), SETTINGS.leap)
        else:
            point = point.after(step)
        z = self.z + length * step.z
        cost, rows = self.program.values(z)
        misses = point.frames.forth(constraints.values(z, rows)) - point.slacks
        return _Trial(length, z, point, cost + point.barrier(target), misses, constraints.measure @ np.abs(misses))


def newton(task: Task, start: PrimalDual, monitor: Monitor) -> Outcome:
    program, accuracy, least = task.program, task.accuracy, kkt.SETTINGS.least_damping
    constraints = program.built(Constraints)
    target = SETTINGS.rough if task.rough else SETTINGS.fine
    start = with_all_multipliers(program, start, target)
    damping = SETTINGS.first_damping
    z, seen, worst, short = start.z, [], None, 0
    point = Interior.on_path(constraints, constraints.values(z, program.linearise(z).rows), constraints.multipliers(start), target)

    def outcome(exit: Exit) -> Outcome:
        if V: print("      newton", exit.name, count, f"n={len(program.scheme.nodes)} acc={accuracy:.0e}")
        return Outcome(exit, constraints.point(z.clip(program.lower, program.upper), here.y))

    for count in range(SETTINGS.steps):
        with monitor.timing("derivatives"):
            here = _System(program, z, point)
        if monitor.limit:
            return outcome(Exit.INTERRUPTED)
        asked = damping
        damping = here.factorise(damping)
        if damping is None or damping > SETTINGS.most_damping or short > SETTINGS.short_steps:
            break
        step = here.direction(target)
        error, length = abs(step.z @ here.stationarity) + abs(step.y @ here.misses), min(step.primal, step.dual)
        if V == "2": print(f"   {count} J={here.at.cost:.9f} G={point.complementarity:.0e} tgt={target:.0e} err={error:.0e} miss={here.missed:.0e}/{np.abs(here.misses).max():.0e} m@={constraints.measure[np.abs(here.misses).argmax()]:.0e},{np.abs(here.misses).argmax()-program.height} damp={damping:.0e} a={step.primal:.2f},{step.dual:.2f} dz={np.abs(step.z).max():.0e}")
        if max(error, point.complementarity, constraints.infeasibility(here.misses)) <= accuracy:
            if task.rough or damping < 1e-2 or error < accuracy / 10:
                return outcome(Exit.SOLVED)
        if worst is None and count < 2 and length < 0.1 and error > 10 * target:
            target, damping = min(error, SETTINGS.widest), asked
            point = Interior.on_path(constraints, constraints.values(z, here.at.rows), here.y, target)
            continue

        former, worst = target, worst or max(1, 2 * here.missed)
        if length > SETTINGS.blocked:
            target = max(0.3 * accuracy, SETTINGS.fall * target, min(error, target))
        else:
            target = max(target, min(error, SETTINGS.rise * target, SETTINGS.widest))
        if target != former:
            step, seen = here.direction(target), []
        merit = here.at.cost + point.barrier(target)
        for share, trial in here.trials(step, target, accuracy):
            better = trial.missed < (1 - 1e-3 * trial.length) * here.missed or trial.merit < merit + accuracy * (trial.missed < accuracy)
            safe = np.isfinite(trial.merit) and trial.missed < worst and np.abs(trial.z - z).max() < 2
            if better and safe and all(trial.missed < one or trial.merit < other for one, other in seen):
                break
        else:
            damping, seen = max(30 * damping, 1e-2), []
            continue
        if V == "2" and share<1: print(f"        share={share:.2f} len={trial.length:.2f}")
        seen += [] if trial.merit < merit else [(here.missed, merit)]
        reach, short = np.abs(step.z).max(), short + 1 if trial.length < 0.05 else 0
        z, point = trial.z, trial.point
        cost = report(monitor, program, z, trial.length * reach, "newton")
        if trial.missed < 1e-2 and task.should_stop(z, cost):
            return outcome(Exit.INTERRUPTED)
        if share < (1 if 'd' in X else 0.3) or (reach > 3 and trial.length < SETTINGS.blocked):
            damping = max(SETTINGS.rise * damping, 1e-5)
        elif damping == asked and (trial.length > SETTINGS.blocked or reach < 1 / 3):
            damping = max(damping / SETTINGS.relief, least)
    return outcome(Exit.STALLED)

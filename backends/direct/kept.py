"""The last program of a model, kept so that a re-solve from its answer goes straight to Newton's method.

A kept program has its sparsity, the ordering of its factorisation and the answer's multipliers ready. It
serves only a guess that it produced itself; any other is transcribed anew.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.collocation.program import PrimalDual, Program
from backends.collocation.reduced import Reduced
from backends.collocation.transfer import Transcribed
from backends.direct.records import Attempt, DirectMethod, MeshResult
from ocp import Trajectory
from ocp.numerics.evaluator import Array
from ocp.verification.features import time_events


@dataclass(frozen=True)
class KeepingSettings:
    """Round choices. They decide only whether a program is built anew; every answer is judged alike."""

    most_unknowns: int = 20_000
    """A larger program would hold tens of megabytes, and its set-up is the lesser part of a solve."""
    drift: float = 10
    """The factor by which a state, or the root of the cost, may change before the scales are chosen anew."""
    at_rest: float = 1e-3
    """A scaled magnitude below this counts as this much."""
    same_time: float = 1e-14
    """Events on the unit horizon that move by less have moved by round-off."""


SETTINGS = KeepingSettings()


class _Answer(NamedTuple):
    result: MeshResult
    point: PrimalDual
    events: Array
    """On the unit horizon."""


class _Kept(NamedTuple):
    transcribed: Transcribed
    settings: tuple[object, ...]
    first_extents: Array
    answers: tuple[_Answer, ...]
    """The latest, and the guess that it came from, which a study may use again and again."""


class Resumed(NamedTuple):
    """Whoever holds it has the program to itself, until it is kept again."""

    attempt: Attempt
    transcribed: Transcribed
    kept: _Kept


def keep(
    method: DirectMethod,
    transcribed: Transcribed,
    result: MeshResult,
    point: PrimalDual,
    resumed: Resumed | None = None,
) -> bool:
    """Keep the program if that is worth while, and return whether it was."""
    program = transcribed.program
    if not (result.curvature and result.assessment.mesh_suffices) or program.size > SETTINGS.most_unknowns:
        return False
    answer = _Answer(result, point, _events(method, result))
    if resumed is None:
        kept = _Kept(transcribed, _settings(method), _extents(program, answer), (answer,))
    else:
        kept = resumed.kept._replace(answers=(answer, *resumed.kept.answers))
    shelf = method.transfer.reduced.built(_shelf)
    if (former := shelf.pop(None, None)) is not None:
        former.transcribed.program.forget()
    shelf[None] = kept
    return True


def taken(method: DirectMethod, guess: Trajectory) -> Resumed | None:
    """Return the program that gave the guess, at the new parameters, if it is kept and still suits."""
    kept = method.transfer.reduced.built(_shelf).pop(None, None)  # so that no other thread takes it too
    if kept is None:
        return None
    program = kept.transcribed.program
    answer = next((one for one in kept.answers if one.result.answer.trajectory is guess), None)
    if answer is None or not (_suits(method, kept, answer) and program.move_to(method.model.values)):
        program.forget()
        return None
    result, start = answer.result, answer.point._replace(z=answer.point.z.clip(program.lower, program.upper))
    plan = result.attempt.plan._replace(rough=False, memory=None)
    attempt = Attempt(
        result.answer.iterate,
        plan,
        warm=True,
        mesh_share=result.attempt.mesh_share,
        former_size=result.answer.cost_size,
    )
    return Resumed(attempt, kept.transcribed._replace(starts=[start]), kept._replace(answers=(answer,)))


def _suits(method: DirectMethod, kept: _Kept, answer: _Answer) -> bool:
    program = kept.transcribed.program
    # At these parameters, a part may need other reductions than it had.
    if [one.part.reduced for one in program.parts] != [
        part.reduced for part in method.transfer.parts_on(program.mesh)
    ]:
        return False
    drift = np.abs(np.log(_extents(program, answer) / kept.first_extents)).max()
    if kept.settings != _settings(method) or not drift < np.log(SETTINGS.drift):
        return False
    events = _events(method, answer.result)
    if events.shape != answer.events.shape or not (np.abs(events - answer.events) < SETTINGS.same_time).all():
        return False
    return not method.refiner.is_wasteful(answer.result.answer.iterate)


def _extents(program: Program, answer: _Answer) -> Array:
    states = np.concatenate([np.abs(answer.point.z[part.layout.x]).max(axis=0) for part in program.parts])
    cost = abs(answer.result.answer.cost) / program.scales.cost
    return np.maximum(np.append(states, cost**0.5), SETTINGS.at_rest)


def _events(method: DirectMethod, result: MeshResult) -> Array:
    variables = result.answer.iterate.variables
    return time_events(method.model, variables) / method.model.final_time_at(variables)


def _settings(method: DirectMethod) -> tuple[object, ...]:
    options = replace(method.options, max_iterations=None, time_limit=None, callback=None)
    return options, type(method.optimiser), type(method.refiner), method.verifies


def _shelf(_: Reduced) -> dict[None, _Kept]:
    return {}

"""Other ways in, for when every start has failed. A failure is local until these have failed too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from backends.collocation.functions import durations
from backends.collocation.reduced import reduce
from backends.collocation.transfer import Iterate, Transfer
from backends.direct.initial_guess import SKETCH, from_start, guesses_path, propagated
from backends.direct.mesh_loop import PERTURBATION
from backends.direct.records import Attempt, DirectMethod, Run
from backends.direct.starts import SETTINGS as START
from backends.direct.starts import first_runs
from backends.reductions import EXACT
from ocp import ModelError
from ocp.core.guess import Start

_STRETCHES = (1, 4, 16, 256)


def restarts(failed: Run) -> Iterator[Run]:
    method, last = failed.method, failed.results[-1]
    model, reduced = method.model, method.transfer.reduced
    if np.isfinite(last.answer.cost):
        # A coarse mesh can be infeasible where the problem is not.
        iterate = last.answer.iterate.without_costates()
        yield Run(method, f"{failed.name}, again", Attempt(iterate, method.refiner.first(iterate, finer=3)))
    if all(guesses_path(model, start) for start in model.starts):
        # A guess sets the scales, and in wrong ones even a convex problem may seem infeasible.
        silent = Start.build("no guess", {}, {}, ca.SX.sym("t"), ca.SX.sym("final_time"), model.p)
        if (attempt := _anew(method, silent)) is not None:
            yield Run(method, "a start without the guess", attempt)
    if last.convex:
        return

    # Several starts that all fail are evidence enough, unless all of them are too short.
    start = next((start for start in model.starts if start.name == failed.name), model.starts[0])
    alone, free = len(model.starts) == 1, model.built(durations)
    for stretch in _STRETCHES[not alone :] if len(free) else ():
        if (attempt := _anew(method, start, stretch)) is None:
            continue
        yield Run(method, f"a start {stretch} times as long", replace(attempt, hold_durations=True))
        if (attempt.iterate.variables[free] >= model.constants.variable_range[1, free]).all():
            break
    if alone and (attempt := _anew(method, start)) is not None:
        yield Run(method, "a perturbed start", replace(attempt, perturbation=PERTURBATION))
        if (flown := propagated(model, reduced, attempt.iterate)) is not None:
            yield Run(method, "a flown start", replace(attempt, iterate=flown))


def without_relaxing(method: DirectMethod, relaxed: Iterate) -> Iterator[list[Run]]:
    """With the original nonconvex constraints: from the relaxed answer, and then from the starts."""
    reduced = reduce(method.model, method.optimiser.chain, EXACT)
    exact = replace(method, transfer=Transfer(reduced, method.model))
    iterate = relaxed.without_costates()
    attempt = Attempt(iterate, exact.refiner.first(iterate), perturbation=PERTURBATION)
    yield [Run(exact, "without the relaxation", attempt)]
    yield first_runs(exact)


def _anew(method: DirectMethod, start: Start, stretch: float = 1) -> Attempt | None:
    model, reduced = method.model, method.transfer.reduced
    try:
        plan = method.refiner.first(from_start(model, reduced, start, SKETCH, stretch))
        iterate = from_start(model, reduced, start, plan.mesh.scheme.breaks, stretch)
    except ModelError:
        return None
    return Attempt(iterate, plan, perturbation=START.symmetry_breaking)

"""The optimality of an answer that no direct backend has measured: an extremal, a stored file, a plug-in's.

The answer is put on its own mesh with its costates as multipliers, and the mesh loop goes on from there. So
it is held to the very measure that the direct backends use, and its gap is how far that moves its objective.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backends.convex import methods
from backends.convex.conic import find_solver
from backends.direct.multistart import finished
from backends.direct.records import DirectMethod
from backends.direct.starts import resumed_run
from backends.monitor import Monitor
from backends.refinement.adaptive import Adaptive
from ocp import Options, Solution
from ocp.verification.optimality import Optimality

_SHARE = 0.3  # of the answer's tolerance, to which the optimum beside it is found
_ITERATIONS = 1000  # beyond which the answer is near no optimum


def measure(solution: Solution, tolerance: float) -> Optimality | None:
    """None if no optimum is found beside the answer."""
    model, options = solution.model, Options(tolerance=_SHARE * tolerance, max_iterations=_ITERATIONS)
    optimiser = methods.robust(find_solver("clarabel"))
    method = replace(DirectMethod.of(model, options, Monitor(options), optimiser, Adaptive), verifies=False)
    with np.errstate(all="ignore"):
        (run,) = finished([resumed_run(method, solution)], margin=0)
    measured = [result for result in run.results if result.curvature is not None]
    if not measured:
        return None
    first, best = measured[0], min(measured, key=lambda result: result.assessment.gap)
    assert first.curvature is not None
    distance = abs(model.sense * solution.objective - best.answer.cost) / best.answer.cost_size
    gap = float(np.nan_to_num(distance + best.assessment.gap, nan=math.inf, posinf=math.inf))
    _, stationarity, second_order, _ = first.curvature
    # The size is the optimum's, and the gap is to be relative to the answer's own objective.
    size = best.answer.cost_size
    if size <= abs(best.answer.cost) and size > abs(solution.objective) > 0:
        gap, size = gap * size / abs(solution.objective), abs(solution.objective)
    return Optimality.judged(gap, size, solution.objective, stationarity, second_order, tolerance)

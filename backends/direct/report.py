"""A run that has ended, as a Solution."""

from __future__ import annotations

from backends.direct.mesh_loop import Run
from backends.direct.records import MeshResult
from ocp import Solution
from ocp.verification.optimality import Certificate, Optimality


def as_solution(run: Run) -> Solution:
    method, ending = run.method, run.ending
    assert ending is not None
    result = ending.result
    trajectory = result.answer.trajectory if result else run.next.iterate.trajectory(method.model)
    details = {
        "start": run.name,
        "termination": ending.termination.value,
        "tolerance": method.options.tolerance,
        "meshes": [_summary(answer) for answer in run.answers],
        "steps": dict(method.monitor.steps),
        "tightness": result.relaxation_gap if result else 0.0,
        "seconds": dict(method.monitor.spent),
    }
    certificate = None
    if result and result.curvature and method.rules.measures_optimality:
        _, stationarity, second_order, _ = result.curvature
        measured = Optimality.judged(result.gap, stationarity, second_order, method.options.tolerance)
        certificate = Certificate(trajectory, measured)
    history = tuple(method.monitor.history)
    return Solution(
        method.model,
        trajectory,
        ending.status,
        ending.message,
        history=history,
        details=details,
        certificate=certificate,
    )


def _summary(result: MeshResult) -> dict[str, float]:
    assert result.review is not None
    return {"nodes": result.nodes, "error": result.review.error, "slack": result.relaxation_gap, "gap": result.review.gap, "objective": result.answer.cost, "enc": len(result.attempt.plan.mesh.enclosed), "arcs": result.attempt.plan.mesh.arcs is not None and len(result.attempt.plan.mesh.arcs.sliding), "acc": result.accuracy, "exit": result.exit.name}

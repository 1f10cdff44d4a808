"""One run, inside its fresh process. The clock starts after the imports and before the problem is built."""

from __future__ import annotations

import json
import sys
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

RIVALS = {"baseline": "baseline", "rockit": "with_rockit", "yapss": "with_yapss"}
"""Each rival's module; any other solver is a backend."""

_NUDGE = 1.01


def main(request: str, reply: str) -> None:
    job = json.loads(Path(request).read_text(encoding="utf-8"))
    measured = _run_rival(job) if job["solver"] in RIVALS else _run_backend(job)
    Path(reply).write_text(json.dumps(measured, default=lambda array: array.tolist()), encoding="utf-8")


def _run_rival(job: dict[str, Any]) -> dict[str, Any]:
    from comparisons.bench.rivals.statement import INTERVALS, Rendezvous

    try:
        rival = import_module(f"comparisons.bench.rivals.{RIVALS[job['solver']]}")
    except ImportError as error:
        return {"status": "not installed", "message": str(error)}
    mission = Rendezvous(**job["settings"])
    began = perf_counter()
    solver = rival.Solver(mission)
    answer = solver.solve(mission.tf)
    measured = {
        "seconds": perf_counter() - began,
        "megabytes": _peak_megabytes(),
        "status": "converged" if answer.success else "not converged",
        "objective": answer.objective,
        "iterations": answer.iterations,
        "nodes": INTERVALS + 1,
        "answer": answer._asdict(),
    }
    if job["resolve"] and answer.success:
        began = perf_counter()
        if solver.solve(_NUDGE * mission.tf).success:
            measured["resolve_seconds"] = perf_counter() - began
    return measured


def _run_backend(job: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    import ocp
    from comparisons.bench.guesses import starting_from
    from comparisons.source import ProblemSource
    from ocp.dispatch import find_backend

    backend = find_backend(job["solver"])
    began = perf_counter()
    try:
        model = ProblemSource(job["problem"], job["settings"]).build()
        model = starting_from(model, job["guess"]) if job["guess"] else model
        build = perf_counter() - began
        solution = ocp.solve(model, backend, check=False, **job["options"])
    except ocp.OcpError as error:
        refused = isinstance(error, ocp.UnsupportedError)
        return {"status": "unsupported" if refused else "error", "message": str(error)}
    seconds, flight = perf_counter() - began, solution.verify()
    parts = {"stating": build} | solution.details.get("seconds", {})
    measured = {
        "seconds": seconds,
        "megabytes": _peak_megabytes(),
        "status": solution.status,
        "message": "" if solution.success else solution.message,
        "objective": solution.objective,
        "iterations": solution.iterations,
        "nodes": solution.nodes,
        "flown_error": max(flight.terminal_error, flight.path_violation),
        "parts": parts | {"other": max(0, seconds - sum(parts.values()))},
    }
    nonzero = [(name, value) for name, value in solution.parameters.items() if np.any(value)]
    if job["resolve"] and solution.success and nonzero:
        name, value = nonzero[0]
        again = ocp.solve(model, backend, solution, {name: _NUDGE * value}, check=False, **job["options"])
        if again.success:
            measured["resolve_seconds"] = again.seconds
    return measured


def _peak_megabytes() -> float | None:
    """Of the whole process. Linux's `ru_maxrss` would count the parent's memory before `exec` too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None

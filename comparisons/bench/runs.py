"""Running a job in a fresh process, and holding what comes back against the known optimum."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import ocp
from comparisons import catalogue
from comparisons.bench.child import RIVALS
from comparisons.bench.guesses import Guess
from comparisons.catalogue.reference import known_optima, rendezvous_optima
from comparisons.source import ProblemSource

# Appended, so that a peer's interpreter keeps its own CasADi and NumPy.
_BOOT = "import sys; sys.path.append(sys.argv[1]); from comparisons.bench import child; child.main(*sys.argv[2:])"
_ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Job:
    solver: str
    source: ProblemSource
    options: Mapping[str, Any] = field(default_factory=dict)
    resolve: bool = False
    """Also time a solve from the answer, after a 1% change of the first parameter that is not zero."""
    guess: Guess | None = None
    label: str = ""
    """What sets the job apart within its study."""


@dataclass(frozen=True)
class Run:
    """What a job came to. None stands for what was not measured."""

    solver: str
    problem: str
    settings: Mapping[str, Any]
    options: Mapping[str, Any]
    label: str
    status: str
    message: str = ""
    seconds: float | None = None
    resolve_seconds: float | None = None
    megabytes: float | None = None
    objective: float | None = None
    error: float | None = None
    """From the known optimum: absolute for the rendezvous, else relative."""
    flown_error: float | None = None
    iterations: int | None = None
    nodes: int | None = None
    parts: Mapping[str, float] = field(default_factory=dict)
    """Where the seconds went."""

    @property
    def success(self) -> bool:
        return self.status == ocp.Status.CONVERGED

    def against(self, optimum: float) -> Run:
        if self.objective is None:
            return self
        scale = 1 if self.problem == "rendezvous" else abs(optimum) or 1
        return replace(self, error=abs(self.objective - optimum) / scale)


@dataclass
class Runner:
    interpreters: Mapping[str, str] = field(default_factory=dict)
    """The Python of each solver that has its own."""
    time_limit: float = 300
    """Seconds, after which a run's process is ended."""
    announce: Callable[[Job], object] = lambda _: None
    finished: list[Run] = field(default_factory=list)

    def __call__(self, job: Job) -> Run:
        self.announce(job)
        measured = self._in_fresh_process(job)
        if "answer" in measured:
            measured["flown_error"] = _flown_error(job.source, measured.pop("answer"))
        run = Run(job.solver, str(job.source.reference), job.source.settings, job.options, job.label, **measured)
        optimum = known_optimum(job.source)
        self.finished.append(run if optimum is None else run.against(optimum))
        return self.finished[-1]

    def _in_fresh_process(self, job: Job) -> dict[str, Any]:
        source, python = job.source, self.interpreters.get(job.solver, sys.executable)
        settings = source.all_settings if job.solver in RIVALS else source.settings
        request = {"problem": str(source.reference), "settings": dict(settings), "options": dict(job.options)}
        request |= {key: getattr(job, key) for key in ("solver", "resolve", "guess")}
        with tempfile.TemporaryDirectory() as folder:
            asked, reply = Path(folder, "request.json"), Path(folder, "reply.json")
            asked.write_text(json.dumps(request), encoding="utf-8")
            command = [python, "-c", _BOOT, str(_ROOT), str(asked), str(reply)]
            try:
                ended = subprocess.run(
                    command, stdin=subprocess.DEVNULL, capture_output=True, timeout=self.time_limit
                )
            except subprocess.TimeoutExpired:
                return {"status": "timed out", "message": f"No answer within {self.time_limit:g} s."}
            if ended.returncode or not reply.exists():
                last_words = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
                return {"status": "error", "message": last_words or f"Exit status {ended.returncode}."}
            return json.loads(reply.read_text(encoding="utf-8"))


def known_optimum(source: ProblemSource) -> float | None:
    if source.path is not None:
        return None
    name = str(source.reference)
    defaults = catalogue.entry(name).settings
    settings = defaults | dict(source.settings)
    if name == "rendezvous":
        for row in rendezvous_optima():
            if settings == defaults | {"tf": row.tf, "inclination": row.inclination}:
                return row.propellant
    optimum = known_optima().get(name)
    return optimum.value if optimum and settings == defaults else None


def _flown_error(source: ProblemSource, answer: Mapping[str, Any]) -> float:
    """A rival's control, flown and judged exactly as a backend's is."""
    breaks, states, nodes, controls = (np.array(answer[key]) for key in ("breaks", "states", "nodes", "controls"))
    limit, size = source.all_settings["thrust"], controls.shape[2] - 2
    leader, trailer = np.split(controls, 2, axis=2)
    columns = np.dstack([leader[..., 1:], trailer[..., 1:], limit * leader[..., :1], limit * trailer[..., :1]])
    bounds = np.array([size * [-np.inf] + [0, 0], size * [np.inf] + [limit, limit]])
    groups = tuple(range(size // 2)), tuple(range(size // 2, size))
    trajectory = ocp.Trajectory(
        t=breaks,
        states=ocp.Piecewise(breaks, np.array([0.0, 1.0]), np.stack([states[:-1], states[1:]], axis=1)),
        controls=ocp.Controls(ocp.Piecewise(breaks, nodes, columns), bounds, groups),
        variables=np.empty(0),
    )
    flight = ocp.Solution(source.build(), trajectory, ocp.Status.CONVERGED).verify()
    return max(flight.terminal_error, flight.path_violation)

"""Low-thrust missions from the literature: the answer to each, and what it took."""

from __future__ import annotations

from importlib.resources import files
from typing import NamedTuple

from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, failures, figures, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_UNITS = {"kg": 1, "h": 3600, "days": 86400}
_DEARER = 0.005  # than the known value, above which an answer is wrong; a closed form is itself off by 0.002


class _Case(NamedTuple):
    label: str
    source: ProblemSource
    unit: str
    known: float | None = None
    origin: str = ""

    def answer(self, run: Run) -> float | None:
        return run.objective / _UNITS[self.unit] if run.success and run.objective is not None else None

    def is_met_by(self, run: Run) -> bool:
        answer = self.answer(run)
        return answer is not None and (self.known is None or answer <= (1 + _DEARER) * self.known)


def _file(name: str) -> ProblemSource:
    return ProblemSource(str(files(__name__) / f"{name}.toml"))


def _to_geo(thrust: str, duration: str | None = None) -> ProblemSource:
    """In least time; or in this duration, with the least propellant."""
    fixed = {"objective": "propellant", "duration": duration} if duration else {}
    return _file("gto-geo").with_settings({"spacecraft.thrust": thrust} | fixed)


_CASES = (
    _Case("Earth to Mars", _file("mars"), "kg", 396.065, "published"),
    _Case("Earth to Dionysus", _file("dionysus"), "kg", 1281.67, "published"),
    _Case("GTO to GEO, 10 N", _to_geo("10 N"), "h", 84.783, "restated"),
    _Case("GTO to GEO, 1 N", _to_geo("1 N"), "h", 848.85, "restated"),
    _Case("GTO to GEO, 10 N, in 127.5 h", _to_geo("10 N", "127.5 h"), "kg", 121.838, "restated"),
    _Case("GTO to GEO, 1 N, in 1,275 h", _to_geo("1 N", "1275 h"), "kg", 121.88, "averaged"),
    _Case("Petropoulos A", _file("petropoulos-a"), "days", 14.42, "formula"),
    _Case("Petropoulos B", _file("petropoulos-b"), "days", 137.5, "restated"),
    _Case("Petropoulos C", _file("petropoulos-c"), "days"),
    _Case("Edelbaum", _file("edelbaum"), "days", 191.3, "formula"),
)


def missions(plan: Plan) -> Section:
    names = plan.backends("convex")
    runs = plan.run(
        [Job(name, case.source, plan.options_of(name), label=case.label) for name in names for case in _CASES]
    )
    pairs = list(zip(_CASES * len(names), runs, strict=True))
    header = ["Mission", "Backend", "Status", "Answer", "Known", "Revolutions", "Time", "Peak memory"]
    blocks = [table(header, (_line(*pair) for pair in pairs)), failures(runs)]
    return Section(
        "missions", "Published missions", blocks, runs, all(case.is_met_by(run) for case, run in pairs)
    )


def _line(case: _Case, run: Run) -> list[str]:
    answer = case.answer(run)
    found = ("–", "–") if answer is None else (f"{answer:.6g} {case.unit}", f"{run.revolutions:,.0f}")
    known = "–" if case.known is None else f"{case.known:g}, {case.origin}"
    costs = figures(run.seconds, " s"), figures(run.megabytes, " MB")
    return [case.label, run.solver, run.status, found[0], known, found[1], *costs]

"""How time and memory grow with the numbers of states, limits and controls."""

from __future__ import annotations

from collections.abc import Sequence

from comparisons.bench.large import families
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, failures, figures, ratio, steps, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_SIZES = {"states": (10, 100, 1000), "limits": (12, 100, 1000), "controls": (2, 20, 200)}


def growth(plan: Plan) -> Section:
    """Return the time and memory of each family at each size, and their growth between the last two."""
    runs, factors = [], []
    for growing, sizes in _SIZES.items():
        sources = {
            size: ProblemSource(families.__file__, {"growing": growing, "size": size}) for size in sizes
        }
        for name in plan.backends("convex", "nlp"):
            options = plan.options_of(name)
            own = plan.run(
                [Job(name, source, options, label=f"{size:,} {growing}") for size, source in sources.items()]
            )
            runs += own
            factors.append([f"{sizes[-2]:,} to {own[-1].label}", name, *_factors(*own[-2:])])
    header = ["Problem", "Backend", "Status", "Objective", "Nodes", "Time", "Peak memory", "Steps"]
    blocks = [
        table(header, map(_line, runs)),
        table(["Growth from", "Backend", "Time", "Peak memory"], factors),
        failures(runs),
    ]
    title = "Growth with states, limits and controls"
    return Section("growth", title, blocks, runs, all(run.success for run in runs))


def _factors(smaller: Run, larger: Run) -> Sequence[str]:
    if not (smaller.success and larger.success):
        return "–", "–"
    return ratio(larger.seconds, smaller.seconds), ratio(larger.megabytes, smaller.megabytes)


def _line(run: Run) -> list[str]:
    found = ("–", "–") if run.objective is None else (f"{run.objective:.7g}", f"{run.nodes:,}")
    costs = figures(run.seconds, " s"), figures(run.megabytes, " MB")
    return [run.label, run.solver, "verified" if run.success else run.status, *found, *costs, steps(run)]

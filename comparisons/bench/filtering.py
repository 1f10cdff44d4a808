"""Whether the paper's filter helps: both convex methods, with it and without, across the catalogue."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from comparisons import catalogue
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, named, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_METHODS = ("paper", "robust")
_NOTICEABLE = 1.1  # ratio of iterations
_OTHER_OPTIMUM = 2e-3  # the error that no mesh of either method accounts for
_EFFECTS = ("rescues", "speeds up", "makes no difference to", "slows down", "spoils", "fails either way on")


def filtering(plan: Plan) -> Section:
    sources = [plan.source] if plan.source else [ProblemSource(name) for name in catalogue.ENTRIES]
    variants = [{"method": method, "filter": filtered} for method in _METHODS for filtered in (False, True)]
    runs = plan.run(
        [Job("convex", one, plan.options_of("convex", **own)) for one in sources for own in variants]
    )
    rows = [runs[first : first + len(variants)] for first in range(0, len(runs), len(variants))]
    header = [
        "Iterations",
        *(f"{one['method']}, {'filter' if one['filter'] else 'no filter'}" for one in variants),
    ]
    blocks = [table(header, ([named(row[0].problem, row[0].settings), *map(_cell, row)] for row in rows))]
    for index, method in enumerate(_METHODS):
        blocks.append(_verdict(method, [effect(*row[2 * index : 2 * index + 2]) for row in rows]))
    return Section("filter", "The paper's filter", blocks, runs)


def effect(without: Run, filtered: Run) -> str:
    """What the filter does to a problem."""
    rescues, speeds_up, no_difference, slows_down, spoils, fails = _EFFECTS
    if not _is_right(without):
        return rescues if _is_right(filtered) else fails
    if not _is_right(filtered):
        return spoils
    assert without.iterations and filtered.iterations
    change = filtered.iterations / without.iterations
    return slows_down if change > _NOTICEABLE else speeds_up if change < 1 / _NOTICEABLE else no_difference


def _is_right(run: Run) -> bool:
    return run.success and (run.error or 0) <= _OTHER_OPTIMUM


def _cell(run: Run) -> str:
    return str(run.iterations) if _is_right(run) else "another optimum" if run.success else run.status


def _verdict(method: str, effects: Sequence[str]) -> str:
    counts = Counter(effects)
    found = ", ".join(f"{one} {counts[one]}" for one in _EFFECTS if counts[one])
    return f"With `method={method}`, of {len(effects)} problem{'s' * (len(effects) > 1)} the filter {found}."

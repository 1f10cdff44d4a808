"""Whether the paper's filter helps: both convex methods, with it and without, on the quick problems."""

from __future__ import annotations

from collections import Counter

from comparisons import catalogue
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, named, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_METHODS = ("paper", "robust")
_NOTICEABLE = 1.1  # ratio of iterations
_OTHER_OPTIMUM = 2e-3  # the error that no mesh of either method accounts for
_EFFECTS = ("rescued", "faster", "unchanged", "slower", "lost", "unsolved either way")


def filtering(plan: Plan) -> Section:
    sources = [plan.source] if plan.source else [ProblemSource(name) for name in catalogue.QUICK]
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
    effects = {
        method: Counter(effect(*row[2 * index : 2 * index + 2]) for row in rows)
        for index, method in enumerate(_METHODS)
    }
    tally = ([method, *(counts[one] for one in _EFFECTS)] for method, counts in effects.items())
    blocks.append(table(["With the filter, problems are", *_EFFECTS], tally))
    return Section("filter", "The paper's filter", blocks, runs)


def effect(without: Run, filtered: Run) -> str:
    """What the filter does to a problem."""
    rescued, faster, unchanged, slower, lost, unsolved = _EFFECTS
    if not _is_right(without):
        return rescued if _is_right(filtered) else unsolved
    if not _is_right(filtered):
        return lost
    assert without.iterations and filtered.iterations
    change = filtered.iterations / without.iterations
    return slower if change > _NOTICEABLE else faster if change < 1 / _NOTICEABLE else unchanged


def _is_right(run: Run) -> bool:
    return run.success and (run.error or 0) <= _OTHER_OPTIMUM


def _cell(run: Run) -> str:
    return str(run.iterations) if _is_right(run) else "another optimum" if run.success else run.status

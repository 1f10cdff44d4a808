"""First solves and re-solves of every backend, beside the baseline script and the public peers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import mean

from comparisons.bench.child import RIVALS
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, count, failures, figures, named, ratio, small, table
from comparisons.bench.runs import Job, Run, largest, typical

_SETTINGS = [{"tf": tf, "inclination": inclination} for inclination in (0, 10) for tf in (8, 10.5, 13)]
_USUAL = ("asset", "fatrop", "yapss", "baseline")  # rockit is the baseline's method, several times slower
_ACTIVITIES = ("stating", "build", "derivatives", "assembly", "solver", "refinement", "verification")


def speed(plan: Plan) -> Section:
    subject = plan.subject
    has_rivals = str(subject.reference) == "rendezvous"
    solvers = dict.fromkeys(plan.solvers or ("convex", "nlp", "indirect", *(_USUAL if has_rivals else ())))
    several = has_rivals and not subject.settings.keys() & _SETTINGS[0].keys()
    sources = [subject.with_settings(settings) for settings in _SETTINGS] if several else [subject]
    # Solvers take turns, so that a change in the machine's load touches all alike.
    jobs = [
        Job(
            solver,
            source,
            plan.options_of(solver),
            resolve=True,
            label=named(source.reference, source.settings),
        )
        for source in sources * plan.repeats
        for solver in solvers
    ]
    runs = plan.run(jobs)
    tried = {name: [run for run in runs if run.solver == name and not run.declined] for name in solvers}
    tried = {name: own for name, own in tried.items() if own}
    blocks = [
        _summary(tried),
        _against_fastest(tried),
        _by_setting(tried) if several else "",
        _activities(tried),
        failures(runs),
    ]
    title = named(subject.reference, subject.settings) + (f", median of {len(sources)} settings" * several)
    ok = bool(tried) and all(run.success or run.declined or run.solver in RIVALS for run in runs)
    return Section("speed", f"Speed: {title}", blocks, runs, ok)


def _summary(tried: Mapping[str, Sequence[Run]]) -> str:
    baseline = typical(tried.get("baseline", ()), "seconds")

    def timed(seconds: float | None) -> list[str]:
        return [figures(seconds, " s"), *([ratio(baseline, seconds)] if baseline else [])]

    gain, errors = ["Speed-up"] if baseline else [], ["Error", "Worst error", "Flown error"]
    return table(
        ["Solver", "Solved", "First solve", *gain, "Re-solve", *gain, *errors, "Peak memory"],
        (
            [
                name,
                count(runs, (run.success for run in runs)),
                *timed(typical(runs, "seconds")),
                *timed(typical(runs, "resolve_seconds")),
                small(typical(runs, "error")),
                small(largest(runs, "error")),
                small(typical(runs, "flown_error")),
                figures(largest(runs, "megabytes"), " MB"),
            ]
            for name, runs in tried.items()
        ),
    )


def _against_fastest(tried: Mapping[str, Sequence[Run]]) -> str:
    rivals = {name: typical(runs, "seconds") for name, runs in tried.items() if name in RIVALS}
    fastest = min(rivals, key=lambda name: rivals[name] or math.inf, default=None)
    if fastest is None:
        return ""
    quantities = "seconds", "resolve_seconds"
    rows = (
        [name, *(ratio(typical(runs, one), typical(tried[fastest], one)) for one in quantities)]
        for name, runs in tried.items()
        if name not in RIVALS
    )
    return table([f"Time over {fastest}'s", "First solve", "Re-solve"], rows)


def _by_setting(tried: Mapping[str, Sequence[Run]]) -> str:
    labels = dict.fromkeys(run.label for runs in tried.values() for run in runs)
    rows = []
    for label in labels:
        seconds = (typical([run for run in runs if run.label == label], "seconds") for runs in tried.values())
        rows.append([label.partition(", ")[2], *(figures(one, " s") for one in seconds)])
    return table(["First solve", *tried], rows)


def _activities(tried: Mapping[str, Sequence[Run]]) -> str:
    timed = {name: [run.shares for run in runs if run.shares] for name, runs in tried.items()}
    seen = {activity for shares in timed.values() for one in shares for activity in one}
    activities = [
        *(one for one in _ACTIVITIES if one in seen),
        *sorted(seen - {*_ACTIVITIES, "other"}),
        "other",
    ]
    return table(
        ["Share of a first solve", *activities],
        (
            [name, *(f"{mean(one.get(activity, 0) for one in shares):.0%}" for activity in activities)]
            for name, shares in timed.items()
            if shares
        ),
    )

"""Large problems, and how quickly the command starts."""

from __future__ import annotations

from importlib.resources import files
from statistics import median

from comparisons.bench.duel import solved_on_its_mesh
from comparisons.bench.plan import Plan
from comparisons.bench.report import Section, failures, figures, ratio, small, table
from comparisons.bench.runs import Job, Run
from comparisons.source import ProblemSource

_FEW, _MANY = 300, 3000
_LOW_THRUST = ProblemSource("rendezvous", {"tf": 105, "thrust": 0.01})
_LARGE = {
    "15 revolutions": _LOW_THRUST,
    "15 revolutions, inclined 5°": _LOW_THRUST.with_settings({"inclination": 5}),
    "8 spacecraft": ProblemSource(str(files("ocp.spaceflight") / "examples" / "eight.toml")),
}
_LAUNCHES = {
    "`ocp --help`": ("-c", "from comparisons.cli import main; main()", "--help"),
    '`python -c "import casadi"`': ("-c", "import casadi"),
}
_LAUNCH_REPEATS = 7


def scale(plan: Plan) -> Section:
    runs, growth = [], []
    for name in plan.backends("convex"):
        jobs = [
            Job(
                name,
                ProblemSource("rendezvous"),
                plan.options_of(name, nodes=one, refine=False),
                label=f"{one:,} nodes",
            )
            for one in (_FEW, _MANY)
        ]
        jobs += [Job(name, source, plan.options_of(name), label=label) for label, source in _LARGE.items()]
        few, many, *large = plan.run(jobs)
        runs += [few, many, *large]
        if solved_on_its_mesh(few) and solved_on_its_mesh(many):
            time, memory = ratio(many.seconds, few.seconds), ratio(many.megabytes, few.megabytes)
            growth.append(
                f"With {name}, {_MANY // _FEW}× the nodes take {time} the time and {memory} the memory."
            )
    header = ["Problem", "Backend", "Status", "Objective", "Nodes", "Time", "Peak memory", "Flown error"]
    blocks = [table(header, map(_line, runs)), " ".join(growth), failures(runs), _launches(plan)]
    return Section("scale", "Scale", blocks, runs, all(run.success for run in runs))


def _line(run: Run) -> list[str]:
    objective, nodes = ("", "") if run.objective is None else (f"{run.objective:.7g}", f"{run.nodes:,}")
    costs = figures(run.seconds, " s"), figures(run.megabytes, " MB")
    status = "verified" if run.success else run.status
    return [run.label, run.solver, status, objective, nodes, *costs, small(run.flown_error)]


def _launches(plan: Plan) -> str:
    rounds = [[plan.run.launch_seconds(one) for one in _LAUNCHES.values()] for _ in range(_LAUNCH_REPEATS)]
    medians = (figures(median(seconds), " s") for seconds in zip(*rounds, strict=True))
    return table(["Command", "From start to exit"], zip(_LAUNCHES, medians, strict=True))

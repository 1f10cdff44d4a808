"""Why a mission cannot be flown, found by solving easier ones."""

from __future__ import annotations

import time
from typing import Any

from ocp.dispatch import solve
from ocp.solution import Solution
from ocp.spaceflight.missions.meetings import thrust_needed
from ocp.spaceflight.missions.statement import state_mission
from ocp.spaceflight.scenarios.loading import scenario_of
from ocp.spaceflight.scenarios.schema import MOST_REVOLUTIONS, Scenario

_TOLERANCE = 1e-4
_MORE = 4  # times the thrust or the duration


def find_shortfall(solution: Solution, time_limit: float) -> str:
    scenario = scenario_of(solution)
    if solution.success:
        return "Nothing is short: the mission was solved."
    trials = _Trials(scenario, time.monotonic() + time_limit)
    if any(one.dry_mass for one in scenario.spacecraft) and (answer := trials.solve()):
        return _lack_of_propellant(scenario, answer) or (
            "Nothing seems to be short: with no dry masses the mission solves, on what it carries. "
            "Try another backend."
        )

    factor = max(_MORE, float(f"{2 * thrust_needed(scenario):.1g}"))
    if answer := trials.solve(thrust=factor):
        also = _lack_of_propellant(scenario, answer)
        return (
            f"Thrust is short for this duration: with {factor:g} times the thrust the mission can be flown. "
            "Give it more thrust or more time." + (f" Even then, {also[0].lower()}{also[1:]}" if also else "")
        )
    duration = max(_MORE * scenario.duration, 2 * trials.period)
    if scenario.revolutions * duration / scenario.duration < MOST_REVOLUTIONS and trials.solve(
        factor, duration
    ):
        return (
            f"Time is short: {factor:g} times the thrust is not enough in {scenario.duration:.6g} s, "
            f"and it is in {duration:.6g} s."
        )
    return (
        f"Time and thrust may both be short: no plan was found even with {factor:g} times the thrust, no dry "
        "masses and a longer flight. Check the target, min_altitude and no_burn too."
    )


class _Trials:
    """The mission on the least propellant and with no dry masses, solved roughly."""

    def __init__(self, scenario: Scenario, deadline: float) -> None:
        self._scenario, self._deadline = scenario, deadline
        self.period = scenario.duration / scenario.revolutions

    def solve(self, thrust: float = 1, duration: float | None = None) -> Solution | None:
        scenario = self._scenario
        fleet = [
            one.model_copy(update={"dry_mass": None, "thrust": (one.thrust or 0) * thrust})
            for one in scenario.spacecraft
        ]
        easier: dict[str, Any] = {"spacecraft": tuple(fleet), "duration": duration or scenario.duration}
        problem = state_mission(scenario.model_copy(update=easier | {"objective": "propellant"}))
        if (left := self._deadline - time.monotonic()) <= 0:
            return None
        # Half of what is left, so that a trial that drags on leaves the next its turn.
        answer = solve(problem, check=False, tolerance=_TOLERANCE, time_limit=left / 2)
        return answer if answer.success else None


def _lack_of_propellant(scenario: Scenario, answer: Solution) -> str:
    lacks = [
        f"{name} uses {used:.4g} kg and carries {one.mass - one.dry_mass:.4g} kg"
        for number, (name, one) in enumerate(zip(scenario.names, scenario.spacecraft, strict=True), 1)
        if one.mass
        and one.dry_mass
        and (used := answer.outputs[f"propellant_{number}"]) > one.mass - one.dry_mass
    ]
    return f"Propellant is short: in the cheapest plan {'; '.join(lacks)}." if lacks else ""

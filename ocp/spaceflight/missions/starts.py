"""Starts for a mission: a sketch of burns to each likely meeting, of which the cheapest few are kept."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ocp.evaluation import Array
from ocp.problem import Problem
from ocp.spaceflight.equinoctial import Equinoctial, size_of
from ocp.spaceflight.missions.fleet import Fleet
from ocp.spaceflight.missions.frame import Frame
from ocp.spaceflight.missions.meetings import meetings
from ocp.spaceflight.missions.phasing import Estimate, Phasing
from ocp.spaceflight.missions.sketch import Sketch, Transfer
from ocp.spaceflight.orbits import true_anomaly
from ocp.spaceflight.scenarios.schema import Scenario

_MOST_SKETCHES = 24
_MOST_STARTS = 4
_RIVAL_COST = 1.15  # the solver gains about this much by moving the meeting
_ROWS_PER_RADIAN = 10


class _Plan(NamedTuple):
    estimate: Estimate
    phasing: Phasing
    sketches: list[Sketch | None]
    """None for a passive spacecraft, and where no burns were found that arrive."""
    cost: float


def add_starts(p: Problem, scenario: Scenario, frame: Frame, fleet: Fleet, variables: list[str]) -> None:
    """`variables` names the elements of the final orbit that the problem has as variables."""
    for number, (estimate, phasing, sketches, _) in enumerate(_best_plans(scenario, frame), 1):
        values: dict[str, Any] = {}
        for index, (craft, sketch) in enumerate(zip(fleet.members, sketches, strict=True)):
            elements = _spiral(estimate, index, phasing.longitudes[index])
            if sketch is not None:
                elements, mass, thrust = _evenly(sketch, estimate.exhaust_velocity[index], len(elements.L))
                values |= {f"m_{index + 1}": mass, f"T_{index + 1}": thrust[:, : 3 - frame.planar]}
            values |= {f"{key}_{index + 1}": getattr(elements, key) for key in craft.moving}
        if scenario.objective == "time":
            values["final_time"] = min(estimate.tf * frame.time, scenario.duration)
        orbit = estimate.orbit
        guessed = {
            "eccentricity": math.hypot(orbit.f, orbit.g),
            "periapsis_longitude": math.atan2(orbit.g, orbit.f),
        }
        values |= {name: guessed[name] for name in variables}
        turns = (phasing.longitudes - estimate.first_longitudes) / math.tau
        p.guess(values, f"{number}: {', '.join(f'{one:.2f}' for one in turns[:4])} revolutions")


def _best_plans(scenario: Scenario, frame: Frame) -> list[_Plan]:
    count = max(3, _MOST_SKETCHES // len(scenario.spacecraft))
    plans = [_plan(*meeting) for meeting in itertools.islice(meetings(scenario, frame), count)]
    plans.sort(key=lambda plan: plan.cost)
    # Equal costs are mirror images, as when twins swap roles.
    mirrored = [
        False,
        *(math.isclose(a.cost, b.cost) and a.cost < math.inf for a, b in itertools.pairwise(plans)),
    ]
    rivals = [
        plan
        for plan, same in zip(plans, mirrored, strict=True)
        if not same and plan.cost <= _RIVAL_COST * plans[0].cost
    ]
    return rivals[:_MOST_STARTS]


def _plan(estimate: Estimate, phasing: Phasing) -> _Plan:
    fleet = estimate.scenario.spacecraft
    sketches = [
        None if one.passive else _transfer(estimate, index, longitude).sketch()
        for index, (one, longitude) in enumerate(zip(fleet, phasing.longitudes, strict=True))
    ]
    delta_v = [
        0 if one.passive else sketch.spent[-1] if sketch else math.inf
        for one, sketch in zip(fleet, sketches, strict=True)
    ]
    return _Plan(estimate, phasing, sketches, float(estimate.cost(np.array([delta_v]))[0]))


def _transfer(estimate: Estimate, index: int, longitude: float) -> Transfer:
    scenario, frame, spiral = estimate.scenario, estimate.frame, _spiral(estimate, index, longitude)
    body = scenario.central_body
    return Transfer(
        *(Equinoctial._make(one[end] for one in spiral) for end in (0, -1)),
        estimate.tf,
        estimate.acceleration[index],
        estimate.exhaust_velocity[index],
        np.array(scenario.windows(index)) / frame.time,
        np.array([body.j2 * (body.radius / frame.length) ** 2, *frame.pole]),
    )


def _evenly(sketch: Sketch, exhaust_velocity: float, rows: int) -> tuple[Equinoctial, Array, Array]:
    """The elements, the mass and the thrust, in rows that are even in time."""
    times, known = np.linspace(0, sketch.times[-1], rows), sketch.times
    mass = np.exp(-np.interp(times, known, sketch.spent) / exhaust_velocity)
    gained = np.pad(sketch.impulses.cumsum(axis=0), ((1, 0), (0, 0)))
    thrust = np.column_stack([mass * np.gradient(np.interp(times, known, one), times) for one in gained.T])
    return Equinoctial._make(np.interp(times, known, one) for one in sketch.elements), mass, thrust


def _spiral(estimate: Estimate, index: int, longitude: float) -> Equinoctial:
    """Rows of elements that change steadily, with a bulge in the mean motion that makes up the phase."""
    first, last = estimate.motions[0][index], estimate.motions[1]
    s: Array = np.linspace(0, 1, 50 + math.ceil(_ROWS_PER_RADIAN * estimate.tf * max(first, last)))
    f, g, h, k = (
        (1 - s) * getattr(estimate.departures, key)[index] + s * getattr(estimate.orbit, key)
        for key in "fghk"
    )
    lead, steady = longitude - estimate.unhurried[index], (1 - s) * first + s * last
    motion = np.clip(steady + 6 * s * (1 - s) * lead / estimate.tf, steady / 2, 2 * steady)
    travelled = estimate.tf * s * (first + steady) / 2 + lead * s**2 * (3 - 2 * s)
    e, periapsis = np.hypot(f, g), np.arctan2(g, f)
    L = periapsis + true_anomaly(estimate.first_longitudes[index] + travelled - periapsis, e)
    return Equinoctial(size_of(motion ** (-2 / 3) * (1 - e**2), e**2), f, g, h, k, L)

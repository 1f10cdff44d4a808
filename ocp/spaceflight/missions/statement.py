"""The whole problem of a scenario. Time is in seconds and outputs are physical; the states are normalised."""

from __future__ import annotations

import casadi as ca

from ocp.problem import Free, Problem
from ocp.spaceflight.missions.arrival import add_arrival
from ocp.spaceflight.missions.fleet import Fleet
from ocp.spaceflight.missions.frame import Frame
from ocp.spaceflight.missions.starts import add_starts
from ocp.spaceflight.scenarios.loading import as_document
from ocp.spaceflight.scenarios.schema import Scenario

# Least time and fairness say nothing of how a spacecraft with slack should fly. This weight on the mean
# makes it fly thriftily, and leaves the objective as it is when none has slack.
_THRIFT = 0.01
_OF_EACH = {
    "propellant": "kg",
    "delta_v": "m/s",
    "mass": "kg",
    "thrust": "N",
    "thrust_vector": "N",
    "position": "km",
    "velocity": "km/s",
}
_OF_MISSION = {
    "time": "s",
    "length": "km",
    "flight_time": "s",
    "final_semi_major_axis": "km",
    "final_inclination": "deg",
}


def state_mission(scenario: Scenario) -> Problem:
    frame, p = Frame.of(scenario), Problem(scenario.name or "mission")
    fleet = Fleet(p, scenario, frame)
    if scenario.objective == "time":
        p.final_time = Free(upper=scenario.duration)
    else:
        p.final_time = p.parameter("duration", scenario.duration)
    variables = add_arrival(p, scenario, frame, fleet)
    p.output("propellant", sum(craft.propellant for craft in fleet.members))
    p.output("flight_time", p.final_time)
    p.minimize(_objective(p, scenario, fleet))
    add_starts(p, scenario, frame, fleet, variables)
    p.annotations |= {
        "scenario": as_document(scenario),
        "body_radius": scenario.central_body.radius,
        "units": _units(len(scenario.spacecraft)),
    }
    return p


def _units(count: int) -> dict[str, str]:
    numbered = {f"{name}_{number + 1}": unit for name, unit in _OF_EACH.items() for number in range(count)}
    return _OF_EACH | _OF_MISSION | numbered


def _objective(p: Problem, scenario: Scenario, fleet: Fleet) -> ca.SX:
    """In kg or in seconds."""
    active = [
        craft for craft, given in zip(fleet.members, scenario.spacecraft, strict=True) if not given.passive
    ]
    total = sum(craft.propellant for craft in active)
    if scenario.objective == "propellant":
        return total
    if scenario.objective == "time":
        burning = sum(craft.burn_time for craft in active)
        return (1 - _THRIFT) * p.final_time + _THRIFT * burning / len(active)
    mass_unit = p.parameter(
        "mass_unit", min(one.mass for one in scenario.spacecraft if one.mass and one.thrust)
    )
    largest = p.variable("largest_share")
    for craft in active:
        p.subject_to(craft.propellant / mass_unit <= largest, f"share of {craft.name}")
    return (1 - _THRIFT) * largest * mass_unit + _THRIFT * total / len(active)

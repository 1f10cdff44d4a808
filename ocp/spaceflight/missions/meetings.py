"""Where and when the spacecraft might meet: on which orbit, at which place, after how many revolutions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.spaceflight.equinoctial import Equinoctial
from ocp.spaceflight.missions.frame import Frame, nearest_plane
from ocp.spaceflight.missions.phasing import Estimate, Phasing
from ocp.spaceflight.orbits import Elements, orientation, plane_angles
from ocp.spaceflight.scenarios.schema import Scenario

_RIVAL_COST = 1.3  # counts of turns whose estimate is within this factor of the best are tried
_MOST_RIVALS = 3
_MEETING_OFFSETS = (0.0, -1.0, 1.0)  # radians; they lead to different families of burns
_NEARLY_CIRCULAR = 0.02


def meetings(scenario: Scenario, frame: Frame) -> Iterator[tuple[Estimate, Phasing]]:
    """The most promising first."""
    departures = Equinoctial(*np.transpose([frame.equinoctial(one) for one in scenario.departures]))
    estimates = [
        Estimate(scenario, frame, departures, frame.equinoctial(orbit), scenario.duration / frame.time)
        for orbit in _final_orbits(scenario, frame, departures)
    ]
    if scenario.objective == "time":
        estimates = [hurried for one in estimates for hurried in _hurried(one)]
    rivals = [_rivals(estimate) for estimate in estimates]
    offsets = _MEETING_OFFSETS if _meeting(estimates[0]) is None else (0.0,)
    for offset, rank in itertools.product(offsets, range(_MOST_RIVALS)):
        for estimate, phasings in zip(estimates, rivals, strict=True):
            if rank < len(phasings):
                # In a short flight a whole radian more or less is out of reach.
                shift = offset * min(1.0, estimate.tf * estimate.motions[1] / math.tau)
                yield estimate, phasings[rank]._replace(longitudes=phasings[rank].longitudes + shift)


def _rivals(estimate: Estimate) -> list[Phasing]:
    ranked = estimate.ranked(_meeting(estimate))
    return [one for one in ranked[:_MOST_RIVALS] if one.cost <= _RIVAL_COST * ranked[0].cost]


def _meeting(estimate: Estimate) -> float | None:
    """The first spacecraft's final mean longitude, if the mission settles it."""
    passive = estimate.scenario.passive
    if passive is not None:
        return estimate.unhurried[passive] + estimate.scenario.lags[passive]
    return None if estimate.frame.goal.true_anomaly is None else float(estimate.orbit.mean_longitude)


def _hurried(estimate: Estimate) -> list[Estimate]:
    """At the shortest time that seems enough, and at a longer one."""
    active, longest = estimate.acceleration > 0, estimate.tf
    for tf in np.geomspace(min(longest, 0.1 / estimate.motions[1]), longest, 60):
        estimate = replace(estimate, tf=tf)
        if (_rivals(estimate)[0].delta_v <= estimate.reach)[active].all():
            break
    return [replace(estimate, tf=tf) for tf in sorted({estimate.tf, min(1.5 * estimate.tf, longest)})]


def _final_orbits(scenario: Scenario, frame: Frame, departures: Equinoctial) -> list[Elements]:
    """The goal, with the spacecraft's mean where it is free; several if its periapsis may lie anywhere."""
    if scenario.passive is not None:
        return [scenario.departures[scenario.passive]]
    goal, mean = frame.goal, Equinoctial(*np.mean(departures, axis=1))
    axes = frame.axes @ mean.axes.full()
    inclination, raan = nearest_plane(goal, *plane_angles(axes[:, 2]))
    in_plane = orientation(raan, inclination, 0).T @ axes

    own_a, own_e = mean.semi_major_axis * frame.length, math.hypot(mean.f, mean.g)
    e = own_e if goal.eccentricity is None else goal.eccentricity
    a = goal.semi_major_axis or own_a
    if goal.semi_major_axis is None and (apsis := goal.periapsis or goal.apoapsis):
        other = max(apsis, own_a * (1 + e)) if goal.periapsis else min(apsis, own_a * (1 - e))
        a, e = (apsis + other) / 2, abs(apsis - other) / (apsis + other)
    elif goal.semi_major_axis is None:
        a = max(a, own_a * (1 - own_e) / (1 - e))

    if goal.argument_of_periapsis is not None or goal.eccentricity == 0:
        arguments = [goal.argument_of_periapsis or 0.0]
    elif own_e > _NEARLY_CIRCULAR or (
        e < _NEARLY_CIRCULAR and not goal.eccentricity and goal.true_anomaly is None
    ):
        x, y, _ = in_plane @ [mean.f, mean.g, 0]
        arguments = [math.atan2(y, x)]
    else:
        arguments = list(math.atan2(in_plane[1, 0], in_plane[0, 0]) + np.arange(4) * math.pi / 2)
    return [Elements(a, e, inclination, raan, argument, goal.true_anomaly or 0.0) for argument in arguments]


def thrust_needed(scenario: Scenario) -> float:
    """Roughly the factor on every thrust that the mission calls for."""
    estimate, phasing = next(
        meetings(scenario.model_copy(update={"objective": "propellant"}), Frame.of(scenario))
    )
    active = estimate.acceleration > 0
    return float(np.max(phasing.delta_v[active] / estimate.reach[active]))

"""Each spacecraft's states, engine, limits and outputs."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca

from ocp.problem import Problem
from ocp.spaceflight.equinoctial import Equinoctial
from ocp.spaceflight.missions.frame import Frame
from ocp.spaceflight.scenarios.quantities import STANDARD_GRAVITY
from ocp.spaceflight.scenarios.schema import Scenario

_METRES = 1000  # in a kilometre


class Craft(NamedTuple):
    name: str
    elements: Equinoctial
    moving: tuple[str, ...]
    """The elements that are states; the others cannot change."""
    propellant: Any = 0
    """In kg."""
    burn_time: Any = 0
    """The seconds in which full thrust would use that propellant."""


class Fleet:
    """Adds the spacecraft to a problem. Numbers become parameters, so that a sweep rebuilds nothing."""

    def __init__(self, p: Problem, scenario: Scenario, frame: Frame) -> None:
        self._p, self._scenario, self._frame = p, scenario, frame
        self.length = p.parameter("length_unit", frame.length)
        self.time = p.parameter("time_unit", frame.time)
        self._speed = self.length / self.time
        self._axes = ca.reshape(p.parameter("axes", (scenario.equator @ frame.axes).T), 3, 3)
        self.pole = p.parameter("pole", frame.pole)
        body = scenario.central_body
        self._floor = p.parameter("least_radius", scenario.least_radius) / self.length
        self._j2 = p.parameter("j2", body.j2) * p.parameter("body_radius", body.radius) ** 2 / self.length**2
        self.members = [self._add(index) for index in range(len(scenario.spacecraft))]

    def _add(self, index: int) -> Craft:
        p, scenario, number = self._p, self._scenario, index + 1
        passive, name = scenario.spacecraft[index].passive, scenario.names[index]
        elements, moving = self._elements(index)
        craft, acceleration = Craft(name, elements, moving), ca.SX.zeros(3)
        described = {"name": name, "position": f"position_{number}", "velocity": f"velocity_{number}"}
        p.output(described["position"], self._axes @ elements.position * self.length)
        p.output(described["velocity"], self._axes @ elements.velocity * self._speed)
        if passive:
            p.output(f"propellant_{number}", 0)
            p.output(f"delta_v_{number}", 0)
        else:
            craft, acceleration = self._add_engine(index, craft)
            described |= {key: f"{key}_{number}" for key in ("thrust", "max_thrust", "mass")}
            if scenario.least_radius:
                # radius >= floor, multiplied out so that it has no pole.
                p.subject_to(
                    self._floor * (1 + elements.e_cos_anomaly) <= elements.p, f"least altitude of {name}"
                )
        if scenario.j2:
            acceleration += elements.oblateness(self._j2, self.pole)
        rates = elements.rates(acceleration)
        for key in moving:
            p.dynamics(getattr(elements, key), getattr(rates, key) / self.time)
        p.annotations.setdefault("spacecraft", []).append(described)
        return craft

    def _elements(self, index: int) -> tuple[Equinoctial, tuple[str, ...]]:
        p, scenario, number = self._p, self._scenario, index + 1
        departure = p.parameter(f"departure_{number}", self._frame.equinoctial(scenario.departures[index]))
        values = dict(zip(Equinoctial._fields, ca.vertsplit(departure), strict=True))
        moving: tuple[str, ...] = Equinoctial._fields
        if self._frame.planar:
            values |= {"h": ca.SX(0), "k": ca.SX(0)}
            moving = ("s", "f", "g", "L")
        if scenario.spacecraft[index].passive and not scenario.j2:
            moving = ("L",)
        values |= {key: p.state(f"{key}_{number}", initial=values[key]) for key in moving}
        return Equinoctial(**values), moving

    def _add_engine(self, index: int, craft: Craft) -> tuple[Craft, ca.SX]:
        """Mass counts in the spacecraft's own at the start; thrust is radial, transverse and normal."""
        p, given, number = self._p, self._scenario.spacecraft[index], index + 1
        wet_mass = p.parameter(f"wet_mass_{number}", given.mass)
        max_thrust = p.parameter(f"max_thrust_{number}", given.thrust)
        exhaust_velocity = p.parameter(f"isp_{number}", given.isp) * STANDARD_GRAVITY
        newtons = wet_mass * _METRES * self._speed / self.time

        m = p.state(f"m_{number}", initial=1)
        T = p.control(f"T_{number}", 2 if self._frame.planar else 3)
        p.dynamics(m, -ca.norm_2(T) / (exhaust_velocity / self._speed * self.time))
        limit = max_thrust / newtons * self._may_burn(index)
        p.subject_to(ca.norm_2(T) <= limit, f"thrust limit of {craft.name}")
        if given.dry_mass:
            dry_mass = p.parameter(f"dry_mass_{number}", given.dry_mass)
            p.subject_to(p.final(m) >= dry_mass / wet_mass, f"propellant on board {craft.name}")

        local = ca.vertcat(T, 0) if self._frame.planar else T
        propellant = wet_mass * (1 - p.final(m))
        p.output(f"propellant_{number}", propellant)
        p.output(f"delta_v_{number}", -_METRES * exhaust_velocity * ca.log(p.final(m)))
        p.output(f"mass_{number}", wet_mass * m)
        p.output(f"thrust_{number}", newtons * ca.norm_2(T))
        p.output(f"thrust_vector_{number}", newtons * self._axes @ craft.elements.local_axes @ local)
        burn_time = propellant * _METRES * exhaust_velocity / max_thrust
        return craft._replace(propellant=propellant, burn_time=burn_time), local / m

    def _may_burn(self, index: int) -> Any:
        p, allowed = self._p, 1
        for count, window in enumerate(self._scenario.windows(index), 1):
            ends = p.parameter(f"no_burn_{index + 1}_{count}", window)
            allowed *= (p.t <= ends[0]) + (p.t >= ends[1])
        return allowed

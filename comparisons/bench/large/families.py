"""Problems of any size, in which only the states, the limits or the controls grow."""

from __future__ import annotations

import casadi as ca
import numpy as np

import ocp


def banded_states(size: int) -> ocp.Problem:
    """Return a row of cells that conduct and radiate heat, to be cooled from its two ends."""
    p = ocp.Problem("cells", final_time=4)
    heat = p.state("heat", size, initial=1 + np.sin(np.arange(size)) / 2)
    ends = p.control("ends", 2, lower=-0.5, upper=0.5)
    row = ca.vertcat(ends[0], heat, ends[1])
    p.dynamics(heat, row[:-2] - 2 * heat + row[2:] - heat**3 / 4)
    p.minimize(p.integral(ca.sumsqr(heat) + ca.sumsqr(ends)))
    return p


def limits(size: int) -> ocp.Problem:
    """Return a point that is drawn to a target outside a polygon, of which each side is a limit."""
    p = ocp.Problem("fence", final_time=4)
    place, velocity = p.state("place", 2, initial=0), p.control("velocity", 2)
    p.dynamics(place, velocity)
    bearings = 2 * np.pi * np.arange(size) / size
    p.subject_to(ca.DM(np.column_stack([np.cos(bearings), np.sin(bearings)])) @ place <= 1, "fence")
    p.minimize(p.integral(ca.sumsqr(place - ca.DM([0, 2])) + ca.sumsqr(velocity)))
    return p


def controls(size: int) -> ocp.Problem:
    """Return a pendulum that is raised by many small motors, each with its own price and limit."""
    p = ocp.Problem("motors", final_time=4)
    angle, rate = p.state("angle", initial=0, final=1), p.state("rate", initial=0, final=0)
    effort = p.control("effort", size, lower=-1, upper=1)
    p.dynamics(angle, rate)
    p.dynamics(rate, ca.sum1(effort) / size - ca.sin(angle))
    p.minimize(p.integral(ca.dot(np.linspace(1, 10, size), effort**2)) / size)
    return p


def problem(growing: str = "states", size: int = 10) -> ocp.Problem:
    """Return the problem with this many "states", "limits" or "controls"."""
    return {"states": banded_states, "limits": limits, "controls": controls}[growing](size)

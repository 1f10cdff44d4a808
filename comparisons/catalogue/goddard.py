"""Goddard's sounding rocket: the greatest height against drag. Units make g, h and m equal 1 at launch."""

import casadi as ca

import ocp

EXHAUST_VELOCITY = 0.5


def problem(max_thrust: float = 3.5, final_mass: float = 0.6, drag: float = 310) -> ocp.Problem:
    p = ocp.Problem("goddard", final_time=ocp.Free(guess=0.2))

    h = p.state("h", initial=1)
    v = p.state("v", initial=0)
    m = p.state("m", initial=1, final=p.parameter("final_mass", final_mass))
    T = p.control("T", lower=0, upper=p.parameter("max_thrust", max_thrust))
    D = p.parameter("drag", drag) * v**2 * ca.exp(-500 * (h - 1))

    p.dynamics(h, v)
    p.dynamics(v, (T - D) / m - 1 / h**2)
    p.dynamics(m, -T / EXHAUST_VELOCITY)
    p.maximize(p.final(h))
    return p

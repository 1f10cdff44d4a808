"""A bead slides from rest at (0, 10) to a lower point in the least time. Metres, seconds, radians."""

import casadi as ca

import ocp


def problem(final_x: float = 10, final_y: float = 5, g: float = 9.80665) -> ocp.Problem:
    p = ocp.Problem("brachistochrone", final_time=ocp.Free(guess=2))
    gravity = p.parameter("g", g)

    x = p.state("x", initial=0, final=p.parameter("final_x", final_x))
    y = p.state("y", initial=10, final=p.parameter("final_y", final_y))
    v = p.state("v", initial=0)
    theta = p.control("theta")  # from straight down

    p.dynamics(x, v * ca.sin(theta))
    p.dynamics(y, -v * ca.cos(theta))
    p.dynamics(v, gravity * ca.cos(theta))
    p.minimize(p.final_time)

    p.guess({"v": [0, 10], "theta": 1})
    return p

"""A mass reverses its velocity with the least energy, and may not pass a wall."""

import ocp


def problem(wall: float = 1 / 9) -> ocp.Problem:
    p = ocp.Problem("bryson-denham", final_time=1)

    x = p.state("x", initial=0, final=0)
    v = p.state("v", initial=1, final=-1)
    u = p.control("u")

    p.dynamics(x, v)
    p.dynamics(v, u)
    p.subject_to(x <= p.parameter("wall", wall), "wall")
    p.minimize(p.integral(u**2) / 2)
    return p

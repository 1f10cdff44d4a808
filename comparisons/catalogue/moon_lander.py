"""A soft vertical landing with the least fuel: fall, then brake at full thrust."""

import ocp


def problem(g: float = 1.5, height: float = 10, velocity: float = -2, max_thrust: float = 3) -> ocp.Problem:
    p = ocp.Problem("moon-lander", final_time=ocp.Free(lower=1, upper=20, guess=4))
    gravity = p.parameter("g", g)

    h = p.state("h", initial=p.parameter("height", height), final=0, lower=0)
    v = p.state("v", initial=p.parameter("velocity", velocity), final=0)
    a = p.control("a", lower=0, upper=p.parameter("max_thrust", max_thrust))

    p.dynamics(h, v)
    p.dynamics(v, a - gravity)
    p.minimize(p.integral(a))
    return p

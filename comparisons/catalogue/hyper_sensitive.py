"""The state decays, rests near zero for almost the whole horizon, and rises: the mesh must find both ends."""

import ocp


def problem(tf: float = 10_000) -> ocp.Problem:
    p = ocp.Problem("hyper-sensitive")
    p.final_time = p.parameter("tf", tf)

    x = p.state("x", initial=1.5, final=1)
    u = p.control("u")

    p.dynamics(x, -(x**3) + u)
    p.minimize(p.integral(x**2 + u**2) / 2)
    return p

"""A cart goes from rest to rest with the least fuel: push, coast, brake."""

import casadi as ca

import ocp


def problem(tf: float = 5, distance: float = 5, max_acceleration: float = 1) -> ocp.Problem:
    p = ocp.Problem("double-integrator")
    p.final_time = p.parameter("tf", tf)
    u_max = p.parameter("max_acceleration", max_acceleration)

    x = p.state("x", initial=0, final=p.parameter("distance", distance))
    v = p.state("v", initial=0, final=0)
    u = p.control("u", lower=-u_max, upper=u_max)

    p.dynamics(x, v)
    p.dynamics(v, u)
    p.minimize(p.integral(ca.fabs(u)))
    return p

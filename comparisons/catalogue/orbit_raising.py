"""The largest circular orbit that constant thrust reaches in a given time. Units make μ = 1 and r(0) = 1."""

import casadi as ca

import ocp


def problem(tf: float = 3.32, thrust: float = 0.1405, mass_flow: float = 0.0749) -> ocp.Problem:
    p = ocp.Problem("orbit-raising")
    p.final_time = p.parameter("tf", tf)
    a = p.parameter("thrust", thrust) / (1 - p.parameter("mass_flow", mass_flow) * p.t)

    r = p.state("r", initial=1)
    v_r = p.state("v_r", initial=0, final=0)
    v_t = p.state("v_t", initial=1)
    phi = p.control("phi")  # from the local horizontal, outwards

    p.dynamics(r, v_r)
    p.dynamics(v_r, v_t**2 / r - 1 / r**2 + a * ca.sin(phi))
    p.dynamics(v_t, -v_r * v_t / r + a * ca.cos(phi))
    p.subject_to(p.final(v_t**2 * r) == 1, "circular final orbit")
    p.maximize(p.final(r))
    return p

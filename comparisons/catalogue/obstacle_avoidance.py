"""A wheeled vehicle drives from rest to rest, between two discs, with the least effort. SI units."""

import casadi as ca

import ocp

CENTRES = ((3, 0.4), (7, -0.5))


def problem(tf: float = 10, radius: float = 1) -> ocp.Problem:
    p = ocp.Problem("obstacle-avoidance")
    p.final_time = p.parameter("tf", tf)
    clearance = p.parameter("radius", radius)

    position = p.state("position", 2, initial=[0, 0], final=[10, 0])
    heading = p.state("heading", initial=0, final=0)
    speed = p.state("speed", initial=0, final=0)
    acceleration = p.control("acceleration", lower=-1, upper=1)
    turn_rate = p.control("turn_rate", lower=-1, upper=1)

    p.dynamics(position, speed * ca.vertcat(ca.cos(heading), ca.sin(heading)))
    p.dynamics(heading, turn_rate)
    p.dynamics(speed, acceleration)
    for number, centre in enumerate(CENTRES, start=1):
        p.subject_to(ca.norm_2(position - ca.DM(centre)) >= clearance, f"obstacle {number}")
    p.minimize(p.integral(acceleration**2 + turn_rate**2))

    p.guess({"speed": 10 / p.final_time})
    return p

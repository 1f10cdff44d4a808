"""A pinpoint landing on Mars with engines that cannot be shut off. SI units; the first axis points up."""

import math

import casadi as ca

import ocp

GRAVITY = ca.DM([-3.7114, 0, 0])
CANT = math.radians(27)  # of each of the six engines
FULL_THRUST = 6 * 3100 * math.cos(CANT)
EXHAUST_VELOCITY = 225 * 9.807 * math.cos(CANT)
WET_MASS, DRY_MASS = 1905, 1505


def problem(
    tf: float = 81, min_throttle: float = 0.3, max_throttle: float = 0.8, glide_slope: float = 4
) -> ocp.Problem:
    p = ocp.Problem("mars-descent")
    p.final_time = p.parameter("tf", tf)
    slope = ca.tan(p.parameter("glide_slope", glide_slope) * math.pi / 180)

    r = p.state("r", 3, initial=[1500, 0, 2000], final=0)
    v = p.state("v", 3, initial=[-75, 0, 100], final=0)
    m = p.state("m", initial=WET_MASS, lower=DRY_MASS)
    T = p.control("T", 3)
    thrust = ca.norm_2(T)

    p.dynamics(r, v)
    p.dynamics(v, T / m + GRAVITY)
    p.dynamics(m, -thrust / EXHAUST_VELOCITY)
    p.subject_to(thrust >= p.parameter("min_throttle", min_throttle) * FULL_THRUST, "least thrust")
    p.subject_to(thrust <= p.parameter("max_throttle", max_throttle) * FULL_THRUST, "greatest thrust")
    p.subject_to(r[0] >= slope * ca.norm_2(r[1:]), "glide slope")
    p.minimize(WET_MASS - p.final(m))

    p.output("propellant", WET_MASS - p.final(m))
    p.output("thrust", thrust)
    return p

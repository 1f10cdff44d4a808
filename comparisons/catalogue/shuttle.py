"""The Space Shuttle's re-entry with the greatest cross-range, in degrees of latitude.

Feet, slugs and seconds. The states' angles are in radians and the controls in degrees.
"""

import math

import casadi as ca

import ocp

DEGREE = math.pi / 180
EARTH_RADIUS = 20902900
MU = 1.4076539e16
WING_AREA = 2690


def problem(weight: float = 203_000, entry_speed: float = 25_600) -> ocp.Problem:
    p = ocp.Problem("shuttle", final_time=ocp.Free(guess=2000))
    m = p.parameter("weight", weight) / 32.174

    h = p.state("h", initial=260_000, final=80_000)
    theta = p.state("theta", initial=0)  # latitude
    v = p.state("v", initial=p.parameter("entry_speed", entry_speed), final=2500)
    gamma = p.state("gamma", initial=-1 * DEGREE, final=-5 * DEGREE)  # flight-path angle
    psi = p.state("psi", initial=90 * DEGREE)  # azimuth
    alpha = p.control("alpha", lower=-90, upper=90)  # angle of attack
    beta = p.control("beta", lower=-89, upper=1)  # bank angle

    r = EARTH_RADIUS + h
    g = MU / r**2
    q = 0.002378 * ca.exp(-h / 23_800) * v**2 / 2 * WING_AREA / m
    L = q * (-0.20704 + 0.029244 * alpha)
    D = q * (0.07854 - 6.1592e-3 * alpha + 6.21408e-4 * alpha**2)
    turn = v / r * ca.cos(gamma)

    p.dynamics(h, v * ca.sin(gamma))
    p.dynamics(theta, turn * ca.cos(psi))
    p.dynamics(v, -D - g * ca.sin(gamma))
    p.dynamics(gamma, L * ca.cos(beta * DEGREE) / v + turn - g / v * ca.cos(gamma))
    p.dynamics(psi, L * ca.sin(beta * DEGREE) / (v * ca.cos(gamma)) + turn * ca.sin(psi) * ca.tan(theta))
    p.maximize(p.final(theta) / DEGREE)

    p.guess({"alpha": 20, "beta": -45})
    return p

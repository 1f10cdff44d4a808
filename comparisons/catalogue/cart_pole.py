"""A cart swings its hanging pole upright and stops one metre on, with the least effort. SI units."""

import math

import casadi as ca

import ocp

CART_MASS = 1
G = 9.81


def problem(tf: float = 2, pole_mass: float = 0.3, length: float = 0.5, max_force: float = 20) -> ocp.Problem:
    p = ocp.Problem("cart-pole")
    p.final_time = p.parameter("tf", tf)
    m, L = p.parameter("pole_mass", pole_mass), p.parameter("length", length)
    F_max = p.parameter("max_force", max_force)

    x = p.state("x", initial=0, final=1, lower=-2, upper=2)
    theta = p.state("theta", initial=0, final=math.pi)  # from straight down
    v = p.state("v", initial=0, final=0)
    omega = p.state("omega", initial=0, final=0)
    F = p.control("F", lower=-F_max, upper=F_max)

    sin, cos = ca.sin(theta), ca.cos(theta)
    acceleration = (F + m * sin * (L * omega**2 + G * cos)) / (CART_MASS + m * sin**2)
    p.dynamics(x, v)
    p.dynamics(theta, omega)
    p.dynamics(v, acceleration)
    p.dynamics(omega, -(acceleration * cos + G * sin) / L)
    p.minimize(p.integral(F**2))
    return p

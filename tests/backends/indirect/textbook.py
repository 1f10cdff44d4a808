"""Small problems whose optima have closed forms."""

import math
from typing import NamedTuple

import casadi as ca

import ocp

LEAST_FUEL = 3 - math.sqrt(5)
LEAST_ENERGY = 12 / 27
"""Of the cart in time 3: ∫|u| and ∫u²."""


class Cart(NamedTuple):
    p: ocp.Problem
    x: ca.SX
    v: ca.SX
    u: ca.SX


def cart(tf=3, distance=1, limit=1):
    """x″ = u from rest to rest, along a line or, for a distance with two entries, in the plane."""
    n = len(distance) if isinstance(distance, list) else 1
    p = ocp.Problem("cart", final_time=tf)
    x = p.state("x", n, initial=0, final=p.parameter("distance", distance))
    v = p.state("v", n, initial=0, final=0)
    bounds = {"lower": -limit, "upper": limit} if limit is not None and n == 1 else {}
    u = p.control("u", n, **bounds)
    if limit is not None and n > 1:
        p.subject_to(ca.norm_2(u) <= limit, "thrust limit")
    p.dynamics(x, v)
    p.dynamics(v, u)
    return Cart(p, x, v, u)


def minimising(integrand, **settings):
    p, _, _, u = cart(**settings)
    p.minimize(p.integral(integrand(u)))
    return p


def least_time(**settings):
    p = cart(ocp.Free(), **settings).p
    p.minimize(p.final_time)
    return p


def solve(problem, **options):
    return ocp.solve(problem, "indirect", **options)

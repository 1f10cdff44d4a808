"""Stationary points that are no minimum, and linearisations that only seem unbounded."""

import math

import casadi as ca
import pytest

import ocp
from tests.backends.indirect.textbook import cart

every_backend = pytest.mark.parametrize("backend", ["convex", "nlp", "indirect"])


@every_backend
def test_the_default_start_leaves_the_ridge_between_two_wells(backend):
    p = ocp.Problem("wells", final_time=1)
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x, u)
    p.minimize(p.integral(u**2) + p.final((x**2 - 2) ** 2))
    assert ocp.solve(p, backend).objective == pytest.approx(1.75, rel=1e-6)


@every_backend
@pytest.mark.parametrize("start", [-0.02, -0.3])
def test_a_warm_start_does_not_keep_the_point_that_has_become_the_farthest(start, backend):
    p = ocp.Problem("to the circle", final_time=1)
    x, u = p.state("x", 2, initial=ca.vertcat(p.parameter("start", 0.3), 0.01)), p.control("u", 2)
    p.dynamics(x, u)
    p.subject_to(p.final(ca.sumsqr(x)) == 1)
    p.minimize(p.integral(ca.sumsqr(u)))
    s = ocp.solve(p, backend, guess=ocp.solve(p, backend), parameters={"start": start})
    assert s.objective == pytest.approx((1 - math.hypot(start, 0.01)) ** 2, rel=1e-5)


@pytest.mark.parametrize("price", [3, 50])
def test_a_dearer_actuator_is_not_called_unbounded(price, backend):
    p, _, _, u = cart(ocp.Free(), limit=None)
    size = p.variable("size", lower=0)
    p.subject_to(u <= size)
    p.subject_to(u >= -size)
    p.minimize(p.final_time + p.parameter("price", 1) * size)
    s = ocp.solve(p, backend, guess=ocp.solve(p, backend), parameters={"price": price})
    assert s.objective == pytest.approx(3 * price ** (1 / 3), rel=1e-6)

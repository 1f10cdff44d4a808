"""Each kind of control and of boundary condition, against a closed form."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import ocp
from tests.backends.indirect.textbook import LEAST_ENERGY, LEAST_FUEL, cart, least_time, minimising, solve

PLANE = [0.6, 0.8]
SATURATED = 2.2 - 4 / 3 * math.sqrt(0.63)  # ∫u² in time 2.2, where the ramp is clipped


def exactly(value):
    return pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("integrand", "cart_settings", "optimum"),
    [
        (ca.fabs, {}, LEAST_FUEL),
        (ca.norm_2, {}, LEAST_FUEL),
        (ca.norm_2, {"distance": PLANE}, LEAST_FUEL),
        (ca.norm_2, {"distance": [1, 0]}, LEAST_FUEL),
        (ca.norm_2, {"distance": PLANE, "tf": 300}, 300 - math.sqrt(300**2 - 4)),
        (ca.fabs, {"tf": 2.0001}, 2.0001 - math.sqrt(2.0001**2 - 4)),
        (ca.fabs, {"tf": 3e5, "distance": 1e7, "limit": 1e-3}, 100 * LEAST_FUEL),
        (ca.fabs, {"tf": 3e-4, "distance": 1e-9, "limit": 0.1}, 1e-5 * LEAST_FUEL),
        (lambda u: ca.norm_2(u) ** 2, {}, LEAST_ENERGY),
        (lambda u: ca.norm_2(u) ** 2, {"distance": PLANE}, LEAST_ENERGY),
        (lambda u: u.T @ u, {"distance": PLANE}, LEAST_ENERGY),
        (ca.sumsqr, {"distance": PLANE, "limit": None}, LEAST_ENERGY),
        (ca.sumsqr, {"tf": 2.2}, SATURATED),
        (ca.sumsqr, {"tf": 2.2, "distance": PLANE}, SATURATED),
        (lambda u: u**4, {}, 2 * 1.5 * (7 / 13.5) ** 4 * 3 / 7),
    ],
)
def test_the_cart_with_each_running_cost(integrand, cart_settings, optimum):
    assert solve(minimising(integrand, **cart_settings)).objective == pytest.approx(optimum, rel=1e-8, abs=0)


@pytest.mark.parametrize("distance", [1, PLANE])
def test_least_time_needs_no_bound_and_may_reverse_a_vector(distance):
    assert solve(least_time(distance=distance)).objective == exactly(2)


@pytest.mark.parametrize(("integrand", "distance"), [(ca.fabs, 0), (ca.sumsqr, 0), (ca.norm_2, [0, 0])])
def test_doing_nothing_can_be_best(integrand, distance):
    assert solve(minimising(integrand, distance=distance)).objective == pytest.approx(0, abs=1e-12)


def test_time_and_fuel_together():
    p, _, _, u = cart(ocp.Free())
    p.minimize(p.final_time + p.integral(ca.fabs(u)))
    assert solve(p).objective == exactly(2 * math.sqrt(3))


def test_two_engines_switch_independently():
    p = ocp.Problem("gantry", final_time=3)
    x, v = p.state("x", 2, initial=0, final=[1, 2]), p.state("v", 2, initial=0, final=0)
    u = p.control("u", 2, lower=-1, upper=1)
    p.dynamics(x, v)
    p.dynamics(v, u)
    p.minimize(p.integral(ca.norm_1(u)))
    times = solve(p).details["switch_times"]
    assert times == {"u[0]": exactly([LEAST_FUEL / 2, 3 - LEAST_FUEL / 2]), "u[1]": exactly([1, 2])}


@pytest.mark.parametrize("form", ["throttle and direction", "slack"])
def test_other_ways_to_write_a_thrust_limit(form):
    p = ocp.Problem("cart", final_time=3)
    x, v = p.state("x", 2, initial=0, final=PLANE), p.state("v", 2, initial=0, final=0)
    d, s = p.control("d", 2), p.control("s", lower=0, upper=1)
    p.subject_to(ca.norm_2(d) <= s if form == "slack" else ca.sumsqr(d) == 1)
    p.dynamics(x, v)
    p.dynamics(v, d if form == "slack" else s * d)
    p.minimize(p.integral(s))
    assert solve(p).objective == exactly(LEAST_FUEL)


def test_a_thrust_that_cannot_be_shut_off():
    p, _, _, u = cart(distance=PLANE)
    p.subject_to(ca.norm_2(u) >= 0.2)
    p.minimize(p.integral(ca.norm_2(u)))
    burn = (3 - math.sqrt(9 - 4 * (1 - 0.2 * 9 / 4) / 0.8)) / 2
    assert solve(p).objective == exactly(0.2 * 3 + 0.8 * 2 * burn)


def test_a_window_in_time_with_no_thrust():
    p, _, _, u = cart(4, PLANE)
    p.subject_to(ca.norm_2(u) <= ca.if_else(p.t < 1, 0, 1))
    p.minimize(p.integral(ca.norm_2(u)))
    assert solve(p).objective == exactly(LEAST_FUEL)


def test_explicit_time_and_a_periodic_condition():
    p = ocp.Problem("follower", final_time=2 * math.pi)
    x, u = p.state("x"), p.control("u")
    p.dynamics(x, u)
    p.subject_to(p.final(x) == p.initial(x))
    p.minimize(p.integral((x - ca.sin(p.t)) ** 2 + u**2))
    s = solve(p)
    assert s["x"] == pytest.approx(np.sin(s.t) / 2, abs=1e-8)


@pytest.mark.parametrize(("radius", "optimum"), [(4, LEAST_ENERGY), (6, 0)])
def test_a_terminal_inequality_is_active_or_not(radius, optimum):
    p = ocp.Problem("reach", final_time=3)
    x, v, u = p.state("x", 2, initial=0), p.state("v", 2, initial=0, final=0), p.control("u", 2)
    p.dynamics(x, v)
    p.dynamics(v, u)
    p.subject_to(ca.norm_2(p.final(x) - ca.DM([3, 4])) <= radius)
    p.minimize(p.integral(ca.sumsqr(u)))
    assert solve(p).objective == pytest.approx(optimum, abs=1e-9)


def test_a_budget_on_an_integral():
    p, _, _, u = cart(ocp.Free())
    p.subject_to(p.integral(ca.fabs(u)) <= 1)
    p.minimize(p.final_time)
    assert solve(p).objective == exactly(2.5)


def test_a_variable_as_the_limit_of_a_control():
    p, _, _, u = cart(2, limit=None)
    most = p.variable("most")
    p.variable("unused")
    p.subject_to(ca.fabs(u) <= most)
    p.minimize(most)
    assert solve(p).objective == exactly(1)


def test_a_perfect_fit_with_no_control():
    p = ocp.Problem("decay", final_time=3)
    rate, x = p.variable("rate", guess=2), p.state("x")
    p.dynamics(x, -rate * x)
    p.minimize(p.integral((x - 5 * ca.exp(-0.7 * p.t)) ** 2))
    assert solve(p)["rate"] == exactly(0.7)


def test_a_kink_in_the_dynamics():
    """Quadratic drag: the speed is tanh t under full thrust, and a tangent when braking."""
    p = ocp.Problem("sledge", final_time=1 + math.atan(math.tanh(1)))
    x, v = p.state("x", initial=0), p.state("v", initial=0, final=0)
    u = p.control("u", lower=-1, upper=1)
    p.dynamics(x, v)
    p.dynamics(v, u - v * ca.fabs(v))
    p.maximize(p.final(x))
    assert solve(p).objective == exactly(math.log(math.cosh(1)) + math.log(1 + math.tanh(1) ** 2) / 2)


def test_a_long_unstable_horizon():
    p = ocp.Problem("regulator", final_time=40)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x, x + u)
    p.minimize(p.integral(x**2 + u**2))
    assert solve(p).objective == exactly(1 + math.sqrt(2))


def test_an_optimum_that_is_not_unique():
    p = ocp.Problem("push", final_time=2)
    x, u = p.state("x", initial=0, final=1), p.control("u", lower=-1, upper=1)
    p.dynamics(x, u)
    p.minimize(p.integral(ca.fabs(u)))
    assert solve(p).objective == exactly(1)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), n=st.integers(1, 4), m=st.integers(1, 2))
def test_linear_quadratic_problems_match_the_riccati_solution(seed, n, m):
    rng = np.random.default_rng(seed)
    A, B, x0 = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    p = ocp.Problem("regulator", final_time=2)
    x, u = p.state("x", n, initial=list(x0)), p.control("u", m)
    p.dynamics(x, ca.DM(A) @ x + ca.DM(B) @ u)
    p.minimize((p.integral(ca.sumsqr(x) + ca.sumsqr(u)) + p.final(ca.sumsqr(x))) / 2)

    back = expm(-2 * np.block([[A, -B @ B.T], [-np.eye(n), -A.T]])) @ np.vstack([np.eye(n)] * 2)
    riccati = back[n:] @ np.linalg.inv(back[:n])
    s = solve(p)
    assert s.objective == exactly(x0 @ riccati @ x0 / 2)
    assert np.ravel(s.costate("x", 0.0)) == pytest.approx(riccati @ x0, rel=1e-6, abs=1e-8)

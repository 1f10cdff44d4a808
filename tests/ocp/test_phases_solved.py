"""Problems in phases with closed forms, on the real backends."""

import math
import re

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import ocp

pytestmark = pytest.mark.parametrize("backend", ["convex", "nlp", "indirect"])


def rest_to_rest(final_time=None, distance=1, **limits):
    p = ocp.Problem("cart", final_time=final_time)
    x, v = p.state("x", initial=0, final=distance), p.state("v", initial=0, final=0)
    u = p.control("u", **limits)
    p.dynamics(x, v)
    p.dynamics(v, u)
    return p, x, v, u


def test_cutting_a_horizon_into_phases_changes_nothing(backend):
    p, _, _, u = rest_to_rest()
    for name, duration in {"a": 0.5, "b": 1.5, "c": 1}.items():
        p.phase(name, duration)
    p.minimize(p.integral(u**2) / 2)
    s = ocp.solve(p, backend)

    assert s.objective == pytest.approx(2 / 9, rel=1e-6)
    assert_allclose(s["u"], 2 / 3 - 4 * s.t / 9, atol=1e-4)
    assert_allclose(s.costate("x"), -12 / 27, atol=1e-4)


def test_free_durations_find_the_switches_of_a_problem_with_no_control(backend):
    p = ocp.Problem("burn, coast, burn", final_time=3)
    x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
    p.dynamics(x, v)
    phases = [p.phase(name, ocp.Free()) for name in ("go", "coast", "stop")]
    for phase, push in zip(phases, (1, 0, -1), strict=True):
        phase.dynamics(v, push)
    p.minimize(phases[0].duration + phases[2].duration)
    s = ocp.solve(p, backend)

    assert s.objective == pytest.approx(3 - math.sqrt(5), rel=1e-6)
    assert s["coast duration"] == pytest.approx(math.sqrt(5), rel=1e-5)


def test_the_fastest_path_through_two_media_obeys_snells_law(backend):
    p = ocp.Problem("lifeguard")
    r, heading = p.state("r", 2, initial=[0, 0], final=[7, 7]), p.control("heading")
    sand, water = p.phase("sand", ocp.Free()), p.phase("water", ocp.Free())
    for phase, speed in ((sand, 4), (water, 3)):
        phase.dynamics(r, speed * ca.vertcat(ca.sin(heading), ca.cos(heading)))
    p.subject_to(sand.final(r[1]) == 3, "shore")
    p.minimize(p.final_time)
    s = ocp.solve(p, backend)

    assert s.final_time == pytest.approx(5 / 4 + 5 / 3, rel=1e-6)
    assert_allclose(np.sin(s.sample("heading", [0.5, 2])), [4 / 5, 3 / 5], atol=2e-3)


def test_a_waypoint_makes_the_costate_jump(backend):
    p, x, _, u = rest_to_rest(distance=0)
    out, _ = p.phase("out", 1), p.phase("back", 1)
    p.subject_to(out.final(x) == p.parameter("reach", 1), "waypoint")
    p.minimize(p.integral(u**2) / 2)
    s = ocp.solve(p, backend)

    assert s.objective == pytest.approx(12, rel=1e-6)
    assert_allclose(s.costate("x", [0.5, 1.5]), [-12, 12], rtol=1e-4)
    assert ocp.solve(p, backend, s, {"reach": 2}).objective == pytest.approx(48, rel=1e-6)


def test_a_dropped_stage_gives_the_rocket_equation_twice(backend):
    p = ocp.Problem("two stages")
    v, m = p.state("v", initial=0, final=4000), p.state("m", initial=10_000)
    throttle = p.control("throttle", lower=0, upper=1)
    lower, upper = p.phase("lower", ocp.Free(guess=60)), p.phase("upper", ocp.Free(guess=100))
    for phase, thrust, exhaust in ((lower, 200e3, 2500), (upper, 40e3, 4000)):
        phase.dynamics(v, throttle * thrust / m - 9.8)
        phase.dynamics(m, -throttle * thrust / exhaust)
    p.subject_to(lower.final(m) == 4000, "empty tank")
    upper.link(m, m - 1000)
    p.maximize(p.final(m))
    s = ocp.solve(p, backend)

    def miss(mass):
        seconds = 6000 / 80 + (3000 - mass) / 10
        return 2500 * math.log(10_000 / 4000) + 4000 * math.log(3000 / mass) - 9.8 * seconds - 4000

    assert s.objective == pytest.approx(brentq(miss, 100, 3000), rel=1e-5)
    assert s["m"][s.phases["upper"]][0] == pytest.approx(3000)


def test_a_link_left_open_is_an_impulse_to_be_chosen(backend):
    p = ocp.Problem("Hohmann")
    r, v_r, v_t = (
        p.state("r", initial=1, final=1.5),
        p.state("v_r", initial=0, final=0),
        p.state("v_t", initial=1),
    )
    p.dynamics(ca.vertcat(r, v_r, v_t), ca.vertcat(v_r, v_t**2 / r - 1 / r**2, -v_r * v_t / r))
    wait, coast = p.phase("wait", 1), p.phase("coast", ocp.Free(2, 6))
    coast.link(v_t, None)
    p.minimize(coast.initial(v_t) - wait.final(v_t) + 1 / ca.sqrt(1.5) - p.final(v_t))
    s = ocp.solve(p, backend)

    assert s.objective == pytest.approx(math.sqrt(1.2) - 1 + (1 - math.sqrt(0.8)) / math.sqrt(1.5), rel=1e-5)
    assert s["coast duration"] == pytest.approx(math.pi * 1.25**1.5, rel=1e-4)


def test_a_bounce_scales_the_speed(backend):
    p = ocp.Problem("ball")
    h, v = p.state("h", final=1, lower=0), p.state("v", initial=0, final=0)
    p.dynamics(ca.vertcat(h, v), ca.vertcat(v, -2))
    fall, rise = p.phase("fall", ocp.Free()), p.phase("rise", ocp.Free())
    p.subject_to(fall.final(h) == 0, "floor")
    rise.link(v, -v / 2)
    p.minimize(p.initial(h))
    s = ocp.solve(p, backend)

    assert (s.objective, s.final_time) == pytest.approx((4, 3), rel=1e-5)


def test_each_phase_has_its_own_limits(backend):
    p, _, _, u = rest_to_rest(lower=-3, upper=3)
    p.phase("drive", ocp.Free()).subject_to(u <= 1)
    brake = p.phase("brake", ocp.Free())
    brake.subject_to(u <= 0)
    p.minimize(p.final_time)

    assert ocp.solve(p, backend).objective == pytest.approx(math.sqrt(8 / 3), rel=1e-5)


def test_time_runs_on_through_the_phases(backend):
    p = ocp.Problem("clock", final_time=2)
    x, u = p.state("x", initial=0), p.control("u")
    fast, slow = p.phase("first", ocp.Free()), p.phase("second", ocp.Free())
    fast.dynamics(x, u + 1.5)
    slow.dynamics(x, u + p.t)
    p.maximize(p.final(x) - p.integral(u**2) / 2)
    s = ocp.solve(p, backend)

    assert (s.objective, s["first duration"]) == pytest.approx((1 + 2.25 + 0.875, 1.5), rel=1e-3)


def test_a_phase_that_does_not_pay_vanishes(backend):
    p, _, v, _ = rest_to_rest(lower=-1, upper=1)
    p.phase("go", ocp.Free())
    p.phase("coast", ocp.Free()).dynamics(v, 0)
    p.phase("stop", ocp.Free())
    p.minimize(p.final_time)
    s = ocp.solve(p, backend)
    assert s.objective == pytest.approx(2, rel=1e-5)
    assert s["coast duration"] == pytest.approx(0, abs=1e-2)
    assert_allclose(s.sample("x", [0, 1, 2]), [0, 0.5, 1], atol=1e-4)


def test_an_impossible_phase_is_named_with_its_real_time(backend):
    p, x, _, u = rest_to_rest(lower=-1, upper=1)
    _, middle, _ = p.phase("early", 1), p.phase("middle", 2), p.phase("late", 5)
    middle.subject_to(x >= 2, "gate")
    p.minimize(p.integral(u**2))
    s = ocp.solve(p, backend, check=False)

    assert s.status == "infeasible"
    assert re.search(r"'middle: gate' \((at|from) t = 1", s.message)

"""Optima that polynomials fit badly: corners on a state limit, and burns that are all but impulses."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.backends.indirect.textbook import cart, minimising


@pytest.mark.parametrize("speed", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("limited", [lambda v: v, ca.exp], ids=["bound", "nonlinear"])
def test_least_time_under_a_speed_limit(speed, limited, backend):
    p, _, v, _ = cart(ocp.Free())
    p.subject_to(limited(v) <= limited(speed))
    p.minimize(p.final_time)
    s = ocp.solve(p, backend)
    assert s.objective == pytest.approx(speed + 1 / speed, rel=1e-6)
    assert s.nodes < 600
    cruise = np.linspace(speed + 0.02, s.final_time - speed - 0.02, 301)
    assert s.sample("u", cruise) == pytest.approx(0, abs=1e-2)


def test_a_tank_is_held_at_a_limit_that_moves(backend):
    p = ocp.Problem("tank", final_time=2)
    level = p.state("level", initial=0)
    p.dynamics(level, p.control("flow", lower=-1, upper=1))
    p.subject_to(level <= 0.3 + p.t / 3)
    p.maximize(p.integral(level))
    reached = 0.45
    s = ocp.solve(p, backend)
    assert s.objective == pytest.approx(0.6 + 2 / 3 - 0.3 * reached / 2, rel=1e-6)
    assert s.nodes < 600


def least_fuel(tf):
    return 4 / (tf + math.sqrt(tf**2 - 4))


@pytest.mark.parametrize("backend", ["convex", "nlp", "indirect"])
@pytest.mark.parametrize("tf", [200, 1000])
def test_burns_of_down_to_a_millionth_of_the_horizon(tf, backend):
    cold = ocp.solve(minimising(ca.fabs, tf=tf), backend)
    shorter = ocp.solve(minimising(ca.fabs, tf=100), backend)
    warm = ocp.solve(minimising(ca.fabs, tf=tf), backend, guess=shorter)
    assert [cold.objective, warm.objective] == pytest.approx([least_fuel(tf)] * 2, rel=2e-6)

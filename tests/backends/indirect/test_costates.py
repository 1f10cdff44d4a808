"""The costates of all three backends mean the same, and are what the theory says."""

from functools import cache

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.backends.indirect.textbook import cart

ACCURACY = {"convex": 2e-3, "nlp": 2e-3, "indirect": 1e-6}
START = np.array([1, 0, 0, 1, 1.0])
THRUST, EXHAUST_VELOCITY = 0.1, 1.5
every_backend = pytest.mark.parametrize("backend", ACCURACY)


def transfer():
    """Thrust over mass, which the direct backends solve in other variables. Two burns and a coast."""
    p = ocp.Problem("transfer", final_time=4)
    start = p.parameter("start", START)
    r = p.state("r", 2, initial=start[:2])
    v = p.state("v", 2, initial=start[2:4])
    m = p.state("m", initial=start[4])
    T = p.control("T", 2)
    p.dynamics(r, v)
    p.dynamics(v, -r / ca.norm_2(r) ** 3 + T / m)
    p.dynamics(m, -ca.norm_2(T) / EXHAUST_VELOCITY)
    p.subject_to(ca.norm_2(T) <= THRUST)
    p.subject_to(p.final(r) == ca.DM([-1.15, -0.35]))
    p.subject_to(p.final(v) == ca.DM([0.27, -0.87]))
    p.maximize(p.final(m))
    circle = ca.vertcat(ca.cos(0.86 * p.t), ca.sin(0.86 * p.t))
    p.guess({"r": circle, "v": ca.vertcat(-circle[1], circle[0])})
    return p


@cache
def solved(backend):
    return ocp.solve(transfer(), backend)


def costates(solution, times):
    return np.column_stack([solution.costate(name, times) for name in "rvm"])


@every_backend
def test_the_hamiltonian_is_constant(backend):
    s = solved(backend)
    times = np.linspace(0.01, 3.99, 200)
    r, v, m, T = (s.sample(name, times).reshape(len(times), -1) for name in "rvmT")
    radius, thrust = (np.linalg.norm(one, axis=1, keepdims=True) for one in (r, T))
    terms = costates(s, times) * np.hstack([v, -r / radius**3 + T / m, -thrust / EXHAUST_VELOCITY])
    assert thrust.min() < 1e-3 * THRUST < 0.999 * THRUST < thrust.max()
    assert np.ptp(terms.sum(axis=1)) < ACCURACY[backend] * np.abs(terms).max()


@every_backend
def test_the_initial_costates_are_the_optimums_sensitivity(backend):
    s, step = solved(backend), 2e-4 if backend == "indirect" else 1e-3

    def cost(start):
        return -ocp.solve(s.model, backend, s, {"start": start}, tolerance=1e-8).objective

    slopes = [(cost(START + move) - cost(START - move)) / (2 * step) for move in step * np.eye(5)]
    assert costates(s, [0.0])[0] == pytest.approx(slopes, abs=1e-5 if backend == "indirect" else 2e-3)


@pytest.mark.parametrize("backend", ["convex", "nlp"])
def test_the_direct_costates_are_the_indirect_ones(backend):
    times = np.linspace(0, 4, 50)
    exact = costates(solved("indirect"), times)
    assert costates(solved(backend), times) == pytest.approx(exact, abs=ACCURACY[backend])


@every_backend
def test_maximising_the_negative_gives_the_same_costates(backend):
    for sign in (1, -1):
        p, _, _, u = cart()
        (p.minimize if sign > 0 else p.maximize)(sign * p.integral(u**2) / 2)
        s = ocp.solve(p, backend)
        assert s.objective == pytest.approx(sign * 6 / 27, rel=1e-5)
        assert s.costate("x") == pytest.approx(-12 / 27, rel=ACCURACY[backend])


def test_the_reported_series_are_the_hamiltonian_and_the_switching_function():
    s = solved("indirect")
    r, v, m, T = (s[name] for name in "rvmT")
    thrust, primer = np.linalg.norm(T, axis=1), np.linalg.norm(s.costate("v"), axis=1)
    switching = -primer / m - s.costate("m") / EXHAUST_VELOCITY
    gravity = -r / np.linalg.norm(r, axis=1, keepdims=True) ** 3
    coasting = (s.costate("r") * v + s.costate("v") * gravity).sum(axis=1)
    assert s["switching_T"] == pytest.approx(switching, abs=1e-6)
    assert s["hamiltonian"] == pytest.approx(coasting + thrust * switching, abs=1e-6)
    assert (thrust[switching > 1e-6] == 0).all()
    assert thrust[switching < -1e-6] == pytest.approx(THRUST)
    assert s.sample("switching_T", s.details["switch_times"]["T"]) == pytest.approx(0, abs=1e-6)
    assert len(s.plot("costates", "series").axes) == 5

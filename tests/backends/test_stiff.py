"""Stiff dynamics, and rates with a pole, against closed forms."""

import math

import pytest
from scipy.optimize import brentq

import ocp
from backends.collocation.reduced import reduce


@pytest.mark.parametrize("lag", [1e-3, 1e-6])
def test_a_fast_actuator_that_starts_off_its_command(lag, backend):
    """The actuator's first value moves x by its lag times that value; the rest is least energy."""
    p = ocp.Problem("actuator", final_time=1)
    x, force, u = p.state("x", initial=0), p.state("force", initial=5), p.control("u")
    p.dynamics(x, force)
    p.dynamics(force, (u - force) / lag)
    p.minimize(p.integral(u**2) + p.final(x - 1) ** 2)
    s = ocp.solve(p, backend)
    assert s.objective == pytest.approx((1 - 5 * lag) ** 2 / (2 - 1.5 * lag), rel=2e-6)
    assert s.nodes < 500


def uptake(rate):
    p = ocp.Problem("uptake", final_time=4)
    s, u = p.state("s", initial=2), p.control("u", lower=0, upper=1)
    p.dynamics(s, rate(s, u))
    p.minimize(p.final(s))
    return p


def test_a_substrate_does_not_cross_the_pole_of_its_uptake(backend):
    """At the full rate, s + K ln s falls by one in each unit of time."""
    least = brentq(lambda s: s - 2 + 0.5 * math.log(s / 2) + 4, 1e-9, 2)
    assert ocp.solve(uptake(lambda s, u: -u * s / (0.5 + s)), backend).objective == pytest.approx(
        least, rel=2e-6
    )


@pytest.mark.parametrize(
    ("rate", "fences"),
    [
        (lambda s, u: -u * s / (0.5 + s), 1),
        (lambda s, u: -u / s, 0),
        (lambda s, u: -u * (s - 1) * s / (2 * s - 2), 0),
        (lambda s, u: -u * s / (0.5 + s**2), 0),
    ],
    ids=["saturation", "at zero", "removable", "none"],
)
def test_only_a_true_pole_is_fenced(rate, fences):
    plain, reduced = (reduce(uptake(one).model(), ()).form for one in (lambda s, u: -u, rate))
    assert len(reduced.path) - len(plain.path) == fences

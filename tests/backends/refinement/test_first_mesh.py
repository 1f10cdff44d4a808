"""The first mesh follows what oscillates, and neither transients nor round-off."""

import casadi as ca
import numpy as np
import pytest

import ocp
from backends.collocation.reduced import reduce
from backends.collocation.transfer import Iterate
from backends.refinement.first_mesh import SETTINGS, intervals_needed


def needed(rates, size, wobble=0.0):
    """The intervals along a guess that rests at 1, but for random errors of this size."""
    p = ocp.Problem("plant", final_time=1)
    x, u = p.state("x", size, initial=1), p.control("u")
    p.dynamics(x, rates(p.t, x, u))
    p.minimize(p.integral(u**2))
    breaks, ends = np.linspace(0, 1, 257), np.array([0.0, 1.0])
    errors = wobble * np.random.default_rng(0).normal(size=(256, 2, size))
    states, controls = (ocp.Piecewise(breaks, ends, one) for one in (1 + errors, np.zeros((256, 2, 1))))
    guess = Iterate(breaks, states, ocp.Controls(controls), states, np.zeros(0))
    return intervals_needed(p.model(), reduce(p.model(), ()), guess)[1][-1]


@pytest.mark.parametrize(("decay", "expected"), [(0, 100), (5, 100), (500, SETTINGS.fewest_intervals)])
def test_a_mode_counts_unless_it_is_well_damped(decay, expected):
    def rates(t, x, u):
        return 100 * SETTINGS.radians * ca.vertcat(x[1], -x[0]) - decay * x + u

    assert needed(rates, 2) == pytest.approx(expected)


def test_a_long_chain_of_masses_gets_an_interval_for_each_half_period_of_its_highest_frequency():
    def rates(t, x, u):
        return ca.vertcat(x[100:], 80**2 * ca.diff(ca.vertcat(u, x[:100], 0), 2))

    assert needed(rates, 200) == pytest.approx(2 * 80 / np.pi, rel=0.02)


def test_round_off_in_the_effect_of_a_control_does_not_turn():
    assert needed(lambda t, x, u: u * (x - x[[1, 2, 0]]), 3, 1e-15) == pytest.approx(
        SETTINGS.fewest_intervals
    )


def test_a_faint_effect_that_turns_counts():
    def rates(t, x, u):
        return 1e-13 * u * ca.vertcat(ca.cos(160 * t), ca.sin(160 * t))

    assert needed(rates, 2) == pytest.approx(160 / SETTINGS.radians, rel=0.01)

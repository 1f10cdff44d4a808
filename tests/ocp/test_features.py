"""Jumps, corners and pulses are found from the expressions, on meshes that know nothing of them."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ocp
from ocp.core.trajectory import gauss_points, times_across
from ocp.verification.features import resolved, state_events, time_events, unresolved
from tests.ocp.support import closed_form


def table(grid, values, kind="linear"):
    return ca.interpolant("table", kind, [np.array(grid, float)], np.array(values, float))


def drifting(integrand, limit=None, intervals=3):
    """x = t² for ten units of time, with the integral of `integrand(t, x, u)` as its cost."""
    p = ocp.Problem(final_time=10)
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x, u)
    p.minimize(p.integral(integrand(p.t, x, u)))
    if limit:
        p.subject_to(limit(p.t, x, u), "limit")
    return closed_form(p, [lambda t: t**2], [lambda t: 2 * t], intervals=intervals)


def events(solution):
    model, trajectory = solution.model, solution.trajectory
    return time_events(model, trajectory.variables), state_events(model, trajectory)


KNOTS, VALUES = [0, 0.3, 0.31, 7.7, 10], [1, 2, 0, 4, 1]
OF_TIME = {
    "linear table": (table(KNOTS, VALUES), KNOTS[1:-1]),
    "pw_lin": (lambda t: ca.pw_lin(t, ca.DM(KNOTS), ca.DM(VALUES)), KNOTS[1:-1]),
    "pw_const": (lambda t: ca.pw_const(t, ca.DM(KNOTS[1:-1]), ca.DM(VALUES[1:])), KNOTS[1:-1]),
    "hours": (lambda t: table(range(5), VALUES)(ca.floor(t / 2.5)), [2.5, 5, 7.5]),
    "ceil": (lambda t: ca.ceil(1 - t / 4), [4, 8]),
    "daily window": (lambda t: ca.fmod(t, 4) > 3.99999, [3.99999, 4, 7.99999, 8]),
    "remainder": (lambda t: ca.remainder(t, 6), [3, 9]),
    "kinks": (lambda t: ca.fabs(t - 1) + ca.fmin(t, 8 - t) + ca.sign(t - 9), [1, 4, 9]),
    "a blink": (lambda t: ca.fabs(t - 1.23456) < 1e-8, 1.23456 + np.array([-1e-8, 0, 1e-8])),
    "half waves": (lambda t: ca.fmax(ca.sin(t), 0), math.pi * np.arange(1, 4)),
    "a cap": (lambda t: ca.fmax(1 - ((t - 3.21987) / 1e-5) ** 2, 0), [3.21986, 3.21988]),
    "smooth": (lambda t: ca.sin(t) + table(range(11), range(11), "bspline")(t), []),
}


@pytest.mark.parametrize("name", OF_TIME)
def test_the_events_of_time_are_exact(name):
    function, expected = OF_TIME[name]
    of_time, of_states = events(drifting(lambda t, x, u: function(t) * u))
    assert_allclose(of_time, expected, rtol=1e-14)
    assert not of_states.size


@pytest.mark.parametrize("name", OF_TIME)
def test_the_same_functions_of_a_state_have_their_events_where_it_passes(name):
    function, expected = OF_TIME[name]
    of_time, of_states = events(drifting(lambda t, x, u: function(x / 10) * u))
    if name in ("a blink", "daily window"):  # narrower than the noise in a state
        assert np.isclose(of_states[:, None] ** 2 / 10, expected).any(axis=1).all()
    else:
        assert_allclose(of_states**2 / 10, expected, rtol=1e-9)
    assert not of_time.size


def test_a_spline_has_events_at_its_edges_and_at_its_knots_only_if_it_is_of_first_degree():
    grid = [2.0, 3, 4, 5, 6]
    straight = ca.interpolant("table", "bspline", [grid], VALUES, {"degree": [1]})
    assert_allclose(events(drifting(lambda t, x, u: table(grid, VALUES, "bspline")(t)))[0], [2, 6])
    assert_allclose(events(drifting(lambda t, x, u: straight(t)))[0], grid)


def test_each_axis_of_a_table_has_its_own_events():
    surface = ca.interpolant("table", "linear", [[0, 3, 10], [0, 4, 49, 100]], np.arange(12.0) ** 2)
    of_time, of_states = events(drifting(lambda t, x, u: surface(ca.vertcat(t, x))))
    assert_allclose(np.append(of_time, of_states), [3, 2, 7])


def test_events_follow_the_parameters_and_the_variables():
    p = ocp.Problem(final_time=ocp.Free())
    x, start = p.state("x", initial=0), p.parameter("start", 1)
    p.dynamics(x, (p.t > start) + (p.t > p.final_time / 2))
    p.minimize(p.final(x))
    assert_array_equal(time_events(p.model(), np.array([6.0])), [1, 3])
    assert_array_equal(time_events(p.model().with_parameters({"start": 9}), np.array([8.0])), [4])


def test_the_events_of_a_phase_are_on_the_models_clock():
    p = ocp.Problem()
    x = p.state("x", initial=0)
    p.phase("first", duration=2).dynamics(x, 1)
    p.phase("second", duration=4).dynamics(x, ca.fabs(p.t - 3))
    p.minimize(p.final(x))
    assert_array_equal(time_events(p.model(), np.empty(0)), [0.25])


def test_controls_limits_and_mere_touches_make_no_state_events():
    def integrand(t, x, u):
        return ca.fabs(u - 5) + ca.fmax(x, u) + ca.fabs(x - t**2)

    assert not events(drifting(integrand, lambda t, x, u: ca.fabs(x - 50) <= 60))[1].size


def test_a_table_of_ten_thousand_knots_is_integrated_exactly():
    grid, values = np.linspace(0, 10, 10_000), np.random.default_rng(0).uniform(size=10_000)
    solution = drifting(lambda t, x, u: table(grid, values)(t))
    assert_array_equal(events(solution)[0], grid[1:-1])
    assert solution.objective == pytest.approx(np.diff(grid) @ (values[1:] + values[:-1]) / 2, rel=1e-12)


SPLINE_GRID = np.r_[-1e5, -1e3, -30, np.linspace(-8, 8, 161), 30, 1e3, 1e5]
PULSES = {
    "gaussian": (lambda z: ca.exp(-(z**2)), math.sqrt(math.pi)),
    "flat top": (lambda z: ca.exp(-(z**4)), 2 * math.gamma(1.25)),
    "rational": (lambda z: 1 / (1 + z**2) ** 2, math.pi / 2),
    "power": (lambda z: (1 + z**2) ** -2.5, 4 / 3),
    "two steps": (lambda z: ca.tanh(z + 1) - ca.tanh(z - 1), 4),
    "logistic": (lambda z: 1 / (1 + ca.exp(-z - 1)) - 1 / (1 + ca.exp(1 - z)), 2),
    "spline": (table(SPLINE_GRID, np.exp(-(SPLINE_GRID**2)), "bspline"), math.sqrt(math.pi)),
}


@pytest.mark.parametrize("name", PULSES)
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(st.floats(2, 8), st.sampled_from([5e-4, 1e-2]), st.booleans())
def test_four_gauss_points_see_a_pulse_once_the_breaks_are_added(name, centre, width, of_state):
    shape, area = PULSES[name]
    solution = drifting(lambda t, x, u: shape(((ca.sqrt(x) if of_state else t) - centre) / width) / width)
    model, trajectory = solution.model, solution.trajectory
    added = unresolved(model, trajectory)
    breaks, (points, weights) = np.union1d(trajectory.breaks, added), gauss_points(4)
    values = shape(ca.DM((times_across(breaks, points).reshape(1, -1) - centre) / width)).full() / width
    assert np.diff(breaks) @ values.reshape(-1, 4) @ weights == pytest.approx(area, rel=1e-4)
    assert len(added) < 80
    assert len(unresolved(model, resolved(model, trajectory))) <= 2
    assert solution.objective == pytest.approx(area, rel=1e-6)


def test_a_pulse_is_found_though_the_trajectory_multiplies_it_by_zero():
    solution = drifting(lambda t, x, u: (u - 2 * t) * ca.exp(-(((t - 4.321) / 1e-3) ** 2)))
    assert np.abs(unresolved(solution.model, solution.trajectory) - 4.321).min() < 1e-3


def test_gentle_functions_need_no_more_breaks():
    solution = drifting(lambda t, x, u: ca.sin(t) * ca.exp(-x / 50) / (30 + x) + u**8, intervals=10)
    assert not unresolved(solution.model, solution.trajectory).size
    assert resolved(solution.model, solution.trajectory) is solution.trajectory


@pytest.mark.parametrize(
    "ridge",
    [
        lambda t, x: ca.exp(-(((x - 37) / 0.01) ** 2)),
        lambda t, x: table([0, 36.99, 37, 37.01, 100], [0, 0, 1, 0, 0])(x),
        lambda t, x: table(SPLINE_GRID, np.exp(-(SPLINE_GRID**2)), "bspline")((x - 37) / 0.01),
        lambda t, x: (t > 6.0827) * (t < 6.0828),
    ],
    ids=["pulse", "table", "spline", "window"],
)
def test_a_narrow_ridge_in_a_limit_is_found(ridge):
    result = drifting(lambda t, x, u: 0, lambda t, x, u: x + 1 >= 100 * ridge(t, x)).verify()
    assert not result.ok
    assert float(result.worst.removeprefix("limit at t = ")) == pytest.approx(math.sqrt(37), abs=2e-3)


@pytest.mark.parametrize(
    "load",
    [
        table([0, 30000, 30600, 31200, 86400], [0, 0, 50, 0, 0]),
        lambda t: 3000 / math.sqrt(math.pi) * ca.exp(-(((t - 30600) / 10) ** 2)),
        lambda t: 30000 * (ca.floor(t) == 30600),
    ],
    ids=["table", "pulse", "one second"],
)
def test_a_short_load_in_a_long_day_is_propagated(load):
    p = ocp.Problem(final_time=86400)
    charge = p.state("charge", initial=0)
    p.dynamics(charge, -load(p.t))
    p.minimize(p.final(charge))
    result = closed_form(p, [lambda t: 0], intervals=1).verify()
    assert not result.ok
    assert result.objective == pytest.approx(-30000, rel=1e-8)


@pytest.mark.parametrize(("excess", "ok"), [(1e-7, True), (1e-3, False)])
def test_a_violation_is_measured_where_the_limit_is_flat(excess, ok):
    p = ocp.Problem(final_time=1)
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x, u)
    p.minimize(p.integral(u**2))
    p.subject_to(ca.sin(x) <= ca.sin(math.pi * p.t) - excess, "limit")
    over_the_peak = closed_form(p, [lambda t: math.pi * t], [lambda t: math.pi + 0 * t], intervals=4)
    assert over_the_peak.verify().ok == ok

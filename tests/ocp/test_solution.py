import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ocp
from tests.ocp.support import cart, closed_form, curve, least_energy, position, push, speed

TIMES = np.array([2.9, 0.0, 0.37, 3.0])


@pytest.fixture(scope="module")
def stated():
    p, x, v, u = cart()
    mass = p.parameter("mass", 2)
    p.maximize(-p.integral(u**2) / 2)
    p.output("power", mass * u * v)
    p.output("both", ca.vertcat(x, v))
    p.output("area", p.integral(x))
    p.output("pushes", ca.vertcat(p.initial(u), p.final(u)))
    return p, x, v, least_energy(p, series={"square": curve([np.square], np.linspace(0, 3, 7))})


def test_the_objective_keeps_its_sign_and_outputs_are_numbers(stated):
    s = stated[-1]
    assert s.objective == pytest.approx(-2 / 9)
    assert s.outputs == pytest.approx({"area": 1.5, "pushes[0]": 2 / 3, "pushes[1]": -2 / 3})
    assert_allclose(s["pushes"], [2 / 3, -2 / 3])
    assert (s["mass"], s["final_time"], s.phases) == (2, 3, {})


def test_histories_are_time_first(stated):
    s = stated[-1]
    assert s.names == ["x", "v", "u", "power", "both", "square"]
    assert_allclose(s["x"], position(s.t), atol=1e-14)
    assert_allclose(s["both"], np.column_stack([position(s.t), speed(s.t)]), atol=1e-14)
    assert_allclose(s["square"], s.t**2, atol=1e-14)


def test_sampling_between_nodes_keeps_the_shape_and_order_of_the_times(stated):
    p, x, v, s = stated
    assert_allclose(s.sample("power", TIMES), 2 * push(TIMES) * speed(TIMES), atol=1e-14)
    expected = position(TIMES) * speed(TIMES) + TIMES / 3 + 1
    assert_allclose(s.sample(x * v + p.t / p.final_time + p.final(x), TIMES), expected)
    assert s.sample("u", 1.0) == pytest.approx(2 / 9)
    assert s.sample("both", TIMES.reshape(2, 2)).shape == (2, 2, 2)
    assert s.sample("x", []).shape == (0,)


def test_costates(stated):
    s = stated[-1]
    assert_allclose(s.costate("x"), np.full(7, -12 / 27))
    assert_allclose(s.costate("v", TIMES), -push(TIMES))
    with pytest.raises(ocp.UnsupportedError, match="no costates"):
        closed_form(stated[0], [position, speed], [push]).costate("x")


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda s: s["powr"], "did you mean 'power'"),
        (lambda s: s.costate("u"), "Unknown state 'u'"),
        (lambda s: s.sample(ca.SX.sym("stranger"), 1), "Unknown symbol 'stranger'"),
        (lambda s: s.sample("x", 3.1), "3.1 is outside the horizon"),
        (lambda s: s.sample("x", [1, np.nan]), "nan is outside the horizon"),
    ],
)
def test_a_bad_request_is_named(stated, read, words):
    with pytest.raises(ocp.ModelError, match=words):
        read(stated[-1])


def test_changing_a_returned_array_leaves_the_solution_alone(stated):
    s = stated[-1]
    s.t[:] = 0
    s["x"][:] = 0
    assert (s.t[-1], s["x"][-1]) == pytest.approx((3, 1))

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.dispatch import prepare
from tests.ocp.support import cart

INF = np.inf


def evaluate(symbols, expression, *values):
    return ca.Function("f", symbols, [expression])(*values).full().ravel()


def test_values_are_broadcast_left_free_or_tied_to_parameters():
    p = ocp.Problem(final_time=1)
    a = p.parameter("a", 3)
    r = p.state("r", 3, initial=2, final=[1, None, 2 * a], lower=[None, -a, 0], upper=np.array([7, 8, 9]))
    p.dynamics(r, 0)
    p.minimize(p.final(r[1]))

    constants = prepare(p, {"a": 4}).constants

    assert type(r) is ca.SX
    np.testing.assert_array_equal(constants.initial, [2, 2, 2])
    np.testing.assert_array_equal(constants.final, [1, np.nan, 8])
    np.testing.assert_array_equal(constants.state_range, [[-INF, -4, 0], [7, 8, 9]])


def test_a_constraint_is_on_the_path_if_anything_in_it_varies():
    p, x, v, u = cart()
    p.minimize(p.integral(u**2))
    p.subject_to(x + u <= 2, "mixed")
    p.subject_to(p.final(v) <= p.t, "timed")
    p.subject_to(p.integral(x) == 1, "area")
    p.subject_to(p.initial(u) >= p.final(u), "ends")

    model = p.model()

    assert [one.name for one in model.path] == ["mixed", "timed"]
    assert [(one.name, one.equality) for one in model.boundary[:2]] == [("area", True), ("ends", False)]


@pytest.mark.parametrize(
    ("relation", "residual"), [(lambda x: x <= 2, 3), (lambda x: x >= 2, -3), (lambda x: 7 > x, -2)]
)
def test_an_inequality_becomes_a_residual_that_is_at_most_zero(relation, residual):
    p, x, _, _ = cart()
    p.minimize(p.final(x))
    p.subject_to(relation(x))
    model = p.model()
    assert evaluate([model.x], model.path[0].residual, [5, 0]) == [residual]


def test_an_end_value_used_along_the_path_becomes_a_tied_variable():
    p, x, _, u = cart()
    p.minimize(p.integral((x - p.final(x)) ** 2 + u**2))
    model = p.model()
    assert evaluate(model.point_symbols, model.integrands, 0, [1, 0], 0, 4, []) == [9]
    assert evaluate([model.xf, model.v], model.boundary[0].residual, [4, 0], 4) == [0]


@pytest.mark.parametrize("by_name", [True, False])
def test_the_final_time_follows_its_parameter(by_name):
    p, x, _, _ = cart(final_time=None)
    span = p.parameter("span", 3)
    p.final_time = "span" if by_name else span
    p.minimize(p.final(x))
    assert prepare(p, {"span": 5}).final_time_at(np.empty(0)) == 5
    with pytest.raises(ocp.ModelError, match="final time must be positive"):
        prepare(p, {"span": -3})


def test_a_free_final_time_is_a_variable_that_cannot_be_negative():
    p, _, _, _ = cart(ocp.Free())
    p.minimize(p.final_time)
    np.testing.assert_array_equal(p.model().constants.variable_range, [[0], [INF]])


def test_guesses_are_constants_rows_or_formulas():
    p, x, _, _ = cart()
    p.minimize(p.final(x))
    p.guess({"x": [0, 4, 0], "v": p.parameter("a", 2) * p.t / p.final_time, "u": 0.5}, "mine")
    p.guess({"u": -1})

    first, second = p.model().starts
    values = first.at(np.array([0, 0.25, 1]), 3.0, np.array([8.0]))

    assert (first.name, second.name) == ("mine", "start 2")
    assert {name: one.ravel().tolist() for name, one in values.items()} == {
        "x": [0, 2, 0],
        "v": [0, 2, 8],
        "u": [0.5] * 3,
    }


def test_a_model_is_frozen_and_a_later_call_makes_a_new_one():
    p, x, _, _ = cart()
    p.minimize(p.final(x))
    before = p.model()
    p.subject_to(x <= 2)
    assert (len(before.path), len(p.model().path)) == (0, 1)
    assert before.fingerprint != p.model().fingerprint


def test_writing_into_a_returned_symbol_does_not_change_the_problem():
    p = ocp.Problem(final_time=1)
    r = p.state("r", 2)
    p.dynamics(r, r)
    p.minimize(p.final(r[0]))
    r[0] = 5
    model = p.model()
    assert evaluate([model.x], model.dynamics, [1, 2]).tolist() == [1, 2]


def test_symbolic_work_is_shared_by_problems_of_one_structure():
    def build(gain):
        p, x, _, _ = cart()
        p.minimize(p.parameter("gain", gain) * p.final(x))
        return p

    calls = []
    work = calls.append
    models = [prepare(build(1)), prepare(build(2)), prepare(build(2), {"gain": 3})]
    for model in models:
        model.built(work)

    assert len(calls) == 1
    assert [model.values[0] for model in models] == [1, 2, 3]


NAMELESS = {
    "x >= 0.5": lambda p, x, u: x >= 0.5,
    "integral(u**2) == 1": lambda p, x, u: p.integral(u**2) == 1,
    "norm(x - 1, u) <= 2 * t": lambda p, x, u: ca.norm_2(ca.vertcat(x - 1, u)) <= 2 * p.t,
    "x - (u - 3) <= (x + u)**2 / (x * u)": lambda p, x, u: x - (u - 3) <= (x + u) ** 2 / (x * u),
    "fmax(sin(final(x)), 0) == 1": lambda p, x, u: ca.fmax(ca.sin(p.final(x)), 0) == 1,
    "constraint 1": lambda p, x, u: sum(ca.sin(k * x) for k in range(2000)) <= 1,
}


@pytest.mark.parametrize("name", NAMELESS)
def test_a_constraint_with_no_name_is_called_as_it_was_written(name):
    p, x, _, u = cart()
    p.subject_to(NAMELESS[name](p, x, u))
    p.minimize(p.final(x))
    assert [one.name for one in (*p.model().path, *p.model().boundary)] == [name]

"""Each kind of modelling mistake, at every call that it can reach, gives one line that names it."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.dispatch import prepare
from tests.ocp.support import cart

# Each takes a faulty expression of a parameter, with the words that must name the declaration.
PLACES = {
    "dynamics of y": lambda p, e: p.dynamics(p.state("y"), e),
    "initial value of 'y'": lambda p, e: p.state("y", initial=e),
    "upper value of 'y'": lambda p, e: p.control("y", 2, upper=[1, e]),
    "guess value of 'y'": lambda p, e: p.variable("y", guess=e),
    "objective": lambda p, e: p.minimize(e),
    "integral": lambda p, e: p.integral(e),
    "final\\(\\)": lambda p, e: p.final(e),
    "Output 'y'": lambda p, e: p.output("y", e),
    "Constraint 'fence'": lambda p, e: p.subject_to(p.t <= e, "fence"),
    "guess of 'x'": lambda p, e: p.guess({"x": p.t * e}),
    "final time": lambda p, e: setattr(p, "final_time", e),
    "duration of phase 'y'": lambda p, e: p.phase("y", e),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_math_function_is_named_with_its_casadi_twin(place):
    p, *_ = cart()
    a = p.parameter("a", 1)
    with pytest.raises(ocp.ModelError, match=rf"{place}.*ca\.sin"):
        PLACES[place](p, a + math.sin(a))


@pytest.mark.parametrize("place", PLACES)
def test_a_symbol_of_another_problem_is_named(place):
    p, *_ = cart()
    p.parameter("a", 1)
    foreign = ocp.Problem("other").parameter("a", 1)
    with pytest.raises(ocp.ModelError, match=rf"{place}.*'a'.*does not belong to problem 'cart'"):
        PLACES[place](p, 2 * foreign)


def test_a_math_function_that_swallows_the_whole_relation():
    p, x, _, _ = cart()
    with pytest.raises(ocp.ModelError, match=r"'fence'.*ca\.sin"):
        p.subject_to(math.sin(x) <= 1, "fence")


@pytest.mark.parametrize(
    "python",
    [
        lambda x: max(x, 0),
        lambda x: min(1, x),
        lambda x: 1 if x > 0 else 2,
        lambda x: 0 <= x <= 1,
        lambda x: (x > 0) and (x < 1),
    ],
)
def test_python_truth_values_quote_the_line_and_name_the_casadi_calls(python):
    _problem, x, _, _ = cart()
    with pytest.raises(ocp.ModelError, match=r"`lambda x: .*ca\.fmax.*ca\.if_else.*subject_to"):
        python(x)


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: max(0, math.sin(x)),
        lambda x: math.copysign(1, x),
        lambda x: x if math.cos(x) > 0 else -x,
    ],
)
def test_a_math_function_whose_nan_is_swallowed_is_still_refused_and_can_be_mended(slip):
    p, x, _, _ = cart()
    y = p.state("y")
    with pytest.raises(ocp.ModelError, match=r"dynamics of y.*`lambda x: .*math\..*ca\.sin"):
        p.dynamics(y, slip(x))
    p.dynamics(y, ca.fmax(0, ca.sin(x)))


def test_symbols_may_pass_through_numpy():
    p, x, v, u = cart()
    p.dynamics(p.state("y", 2), [np.float64(2) * x + v, np.array([[1, 2]]) @ ca.vertcat(x, u)])
    p.minimize(p.final(x))
    assert str(p.model().dynamics[2:]) == str(ca.vertcat(2 * x + v, x + 2 * u))


def test_other_casadi_code_keeps_its_own_truth_values():
    _problem = cart()
    assert bool(ca.SX(1) < 2)
    with pytest.raises(RuntimeError) as caught:
        bool(ca.SX.sym("stranger") > 0)
    assert not isinstance(caught.value, ocp.OcpError)


DECLARATIONS = {
    "state": lambda p, name: p.state(name),
    "control": lambda p, name: p.control(name),
    "variable": lambda p, name: p.variable(name),
    "parameter": lambda p, name: p.parameter(name, 1),
    "output": lambda p, name: p.output(name, 1),
}


@pytest.mark.parametrize("second", DECLARATIONS)
def test_a_name_serves_once_whatever_it_names(second):
    p = ocp.Problem()
    for name, declare in DECLARATIONS.items():
        declare(p, name)
    for name in [*DECLARATIONS, "t", "final_time"]:
        with pytest.raises(ocp.ModelError, match=f"'{name}' is already in use"):
            DECLARATIONS[second](p, name)


MISTAKES = {
    "dynamics of 'x' are given twice": lambda p, x, u: p.dynamics(x, 1),
    r"dynamics of 'r\[1\]' are given twice": lambda p, x, u: [
        p.dynamics(r := p.state("r", 2), 0),
        p.dynamics(r[1], 1),
    ],
    "objective is given twice": lambda p, x, u: [p.minimize(p.final(x)), p.maximize(p.final(x))],
    "'wall' is used twice": lambda p, x, u: [p.subject_to(x <= 2, "wall"), p.subject_to(u <= 2, "wall")],
    "'y' has no dynamics": lambda p, x, u: [p.state("y"), p.minimize(p.final(x)), p.model()],
    "no objective": lambda p, x, u: p.model(),
    "no state": lambda p, x, u: ocp.Problem(final_time=1).model(),
    "must be a state, not u": lambda p, x, u: p.dynamics(u, 1),
    "have 2 entries, but the state has 3": lambda p, x, u: p.dynamics(p.state("r", 3), [x, u]),
    "has 2 entries, but 3 are needed": lambda p, x, u: p.state("r", 3, initial=[1, 2]),
    "size of 'r' must be a whole number": lambda p, x, u: p.state("r", 1.5),
    "objective uses 'x', which varies": lambda p, x, u: p.minimize(x**2),
    "objective must be a scalar": lambda p, x, u: p.minimize(p.final(ca.vertcat(x, u))),
    "initial value of 'y' varies with time": lambda p, x, u: p.state("y", initial=x),
    "must be a relation": lambda p, x, u: p.subject_to(x - 1),
    "must be a relation written": lambda p, x, u: p.subject_to(x != 1),
    "one relation to a call": lambda p, x, u: p.subject_to(x <= 1, u <= 1),
    "can never hold": lambda p, x, u: p.subject_to(ca.SX(2) <= 1),
    "is a casadi.MX": lambda p, x, u: p.output("y", ca.MX.sym("y")),
    "must be a number or a CasADi expression, not 'high'": lambda p, x, u: p.control("y", upper="high"),
    "must be finite": lambda p, x, u: p.parameter("a", np.inf),
    "final time must be positive": lambda p, x, u: ocp.Problem(final_time=-3),
    "final time may depend on parameters": lambda p, x, u: setattr(p, "final_time", p.final(x)),
    "between 3 and 2": lambda p, x, u: ocp.Free(3, 2),
    "within its bounds": lambda p, x, u: ocp.Free(1, 2, guess=5),
    "'U'; did you mean 'u'": lambda p, x, u: p.guess({"U": 1}),
    "guess of 'u' may depend on p.t": lambda p, x, u: p.guess({"u": -x}),
    r"guess of 'x' has shape \(2, 2\)": lambda p, x, u: p.guess({"x": np.eye(2)}),
    "not ocp.Free": lambda p, x, u: [p.guess({"final_time": 2}), p.minimize(p.final(x)), p.model()],
    "No value of 'y' lies between its bounds 2 and 1": lambda p, x, u: [
        p.control("y", lower=2, upper=1),
        p.minimize(p.final(x)),
        prepare(p),
    ],
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_in_one_line(words):
    p, x, _, u = cart()
    with pytest.raises(ocp.ModelError, match=words) as caught:
        MISTAKES[words](p, x, u)
    assert "\n" not in str(caught.value)


def test_a_refused_call_leaves_the_problem_usable():
    p, x, _, _ = cart()
    with pytest.raises(ocp.ModelError):
        p.control("w", 2, lower=[1, 2, 3])
    p.control("w", 2)
    p.minimize(p.final(x))
    assert p.model().controls.labels == ["u", "w[0]", "w[1]"]

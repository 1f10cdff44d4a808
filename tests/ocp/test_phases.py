import pickle
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ocp
from ocp.dispatch import prepare
from tests.ocp.support import cart, closed_form


def hop(drop=1):
    """A push of 4 on a mass of 2 for one second, a drop of mass, and a coast of free length."""
    p = ocp.Problem("hop")
    x, v = p.state("x", initial=0, final=5), p.state("v", initial=0)
    m, u = p.state("m", initial=2), p.control("u", lower=0.5, upper=4)
    push, coast = p.phase("push", p.parameter("burn", 1)), p.phase("coast", ocp.Free(upper=6))
    p.dynamics(ca.vertcat(x, v, m), ca.vertcat(v, 0, 0))
    push.dynamics(v, u / m)
    coast.link(m, m - drop)
    p.minimize(p.final_time)
    p.output("momentum", m * v)
    p.output("impulse", push.integral(u))
    p.output("area", p.integral(x))
    p.output("dropped", push.final(m) - coast.initial(m))
    p.output("cut_off", coast.initial(p.t))
    return p, push, coast, x, m, u


def answer(p):
    states = [lambda s: s**2, lambda s: 2 * s, lambda s: 2, lambda s: 1 + 4 * s, lambda s: 2, lambda s: 1]
    costates = [lambda s, value=value: value for value in range(6)]
    return closed_form(p, states, [lambda s: 4], costates, variables=[2], intervals=2)


@pytest.mark.parametrize(
    "kept", [lambda s: s, lambda s: pickle.loads(pickle.dumps(s))], ids=["new", "stored"]
)
def test_a_solution_reads_in_the_users_names_and_real_time(kept):
    p, push, coast, x, m, u = hop()
    s = kept(answer(p))

    assert (s.names, s.final_time, s.variables) == (
        ["x", "v", "m", "u", "momentum"],
        3,
        {"coast duration": 2},
    )
    assert s.outputs == pytest.approx({"impulse": 4, "area": 1 / 3 + 6, "dropped": 1, "cut_off": 1})
    assert_allclose(s.t, [0, 0.5, 1, 1, 2, 3])
    assert_allclose(s.breaks, [0, 0.5, 1, 2, 3])
    assert_allclose(s["m"], [2, 2, 2, 1, 1, 1])
    assert_allclose(s["x"][s.phases["coast"]], [1, 3, 5])
    assert_allclose(s["u"], [4, 4, 4, 0.5, 0.5, 0.5])
    assert_allclose(s["t"], s.t)
    assert_allclose(s.costate("v"), [1, 1, 1, 4, 4, 4])
    assert_allclose(s.sample("momentum", [2.5, 0.25, 1, 0.75, 3]), [2, 1, 2, 3, 2])
    assert_allclose(s.sample(x * u + p.t, [2.5, 0.5]), [4.5, 1.5])
    ends = [p.initial(m), p.final(x), push.final(x), coast.duration, p.final_time]
    assert_allclose(s.sample(ends, 0.5), [2, 5, 1, 2, 3])
    assert s.verify().ok


def test_a_broken_link_fails_verification():
    flight = answer(hop(drop=0.5)[0]).verify()
    assert (flight.ok, flight.worst) == (False, "link of m into coast")


def test_a_phases_constraint_holds_there_alone_and_is_reported_in_real_time():
    p, push, coast, x, _, _ = hop()
    push.subject_to(x <= 1, "fence")
    assert answer(p).verify().ok
    coast.subject_to(x <= 4, "fence")
    assert answer(p).verify().worst == "coast: fence at t = 3"


def test_the_problems_constraint_holds_in_every_phase():
    for limit, worst in ((lambda m: m >= 1.5, "coast: mass"), (lambda m: m <= 1.5, "push: mass")):
        p, _, _, _, m, _ = hop()
        p.subject_to(limit(m), "mass")
        assert answer(p).verify().worst.startswith(worst)


def guessed(p):
    model = prepare(p)
    values = model.starts[0].at(np.array([0, 0.5, 1]), 1.0, model.values)
    return {name: one.ravel() for name, one in values.items()}


def test_with_no_guess_the_phases_share_one_straight_line():
    values = guessed(hop()[0])
    assert_allclose(values["coast duration"], 3)
    assert_allclose([*values["push.x"], *values["coast.x"]], np.array([0, 0.5, 1, 1, 2.5, 4]) * 5 / 4)
    assert_allclose(values["coast.m"], 2)


def test_a_guess_spans_the_horizon_unless_it_names_a_phase():
    p = hop()[0]
    p.guess({"coast duration": 4, "x": [0, 5, 0], "v": p.t / p.final_time, "m": 2, "coast.m": [1, 0]})
    values = guessed(p)
    assert_allclose([*values["push.x"], *values["coast.x"]], [0, 1, 2, 2, 4, 0], atol=1e-14)
    assert_allclose(values["coast.v"], [0.2, 0.6, 1])
    assert_allclose([*values["push.m"], *values["coast.m"]], [2, 2, 2, 1, 0.5, 0])


def test_free_durations_share_what_is_left_of_the_final_time():
    p = hop()[0]
    p.phase("last", ocp.Free())
    p.final_time = 9
    values = guessed(p)
    assert (values["coast duration"][0], values["last duration"][0]) == (4, 4)


def without_dynamics():
    p = ocp.Problem()
    first, _ = p.phase("first", 1), p.phase("second", 1)
    first.dynamics(p.state("x"), 1)
    p.model()


def overdetermined():
    p, *_ = cart(final_time=3)
    p.phase("only", 2)
    p.model()


MISTAKES = {
    "'x' has no dynamics in phase 'second'": lambda *_: without_dynamics(),
    "settles the final time": lambda *_: overdetermined(),
    "'push' is used twice": lambda p, push, coast, x, m, u: p.phase("push", 1),
    "no brackets, dots or colons": lambda p, push, coast, x, m, u: p.phase("a.b", 1),
    "phase 'more' must be positive": lambda p, push, coast, x, m, u: p.phase("more", 0),
    "phase 'more' may depend on parameters": lambda p, push, coast, x, m, u: p.phase("more", x),
    "phase 'push' must be positive and finite, not -1": lambda p, *_: prepare(p, {"burn": -1}),
    "'push' is the first": lambda p, push, coast, x, m, u: push.link(m, 1),
    "link of 'm' into phase 'coast' is given twice": lambda p, push, coast, x, m, u: coast.link(m, 1),
    "link\\(\\) must be a state": lambda p, push, coast, x, m, u: coast.link(u, 1),
    "'m' in phase 'push' are given twice": lambda p, push, coast, x, m, u: [
        push.dynamics(m, 1) for _ in "ab"
    ],
    "'push.y' may not begin": lambda p, *_: [p.output("push.y", 1), p.model()],
    "did you mean 'coast.m'": lambda p, *_: p.guess({"cost.m": 1}),
    "Unknown name 'push.x'": lambda p, *_: answer(p)["push.x"],
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(ocp.ModelError, match=words):
        MISTAKES[words](*hop())


def test_the_manuals_rocket_prints_what_it_shows(capsys):
    page = (Path(__file__).parents[2] / "docs" / "phases.md").read_text(encoding="utf-8")
    code, shown = re.findall(r"^```\w+\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    exec(code, {})
    assert capsys.readouterr().out == shown

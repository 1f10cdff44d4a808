"""What the backend cannot solve is refused or reported, and never passed as an answer."""

import casadi as ca
import pytest

import ocp
from tests.backends.indirect.textbook import LEAST_ENERGY, cart, minimising, solve


def integrator(tf, final=None):
    p = ocp.Problem("integrator", final_time=tf)
    x, u = p.state("x", initial=1, final=final), p.control("u", lower=-1, upper=1)
    p.dynamics(x, u)
    p.minimize(p.integral(x**2))
    return p


@pytest.mark.parametrize(
    ("problem", "span"),
    [(integrator(2), r"(0\.9\d*|1|1\.0\d*) to 2"), (integrator(2.05, 1), r"(0\.9\d*|1) to 1\.0\d*")],
)
def test_a_singular_arc_is_named_however_short(problem, span):
    with pytest.raises(ocp.UnsupportedError, match=f"'u' is singular.* t = {span}"):
        solve(problem)


def test_a_control_that_holds_a_state_constraint_is_not_called_singular():
    p, _, v, _ = cart(ocp.Free())
    p.subject_to(v <= 0.5, "speed limit")
    p.minimize(p.final_time)
    with pytest.raises(ocp.UnsupportedError, match=r"'speed limit' is active from about t = 0\.[45]"):
        solve(p)


@pytest.mark.parametrize("limit", [0.4999, 0.5001])
def test_a_state_constraint_is_taken_exactly_while_it_is_inactive(limit):
    p, _, v, u = cart()
    p.subject_to(v <= limit, "speed limit")
    p.minimize(p.integral(u**2))
    if limit > 0.5:
        assert solve(p).objective == pytest.approx(LEAST_ENERGY, rel=1e-9)
    else:
        with pytest.raises(ocp.UnsupportedError, match="'speed limit' is active"):
            solve(p)


def test_a_guess_does_not_hide_a_constraint_that_has_become_active():
    p, _, v, u = cart()
    p.subject_to(v <= 0.6, "speed limit")
    p.minimize(p.integral(u**2))
    with pytest.raises(ocp.UnsupportedError, match="'speed limit' is active"):
        solve(p, guess=solve(p), parameters={"distance": 1.25})


def test_a_disc_narrower_than_the_mesh_is_not_flown_through():
    p, x, _, u = cart(distance=[1, 0], limit=None)
    p.subject_to(ca.sumsqr(x - ca.DM([0.4321, 0.0005])) >= 0.002**2, "disc")
    p.minimize(p.integral(ca.sumsqr(u)))
    with pytest.raises(ocp.UnsupportedError, match="'disc' is active"):
        solve(p)


@pytest.mark.parametrize(
    ("constraint", "reason"),
    [
        (lambda p, x, u: p.initial(u) == 0, "a control's value at an end"),
        (lambda p, x, u: x**3 + u**3 == 1, "path equality 'awkward'"),
        (lambda p, x, u: u <= ca.if_else(x > 0.5, 1, 2), "jumps at a time that is not known"),
        (lambda p, x, u: p.integral(ca.fmax(u, 0)) <= 5, "not smooth in a control"),
    ],
)
def test_what_the_symbols_rule_out_is_refused_before_any_iteration(constraint, reason):
    p, x, _, u = cart()
    p.subject_to(constraint(p, x, u), "awkward")
    p.minimize(p.integral(u**2))
    with pytest.raises(ocp.UnsupportedError, match=reason):
        solve(p, callback=pytest.fail)


def test_a_linear_control_needs_limits():
    with pytest.raises(ocp.UnsupportedError, match="'u' enters linearly and has no upper limit"):
        solve(minimising(ca.fabs, limit=None))


def test_infeasible_problems_name_what_is_at_fault():
    hurried = solve(minimising(ca.fabs, tf=1), check=False)
    p, x, _, u = cart()
    p.subject_to(x <= 0.5, "fence")
    p.minimize(p.integral(ca.fabs(u)))
    fenced = solve(p, check=False)
    assert hurried.status == fenced.status == "infeasible"
    assert "bound of u" in hurried.message
    assert "fence" in fenced.message


def test_a_problem_with_no_finite_costates_is_right_or_no_success():
    """In time 2 only one control is feasible, and the fuel's slope by the horizon is infinite."""
    s = solve(minimising(ca.fabs, tf=2), check=False)
    if s.success:  # round-off decides whether the vanishing coast closes
        assert s.objective == pytest.approx(2, rel=1e-6)
    else:
        assert s.status == "stalled"
        assert "convex or nlp" in s.message


def test_a_guess_that_is_not_a_number_is_named():
    p = ocp.Problem("root", final_time=1)
    x, u = p.state("x"), p.control("u")
    p.dynamics(x, ca.sqrt(x - 1) + u)
    p.minimize(p.integral(u**2))
    p.guess({"x": 0})
    with pytest.raises(ocp.ModelError, match="x = 0"):
        solve(p)

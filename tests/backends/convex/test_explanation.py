"""`explain` sorts a problem's parts into those reduced, kept and linearised."""

import re

import casadi as ca
import pytest

from backends import explain
from comparisons import catalogue
from tests.backends.indirect.textbook import cart, minimising


def sections(problem):
    return re.split(
        r"^(?:Reduced|Kept as they are|Linearised at each iteration):$", explain(problem), flags=re.M
    )[1:]


def test_the_rendezvous_is_treated_as_in_the_paper():
    reduced, kept, linearised = sections(catalogue.build("rendezvous"))
    assert "|T_r_1, T_t_1| became a control" in reduced
    assert "m_2 became its logarithm" in reduced
    assert "dynamics: r_1, m_1, r_2, m_2\n" in kept
    assert "same angle" in kept
    assert "dynamics: theta_1, v_r_1, v_t_1, theta_2, v_r_2, v_t_2\n" in linearised
    assert "path constraints: thrust limit 1, thrust limit 2\n" in linearised


def test_a_linear_problem_has_nothing_reduced_or_linearised():
    reduced, kept, linearised = sections(minimising(lambda u: u))
    assert reduced.split() == ["nothing"]
    assert "dynamics: x, v\n" in kept
    assert linearised.startswith("\n  nothing\nThe objective is linear")


@pytest.mark.parametrize(
    ("relation", "convex"),
    [
        (lambda v: ca.norm_2(v) <= 1, True),
        (lambda v: v.T @ v <= 1, True),
        (lambda v: 1 >= ca.sqrt(v[0] ** 2 + v[1] ** 2), True),
        (lambda v: (v[0] - 1) ** 2 + v[0] * v[1] + 2 * v[1] ** 2 <= 3, True),
        (lambda v: v[0] ** 2 <= v[1] + 1, True),
        (lambda v: ca.fabs(v[0] - v[1]) <= 1, True),
        (lambda v: ca.sumsqr(v - 5) >= 1, False),
        (lambda v: v[0] * v[1] <= 1, False),
        (lambda v: v[0] ** 2 + 3 * v[0] * v[1] + v[1] ** 2 <= 1, False),
    ],
)
def test_a_constraint_is_kept_if_it_is_convex_however_it_is_written(relation, convex):
    p, _, v, u = cart(distance=[0.6, 0.8], limit=None)
    p.subject_to(relation(v), "the rule")
    p.minimize(p.integral(ca.sumsqr(u)))
    _, kept, linearised = sections(p)
    assert ("the rule" in kept, "the rule" in linearised) == (convex, not convex)

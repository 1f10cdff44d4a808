"""NumPy's evaluation over blocks of points, against CasADi's own at each point."""

import casadi as ca
import numpy as np
import pytest

from ocp.numerics.evaluator import Evaluator
from ocp.numerics.tape import Tape


@pytest.mark.parametrize("count", [1, 130, 2500])
def test_every_operation_and_its_derivatives_agree_with_casadi(count):
    x, p, unused = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.SX(0, 1)
    a, b = ca.vertsplit(x)
    unary = "sqrt exp log expm1 log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh fabs sign"
    values = ca.vertcat(
        *(getattr(ca, name)(2 * a - b) for name in [*unary.split(), "floor", "ceil"]),
        *(
            getattr(ca, name)(a, b)
            for name in ["fmin", "fmax", "atan2", "hypot", "fmod", "copysign", "power"]
        ),
        ca.if_else(ca.logic_or(a < b, ca.logic_and(a <= p, a != b)), ca.sqrt(b), -1 / a),
        ca.vertcat(a == b, a**2.5 * p, a, 3),
    )
    function = ca.Function("f", [x, unused, p], [values, ca.jacobian(values, x)])
    points = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    found = Tape(function).over(count, [points, [], 0.3])
    for ours, theirs in zip(found, function.map(count)(points.T, [], 0.3), strict=True):
        np.testing.assert_allclose(ours.ravel(), theirs.nonzeros(), rtol=1e-9, atol=1e-12)


def test_a_function_with_a_table_is_left_to_casadi():
    x = ca.SX.sym("x")
    evaluator = Evaluator([x], [ca.interpolant("table", "linear", [[0, 1]], [1, 3])(x)])
    points = np.linspace(0, 1, 500)
    assert evaluator.over(500, points)[0][:, 0] == pytest.approx(1 + 2 * points)

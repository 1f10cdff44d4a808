import casadi as ca
import numpy as np
import pytest

from ocp.evaluation import Evaluator


@pytest.mark.parametrize("count", [0, 1, 2, 255, 256, 257, 384, 1000])
def test_every_point_is_evaluated_however_they_fall_into_batches(count):
    x, shared, none = ca.SX.sym("x", 2), ca.SX.sym("shared"), ca.SX(0, 1)
    evaluator = Evaluator([x, none, shared], [shared * x, none, ca.sum1(x)])
    points = np.random.default_rng(count).normal(size=(count, 2))
    scaled, empty, sums = evaluator.over(count, points, [], 3)
    assert np.array_equal(scaled, 3 * points)
    assert empty.shape == (count, 0)
    assert np.array_equal(sums[:, 0], points.sum(axis=1))

"""What the tests of reductions ask of a problem and its answer."""

import numpy as np
import pytest

from backends import explain

AHEAD = np.array([0.6, 0.8])


def exactly(value):
    return pytest.approx(value, rel=3e-6, abs=1e-6)


def is_kept_convex(problem):
    return "Linearised at each iteration:\n  nothing" in explain(problem)


def magnitudes(solution, name):
    return np.linalg.norm(solution.sample(name, np.linspace(0, solution.final_time, 1001)), axis=1)

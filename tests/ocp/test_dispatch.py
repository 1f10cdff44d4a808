"""`solve` holds any backend, a stranger's too, to the same standard."""

import pickle
import subprocess
import sys

import pytest

import ocp
from tests.ocp.support import cart, least_energy, push


class Oracle:
    """Claims convergence for the given control, right or wrong."""

    name = "oracle"

    def __init__(self, control=push):
        self.problem, _, _, u = cart()
        self.problem.minimize(self.problem.parameter("weight", 0.5) * self.problem.integral(u**2))
        self.control = control

    def solve(self, model, guess, options):
        return ocp.Solution(model, least_energy(self.problem, self.control).trajectory, ocp.Status.CONVERGED)


def test_a_backend_object_is_used_with_the_given_parameters():
    oracle = Oracle()
    solution = ocp.solve(oracle.problem, oracle, parameters={"weight": 2})
    assert (solution.success, solution.backend) == (True, "oracle")
    assert solution.objective == pytest.approx(8 / 9)
    assert oracle.problem.model().values == [0.5]


def test_a_false_claim_of_convergence_is_not_a_success():
    oracle = Oracle(lambda t: 0.99 * push(t))
    with pytest.raises(ocp.SolveError, match="final") as caught:
        ocp.solve(oracle.problem, oracle)
    assert pickle.loads(pickle.dumps(caught.value)).solution.status == "unverified"
    assert not ocp.solve(oracle.problem, oracle, check=False).success


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tolerence": 1e-6}, "'tolerence'; did you mean 'tolerance'"),
        ({"parameters": {"wieght": 1}}, "'wieght'; did you mean 'weight'"),
        ({"parameters": {"weight": [1, 2]}}, "'weight' has 1 entries, but 2"),
        ({"parameters": [1]}, "must be a dict"),
        ({"backend": "convx"}, "'convx'; did you mean 'convex'"),
        ({"backend": Oracle}, "an object with a solve method"),
        ({"guess": {"x": 1}}, "problem.guess"),
        ({"tolerance": 0}, "tolerance must be between 0 and 1"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"nodes": 1}, "nodes must be a whole number"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"time_limit": -1}, "time_limit must be above 0"),
        ({"refine": "no"}, "refine must be True or False"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_a_bad_request_is_named(keywords, words):
    oracle = Oracle()
    with pytest.raises(ocp.OcpError, match=words):
        ocp.solve(oracle.problem, **{"backend": oracle} | keywords)


def test_importing_loads_no_plotting_units_or_solver():
    heavy = {"matplotlib", "pint", "pydantic", "dask", "distributed", "scipy", "backends", "comparisons"}
    code = f"import sys, ocp; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

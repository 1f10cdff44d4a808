"""The least-squares estimate of multipliers, where they are known."""

import pytest

from backends.optimisation.multipliers import with_all_multipliers
from tests.backends.optimisation.pointwise import at_constant_control


@pytest.mark.parametrize(("slope", "control"), [(3, -1), (-2, 1)])
def test_an_active_bound_bears_the_slope_of_the_cost(slope, control):
    program, point = at_constant_control(lambda u: slope * u, control, lower=-1, upper=1)
    found = with_all_multipliers(program, point, 1e-9)
    assert found.bound_multipliers[program.controls] == pytest.approx(
        slope * program.scheme.weights, rel=1e-4
    )


def test_a_distant_bound_bears_nothing():
    program, point = at_constant_control(lambda u: 3 * u, 0, lower=-1, upper=1)
    assert with_all_multipliers(program, point, 1e-9).bound_multipliers == pytest.approx(0, abs=1e-7)

"""Newton's method ends at a minimum, on programs whose optimum is known at a glance."""

import pytest

import ocp
from backends.monitor import Monitor
from backends.optimisation.interface import Exit, Task
from backends.optimisation.newton import newton
from ocp.spaceflight import rendezvous
from tests.backends.optimisation.pointwise import at_constant_control, double_well


def solved(cost, start, options=None, **bounds):
    program, point = at_constant_control(cost, start, **bounds)
    outcome = newton(Task(program, point, accuracy=1e-13), point, Monitor(options or ocp.Options()))
    return outcome.exit, outcome.point.z[program.controls]


@pytest.mark.parametrize(
    ("cost", "start", "bounds", "minimum"),
    [
        (double_well, 1.1, {}, 1),
        (double_well, -1.1, {}, -1),
        (double_well, 0.1, {}, 1),
        (double_well, 1.2, {"lower": 1.1}, 1.1),
        (double_well, 1.1, {"lower": 0.5, "upper": 1.1}, 1),
        (lambda u: u, 0.9, {"lower": -1, "upper": 1}, -1),
        (lambda u: (u - 5) ** 2, 0, {}, 5),
    ],
    ids=["nearby", "other well", "from a maximum", "at a bound", "off a bound", "linear", "far away"],
)
def test_it_ends_at_the_minimum(cost, start, bounds, minimum):
    exit, control = solved(cost, start, **bounds)
    assert exit is Exit.SOLVED
    assert control == pytest.approx(minimum, abs=1e-6)


def test_it_fails_where_there_is_no_minimum():
    assert solved(lambda u: -(u**2), 0.1)[0] is Exit.STALLED


def test_a_limit_of_the_users_interrupts_it_on_its_way():
    exit, control = solved(double_well, 1.5, ocp.Options(max_iterations=1))
    assert exit is Exit.INTERRUPTED
    assert ((control > 1.01) & (control < 1.5)).all()


def test_it_saves_cone_programs_and_leaves_the_optimum_as_it_is():
    plain, finished = (ocp.solve(rendezvous(13), polish=polish) for polish in (False, True))
    assert plain.details["steps"] == {"cone": plain.iterations}
    assert finished.objective == pytest.approx(plain.objective, abs=1e-7)
    assert 0 < finished.details["steps"]["cone"] < plain.iterations
    assert sum(finished.details["steps"].values()) == finished.iterations

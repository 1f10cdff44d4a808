"""Newton's method finishes at a minimum, or changes nothing."""

import pytest

import ocp
from backends.convex.subproblem import Subproblem
from backends.monitor import Monitor
from backends.optimisation.barrier import by_barrier
from backends.optimisation.newton import ProximalProblem, by_active_sets
from ocp.spaceflight import rendezvous
from tests.backends.optimisation.pointwise import at_constant_control, double_well


@pytest.fixture(
    params=[by_active_sets, lambda problem, monitor: by_barrier(problem, 1e-4, monitor)],
    ids=["sets", "barrier"],
)
def polished_control(request):
    def control(cost, start, damping=1e-6, **bounds):
        """None if Newton's method declines."""
        program, point = at_constant_control(cost, start, **bounds)
        step = request.param(ProximalProblem(program, point, damping, 1e-12), Monitor(ocp.Options()))
        return None if step is None else step.point.z[program.controls]

    return control


def test_it_ends_at_the_minimum_nearby(polished_control):
    assert polished_control(double_well, 1.1) == pytest.approx(1, abs=1e-6)


def test_it_finds_the_bound_that_stands_in_the_way(polished_control):
    assert polished_control(double_well, 1.2, lower=1.1) == pytest.approx(1.1, abs=1e-7)


def test_it_goes_downhill_from_near_a_maximum(polished_control):
    assert (polished_control(double_well, 0.1, damping=10) > 0.11).all()


def test_with_too_little_damping_it_does_not_climb_to_the_maximum(polished_control):
    control = polished_control(double_well, 0.1)
    assert control is None or (control > 0.11).all()


def test_more_damping_gives_a_shorter_step(polished_control):
    light, heavy = (polished_control(lambda u: (u - 1) ** 2, 0, damping) for damping in (0.2, 2))
    assert ((0 < heavy) & (heavy < light) & (light < 1)).all()


def test_it_declines_a_minimum_far_away(polished_control):
    assert polished_control(lambda u: (u - 5) ** 2 + 0.01 * u**4, 0) is None


def test_it_saves_cone_programs_and_leaves_the_optimum_as_it_is(monkeypatch):
    steps, solve = [], Subproblem.solve
    monkeypatch.setattr(Subproblem, "solve", lambda *given: steps.append(1) or solve(*given))
    plain = ocp.solve(rendezvous(13), polish=False)
    assert len(steps) >= plain.iterations
    steps.clear()
    assert ocp.solve(rendezvous(13)).objective == pytest.approx(plain.objective, abs=1e-7)
    assert len(steps) < plain.iterations

import casadi as ca
import numpy as np
import pytest

import ocp
from comparisons import ProblemSource, catalogue
from comparisons.bench.large import families
from comparisons.bench.rivals.fixed_mesh import Script, solve
from comparisons.bench.rivals.large_models import SCRIPTS
from comparisons.bench.runner import Runner
from comparisons.bench.runs import Job, known_optimum
from comparisons.catalogue.large import distillation, robot_arm
from tests.comparisons.test_bench import rows, section


@pytest.mark.parametrize("shooting", [False, True])
def test_the_plain_script_finds_the_least_time_from_rest_to_rest(shooting):
    script = Script(
        equations=lambda x, u, _: (ca.vertcat(x[1], u), 0, ca.SX(0, 1)),
        conditions=lambda ends: [ends[0] == 0, ends[1] == [9, 0]],
        breaks=np.linspace(0, 1, 11),
        waypoints=[[0, 0], [9, 0]],
        state_ranges=2 * [(-np.inf, np.inf)],
        state_scales=[10, 2],
        control_ranges=[(-4, 4)],
        free_duration=(0.1, 10, 5),
        shooting=shooting,
    )
    found = solve(script)
    assert found.success and found.objective == pytest.approx(3, rel=1e-6)


def test_plain_casadi_races_in_a_process_of_its_own():
    assert SCRIPTS.keys() == catalogue.LARGE.keys()
    (run,) = Runner()([Job("casadi", ProblemSource("racing-drone"))])
    assert run.success and 1e-4 < run.error < 2e-3


def test_the_arm_gains_the_energy_that_its_torques_supply():
    """With M from the torques, the power is d/dt (w'Mw / 2) plus that which lifts the links."""
    angle, speed, torque, acceleration = (ca.SX.sym(name, 6) for name in "qwta")
    mass = ca.jacobian(robot_arm.inverse_dynamics(angle, speed, acceleration), acceleration)
    holding = robot_arm.inverse_dynamics(angle, ca.DM.zeros(6), ca.DM.zeros(6))
    rates = ca.vertcat(speed, robot_arm.forward_dynamics(angle, speed, torque))
    gain = ca.jtimes(ca.bilin(mass, speed, speed) / 2, ca.vertcat(angle, speed), rates)
    powers = ca.Function("powers", [angle, speed, torque], [gain, ca.dot(torque - holding, speed)])
    gained, supplied = powers(*np.random.default_rng(0).normal(size=(3, 6)))
    assert float(gained) == pytest.approx(float(supplied), rel=1e-10)


def test_the_column_starts_with_the_purities_of_column_a():
    assert distillation.steady_fractions()[[0, -1]] == pytest.approx([0.01, 0.99], abs=1e-5)


def test_the_race_names_the_fastest_solver_that_is_right():
    def outcome(job):
        assert job.cpu_time
        seconds = {"casadi": 4, "convex": 2, "nlp": 8}[job.solver] * (1 if job.options else 3)
        is_wrong = (job.solver, job.source.reference) == ("convex", "heat-pump")
        objective = known_optimum(job.source) * (1.1 if is_wrong else 1)
        return {"seconds": seconds, "objective": objective, "steps": {"newton": 31, "cone": 14}}

    found = section("casadi", outcome)
    table = rows(found.markdown)
    assert table["robot-arm"] == ["0.167×", "0.667×", "0.500×", "2.00×", "convex, tolerance 1e-3"]
    assert table["heat-pump"] == ["–", "0.667×", "–", "2.00×", "nlp, tolerance 1e-3"]
    assert table["Geometric mean"][:4] == ["–", "0.667×", "–", "2.00×"]
    assert "14 cone, 31 newton" in found.markdown and not found.ok


def test_growth_is_between_the_two_largest_sizes():
    def outcome(job):
        size = job.source.settings["size"]
        return {"seconds": size**2, "megabytes": size, "nodes": 1, "objective": 1}

    table = rows(section("growth", outcome).markdown)
    assert table["100 to 1,000 states"] == table["20 to 200 controls"] == ["convex", "100×", "10.0×"]


@pytest.mark.parametrize("growing", ["states", "limits", "controls"])
def test_both_backends_agree_on_a_small_member_of_each_family(growing):
    convex, nlp = (
        ocp.solve(families.problem(growing, 4), name, tolerance=1e-3) for name in ("convex", "nlp")
    )
    assert convex.objective == pytest.approx(nlp.objective, rel=2e-3)

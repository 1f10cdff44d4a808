import math
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest

import ocp
from comparisons.bench.certificate import study
from comparisons.bench.certificate.disguises import DISGUISES, with_companion
from comparisons.bench.certificate.families import FAMILIES
from comparisons.bench.certificate.flight import fly
from comparisons.bench.certificate.generator import generate
from comparisons.bench.runs import Run

KINDS = {kind: make for kinds in FAMILIES.values() for kind, make in kinds.items()}


def held_optimum(known, intervals=20):
    """What IPOPT finds from rest, with controls that are held on so many intervals of each smooth arc."""
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", len(known.initial)), ca.SX.sym("u", known.controls)
    magnitude, cost = ca.SX.sym("magnitude"), ca.SX.sym("cost")
    running = ca.SX(known.running(t, x, u))
    if running.is_op(ca.OP_FABS):
        running = magnitude
    flow = [ca.vertcat(t, cost, x), ca.vertcat(u, magnitude)], [ca.vertcat(1, running, known.rates(t, x, u))]
    step = ca.simpleRK(ca.Function("flow", *flow), 2).expand().map(intervals)

    opti, last, total = ca.Opti(), ca.DM([0, 0, *known.initial]), 0
    stretch = opti.variable() if known.least_time else 1
    if known.least_time:
        opti.set_initial(stretch, 2)
        opti.subject_to(stretch >= 0.1)
    for first, end in pairwise(sorted({0, *known.corners, *known.point_costs, known.horizon})):
        ys, us = opti.variable(last.numel(), intervals), opti.variable(known.controls + 1, intervals)
        width = stretch * (end - first) / intervals
        opti.subject_to(ca.vec(ys - step(ca.horzcat(last, ys[:, :-1]), us, width)) == 0)
        opti.subject_to(opti.bounded(-min(known.control_limit, 99), ca.vec(us), min(known.control_limit, 99)))
        opti.subject_to([us[-1, :] >= us[0, :], us[-1, :] >= -us[0, :], ys[2, :] <= min(known.wall, 99)])
        last = ys[:, -1]
        total += known.point_costs[end](last[2:]) if end in known.point_costs else 0
    if known.final is not None:
        opti.subject_to(last[2:] == known.final)
    opti.minimize(total + last[1])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(opti.f)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimal_control_reaches_the_known_optimum(kind):
    rng = np.random.default_rng(1)
    for known in (KINDS[kind](rng), with_companion(KINDS[kind](rng), 3)):
        flight = fly(known, 1e-13)
        assert flight.cost == pytest.approx(known.optimum, rel=1e-11)
        if known.final is not None:
            assert flight.final[:2] == pytest.approx(known.final, abs=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_plain_casadi_comes_near_the_known_optimum_and_finds_nothing_better(kind):
    known = KINDS[kind](np.random.default_rng(2))
    assert -1e-5 < (held_optimum(known) - known.optimum) / abs(known.optimum) < 1e-2


def test_a_seed_gives_one_problem_and_the_seeds_give_every_kind_and_disguise():
    cases = [generate(seed) for seed in range(50)]
    assert {case.kind for case in cases} == set(KINDS)
    assert {name for case in cases for name in case.disguises} == set(DISGUISES)
    again = generate(7)
    assert again[1:] == cases[7][1:]
    assert again.problem.model().fingerprint == cases[7].problem.model().fingerprint
    assert len({case.problem.model().fingerprint for case in cases}) == len(cases)


def test_disguises_can_be_chosen():
    assert generate(3, []).description.endswith("; no disguise")
    assert generate(3, ["maximised"]).optimum == -generate(3, []).optimum
    with pytest.raises(ocp.OptionError, match="did you mean 'phases'"):
        generate(3, ["phase"])


def run(seed, status="converged", **measured):
    label = "Riccati, regulator; order"
    return Run("convex", "generated", {"seed": seed}, {"tolerance": 1e-3}, label, status, **measured)


@pytest.mark.parametrize(
    ("error", "gap", "wrong"),
    [(9e-5, 1e-5, False), (2e-4, 1e-5, True), (9e-9, 0, False), (1e-7, math.nan, True), (math.nan, 1, True)],
)
def test_a_success_is_wrong_beyond_ten_gaps(error, gap, wrong):
    assert study.is_wrong(run(0, error=error, gap=gap)) == wrong


def test_the_report_gives_the_rates_and_names_the_failing_seeds():
    right = [run(0, error=1e-6, gap=4e-6), run(1, error=1e-5, gap=2e-5), run(2, error=1e-13, gap=1e-6)]
    found = study.report([*right, run(3, error=0.1, gap=1e-9), run(4, "stalled", error=1)], "Certificate")
    cells = [cell.strip() for cell in found.blocks[0].splitlines()[-1].split("|")[1:-1]]
    assert cells == ["convex, 1e-3", "4 of 5", "80.0%", "1", "2.00×", "3", "1.0e-1"]
    assert found.blocks[-1].splitlines() == [
        "- Seed 3 (Riccati, regulator; order). convex, 1e-3: wrong by 1.0e-1 with a gap of 1.0e-9.",
        "- Seed 4 (Riccati, regulator; order). convex, 1e-3: stalled.",
    ]
    assert (found.ok, study.report(right, "Certificate").ok) == (False, True)


@pytest.mark.parametrize("backend", ["convex", "nlp"])
@pytest.mark.parametrize("seed", [0, 1, 4, 6, 8, 10, 16, 21, 41, 42, 46, 52, 139, 1008, 1032, 2058])
def test_a_disguised_problem_is_solved_to_within_its_gap(seed, backend):
    found = study.attempt(study.Trial(seed, backend, {"tolerance": 1e-6}))
    assert found.success, found.message
    assert found.error < 1e-5 and not study.is_wrong(found), found.label


@pytest.mark.parametrize("backend", ["convex", "nlp"])
def test_the_gap_counts_an_arc_that_barely_covers_the_first_sample(backend):
    found = study.attempt(study.Trial(3, backend, {"tolerance": 1e-3}))
    assert found.success and found.error < 2 * max(found.gap, 1e-8)


HARD = {
    "a barrier's pull on inactive bounds": (2040, "nlp"),
    "a corner inside an interval": (2449, "convex"),
    "a guess that has outgrown its own sizes": (2124, "nlp"),
    "a guess in whose scales the problem seems infeasible": (2115, "nlp"),
    "a cost that only seems to be zero": (3034, "convex"),
}


@pytest.mark.parametrize(("seed", "backend"), HARD.values(), ids=HARD)
def test_a_loose_solve_succeeds_with_an_honest_gap(seed, backend):
    found = study.attempt(study.Trial(seed, backend, {"tolerance": 1e-3}))
    assert found.success and not study.is_wrong(found), found.label


def test_the_command_solves_each_seed_at_both_tolerances(command):
    done = command(
        "bench", "--study", "certificate", "--seed", 11, "--problems", 1, "--solver", "nlp", "--json"
    )
    runs = done.json["studies"]["certificate"]
    assert [(one["settings"]["seed"], one["options"]["tolerance"]) for one in runs] == [
        (11, 1e-3),
        (11, 1e-6),
    ]
    assert (done.status, runs[0]["label"]) == (0, generate(11).description)

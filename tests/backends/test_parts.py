"""Parts that are coupled only at their ends, each on its own mesh, against closed forms."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocp
from backends.collocation.partition import parts_of
from backends.collocation.reduced import reduce
from backends.collocation.transfer import Transfer
from backends.direct import assessment
from backends.reductions import FOR_CONIC_SOLVERS
from backends.refinement import partwise

PLACES = np.array([-0.9, -0.35, 0.0, 0.2, 0.75])
DIRECT = pytest.mark.parametrize("backend", ["convex", "nlp"])


@pytest.fixture
def parted(monkeypatch):
    """However small the problem. It lists the number of parts of each mesh."""
    counts, transcribe = [], Transfer.transcribe

    def counted(self, iterates, mesh, *arguments, **keywords):
        counts.append(len(mesh.parts))
        return transcribe(self, iterates, mesh, *arguments, **keywords)

    monkeypatch.setattr(partwise, "_LARGE", 0)
    monkeypatch.setattr(Transfer, "transcribe", counted)
    return counts


def carts(final_time, coupled=False):
    """From rest at their places to rest at one point, each with |u| <= 1 and its own fuel."""
    p = ocp.Problem("carts", final_time=final_time)
    point, positions, fuel = p.parameter("point", 0.1), [], 0
    for number, place in enumerate(PLACES):
        x, v = p.state(f"x{number}", initial=place), p.state(f"v{number}", initial=0, final=0)
        used, u = p.state(f"used{number}", initial=0), p.control(f"u{number}", lower=-1, upper=1)
        p.dynamics(x, v)
        p.dynamics(v, u)
        p.dynamics(used, ca.fabs(u))
        positions.append(x)
        fuel += p.final(used)
    p.subject_to(p.final(ca.diff(ca.vcat(positions))) == 0)
    p.subject_to(p.final(positions[0]) == point)
    if coupled:
        p.subject_to(ca.diff(ca.vcat(positions)) >= -1)
    return p, fuel


def least_fuel(time, point=0.1):
    """Each burns for b at either end, where b (time - b) is its distance."""
    return sum(time - math.sqrt(time**2 - 4 * abs(place - point)) for place in PLACES)


@DIRECT
def test_carts_meet_with_the_least_fuel_and_again_at_another_point(backend, parted):
    p, fuel = carts(2.5)
    p.minimize(fuel)
    s = ocp.solve(p, backend)
    assert (s.status, parted[-1]) == ("converged", len(PLACES))
    assert s.objective == pytest.approx(least_fuel(2.5), rel=1e-6)
    slope = (least_fuel(2.5, 0.1 + 1e-6) - least_fuel(2.5, 0.1 - 1e-6)) / 2e-6
    assert s.sensitivity("point") == pytest.approx(slope, rel=1e-3)

    parted.clear()
    again = ocp.solve(p, backend, s, {"point": 0.12})
    assert again.objective == pytest.approx(least_fuel(2.5, 0.12), rel=1e-6)
    assert len(parted) == len(again.details["meshes"]) - 1, "the first program is the kept one"

    # A copy is not the answer of the kept program.
    copy = ocp.Solution(s.model, replace(s.trajectory), s.status)
    again = ocp.solve(p, backend, copy, {"point": 0.12})
    assert parted[0] == len(PLACES)
    assert again.objective == pytest.approx(least_fuel(2.5, 0.12), rel=1e-6)


@DIRECT
def test_parts_share_a_free_final_time(backend, parted):
    p, fuel = carts(ocp.Free(lower=2.1, guess=3))
    p.minimize(fuel + p.final_time)
    s = ocp.solve(p, backend)
    times = np.linspace(2.1, 4, 20_001)
    assert parted[-1] == len(PLACES)
    assert s.objective == pytest.approx(min(least_fuel(time) + time for time in times), rel=1e-6)


def test_ipopt_starts_cold_on_parts_whose_meshes_differ(parted):
    p, places = ocp.Problem("pucks", final_time=2.5), [(-0.9, 0.1), (0.2, 0.5), (0.3, -0.1, 0.1)]
    fuel = 0
    for number, place in enumerate(places):
        x, v = (
            p.state(f"x{number}", len(place), initial=place),
            p.state(f"v{number}", len(place), initial=0, final=0),
        )
        used, u = p.state(f"used{number}", initial=0), p.control(f"u{number}", len(place))
        p.dynamics(x, v)
        p.dynamics(v, u)
        p.dynamics(used, ca.norm_2(u))
        p.subject_to(ca.norm_2(u) <= 1)
        p.subject_to(p.final(x) == 0)
        fuel += p.final(used)
    p.minimize(fuel)
    rough = ocp.solve(p, max_iterations=1, check=False)
    guess = ocp.Solution(rough.model, replace(rough.trajectory, costates=None), rough.status)
    parted.clear()
    least = sum(2.5 - math.sqrt(2.5**2 - 4 * math.hypot(*place)) for place in places)
    assert ocp.solve(p, "nlp", guess).objective == pytest.approx(least, rel=1e-6)
    assert parted[0] == len(places)


def test_a_path_constraint_between_parts_joins_them():
    p, fuel = carts(2.5, coupled=True)
    p.minimize(fuel)
    model = p.model()
    assert parts_of(model, reduce(model, FOR_CONIC_SOLVERS)) == ()


@DIRECT
def test_a_meeting_out_of_reach_is_not_a_success(backend, parted):
    p, fuel = carts(2.5)
    p.minimize(fuel)
    assert ocp.solve(p, backend, ocp.solve(p, backend), {"point": 0.7}, check=False).status == "infeasible"


def test_the_limits_of_parts_are_blamed_by_name(parted, monkeypatch):
    blamed, blame = [], assessment.blame

    def noted(model, program, *arguments):
        blamed.append((len(program.parts), blame(model, program, *arguments)))
        return blamed[-1][1]

    monkeypatch.setattr(assessment, "blame", noted)
    p, fuel = carts(2.5)
    p.minimize(fuel)
    ocp.solve(p, "nlp", ocp.solve(p, "nlp"), {"point": 0.7}, check=False)
    count, message = blamed[0]
    assert count == len(PLACES)
    assert "u0" in message and "u4" not in message


@DIRECT
def test_each_part_encloses_its_own_limits(backend, parted):
    """In a time T a cart with a top speed s goes s (T - s), and one that never reaches it goes T² / 4."""
    p = ocp.Problem("speed limit", final_time=3)
    ends = []
    for name, top in (("slow", 0.5), ("fast", 9)):
        x, v = p.state(f"x_{name}", initial=0), p.state(f"v_{name}", initial=0, final=0, upper=top)
        u = p.control(f"u_{name}", lower=-1, upper=1)
        p.dynamics(x, v)
        p.dynamics(v, u)
        ends.append(p.final(x))
    p.maximize(sum(ends))
    s = ocp.solve(p, backend)
    assert parted[-1] == 2
    assert s.objective == pytest.approx(0.5 * (3 - 0.5) + 1.5**2, rel=1e-6)
    assert s.sample("v_slow", np.linspace(0, 3, 3001)).max() < 0.5 + 1e-6

"""Limits that jump where a state passes a level, against closed forms."""

import math

import casadi as ca
import pytest

import ocp

pytestmark = pytest.mark.parametrize("backend", ["convex", "nlp"])


def drive(limit):
    """Return the quickest drive over 10 m, from rest to rest, under a speed limit `limit(x, slow)`."""
    p = ocp.Problem("drive", final_time=ocp.Free(1, 30))
    x, v = p.state("x", initial=0, final=10), p.state("v", initial=0, final=0)
    p.dynamics(x, v)
    p.dynamics(v, p.control("a", lower=-1, upper=1))
    p.subject_to(v <= limit(x, p.parameter("slow", 1)), "zone")
    p.minimize(p.final_time)
    return p


def slow_end(x, slow):
    return ca.if_else(x > 6, slow, 5)


def time_to_zone(length, slow):
    """Return the least time over this length from rest, to arrive at the speed `slow`."""
    return 2 * math.sqrt(length + slow**2 / 2) - slow


def test_a_slow_zone_is_entered_at_its_speed_limit(backend):
    s = ocp.solve(drive(slow_end), backend)
    assert s.objective == pytest.approx(time_to_zone(6, 1) + 4.5, rel=1e-5)
    assert s.details["crossings"] == pytest.approx([time_to_zone(6, 1)], rel=1e-4)
    assert s.sample("x", s.details["crossings"]) == pytest.approx([6])
    assert s.verify().ok and s.optimality().ok
    assert set(s.variables) == {"final_time"}
    assert sum(s.details["steps"].values()) == s.iterations == s.history[-1].number
    with pytest.raises(ocp.UnsupportedError, match="binds where it jumps"):
        s.sensitivity("slow")

    again = ocp.solve(s.model, backend, guess=s, parameters={"slow": 2})
    assert again.objective == pytest.approx(time_to_zone(6, 2) + 3, rel=1e-5)
    assert not again.history[0].stage.startswith("crossings")


def test_a_zone_is_entered_and_left(backend):
    s = ocp.solve(drive(lambda x, slow: ca.if_else(ca.logic_and(x > 4, x < 6), slow, 5)), backend)
    assert s.objective == pytest.approx(2 * time_to_zone(4, 1) + 2, rel=1e-5)


def test_a_jump_that_does_not_bind_changes_nothing(backend):
    s = ocp.solve(drive(slow_end), backend, parameters={"slow": 4})
    assert s.objective == pytest.approx(2 * math.sqrt(10), rel=1e-6)
    assert s.sensitivity("slow") == pytest.approx(0, abs=1e-5)


def test_a_limit_that_only_has_a_corner_is_not_cut_into_legs(backend):
    s = ocp.solve(drive(lambda x, _: ca.if_else(x > 6, x - 1, 5)), backend)
    assert s.objective == pytest.approx(2 * math.sqrt(10), rel=1e-6)
    assert "crossings" not in s.details


def test_a_path_passes_the_corners_of_a_block_within_a_fixed_time(backend):
    p = ocp.Problem("block", final_time=1)
    r, v = p.state("r", 2, initial=0, final=[10, 0]), p.control("v", 2)
    p.dynamics(r, v)
    p.subject_to(r[1] >= ca.if_else(ca.fabs(r[0] - 5) < 1, 3, -10))
    p.minimize(p.integral(ca.sumsqr(v)))
    assert ocp.solve(p, backend).objective == pytest.approx((5 + 2 + 5) ** 2, rel=1e-5)


def test_the_straight_way_through_a_slow_disc_is_not_taken_for_an_optimum(backend):
    """The best path runs along the rim, where round-off decides which limit holds, so a solve may stall."""
    p = ocp.Problem("swamp", final_time=ocp.Free(1, 30))
    r, v = p.state("r", 2, initial=[-3, 0.2], final=[3, 0.2]), p.control("v", 2)
    p.dynamics(r, v)
    p.subject_to(ca.norm_2(v) <= ca.if_else(ca.sumsqr(r) < 1, 0.8, 1))
    p.minimize(p.final_time)
    distance = math.hypot(3, 0.2)
    arc = math.pi - 2 * math.atan2(0.2, 3) - 2 * math.acos(1 / distance)
    s = ocp.solve(p, backend, check=False)
    if s.success:
        assert s.objective == pytest.approx(2 * math.sqrt(distance**2 - 1) + arc, rel=1e-5)
    else:
        assert s.status == "stalled" and "End a phase" in s.message


def test_one_limit_on_the_iterations_covers_all_the_solves(backend):
    whole = ocp.solve(drive(slow_end), backend)
    most = sum(record.stage.startswith("crossings") for record in whole.history) + 2
    s = ocp.solve(drive(slow_end), backend, max_iterations=most, check=False)
    assert (s.status, s.iterations) == ("iteration_limit", most)
    assert s.model.fingerprint == whole.model.fingerprint

"""A condensed cone program has the answer of the whole one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from backends.convex.conic import ConicAnswer, Verdict, condensing, find_solver
from backends.convex.conic.condensing import Condensed
from tests.backends.convex.test_conic import FREE, program

CLARABEL = find_solver("clarabel")
OUTER = 4


def blocked(sizes, seed):
    """Blocks of unknowns, each defined by its own rows; then an inequality, a cone and some bounds."""
    rng, inner = np.random.default_rng(seed), sum(sizes)
    width = inner + OUTER
    blocks, curvatures = [], np.eye(width)
    for size, stop in zip(sizes, np.cumsum(sizes), strict=True):
        blocks.append(np.eye(size) + rng.uniform(-0.2, 0.2, (size, size)) * rng.integers(0, 2, (size, size)))
        root = np.zeros(width)
        root[stop - size : stop], root[-OUTER:] = rng.normal(size=size), rng.normal(size=OUTER)
        curvatures += np.outer(root, root)
    defining = np.hstack([block_diag(*blocks), rng.normal(size=(inner, OUTER))])
    rows = np.vstack([defining, rng.normal(size=(4, width))])
    feasible = rng.normal(size=width)
    values = rows @ feasible
    lba, uba = values - np.r_[np.zeros(inner), 0.1, 1, 0, 0], np.r_[values[:inner], [FREE] * 4]
    lbx, ubx = (feasible + side * rng.choice([0.2, FREE], width) for side in (-1, 1))
    return program(curvatures, 5 * rng.normal(size=width), rows, lba, uba, lbx, ubx, [3])


def condensed(problem, given_up=()):
    """The answer, and the number of unknowns in each problem that a solver saw."""
    widths, inner = [], np.arange(len(problem.g) - OUTER)

    class Watched:
        def solve(self, one, tolerance):
            widths.append(len(one.g))
            if len(one.g) in given_up:
                return ConicAnswer.none(Verdict.FAILED, one)
            return CLARABEL().solve(one, tolerance)

    return Condensed(Watched, inner, inner).solve(problem, 1e-10), widths


def assert_solves(problem, answer):
    assert answer.verdict is Verdict.SOLVED
    assert answer.x == pytest.approx(CLARABEL().solve(problem, 1e-10).x, abs=1e-4)
    hessian = problem.h.toarray() + np.triu(problem.h.toarray(), 1).T
    balance = hessian @ answer.x + problem.g + answer.lam_a @ problem.a + answer.lam_x
    assert balance == pytest.approx(0, abs=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 10_000))
def test_the_solver_sees_only_the_outer_unknowns(sizes, seed):
    problem = blocked(sizes, seed)
    answer, widths = condensed(problem)
    assert widths == [OUTER]
    assert_solves(problem, answer)


def test_blocks_of_one_size_may_be_taken_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(condensing, "_AT_ONCE", 3)
    problem = blocked([1] * 7 + [2] * 3, 0)
    answer, widths = condensed(problem)
    assert widths == [OUTER]
    assert_solves(problem, answer)


def test_nearly_singular_equalities_are_left_to_the_solver():
    problem = blocked([1, 2], 0)
    problem.a[0, 0] = 1e-9
    answer, widths = condensed(problem)
    assert widths == [3 + OUTER]
    assert_solves(problem, answer)


def test_a_failure_on_the_small_problem_is_not_the_last_word():
    problem = blocked([1, 2], 0)
    answer, widths = condensed(problem, given_up=[OUTER])
    assert widths == [OUTER, 3 + OUTER]
    assert_solves(problem, answer)


def test_a_certificate_of_infeasibility_covers_the_eliminated_rows():
    problem = blocked([2, 3], 1)
    problem.lbx[-OUTER:], problem.ubx[-OUTER:] = -1, 1
    problem.lbx[0], problem.ubx[0] = 100, FREE
    answer, _ = condensed(problem)
    assert answer.verdict is Verdict.INFEASIBLE
    assert answer.lam_x[0] < 0
    on_inner = (answer.lam_a @ problem.a + answer.lam_x)[:-OUTER]
    assert on_inner / answer.lam_x[0] == pytest.approx(0, abs=1e-12)


def test_a_block_that_many_limits_read_is_left_whole():
    problem, limits = blocked([2], 0), np.zeros((400, 2 + OUTER))
    limits[:, :2] = np.random.default_rng(0).normal(size=(400, 2))
    rows = np.vstack([problem.a.toarray()[:2], limits])
    lba, uba = np.r_[problem.lba[:2], [-100] * 400], np.r_[problem.uba[:2], [FREE] * 400]
    problem = program(np.eye(2 + OUTER), problem.g, rows, lba, uba, problem.lbx, problem.ubx, [])
    answer, widths = condensed(problem)
    assert widths == [2 + OUTER]
    assert_solves(problem, answer)

"""Many variables that each act in one interval."""

import casadi as ca
import numpy as np
import pytest

import ocp
from backends import explain
from backends.collocation.mesh import Mesh
from backends.collocation.schemes import Gauss
from backends.reductions import FOR_CONIC_SOLVERS
from tests.backends.collocation.test_program import program_of
from tests.backends.reductions.support import exactly


def cart(count, final_time=1):
    """Return a move from rest to rest with the least effort, by a force that is held on equal pieces."""
    p = ocp.Problem("cart", final_time=final_time)
    x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
    forces = p.variable("forces", count)
    force = forces[-1]
    for piece in reversed(range(count - 1)):
        force = ca.if_else(p.t < p.final_time * (piece + 1) / count, forces[piece], force)
    p.dynamics(x, v)
    p.dynamics(v, force)
    p.minimize(p.integral(force**2) + 36 * (p.final_time - 1))
    return p


def least_effort(count):
    return 12 * count**2 / (count**2 - 1)


def test_held_forces_cost_what_the_closed_form_says(backend):
    s = ocp.solve(cart(40), backend)
    assert s.objective == exactly(least_effort(40))
    assert s["forces"] == pytest.approx(-s["forces"][::-1], abs=1e-3)


def test_the_pieces_may_stretch_with_a_free_time(backend):
    s = ocp.solve(cart(40, ocp.Free(0.5, 3)), backend)
    duration = (least_effort(40) / 12) ** 0.25
    assert s.objective == exactly(48 * duration - 36)


def test_the_derivatives_grow_in_proportion_to_the_pieces():
    def entries(count):
        mesh = Mesh(Gauss(np.linspace(0, 1, count + 1), 4))
        program = program_of(cart(count).model(), mesh, FOR_CONIC_SOLVERS)
        return program.jacobian_pattern.nnz, len(program.hessian_pattern.rows)

    assert entries(80) == pytest.approx(2 * np.array(entries(40)), rel=0.02)


def test_a_few_variables_are_left_as_they_are():
    assert "many variables" in explain(cart(40))
    assert "many variables" not in explain(cart(4))

"""Estimating the multipliers that an earlier answer does not supply."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from backends.collocation.program import PrimalDual, Program
from backends.optimisation.constraints import Constraints
from ocp.numerics.evaluator import Array

_DENSE = 200  # entries in a column, as a free final time has one in every defect
_TOUCHING = 1e-7  # how near its limit a constraint must be to be given a multiplier; by measurement
_DAMPING = 1e-9  # chooses the least multipliers where the constraints are dependent


def with_all_multipliers(program: Program, point: PrimalDual) -> PrimalDual:
    """With those that best balance the costates, for the other constraints that the point touches."""
    constraints, z = program.built(Constraints), point.z
    y = constraints.multipliers(point)
    if y[program.defects :].any() or not (at := program.linearise(z)).is_finite:
        return point
    s = constraints.values(z, at.rows)
    frames, cones = constraints.cones.frames_of(s), constraints.cones
    low, high, _ = cones.spectrum(s)
    touched = constraints.is_equality | (cones.along_frames(low, high, high) < _TOUCHING)
    basis = sparse.eye_array(len(s), format="csr") if frames.matrix is None else frames.matrix
    picks = basis[touched & (np.arange(len(y)) >= program.defects)]
    with suppress(RuntimeError, np.linalg.LinAlgError):
        y += balancing(picks @ constraints.jacobian(at), constraints.stationarity(at, y), _DAMPING) @ picks
    return constraints.point(z, y)


def balancing(jacobian: sparse.sparray, unbalanced: Array, damping: Array | float) -> Array:
    """The y that minimises |jacobian' y - unbalanced|² + damping · y². Raises RuntimeError if singular."""
    jacobian = sparse.csc_array(jacobian)
    dense = np.diff(jacobian.indptr) > _DENSE
    few, many = jacobian[:, np.flatnonzero(~dense)], jacobian[:, np.flatnonzero(dense)].toarray()
    normal = few @ few.T + sparse.diags_array(np.broadcast_to(damping, jacobian.shape[:1]))
    solve = splu(sparse.csc_array(normal)).solve
    y = solve(few @ unbalanced[~dense])
    if dense.any():
        # Dense columns would fill the normal equations, so they enter as a low-rank update.
        responses = solve(many)
        y += responses @ np.linalg.solve(
            np.eye(dense.sum()) + many.T @ responses, unbalanced[dense] - y @ many
        )
    return y

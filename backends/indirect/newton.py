"""One step of Newton's method, kept within a trust region and from turning an arc inside out.

The switch times minimise the cost, so their part of the step is a small quadratic programme: each arc keeps a
length of at least zero, and a stiffness on every switch makes the programme convex and the step short. The
stiffness vanishes with the residual, which leaves fast convergence, even to an optimum that is not unique.
"""

from __future__ import annotations

import numpy as np

from backends.indirect.extremal import Extremal
from backends.indirect.shooting import Linearisation, Residual, Step
from ocp.evaluation import Array

_FACTORED = 1e-2  # the stiffness with which the matrix is factored; others follow by a low-rank update
_PER_RESIDUAL = 3
_RIGID = 1.0  # more stiffness than this no longer shortens a step
_STIFFEST = 1e3  # a greater curvature is that of a move which the constraints forbid


def newton_step(residual: Residual, radius: float) -> Step | None:
    """None if the linearisation is singular."""
    try:
        linearisation = Linearisation(residual)
        responses = linearisation.responses(_FACTORED)
        count = responses.shape[1] - 1
        free, compliance = responses[len(responses) - count :, 0], responses[len(responses) - count :, 1:]
        arcs, lengths = _arcs(residual.extremal)
        stiffness = _PER_RESIDUAL * residual.largest + _concavity(compliance)
        while True:
            extra = stiffness - _FACTORED
            update = np.linalg.inv(np.eye(count) + extra * compliance)
            forces = arcs.T @ _contact_forces(
                arcs @ update @ compliance @ arcs.T, lengths + arcs @ update @ free
            )
            moves = update @ (free + compliance @ forces)
            step = linearisation.step(responses @ np.append(1, forces - extra * moves))
            if step.size <= radius or stiffness > _RIGID or not count:
                return step if np.isfinite(step.size) else None
            stiffness *= min(max(step.size / radius, 2), 10)
    except (RuntimeError, np.linalg.LinAlgError):
        return None


def _concavity(compliance: Array) -> float:
    """The stiffness that outweighs any negative curvature of the cost along the moves that are allowed."""
    values = np.linalg.eigvals(compliance).real
    curvatures = 1 / values[np.abs(values) > 1 / _STIFFEST] - _FACTORED
    return -2 * float(curvatures.min(initial=0))


def _arcs(extremal: Extremal) -> tuple[Array, Array]:
    """The matrix that takes moves of the switches to changes of the arcs' lengths, and those lengths."""
    times, owners = extremal.breaks[extremal.switching], extremal.owners[extremal.switching]
    rows, lengths = [np.empty((0, len(times)))], [np.empty(0)]
    for flag in np.unique(owners):
        rows.append(np.diff(np.eye(len(times))[owners == flag], axis=0, prepend=0, append=0))
        lengths.append(np.diff(times[owners == flag], prepend=0, append=1))
    return np.vstack(rows), np.concatenate(lengths)


def _contact_forces(compliance: Array, lengths: Array) -> Array:
    """Forces f >= 0 with lengths + compliance f >= 0, and f = 0 on each arc that stays open."""
    closed, forces = np.zeros(len(lengths), dtype=bool), np.zeros(len(lengths))
    for _ in range(4 * len(lengths)):
        left = np.where(closed, 0, lengths + compliance @ forces)
        if forces.min() < 0:
            closed[forces.argmin()] = False
        elif left.min() < -1e-14:
            closed[left.argmin()] = True
        else:
            break
        forces[:] = 0
        forces[closed] = np.linalg.lstsq(compliance[np.ix_(closed, closed)], -lengths[closed])[0]
    return forces

"""What the problem's own expressions say about where a mesh must be fine, before any solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backends.collocation.layout import SAME_TIME
from backends.collocation.reduced import Reduced
from backends.collocation.transfer import Iterate
from ocp import Model, Trajectory
from ocp.numerics.evaluator import Array, Evaluator, finite
from ocp.numerics.symbolic import stack, used
from ocp.verification.features import state_events, time_events, unresolved


@dataclass(frozen=True)
class FirstMeshSettings:
    """All by measurement."""

    fewest_intervals: int = 8
    most_intervals: int = 400
    radians: float = 1.6
    """Of the fastest oscillation, to one interval."""


SETTINGS = FirstMeshSettings()


def intervals_needed(model: Model, reduced: Reduced, start: Iterate) -> tuple[Array, Array]:
    """Times, and how many intervals a first mesh needs up to each, to follow what oscillates."""
    times = np.linspace(0, 1, 4 * len(start.breaks))
    x, u, _ = start.at(times)

    def sampled(jacobian: Evaluator, every: int) -> Array:
        at = times[::every], x[::every], u[::every]
        return finite(jacobian.over(len(at[0]), *at, start.variables, model.values)[0])

    matrices = sampled(reduced.state_jacobian, len(times) // 12).reshape(-1, x.shape[1], x.shape[1])
    free = np.median(np.abs(np.linalg.eigvals(matrices).imag).max(axis=1))
    # In rotating coordinates, such as orbital elements, it is the controls' effect that turns.
    effects = sampled(reduced.control_jacobian, 1)
    effects = effects[:, (effects.min(axis=0) < 0) & (effects.max(axis=0) > 0)]
    directions = effects / (np.linalg.norm(effects, axis=1, keepdims=True) + 1e-300)
    turns = np.linalg.norm(np.diff(directions, axis=0), axis=1)
    turns[turns > 1.9] = 0  # a lone entry that changes sign
    even = max(free / SETTINGS.radians, turns.sum() / SETTINGS.radians / 1.5, SETTINGS.fewest_intervals)
    return times, np.append(0, np.maximum(turns / SETTINGS.radians, even / len(turns)).cumsum())


class Features(NamedTuple):
    """Times on the unit horizon."""

    events: Array
    """Where the problem's own expressions jump or have a corner, and the interior times."""
    pulses: Array
    """The further breaks that narrow pulses need."""


def features_along(model: Model, trajectory: Trajectory, is_guess: bool = False) -> Features:
    """Where a guess's states cross a corner says nothing of where the answer's will."""
    events = time_events(model, trajectory.variables)
    if not is_guess:
        events = np.append(events, state_events(model, trajectory))
    horizon = trajectory.breaks[-1]
    events = np.append(events / horizon, interior_breaks(model))
    return Features(np.unique(events) if events.size else events, unresolved(model, trajectory) / horizon)


def interior_breaks(model: Model) -> Array:
    """The interior times that the cost or a constraint reads: there the costates jump."""
    times = model.interior_fractions[model.built(_instants_read)]
    return np.unique(times[(times > SAME_TIME) & (times < 1 - SAME_TIME)]) if times.size else times


def _instants_read(model: Model) -> list[int]:
    stated = stack([model.objective, *(row.residual for row in model.boundary)])
    return [model.interior.instants[index] for index in used(stated, model.interior.symbols)]

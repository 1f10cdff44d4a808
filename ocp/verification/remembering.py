"""A backend, verification and the user all ask about the same trajectory, so each measure is taken once."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from ocp.core.model import Model
from ocp.core.trajectory import Trajectory

T = TypeVar("T")


def remembered(measure: Callable[[Model, Trajectory], T]) -> Callable[[Model, Trajectory], T]:
    """For as long as the trajectory lives, so the result must not refer to it."""
    known: WeakKeyDictionary[Trajectory, tuple[Model, T]] = WeakKeyDictionary()

    @wraps(measure)
    def recalled(model: Model, trajectory: Trajectory) -> T:
        entry = known.get(trajectory)
        if entry is None or entry[0] is not model:
            entry = known[trajectory] = model, measure(model, trajectory)
        return entry[1]

    return recalled

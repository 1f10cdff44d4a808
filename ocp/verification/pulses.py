"""Dividing intervals until a Gauss rule in each of them sees every smooth pulse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ocp.core.model import Model
from ocp.core.trajectory import Trajectory, gauss_points, lagrange_basis
from ocp.numerics.evaluator import Array, Evaluator, finite
from ocp.numerics.symbolic import stack
from ocp.verification.hazards import Smooth


@dataclass(frozen=True)
class PulseSettings:
    points: int = 4
    """Of the Gauss rule that must see each pulse: the solvers' own."""
    shortest: float = 2e-5
    """No shorter interval is halved, as a share of the horizon. Measured: it resolves a pulse that lasts a
    ten-thousandth of the horizon, which the manual promises."""
    screening_samples: int = 7
    """In each interval, to see how far an argument moves. Theory: more than a quartic's extrema and ends."""
    saturation: float = 100.0
    """An exponential of minus this is nothing. Theory: far below round-off."""
    shape_error: float = 2e-2
    """Of the polynomial through the Gauss points, over a node's range. Theory: a sine's in 2.5 radians."""
    area_error: float = 1e-6
    """Of the Gauss rule in one interval, over the node's whole area. Theory: the solvers' tolerance."""
    step_width: float = 2e-3
    """Two smooth steps make a pulse, so a step's area counts for no more than this share of the horizon.
    Measured: the narrowest such pulse is then integrated to 1e-4."""


SETTINGS = PulseSettings()
_SCREENING = np.linspace(1e-6, 1 - 1e-6, SETTINGS.screening_samples)  # clear of a jump at either end


class _Intervals(NamedTuple):
    starts: Array
    lengths: Array

    def chosen(self, which: ArrayLike) -> _Intervals:
        return _Intervals(*(part[np.asarray(which)] for part in self))

    def halves(self) -> _Intervals:
        return _Intervals(self.times(np.array([0, 0.5])).ravel(), np.repeat(self.lengths / 2, 2))

    def times(self, positions: Array) -> Array:
        return self.starts[:, None] + self.lengths[:, None] * positions


class _Quadrature(NamedTuple):
    """Rising times that cover the horizon, their weights, and the nodes' values at them."""

    times: Array
    weights: Array
    values: Array


class Pulses:
    """Finds the pulses of some smooth nodes in two passes, each by halving intervals.

    The first follows the nodes' arguments until none moves far in any interval. Gauss points in those
    intervals miss nothing, and are the reference. The second halves only where the polynomial
    through the Gauss points differs from that reference.
    """

    def __init__(self, model: Model, nodes: Sequence[Smooth]) -> None:
        inputs = [model.t, model.x, model.v, model.p]
        self.progress = Evaluator(inputs, [stack(node.progress for node in nodes)])
        self.values = Evaluator(inputs, [stack(node.value for node in nodes)])
        self.saturates = np.array([node.saturates for node in nodes], dtype=bool)

    def cuts(self, model: Model, trajectory: Trajectory, breaks: Array) -> Array:
        """The times to add to `breaks`, in rising order. Every switch must be among the breaks."""
        search, intervals = _Search(self, model, trajectory), _Intervals(breaks[:-1], np.diff(breaks))
        if not self.saturates.size or not (suspects := search.suspects(intervals)).any():
            return np.empty(0)
        reference = search.reference(intervals)
        allowed, cuts = _allowed_errors(reference, self.saturates), []
        while suspects.any():
            examined = suspects.any(axis=1)
            intervals, suspects = intervals.chosen(examined), suspects[examined]
            too_large = _errors(intervals, search.at_gauss_points(intervals), reference) > allowed
            intervals = intervals.chosen((too_large & suspects).any(axis=(0, 2))).halves()
            cuts.append(intervals.starts[1::2])
            suspects = search.suspects(intervals)
        return np.sort(np.concatenate(cuts))


class _Search(NamedTuple):
    """The nodes along one trajectory."""

    pulses: Pulses
    model: Model
    trajectory: Trajectory

    def suspects(self, intervals: _Intervals) -> NDArray[np.bool_]:
        """By interval and node: whether the argument moves far, in an interval that may still be halved."""
        progress = self._evaluate(self.pulses.progress, intervals.times(_SCREENING))
        least, greatest = np.fmin.reduce(progress, axis=1), np.fmax.reduce(progress, axis=1)
        movement = greatest - least
        nearest_to_zero = np.maximum(least, -greatest) - movement  # even between the samples
        saturated = self.pulses.saturates & (nearest_to_zero > SETTINGS.saturation)
        divisible = intervals.lengths > SETTINGS.shortest * self.trajectory.breaks[-1]
        return (movement > 1) & ~saturated & divisible[:, None]

    def reference(self, intervals: _Intervals) -> _Quadrature:
        settled = []
        while intervals.starts.size:
            suspect = self.suspects(intervals).any(axis=1)
            settled.append(intervals.chosen(~suspect))
            intervals = intervals.chosen(suspect).halves()
        starts, lengths = np.hstack(settled)
        order = np.argsort(starts)
        panels = _Intervals(starts[order], lengths[order])
        points, weights = gauss_points(SETTINGS.points)
        values = self.at_gauss_points(panels).reshape(-1, len(self.pulses.saturates))
        return _Quadrature(panels.times(points).ravel(), np.outer(panels.lengths, weights).ravel(), values)

    def at_gauss_points(self, intervals: _Intervals) -> Array:
        """By interval, point and node."""
        return finite(self._evaluate(self.pulses.values, intervals.times(gauss_points(SETTINGS.points)[0])))

    def _evaluate(self, evaluator: Evaluator, times: Array) -> Array:
        x = self.trajectory.states(times.ravel())
        (values,) = evaluator.over(times.size, times, x, self.trajectory.variables, self.model.values)
        return values.reshape(*times.shape, values.shape[1])


def _allowed_errors(reference: _Quadrature, saturates: NDArray[np.bool_]) -> Array:
    """Of shape and of area, for each node."""
    _, weights, values = reference
    horizon, ranges = weights.sum(), np.ptp(values, axis=0)
    areas = weights @ np.abs(values - weights @ values / horizon)
    areas = np.where(saturates, np.minimum(areas, SETTINGS.step_width * horizon * ranges), areas)
    rounding = 1e3 * np.spacing(np.abs(values).max(axis=0))
    shape = SETTINGS.shape_error * ranges + rounding
    area = SETTINGS.area_error * areas + rounding * horizon
    return np.array([shape, area])[:, None]


def _errors(intervals: _Intervals, at_gauss_points: Array, reference: _Quadrature) -> Array:
    """Of shape and of area, by interval and node: max |f - p| and |∫ (f - p) dt| for the polynomial p."""
    begins, ends = np.searchsorted(reference.times, intervals.times(np.array([0, 1]))).T
    counts = ends - begins
    owners, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    samples = np.arange(len(owners)) + (begins - firsts)[owners]
    positions = (reference.times[samples] - intervals.starts[owners]) / intervals.lengths[owners]
    basis = lagrange_basis(gauss_points(SETTINGS.points)[0], positions)
    misses = reference.values[samples] - np.einsum("sp,spn->sn", basis, at_gauss_points[owners])
    shape = np.maximum.reduceat(np.abs(misses), firsts)
    area = np.abs(np.add.reduceat(reference.weights[samples, None] * misses, firsts))
    return np.array([shape, area])

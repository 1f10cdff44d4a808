"""Putting the breaks of a mesh at given times, and removing those that an answer does not need."""

from __future__ import annotations

from bisect import bisect, insort
from functools import cache

import numpy as np

from backends.collocation.transfer import Iterate
from ocp.core.trajectory import chebyshev_points
from ocp.numerics.evaluator import Array, Indices

_REACH = 0.35  # of its interval: how far a break is moved, before one is added instead; by measurement
_MARGIN = 0.1  # of the tolerance, so that an interval is not cut again at once; by measurement
_SAMPLES = chebyshev_points(10).clip(1e-9, 1 - 1e-9)
_ROUND_OFF = 1e-9  # of its magnitude, added to a range so that the noise of a constant keeps no break
_CONTROL_ALLOWANCE = 20  # times that of a state, since a control's errors count only in the mean; a choice


def nearest(rising: Array, values: Array) -> Indices:
    """Return, for each value, the index of the entry that is nearest to it."""
    return np.searchsorted((rising[:-1] + rising[1:]) / 2, values)


def fit_breaks(
    breaks: Array, times: Array, held: Array, may_add: bool = True, resolution: float = 1e-9
) -> Array:
    """Return breaks with one at each of `times`; those in `held` stay. Times within `resolution` are one."""
    if not len(times):
        return breaks
    free = ~np.isin(breaks, np.r_[0, 1, held])
    fitted, added, placed = breaks.copy(), [], breaks[~free].tolist()
    closest = nearest(breaks, times)
    distances = np.abs(times - breaks[closest])
    widths = np.diff(breaks)[np.searchsorted(breaks, times).clip(1, len(breaks) - 1) - 1]
    for index in np.argsort(distances):
        time, candidate = times[index], closest[index]
        after = bisect(placed, time, 1, len(placed) - 1)
        if min(time - placed[after - 1], placed[after] - time) < resolution:
            continue
        if not (may_add or free[candidate]):  # the two ends of a short arc are nearest to one break
            candidate = min(max(candidate + (1 if time > fitted[candidate] else -1), 0), len(breaks) - 1)
        if free[candidate] and (distances[index] < _REACH * widths[index] or not may_add):
            fitted[candidate], free[candidate] = time, False
        elif may_add:
            added.append(time)
        insort(placed, time)
    return np.unique(np.append(fitted, added))


def joined(iterate: Iterate, degree: int, tolerance: float, needed: Array) -> Array:
    """Return the iterate's breaks, less those that it does not need (after Liu, Hager and Rao, 2015).

    Two neighbours become one if a single polynomial follows the states, controls and costates over both. No
    interval is made wider than 1 in `needed`, which rises along the breaks.
    """
    curves = iterate.states, iterate.costates, iterate.controls.columns
    ranges = np.concatenate([_ranges(curve.values) for curve in curves])
    is_control = np.arange(len(ranges)) >= len(ranges) - curves[2].values.shape[2]
    allowed = _MARGIN * tolerance * ranges * np.where(is_control, _CONTROL_ALLOWANCE, 1)
    kept = np.arange(len(iterate.breaks))
    while len(kept) > 2:
        breaks = iterate.breaks[kept]
        times = breaks[:-2, None] + (breaks[2:] - breaks[:-2])[:, None] * _SAMPLES
        where = iterate.states.locate(times.ravel())
        values = np.hstack([curve.at(*where) for curve in curves]).reshape(*times.shape, -1)
        # A control has one degree less.
        misses = np.where(is_control, _remainder(degree - 1) @ values, _remainder(degree) @ values)
        idle = (np.abs(misses) <= allowed).all(axis=(1, 2))
        idle &= needed[kept[2:]] - needed[kept[:-2]] <= 1 + 1e-9
        if not idle.any():
            break
        # Of a run of idle breaks, every other one goes in this pass.
        places = np.arange(len(idle))
        in_run = places - np.maximum.accumulate(np.where(idle, -1, places))
        kept = np.delete(kept, 1 + places[idle & (in_run % 2 == 1)])
    return iterate.breaks[kept]


def _ranges(values: Array) -> Array:
    return np.ptp(values, axis=(0, 1)) + _ROUND_OFF * np.abs(values).max(axis=(0, 1))


@cache
def _remainder(degree: int) -> Array:
    """Return the map from values at the samples to what their least-squares polynomial leaves over."""
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(2 * _SAMPLES - 1, degree))
    return np.eye(len(_SAMPLES)) - basis @ basis.T

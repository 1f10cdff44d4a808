"""Putting the breaks of a mesh at given times."""

from __future__ import annotations

from bisect import bisect, insort

import numpy as np

from ocp.numerics.evaluator import Array, Indices

_REACH = 0.35  # of its interval: how far a break is moved, before one is added instead; by measurement


def nearest(rising: Array, values: Array) -> Indices:
    """For each value, the index of the entry that is nearest to it."""
    return np.searchsorted((rising[:-1] + rising[1:]) / 2, values)


def fit_breaks(
    breaks: Array, times: Array, held: Array, may_add: bool = True, resolution: float = 1e-9
) -> Array:
    """Breaks with one at each of `times`; those in `held` stay. Times within `resolution` count as one."""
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

"""Putting mesh breaks where bang-bang controls switch.

Collocation smears a switch over the quadrature cell that it falls in, and the cell's level tells where in
the cell it lies. Once a break is there, a switch can still move by changing the level of a point beside it.
That costs the switching function S at the point, where it should cost S at the break; `beside_switches`
adds the difference, so that the switch goes on to where S = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backends.direct.schemes import Gauss
from ocp.evaluation import Array

_SATURATED = 0.02  # a level this near to 0 or 1 is at its limit
_WIDEST_SMEAR = 3  # cells; a longer run of levels in between is a singular arc
_REACH = 0.35  # of its interval: how far a break is moved to a switch, before one is added instead
_COINCIDENT = 1e-7


class Switch(NamedTuple):
    time: float
    channel: int
    rising: bool


def find_switches(levels: Array, weights: Array) -> list[Switch]:
    """From each channel's levels at the points, the switches that deliver the same impulse."""
    edges = np.append(0, weights.cumsum())
    found = [
        Switch(time, channel, rising)
        for channel, one in enumerate(levels.T)
        for time, rising in _of_channel(one.clip(0, 1), edges)
    ]
    return sorted(one for one in found if _COINCIDENT < one.time < 1 - _COINCIDENT)


def _of_channel(levels: Array, edges: Array) -> list[tuple[float, bool]]:
    high = levels > 1 - _SATURATED
    firm = np.flatnonzero(high | (levels < _SATURATED))
    if not len(firm):
        return []
    widths, count = np.diff(edges), len(levels)
    # Beyond either end the level counts as the opposite one, so that a short first or last arc is found.
    cells = np.r_[-1, firm, count]
    sides = np.r_[~high[firm[0]], high[firm], ~high[firm[-1]]]
    changes = np.flatnonzero((np.diff(cells) > 1) | (sides[1:] != sides[:-1]))
    found, taken = [], -1
    for index in changes:
        before, after = cells[index], cells[index + 1]
        at_an_end = before < 0 or after == count
        if after - before - 1 > _WIDEST_SMEAR or (at_an_end and after - before == 1):
            continue
        span = slice(max(before, taken + 1), min(after + 1, count))
        taken = span.stop - 1
        away = np.abs(levels[span] - sides[index]) * widths[span]
        if sides[index] != sides[index + 1]:
            found.append((edges[span.stop] - away.sum(), not sides[index]))
        else:
            centre = away @ (edges[span] + widths[span] / 2) / away.sum()
            found += [
                (centre - away.sum() / 2, not sides[index]),
                (centre + away.sum() / 2, bool(sides[index])),
            ]
    return found


def fit_breaks(breaks: Array, times: Array, held: Array, may_add: bool = True) -> Array:
    """Breaks with one at each of `times`; those in `held` stay."""
    free = ~np.isin(breaks, [0, 1, *held])
    fitted, added = breaks.copy(), []
    distances = np.abs(times[:, None] - breaks)
    placed = list(breaks[~free])
    for index in np.argsort(distances.min(axis=1)):
        time, nearest = times[index], distances[index].argmin()
        if np.abs(np.subtract(placed, time)).min() < _COINCIDENT:
            continue
        width = np.diff(breaks)[np.searchsorted(breaks, time).clip(1, len(breaks) - 1) - 1]
        if free[nearest] and (distances[index, nearest] < _REACH * width or not may_add):
            fitted[nearest], free[nearest] = time, False
        elif may_add:
            added.append(time)
        placed.append(time)
    return np.unique(np.append(fitted, added))


def neighbours(scheme: Gauss, switches: list[Switch]) -> tuple[list[Switch], np.ndarray]:
    """The switches that have a break, and for each the points before and after it."""
    nearest = [int(np.abs(scheme.breaks - one.time).argmin()) for one in switches]
    kept = [
        (one, index)
        for one, index in zip(switches, nearest, strict=True)
        if abs(scheme.breaks[index] - one.time) <= _COINCIDENT and 0 < index < scheme.intervals
    ]
    after = np.array([index * scheme.degree for _, index in kept], dtype=np.intp)
    return [one for one, _ in kept], np.c_[after - 1, after]


def beside_switches(scheme: Gauss, switches: list[Switch], switching: Array, share: float) -> Array:
    """For each point, the linear, quadratic and constant terms that its levels add to the running cost.

    With S of slope k, moving a switch by δ into a cell whose point is c away costs k (δ²/2 - c δ) more than
    the quadrature charges. A `share` below 1 leaves a narrow band in which the switch rests at the break.
    """
    times = scheme.nodes[scheme.points]
    linear, quadratic, constant = np.zeros((3, *switching.shape))
    for switch, pair in zip(*neighbours(scheme, switches), strict=True):
        slope = np.diff(switching[pair, switch.channel])[0] / np.diff(times[pair])[0]
        slope = max(-slope if switch.rising else slope, 0)
        for point, at_top in zip(pair, (not switch.rising, switch.rising), strict=True):
            bend, pull = slope * scheme.weights[point], share * slope * abs(times[point] - switch.time)
            quadratic[point, switch.channel] = bend
            linear[point, switch.channel] = pull - bend if at_top else -pull
            constant[point, switch.channel] = bend / 2 - pull if at_top else 0
    return np.c_[linear, quadratic, constant.sum(axis=1)]

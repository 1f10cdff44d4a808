"""Limits that hold throughout each interval, and not only at its collocation points.

A polynomial lies within the range of its Bernstein coefficients (Cargo and Shisha, 1966). So a limit is
enclosed by rows on the coefficients of the polynomial through its margins, as in Ricciardi and Vasile (2018).
A control then needs no clipping, and is flown as the defects assumed; a state cannot ring about its limit.
Along an arc that rides the limit all the margins vanish, and so do the coefficients: only corners cost.

The hull of a vector that turns along a cone's surface lies outside it. So a cone is only sampled again, at
the places to which the coefficients belong.
"""

from __future__ import annotations

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from ocp.core.trajectory import gauss_points, lagrange_basis
from ocp.numerics.evaluator import Array, Indices, Mask

_DENSE = np.linspace(0, 1, 13)  # where overshoots are looked for: several places between a quartic's extrema


class Limits(NamedTuple):
    """Margins that must not be negative:  signs × (values[sources] - offsets).

    The values are a program's unknowns, then its kernels' outputs. Sources and offsets are shaped
    (intervals, positions, margins). A cone has a margin for each of its entries.
    """

    on_states: bool
    """If so, the positions are the collocation points and both ends of the interval; else the points alone."""
    sources: Indices
    offsets: Array
    signs: Array
    names: Indices
    """The number of each margin's limit, which is the same on every mesh."""
    in_cone: Mask

    def only(self, chosen: Mask) -> Limits:
        """Return these of the margins."""
        return Limits(self.on_states, *(field[..., chosen] for field in self[1:]))

    def margins(self, values: Array) -> Array:
        return self.signs * (values[self.sources] - self.offsets)

    def weights(self, exact: bool = False) -> Array:
        """Return the weights of the enclosing rows on the margins, shaped (rows, positions, margins).

        If `exact`, the rows are the polynomial's own values at the places of its coefficients.
        """
        _, of_values, of_coefficients = _bases(self._degree, self.on_states)
        return np.where(self.in_cone | exact, of_values[..., None], of_coefficients[..., None])

    @property
    def places(self) -> Array:
        """Where in its interval each enclosing row belongs."""
        return _bases(self._degree, self.on_states)[0]

    def overshoots(self, values: Array, scales: Array) -> Array:
        """Return how much more each margin's polynomial breaks its limit than its own values do, by interval.

        `scales` are those of the values. A cone's overshoot stands at its first margin.
        """
        margins = self.margins(values) / scales[self.sources[0, 0]]
        dense = lagrange_basis(positions(self._degree, self.on_states), _DENSE) @ margins
        return (self._least(margins).clip(None, 0) - self._least(dense)).clip(0)

    def _least(self, margins: Array) -> Array:
        if self.in_cone.any():
            is_head = np.diff(self.names, prepend=-1) != 0
            heads = np.flatnonzero(is_head)
            tails = np.sqrt(np.add.reduceat(margins**2 * ~is_head, heads, axis=2))
            margins = margins * is_head
            margins[..., heads] -= tails
        return margins.min(axis=1)

    @property
    def _degree(self) -> int:
        return self.sources.shape[1] - 2 * self.on_states


def positions(degree: int, on_states: bool) -> Array:
    """Return where in an interval the margins of a limit are known."""
    points = gauss_points(degree)[0]
    return np.r_[0, points, 1] if on_states else points


@cache
def _bases(degree: int, on_states: bool) -> tuple[Array, Array, Array]:
    """Return the places of the coefficients, and the maps from margins to the values and coefficients there.

    A state's first and last coefficients are left out: they are its values at the breaks, which have rows.
    """
    known = positions(degree, on_states)
    powers, last = np.arange(len(known)), len(known) - 1
    binomials = np.array([comb(last, power) for power in powers])
    bernstein = binomials * known[:, None] ** powers * (1 - known[:, None]) ** (last - powers)
    kept = slice(1, -1) if on_states else slice(None)
    places = powers[kept] / last
    return places, lagrange_basis(known, places), np.linalg.inv(bernstein)[kept]

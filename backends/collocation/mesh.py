"""A mesh: its breaks and scheme, the arcs of its bang-bang controls, and its extra constraint points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backends.collocation.schemes import Gauss, Scheme
from ocp.core.trajectory import gauss_points, lagrange_basis, times_across
from ocp.numerics.evaluator import Array, Indices

SHORTEST_STRETCH = 0.01
"""The share of its width to which shifting breaks may shrink an interval. Any small share would do."""


class Arcs(NamedTuple):
    """The arcs of the bang-bang controls, whose switches lie at breaks that the optimiser may shift.

    Switch times as unknowns of the mesh: Agamawi, Hager and Rao (2020).
    """

    levels: Array
    """By interval and control: 0 at the lower limit, 1 at the upper, NaN in between."""
    penalties: Array
    """By control, the cost of leaving those levels. It is small, so that a missing arc can still appear."""
    sliding: Indices
    """The breaks that may shift."""
    curvatures: Array
    """The cost's second derivative in each shift: the slope of the switching function."""


class ExtraPoints(NamedTuple):
    """The state at each of the `times` is a sum of `weights` times the states at `nodes`."""

    times: Array
    nodes: Indices
    weights: Array


@dataclass(frozen=True, eq=False)
class Mesh:
    scheme: Scheme
    arcs: Arcs | None = None
    constrained_between: bool = False
    """Whether the limits on the states hold at `extra_points` too."""
    parts: tuple[Mesh, ...] = ()
    """If the problem's parts have meshes of their own, those. The scheme then has the breaks of all."""

    def unfitted(self, breaks: Array, own_breaks: tuple[Array, ...] = ()) -> Mesh:
        """With its breaks, and its parts', moved to these, and with no arcs to hold the controls."""
        parts = tuple(map(Mesh.unfitted, self.parts, own_breaks))
        return replace(self, scheme=replace(self.scheme, breaks=breaks), arcs=None, parts=parts)

    @property
    def extra_points(self) -> ExtraPoints:
        """Two in each interval, between its outer pairs of collocation points.

        A state that meets its limit at every Gauss point leaves each interval as far from the limit as it
        entered. So what the mesh misses at the corner where such an arc begins rings on to its end, over the
        limit and under it by turns, and no refinement of the arc damps it. These points make ringing cost.
        """
        scheme = self.scheme
        if not (self.constrained_between and isinstance(scheme, Gauss)):
            return ExtraPoints(np.zeros(0), np.zeros((0, 1), dtype=np.intp), np.zeros((0, 1)))
        points = gauss_points(scheme.degree)[0]
        positions = (points[[0, -2]] + points[[1, -1]]) / 2
        nodes = np.arange(len(scheme.nodes) - 1).reshape(scheme.intervals, -1)
        weights = lagrange_basis(np.append(0, points), positions)
        return ExtraPoints(
            times=times_across(scheme.breaks, positions).ravel(),
            nodes=np.repeat(nodes, len(positions), axis=0),
            weights=np.tile(weights, (scheme.intervals, 1)),
        )


def subdivided(breaks: Array, pieces: Indices) -> Array:
    """With each interval cut into its number of equal pieces."""
    counts = np.append(0, pieces.cumsum())
    return np.interp(np.arange(counts[-1] + 1), counts, breaks)

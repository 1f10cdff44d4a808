"""Where each unknown of a program lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backends.collocation.functions import Kernels
from backends.collocation.mesh import Mesh
from ocp.core.trajectory import lagrange_basis
from ocp.numerics.evaluator import Array, Indices

SAME_TIME = 2e-9
"""An interior time this near to a break is on it. Theory: above the gap at which breaks are merged."""


class Readings(NamedTuple):
    """Each value at an interior time is a sum of weights times unknowns; these are the terms."""

    samples: Indices
    sources: Indices
    weights: Array


class Unknowns:
    """Indices into z: the states at the nodes, the controls at the points, the variables, the controls at
    the ends, the values at interior times, the reductions' extras, and the shifts of the breaks."""

    def __init__(self, kernels: Kernels, mesh: Mesh, sample_times: Array) -> None:
        self._scheme = scheme = mesh.scheme
        self._ends = kernels.end_controls
        sliding = np.zeros(0, dtype=np.intp) if mesh.arcs is None else mesh.arcs.sliding
        self.size = 0
        self.x = self._next(len(scheme.nodes), kernels.states)
        self.u = self._next(len(scheme.points), kernels.controls)
        self.v = self._next(kernels.variables)
        self.end_controls = self._next(len(kernels.end_controls))
        self.samples = self._next(len(sample_times))
        self.readings = self._readings(sample_times, kernels.samples.entries)
        self._originals = kernels.samples.originals
        self.extras = self._next(kernels.extras)
        self.shifts = self._next(len(sliding))
        self.anchor = int(self._next(1)[0])
        """An unknown held at zero: the shift of every break that may not move."""
        self.of_breaks = np.full(len(scheme.breaks), self.anchor)
        self.of_breaks[sliding] = self.shifts

    def _next(self, *shape: int) -> Indices:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def _readings(self, times: Array, entries: Indices) -> Readings:
        """A control is read just after its time."""
        scheme, states = self._scheme, self.x.shape[1]
        breaks = scheme.breaks
        intervals = (np.searchsorted(breaks, times + SAME_TIME) - 1).clip(0, scheme.intervals - 1)
        positions = (times - breaks[intervals]) / np.diff(breaks)[intervals]
        positions[times - breaks[intervals] < SAME_TIME] = 0
        parts = []
        for is_state, (nodes, unknowns) in (
            (True, scheme.by_interval(self.x)),
            (False, scheme.controls(self.u)),
        ):
            own = np.flatnonzero((entries < states) == is_state)
            weights = lagrange_basis(nodes, positions[own])
            sources = unknowns[intervals[own], :, entries[own] - states * (not is_state)]
            rows, columns = np.nonzero(weights)
            parts.append((own[rows], sources[rows, columns], weights[rows, columns]))
        return Readings._make(map(np.concatenate, zip(*parts, strict=True)))

    def spread(self, x: Array, u: Array, v: Array, shift: float = 0.0, extras: Array | float = 1.0) -> Array:
        """A vector like z from values that broadcast to the states, controls and variables."""
        z = np.zeros(self.size)
        z[self.x] = x
        z[self.u] = u
        z[self.v] = v
        z[self.shifts] = shift
        z[self.extras] = extras
        z[self.end_controls] = [z[self.u[-end, index]] for end, index in self._ends]
        z[self.samples[self.readings.samples]] = z[self.readings.sources]
        return z

    def sampled(self, z: Array) -> Array:
        """Return the values at the interior times that those at the nodes imply."""
        samples, sources, weights = self.readings
        return np.bincount(samples, weights * z[sources], len(self.samples)).astype(float)

    def with_variables(self, *parts: Indices) -> Indices:
        return np.hstack([*parts, np.broadcast_to(self.v, (len(parts[0]), len(self.v)))])

    @property
    def at_points(self) -> Indices:
        """The arguments of the point function, with a row for each collocation point."""
        owners = self._scheme.owners
        own = self.with_variables(self.x[self._scheme.points], self.u)
        return np.column_stack([own, self.of_breaks[owners], self.of_breaks[owners + 1]])

    @property
    def at_ends(self) -> Indices:
        """The arguments of the boundary function, in one row."""
        controls = self.u[[0, -1]]
        for place, (end, index) in zip(self.end_controls, self._ends, strict=True):
            controls[end, index] = place
        own = np.concatenate([np.hstack([self.x[[0, -1]], controls]).ravel(), self.v, self.samples])
        return np.concatenate([own, np.append(own, self.extras)[self._originals], self.extras])[None]

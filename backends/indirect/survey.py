"""Looking between the stages of a candidate: its integration error, and the signs of its switching functions."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from backends.indirect.extremal import POINTS, STAGES, defect_shape
from backends.indirect.schedule import runs
from backends.indirect.shooting import Residual
from ocp.evaluation import Array
from ocp.trajectory import lagrange_basis

# The very ends are avoided: where a costate ends at zero, the control is not defined there.
POSITIONS = np.linspace(1e-6, 1 - 1e-6, 25)
_FROM_STAGES = lagrange_basis(POINTS, POSITIONS)
_SIGN_TOLERANCE = 1e-8
_FINE = np.linspace(0, 1, 401)
# The largest error inside a segment, for a defect of 1 at its ends.
_ERROR_PER_DEFECT = float(
    np.abs(np.cumsum(defect_shape(_FINE))).max() / len(_FINE) / defect_shape(np.ones(1))[0]
)


class WrongSign(NamedTuple):
    """A span of τ on which a switching function disagrees with its flag."""

    depth: float
    flag: int
    begin: float
    worst: float
    end: float


class Survey:
    def __init__(self, residual: Residual) -> None:
        self.residual, self.field, self.extremal = residual, residual.field, residual.extremal
        self.points = self.field.across(self.extremal, POSITIONS)

    @cached_property
    def errors(self) -> Array:
        """The largest scaled error inside each segment, from the defect of its polynomial."""
        rates = self.field.evaluate(self.field.flow.rates, self.points)[0] / self.field.scale
        defects = np.abs(rates - _FROM_STAGES @ self.residual.rates).max(axis=(1, 2))
        return _ERROR_PER_DEFECT * np.abs(self.extremal.lengths) * np.nan_to_num(defects)

    def finer_grid(self, tolerance: float) -> Array:
        """The grid with each segment cut into enough parts to meet the tolerance."""
        needed = np.ceil((2 * self.errors / tolerance) ** (1 / (STAGES + 1)))
        parts = np.where(self.errors > tolerance, np.clip(needed, 2, 6), 1).astype(int)
        breaks = self.extremal.breaks
        added = [np.linspace(breaks[k], breaks[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1)]
        return np.unique(np.concatenate([self.extremal.grid, *added]))

    @cached_property
    def functions(self) -> Array:
        """The switching functions, shaped (segments, positions, flags)."""
        return self.field.evaluate(self.field.flow.functions, self.points)[0]

    def wrong_signs(self) -> list[WrongSign]:
        """Deepest first. A span that is deepest beside a switch is left out: moving the switch mends it."""
        sizes = self.residual.function_sizes[:, None]
        margins = _with_dips((1 - 2 * self.points.flags) * self.functions / sizes)
        times = self.points.times.ravel()
        edges = np.concatenate([[0], (times[:-1] + times[1:]) / 2, [1]])
        flags, found = self.points.flags.reshape(len(times), margins.shape[2]), []
        for flag, margin in enumerate(margins.reshape(len(times), margins.shape[2]).T):
            for start, stop in runs(margin < 0):
                worst = start + margin[start:stop].argmin()
                around = flags[max(worst - 1, 0) : worst + 2, flag]
                if margin[worst] < -_SIGN_TOLERANCE and around.min() == around.max():
                    found.append(WrongSign(-margin[worst], flag, edges[start], times[worst], edges[stop]))
        return sorted(found, reverse=True)


def _with_dips(margins: Array) -> Array:
    """Each sample lowered to the bottom of its parabola, if that is near: a dip may hide between samples."""
    left, middle, right = margins[:, :-2], margins[:, 1:-1], margins[:, 2:]
    slope, curvature = (right - left) / 2, left - 2 * middle + right
    reach = np.full((slope.shape[1], 1), 0.5)
    reach[[0, -1]] = 1
    bottom = np.where(np.abs(slope) < reach * curvature, middle - slope**2 / (2 * curvature), middle)
    return np.concatenate([margins[:, :1], bottom, margins[:, -1:]], axis=1)

"""Joining intervals that an earlier answer needed and this one does not (after Liu, Hager and Rao, 2015).

Two neighbours become one if a single polynomial follows the answer's states, controls and costates over both.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from backends.collocation.transfer import Iterate
from ocp.core.trajectory import chebyshev_points
from ocp.numerics.evaluator import Array

_MARGIN = 0.1  # of the tolerance, so that an interval is not cut again at once; by measurement
_SAMPLES = chebyshev_points(10).clip(1e-9, 1 - 1e-9)
_ROUND_OFF = 1e-9  # of its magnitude, added to a range so that the noise of a constant keeps no break
_CONTROL_ALLOWANCE = 20  # times that of a state, since a control's errors count only in the mean; a choice


def joined(iterate: Iterate, degree: int, tolerance: float, needed: Array) -> Array:
    """The iterate's breaks, with no interval made wider than 1 in `needed`, which rises along them."""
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
    """From values at the samples to what their least-squares polynomial leaves over."""
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(2 * _SAMPLES - 1, degree))
    return np.eye(len(_SAMPLES)) - basis @ basis.T

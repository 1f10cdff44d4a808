"""Lowering a control's degree where its polynomial swings in a way that refining would never cure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backends.collocation.reduced import Reduced
from backends.collocation.transfer import Iterate
from ocp.core.trajectory import gauss_points, times_across
from ocp.numerics.evaluator import Array

_BETWEEN = 1e-2  # how far from both limits a level is on a singular arc; a choice


def without_ripples(reduced: Reduced, parameters: Array, iterate: Iterate) -> Iterate:
    """With a straight line in each interval for a bang-bang control that stays between its limits there.

    On a singular arc the objective barely feels a ripple, so one that a coarse mesh has left would last
    through all later ones. The line has the same first two moments, and so nearly the same effect.
    """
    columns = iterate.controls.columns
    if not reduced.kernels.bang_bang or len(columns.nodes) < 3:
        return iterate
    positions, weights = gauss_points(len(columns.nodes))
    times = times_across(iterate.breaks, positions)
    at_points = times.size, times, *iterate.across(positions), iterate.variables, parameters
    levels = reduced.probe.over(*at_points)[2].reshape(*times.shape, -1)
    singular = (np.abs(levels - 0.5) < 0.5 - _BETWEEN).all(axis=1, keepdims=True)
    if not singular.any():
        return iterate
    centred = positions - 0.5
    lines = ((1 + 12 * np.outer(centred, centred)) * weights @ levels).clip(0, 1)
    (controls,) = reduced.at_levels.over(*at_points, np.where(singular, lines, -1))
    values = columns.across(positions)
    values[..., : controls.shape[1]] = controls.reshape(*times.shape, -1)
    smooth = replace(columns, nodes=positions, values=values)
    return replace(iterate, controls=replace(iterate.controls, columns=smooth))

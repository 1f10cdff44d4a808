"""Scales for the rows and the cost: what unit changes of the scaled unknowns do to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backends.collocation.program import Scales
from backends.collocation.sizes import Sizes
from backends.collocation.transcription import Block, Transcription
from backends.reductions.form import Kind
from ocp.numerics.evaluator import Array, finite


@dataclass(frozen=True)
class CostScaleSettings:
    """All by measurement."""

    probe: float = 0.1
    """The scaled step of the second differences that measure the cost's curvature."""
    idle: float = 1e-3
    """The share of its size that a control at rest counts with: a brief burn says little of the cost."""
    least_of_slope: float = 1e-2
    """An answer's cost is its own scale, but for this share of what the unknowns in use could change..."""
    least_of_curvature: float = 1e-6
    """...and this share of what the curvature could. So a cost of zero has a scale too."""


SETTINGS = CostScaleSettings()


def scales_of(transcription: Transcription, sizes: Sizes, unknowns: Array, is_answer: bool) -> Scales:
    """At these unknowns, which are a guess unless `is_answer`."""
    layout = transcription.layout
    centres = _spread(transcription, sizes.centres, shift=0.0)
    scales = _spread(transcription, sizes.sizes, shift=1 / transcription.mesh.scheme.intervals)
    in_use = np.ones(layout.size)
    in_use[layout.u] = np.clip(np.abs(unknowns / scales)[layout.u], SETTINGS.idle, 1)

    of_outputs = np.ones(transcription.outputs)
    cost = slope = slope_in_use = curvature = 0.0
    weights = transcription.mesh.scheme.weights, np.zeros(transcription.blocks[1].count), np.ones(1)
    for block, weight, values in zip(
        transcription.blocks, weights, transcription.derivatives(unknowns), strict=True
    ):
        outputs, derivatives = map(finite, values)
        rows, columns = block.kernel.jacobian
        effects = np.abs(derivatives) * scales[block.unknowns[:, columns]] * (columns < block.kernel.own)
        of_outputs[block.outputs] = _output_scales(block, outputs, effects)
        cost += float(weight @ outputs[:, 0])
        slope += weight @ effects[:, rows == 0].sum(axis=1)
        slope_in_use += weight @ (effects * in_use[block.unknowns[:, columns]])[:, rows == 0].sum(axis=1)
        if block.kernel.nonlinear[0]:
            curvature += _cost_curvature(transcription, block, weight, unknowns, scales, outputs[:, 0])

    of_rows = np.where(transcription.rows.output >= 0, of_outputs[transcription.rows.output], 1.0)
    of_linear_rows = np.append(scales[layout.x[1:]], scales[transcription.linked])
    of_rows[: len(of_linear_rows)] = of_linear_rows
    of_values = np.append(scales, of_outputs)
    for rows, limits in zip(transcription.enclosing_rows, transcription.enclosed, strict=True):
        of_rows[rows] = of_values[limits.sources[0, 1]]
    least = SETTINGS.least_of_slope * slope_in_use + SETTINGS.least_of_curvature * curvature
    of_cost = np.clip(abs(cost), least, slope + curvature) if is_answer else slope + curvature
    return Scales(centres, scales, of_rows, float(of_cost or abs(cost) or 1.0), of_outputs)


def _spread(transcription: Transcription, values: Array, shift: float) -> Array:
    kernels, layout = transcription.kernels, transcription.layout
    x, u, v, extras = np.split(values, np.cumsum([kernels.states, kernels.controls, kernels.variables]))
    spread = layout.spread(x, u, v, shift, extras)
    spread[layout.anchor] = shift
    return spread


def _output_scales(block: Block, outputs: Array, effects: Array) -> Array:
    """The largest value of each output, or the largest effect of one unknown. A cone's rows share one."""
    kernel = block.kernel
    scales = np.abs(outputs).max(axis=0, initial=0)
    np.maximum.at(scales, kernel.jacobian.rows, effects.max(axis=0, initial=0))
    of_rows = scales[kernel.first_row :]
    for index, row in enumerate(kernel.rows):
        if row.kind is Kind.CONE:
            of_rows[kernel.row_of == index] = of_rows[kernel.row_of == index].max()
    return np.where(scales > 0, scales, 1)


def _cost_curvature(
    transcription: Transcription, block: Block, weights: Array, unknowns: Array, scales: Array, costs: Array
) -> float:
    """By second differences in a few directions, which a corner at the guess does not blow up."""
    count, at, *constants = transcription.arguments(block, unknowns)
    steps = SETTINGS.probe * scales[block.unknowns[0]] * (np.arange(at.shape[1]) < block.kernel.own)
    largest = 0.0
    for step in steps * np.random.default_rng(0).choice([-1, 1], (3, len(steps))):
        ahead, behind = (
            block.kernel.values.over(count, side, *constants)[0][:, 0] for side in (at + step, at - step)
        )
        largest = max(largest, float(weights @ np.abs(finite(ahead - 2 * costs + behind))))
    return largest / SETTINGS.probe**2

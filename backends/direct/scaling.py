"""Sizes for the unknowns, the rows and the cost, read from a trajectory and the Jacobians along it."""

from __future__ import annotations

import numpy as np

from backends.direct.kernels import Kernels
from backends.direct.program import Layout, Program
from backends.direct.schemes import Scheme
from backends.reductions.form import Kind
from ocp.evaluation import Array

_NOISE = 1e-5  # of the size that an unknown would need to matter
_FLOOR = 1e-2  # of its size on the mesh before


def sizes(
    kernels: Kernels, scheme: Scheme, unknowns: Array, parameters: Array, floors: Array | None
) -> Array:
    """Of the states, controls and variables. What is zero throughout is sized by what it must move."""
    layout, states = Layout(kernels, scheme), kernels.states
    x, u, v = unknowns[layout.x], unknowns[layout.u], unknowns[layout.v]
    seen = np.concatenate([np.abs(x).max(axis=0), np.abs(u).max(axis=0), np.abs(v)])
    seen[:states][kernels.logarithmic] = 1
    if floors is None:
        data = np.c_[scheme.nodes[scheme.points], np.zeros((len(u), 2 * kernels.channels))]
        places = unknowns[layout.with_variables(layout.x[scheme.points], layout.u)]
        outputs, slopes = map(np.nan_to_num, kernels.point.slopes.over(len(u), places, data, parameters))
        jacobian = np.zeros((kernels.point.size, len(seen)))
        jacobian[kernels.point.jacobian] = np.abs(slopes).max(axis=0)
        reach = np.abs(kernels.bounds(0.5, parameters)).max(axis=0)
        drift = np.abs(scheme.weights @ outputs[:, 1 : 1 + states])
        seen = _filled(seen, jacobian[1 : 1 + states], drift, np.where(reach > 0, reach, np.inf))
    else:
        seen = np.maximum(seen, _FLOOR * floors)
    for members in kernels.alike:
        seen[members] = seen[members].max()
    return seen


def _filled(seen: Array, jacobian: Array, drift: Array, reach: Array) -> Array:
    states, largest = len(drift), seen.max() or 1.0
    jacobian = jacobian * (1 - np.eye(*jacobian.shape))

    def needed(known: Array) -> Array:
        """The size at which each unknown moves some state by that state's own size."""
        targets = np.maximum(known[:states], drift)[:, None]
        ratios = np.where((jacobian > 0) & (targets > 0), targets / jacobian, np.inf).min(axis=0)
        return np.where(ratios < 1e12 * largest, ratios, np.inf)

    noise = (seen > 0) & (seen < _NOISE * np.minimum(needed(seen), min(largest, 1)))
    known = np.where(noise, 0, seen)
    reach = np.where(noise, np.minimum(reach, min(largest, 1)), reach)
    while (missing := known == 0).any():
        backward = needed(known)
        forward = np.pad(np.maximum(drift, jacobian @ known), (0, len(seen) - states))
        if (found := missing & np.isfinite(backward)).any():
            known[found] = np.minimum(backward, reach)[found]
        elif (found := missing & np.isfinite(reach) & ~noise).any():
            known[found] = reach[found]
        elif (found := missing & (forward > 1e-12 * largest)).any():
            known[found] = forward[found]
        else:
            known[missing.argmax()] = 1
    return known


def scale_outputs(program: Program, z: Array, warm: bool) -> None:
    """Give the program its row and cost scales: what unit changes of the scaled unknowns do to them."""
    scales, reaches, values = np.ones(program.outputs), [], []
    for block, (outputs, slopes) in zip(program.blocks, program.kernel_slopes(z), strict=True):
        kernel, (rows, columns) = block.kernel, block.kernel.jacobian
        outputs, slopes = (np.nan_to_num(one, posinf=0, neginf=0) for one in (outputs, slopes))
        slopes = np.abs(slopes) * program.scale[block.unknowns[:, columns]]
        size = np.abs(outputs).max(axis=0, initial=0)
        np.maximum.at(size, rows, slopes.max(axis=0, initial=0))
        own = size[kernel.first_row :]
        for index, row in enumerate(kernel.rows):
            if row.kind is Kind.CONE:
                own[kernel.row_of == index] = own[kernel.row_of == index].max()
        scales[block.outputs] = np.where(size > 0, size, 1)
        reaches.append(slopes[:, rows == 0].sum(axis=1))
        values.append(outputs[:, :1].ravel())
    listed = program.rows.output >= 0
    program.row_scale[listed] = scales[program.rows.output[listed]]

    weights = program.scheme.weights
    first, cost = (float(weights @ parts[0] + parts[2].sum()) for parts in (reaches, values))
    second = _cost_curvature(program, z)
    scale = (
        float(np.clip(abs(cost), 1e-2 * first + 1e-6 * second, first + second)) if warm else first + second
    )
    program.cost_scale = scale or abs(cost) or 1.0


def _cost_curvature(program: Program, z: Array) -> float:
    total = 0.0
    for block, weights in ((program.blocks[0], program.scheme.weights), (program.blocks[2], np.ones(1))):
        if block.kernel.nonlinear[0]:
            (rows, columns), evaluator = block.kernel.curvature
            (values,) = evaluator.over(*program.arguments(block, z), np.eye(block.kernel.size)[0])
            scale = program.scale[block.unknowns[0]]
            total += (
                weights @ np.abs(np.nan_to_num(values, posinf=0, neginf=0)) @ (scale[rows] * scale[columns])
            )
    return float(total)

"""Finding a model's parts, and carrying an iterate between them and the whole."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from backends.collocation.reduced import Reduced, reduce
from backends.collocation.transfer import Iterate
from ocp import Controls, Model, Piecewise
from ocp.core.model import Layout, Range
from ocp.core.trajectory import times_across
from ocp.numerics.evaluator import Array, Indices
from ocp.numerics.symbolic import entries, select, stack, uses

_SAME_TIME = 1e-10  # of the horizon: breaks of two parts that are so near are one in the whole


@dataclass(frozen=True, eq=False)
class Part:
    """Its model has its own dynamics and path constraints, and no objective: the whole's ends hold that."""

    model: Model
    reduced: Reduced
    states: Indices
    controls: Indices
    """Where its own lie among the whole's."""

    def columns(self, whole: Controls) -> tuple[Indices, tuple[tuple[int, ...], ...]]:
        """Those of the whole's controls that are its own, and its groups among them."""
        local = {index: place for place, index in enumerate(self.controls.tolist())}
        own = [number for number, group in enumerate(whole.groups) if group[0] in local]
        groups = tuple(tuple(local[index] for index in whole.groups[number]) for number in own)
        return np.append(self.controls, whole.size + np.array(own, dtype=np.intp)), groups

    def share_of(self, whole: Iterate) -> Iterate:
        """On the whole's breaks."""
        columns, groups = self.columns(whole.controls)
        controls = Controls(
            _chosen(whole.controls.columns, columns), whole.controls.limits[:, columns], groups
        )
        states, costates = (_chosen(curve, self.states) for curve in (whole.states, whole.costates))
        return Iterate(whole.nodes, states, controls, costates, whole.variables)


def parts_of(model: Model, whole: Reduced) -> tuple[Part, ...]:
    """Empty if there are fewer than two, or if anything but their end states ties them together."""
    kernels = whole.kernels
    if model.q.numel() or model.interior.entries or kernels.end_controls or len(kernels.samples.originals):
        return ()
    parts, found = [], model.built(_part_models)
    for own, states, controls in found:
        own = replace(own, values=model.values)
        parts.append(Part(own, reduce(own, *whole.chains), states, controls))
    return tuple(parts) if all(_is_reduced_alike(part, whole) for part in parts) else ()


def united(breaks: list[Array]) -> Array:
    union = np.unique(np.concatenate(breaks))
    apart = union[:-1][np.diff(union) > _SAME_TIME]
    return np.r_[0, apart[apart > _SAME_TIME], 1]


def assembled(parts: tuple[Part, ...], iterates: list[Iterate], like: Iterate) -> Iterate:
    """The parts' iterates as one, on the breaks of `like`, whose values are replaced. No error is added."""

    def filled(curve: Piecewise, pieces: list[tuple[Indices, Piecewise]]) -> Piecewise:
        values = np.zeros((len(like.breaks) - 1, len(curve.nodes), curve.values.shape[2]))
        for columns, piece in pieces:
            values[..., columns] = _on_finer_breaks(piece, like.breaks, curve.nodes)
        return Piecewise(like.breaks, curve.nodes, values)

    pairs = list(zip(parts, iterates, strict=True))
    columns = [(part.columns(like.controls)[0], own.controls.columns) for part, own in pairs]
    return Iterate(
        like.nodes,
        filled(like.states, [(part.states, own.states) for part, own in pairs]),
        replace(like.controls, columns=filled(like.controls.columns, columns)),
        filled(like.costates, [(part.states, own.costates) for part, own in pairs]),
        like.variables,
        own_breaks=tuple(own.breaks for own in iterates),
    )


def _on_finer_breaks(curve: Piecewise, breaks: Array, positions: Array) -> Array:
    owners, _ = curve.locate((breaks[:-1] + breaks[1:]) / 2)
    within = (times_across(breaks, positions) - curve.breaks[owners, None]) / np.diff(curve.breaks)[
        owners, None
    ]
    values = curve.at(np.repeat(owners, len(positions)), within.ravel())
    return values.reshape(*within.shape, curve.values.shape[2])


def _chosen(curve: Piecewise, columns: Indices) -> Piecewise:
    return replace(curve, values=curve.values[..., columns])


def _is_reduced_alike(part: Part, whole: Reduced) -> bool:
    """The whole's end conditions are in its own variables, so a part's must be the same."""
    groups = [tuple(part.controls[list(group)].tolist()) for group in part.reduced.base.groups]
    in_whole = [group for group in whole.base.groups if group[0] in part.controls]
    logarithmic = whole.kernels.logarithmic[part.states]
    return groups == in_whole and bool((part.reduced.kernels.logarithmic == logarithmic).all())


def _part_models(model: Model) -> list[tuple[Model, Indices, Indices]]:
    """The connected components of the states and controls, as the dynamics and path constraints join them."""
    count, moving = model.states.size, stack([model.x, model.u])
    rows = [one.with_residual(row) for one in model.path for row in entries(one.residual)]
    in_rows = uses([row.residual for row in rows], moving)
    in_rates = [[state, *used] for state, used in enumerate(uses(entries(model.dynamics), moving))]
    pairs = np.array([(held[0], other) for held in in_rates + in_rows for other in held]).T
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (moving.numel(),) * 2)
    number, labels = connected_components(graph, directed=False)
    if number < 2 or len(set(labels[:count])) < number or not all(in_rows):
        return []
    found = []
    for label in range(number):
        states, controls = (np.flatnonzero(own == label) for own in np.split(labels, [count]))
        path = tuple(row for row, held in zip(rows, in_rows, strict=True) if labels[held[0]] == label)
        found.append((replace(_restricted(model, states, controls), path=path), states, controls))
    return found


def _restricted(model: Model, states: Indices, controls: Indices) -> Model:
    def layout(whole: Layout, indices: Indices) -> Layout:
        return Layout({whole.labels[index]: 1 for index in indices})

    def ends(values: dict[int, ca.SX]) -> dict[int, ca.SX]:
        return {place: values[index] for place, index in enumerate(states.tolist()) if index in values}

    columns = {name: select(getattr(model, name), states) for name in ("x", "x0", "xf", "dynamics")}
    columns |= {name: select(getattr(model, name), controls) for name in ("u", "u0", "uf")}
    return replace(
        model,
        **columns,
        states=layout(model.states, states),
        controls=layout(model.controls, controls),
        state_range=Range(*(select(side, states) for side in model.state_range)),
        control_range=Range(*(select(side, controls) for side in model.control_range)),
        initial=ends(model.initial),
        final=ends(model.final),
        objective=ca.SX(0),
        boundary=(),
        outputs={},
        starts=(),
        search=None,
        _built={},
    )

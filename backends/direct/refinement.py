"""The default meshes: few intervals of high order, with breaks at the switches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backends.direct.iterate import Iterate
from backends.direct.meshing import Answer, Arcs, Mesh, Review
from backends.direct.program import SHORTEST_STRETCH
from backends.direct.reduced import Reduced
from backends.direct.schemes import Gauss
from backends.direct.survey import Survey
from backends.direct.switches import Switch, arc_levels, find_switches, fit_breaks
from ocp import Model, Options
from ocp.evaluation import Array

_FEWEST_INTERVALS = 8
_MOST_FIRST_INTERVALS = 400
_RADIANS = 1.6  # of the fastest oscillation, to one interval of the first mesh
_ROUND_OFF = 1e-13
_MOST_MOVES = 3
_FIRMNESS = 0.03  # of the switching function's mean size


class SwitchFitting:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._degree = 4 if options.tolerance > 1e-9 else 6

    def first(self, model: Model, reduced: Reduced, start: Iterate, finer: int = 1) -> Mesh:
        options, size = self._options, self._degree + 1
        if options.nodes is None:
            intervals = np.clip(
                _turning(model, reduced, start) / _RADIANS, _FEWEST_INTERVALS, _MOST_FIRST_INTERVALS
            )
        else:
            intervals = (options.nodes - 1) / size
        count = min(
            math.ceil(intervals) * (finer if options.refine else 1), max((options.max_nodes - 1) // size, 1)
        )
        breaks = fit_breaks(np.linspace(0, 1, count + 1), _events(model, reduced, start), np.zeros(0))
        return Mesh(Gauss(breaks, self._degree), rough=True)

    def resumed(self, model: Model, reduced: Reduced, guess: Iterate) -> Mesh:
        scheme = Gauss(guess.breaks, self._degree)
        levels = _probe(model, reduced, guess, scheme.nodes[scheme.points])[2]
        breaks, low_order = guess.breaks, len(guess.controls.columns.nodes) < 3
        too_many = len(scheme.nodes) > self._options.max_nodes
        if (
            self._options.nodes is not None
            or low_order
            or too_many
            or scheme.intervals < _FEWEST_INTERVALS / 2
        ):
            breaks = self.first(model, reduced, guess).scheme.breaks
        switches = find_switches(levels, scheme.weights)
        return self._fitted(model, reduced, guess, breaks, switches, levels, scheme.weights, False)

    def review(self, model: Model, reduced: Reduced, mesh: Mesh, answer: Answer, tolerance: float) -> Review:
        iterate, refine = answer.iterate, self._options.refine
        assert isinstance(mesh.scheme, Gauss)
        scheme = replace(mesh.scheme, breaks=iterate.breaks)
        survey = Survey(model, reduced, iterate, scheme, answer.state_sizes, answer.cost_size)
        levels, widths = survey.levels.reshape(len(scheme.points), -1), np.diff(scheme.breaks)
        collapsed = widths < 1.5 * SHORTEST_STRETCH * np.diff(mesh.scheme.breaks)
        switches = find_switches(levels, scheme.weights)
        times = np.array([one.time for one in switches])
        delays = np.abs(times[:, None] - scheme.breaks)
        may_jump = np.isin(np.arange(len(scheme.breaks)), delays.argmin(axis=1))
        may_jump |= np.isin(scheme.breaks, _events(model, reduced, iterate))
        smooth = np.max([survey.of_states(), survey.of_quadrature(), survey.of_continuity(may_jump)], axis=0)
        cornered = np.maximum(survey.of_constraints(), survey.of_switching())
        smooth, cornered = (
            np.nan_to_num(one, nan=1, posinf=1).clip(_ROUND_OFF) for one in (smooth, cornered)
        )
        errors, held = np.maximum(smooth, cornered), survey.of_firmness(mesh.arcs).max()
        # Where the optimum is flat, multipliers promise gains that a softer mesh has shown are not there.
        held *= answer.cost < mesh.firm_cost - 3 * tolerance * answer.cost_size
        error = float(max(errors.max(), held))

        # A switch that lies off its break explains an error that splitting the interval would not cure.
        delay = np.zeros(scheme.intervals)
        np.maximum.at(delay, iterate.states.locate(times)[0], delays.min(axis=1))
        delay[delay < 10 * tolerance] = 0
        patient = mesh.moves < _MOST_MOVES
        explained = patient & (
            (errors < delay * survey.rate_ranges) | (cornered > smooth) & (held > tolerance)
        )
        unsettled = patient & (bool(switches and mesh.arcs is None) | collapsed.any())
        done = not unsettled and (
            error <= tolerance or not (refine or (explained & (errors > tolerance)).any())
        )

        # While some errors are gross, the small ones are mostly their echo.
        target = max(tolerance, 1e-4 * error)
        wanted = np.maximum((smooth / target) ** (1 / scheme.order), (cornered / target) ** (1 / 3))
        split = (errors > target) & ~explained & refine
        pieces = np.where(split, np.ceil(wanted).clip(2 + (mesh.splits > 1), 4), 1).astype(np.intp)
        breaks = subdivided(scheme.breaks, pieces)
        for index in np.flatnonzero(collapsed):
            breaks, switches = _without(scheme.breaks[index : index + 2], breaks, switches)
        soft = bool(held > tolerance) and not mesh.soft
        fitted = self._fitted(model, reduced, iterate, breaks, switches, levels, scheme.weights, soft)
        history = {
            "moves": 0 if split.any() else mesh.moves + 1,
            "splits": mesh.splits + split.any(),
            "firm_cost": answer.cost if soft else mesh.firm_cost,
        }
        return Review(
            error,
            bool(done),
            replace(fitted, rough=bool(errors[split].max(initial=0) > 1e3 * tolerance), **history),
        )

    def _fitted(
        self,
        model: Model,
        reduced: Reduced,
        iterate: Iterate,
        breaks: Array,
        switches: list[Switch],
        levels: Array,
        weights: Array,
        soft: bool,
    ) -> Mesh:
        """With breaks at the events and the switches. `levels` are those in cells of these `weights`."""
        events, times = _events(model, reduced, iterate), np.array([one.time for one in switches])
        breaks = fit_breaks(fit_breaks(breaks, events, np.zeros(0)), times, events, self._options.refine)
        scheme = Gauss(breaks, self._degree)
        if not switches:
            return Mesh(scheme)
        committed = arc_levels(switches, levels, weights, breaks)
        jumps = np.nan_to_num(np.diff(committed, axis=0))
        sliding = 1 + np.flatnonzero(jumps.any(axis=1) & ~np.isin(breaks[1:-1], events))
        reach = 0.07 * np.diff(breaks)
        sides = np.concatenate([breaks[sliding] - reach[sliding - 1], breaks[sliding] + reach[sliding]])
        switching = _probe(model, reduced, iterate, np.append(sides, scheme.nodes[scheme.points]))[3]
        before, after, along = np.split(switching, [len(sliding), len(sides)])
        slopes = np.abs((after - before) * jumps[sliding - 1]).sum(axis=1) / (
            reach[sliding - 1] + reach[sliding]
        )
        firmness = (
            _FIRMNESS
            * (10 * math.sqrt(self._options.tolerance) if soft else 1)
            * (scheme.weights @ np.abs(along))
        )
        return Mesh(scheme, Arcs(committed, firmness, sliding, slopes), soft=soft)


def _without(interval: Array, breaks: Array, switches: list[Switch]) -> tuple[Array, list[Switch]]:
    """An interval that the optimiser has closed becomes one break; an arc that filled it is gone."""
    margin = (interval[1] - interval[0]) / 2
    low, high = interval[0] - margin, interval[1] + margin
    place = 0.0 if low <= 0 else 1.0 if high >= 1 else interval.mean()
    inside = [one for one in switches if low <= one.time <= high]
    channels = [one.channel for one in inside]
    merged = [one._replace(time=place) for one in inside if channels.count(one.channel) == 1]
    breaks = np.unique(np.r_[0, breaks[(breaks < low) | (breaks > high)], place, 1])
    return breaks, sorted([*merged, *(one for one in switches if one not in inside)])


def subdivided(breaks: Array, pieces: np.ndarray) -> Array:
    counts = np.append(0, pieces.cumsum())
    return np.interp(np.arange(counts[-1] + 1), counts, breaks)


def _probe(model: Model, reduced: Reduced, iterate: Iterate, times: Array) -> list[Array]:
    return reduced.probe.over(len(times), times, *iterate.at(times), iterate.variables, model.values)


def _turning(model: Model, reduced: Reduced, start: Iterate) -> float:
    """The angle through which the linearised dynamics oscillate over the horizon."""
    times = (np.arange(16) + 0.5) / 16
    x, u, _ = start.at(times)
    (slopes,) = reduced.state_jacobian.over(len(times), times, x, u, start.variables, model.values)
    matrices = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(len(times), x.shape[1], -1)
    free = np.median(np.abs(np.linalg.eigvals(matrices).imag).max(axis=1))

    # In rotating or averaged coordinates it is the controls' effect that oscillates.
    def effects(delay: float) -> Array:
        x = start.at(times + delay)[0]
        return reduced.control_jacobian.over(len(times), times + delay, x, u, start.variables, model.values)[
            0
        ]

    before, after = (np.nan_to_num(effects(delay), posinf=0, neginf=0) for delay in (-1e-6, 1e-6))
    sizes, rates = np.abs(before + after).mean(axis=0), np.abs(after - before).mean(axis=0) / 1e-6
    large = sizes > 0.1 * sizes.max(initial=0)
    return float(max(free, (rates[large] / sizes[large]).max(initial=0)))


def _events(model: Model, reduced: Reduced, iterate: Iterate) -> Array:
    """The times at which the problem's own expressions jump or have a corner."""

    def positive(times: Array) -> np.ndarray:
        return reduced.events.over(len(times), times, iterate.variables, model.values)[0] > 0

    if not reduced.events.function.nnz_out(0):
        return np.zeros(0)
    grid = np.linspace(0, 1, 1025)
    signs = positive(grid)
    cells, which = np.nonzero(signs[1:] != signs[:-1])
    low, high = grid[cells], grid[cells + 1]
    for _ in range(44):
        middle = (low + high) / 2
        same = positive(middle)[np.arange(len(which)), which] == signs[cells, which]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.unique(high[(high > 1e-9) & (high < 1 - 1e-9)])

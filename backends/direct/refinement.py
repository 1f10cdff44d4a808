"""The default meshes: few intervals of high order, with breaks at the switches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backends.direct.iterate import Iterate
from backends.direct.meshing import Answer, Mesh, Review
from backends.direct.reduced import Reduced
from backends.direct.schemes import Gauss
from backends.direct.survey import Survey
from backends.direct.switches import Switch, beside_switches, find_switches, fit_breaks
from ocp import Model, Options
from ocp.evaluation import Array

_FEWEST_INTERVALS = 8
_MOST_FIRST_INTERVALS = 400
_RADIANS = 1.6  # of the fastest oscillation, to one interval of the first mesh
_ROUND_OFF = 1e-13
_SHARES = (1.0, 0.95, 0.85, 0.55, 0.0)  # see `beside_switches`; by the number of moves so far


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
        _, _, levels, _ = _probe(model, reduced, guess, scheme)
        switches = find_switches(levels, scheme.weights)
        breaks, low_order = guess.breaks, len(guess.controls.columns.nodes) < 3
        too_many = len(scheme.nodes) > self._options.max_nodes
        if (
            self._options.nodes is not None
            or low_order
            or too_many
            or scheme.intervals < _FEWEST_INTERVALS / 2
        ):
            breaks = self.first(model, reduced, guess).scheme.breaks
        return self._fitted(model, reduced, guess, breaks, switches, moves=1)

    def review(self, model: Model, reduced: Reduced, mesh: Mesh, answer: Answer, tolerance: float) -> Review:
        scheme, iterate = mesh.scheme, answer.iterate
        assert isinstance(scheme, Gauss)
        survey = Survey(model, reduced, iterate, scheme, answer.state_sizes, answer.cost_size)
        switches = find_switches(survey.levels.reshape(len(scheme.points), -1), scheme.weights)
        times = np.array([one.time for one in switches])
        delays = np.abs(times[:, None] - scheme.breaks)
        may_jump = np.isin(np.arange(len(scheme.breaks)), delays.argmin(axis=1))
        may_jump |= np.isin(scheme.breaks, _events(model, reduced, iterate))
        smooth = np.max([survey.of_states(), survey.of_quadrature(), survey.of_continuity(may_jump)], axis=0)
        cornered = np.maximum(survey.of_constraints(), survey.of_switching())
        smooth, cornered = (
            np.nan_to_num(one, nan=1, posinf=1).clip(_ROUND_OFF) for one in (smooth, cornered)
        )
        errors = np.maximum(smooth, cornered)

        # A switch that lies off its break explains an error that splitting the interval would not cure.
        delay = np.zeros(scheme.intervals)
        np.maximum.at(delay, iterate.states.locate(times)[0], delays.min(axis=1))
        shift = float((delay / np.diff(scheme.breaks)).max())
        unfitted = len(switches) > 0 and mesh.beside_switches is None
        if errors.max() <= tolerance and not unfitted:
            return Review(float(errors.max()), None)
        near = np.pad(delay, 1)
        explained = errors < np.max([near[:-2], near[1:-1], near[2:]], axis=0) * survey.rate_ranges
        explained &= (delay > 0) | (mesh.beside_switches is not None)
        if mesh.moves >= len(_SHARES) - 1:
            if not self._options.refine:
                return Review(float(errors.max()), None)
            explained[:] = False

        # While some errors are gross, the small ones are mostly their echo.
        target = max(tolerance, 1e-4 * errors.max())
        wanted = np.maximum((smooth / target) ** (1 / scheme.order), (cornered / target) ** (1 / 3))
        pieces = np.where((errors > target) & ~explained, np.ceil(wanted).clip(2 + (mesh.splits > 1), 4), 1)
        if not self._options.refine:
            pieces[:] = 1
            if shift < _ROUND_OFF and not unfitted:
                return Review(float(errors.max()), None)
        split = bool((pieces > 1).any())
        breaks = subdivided(scheme.breaks, pieces.astype(np.intp))
        moves = min(mesh.moves, 1) if split else mesh.moves + 1
        moves = max(moves, 1) if shift < 0.03 else moves if not unfitted else 0
        fitted = self._fitted(model, reduced, iterate, breaks, switches, moves)
        rough = bool(errors.max() > 1e3 * tolerance) and self._options.refine
        return Review(float(errors.max()), replace(fitted, rough=rough, splits=mesh.splits + split))

    def _fitted(
        self,
        model: Model,
        reduced: Reduced,
        iterate: Iterate,
        breaks: Array,
        switches: list[Switch],
        moves: int,
    ) -> Mesh:
        events, times = _events(model, reduced, iterate), np.array([one.time for one in switches])
        breaks = fit_breaks(breaks, events, np.zeros(0))
        scheme = Gauss(fit_breaks(breaks, times, events, self._options.refine), self._degree)
        switching = _probe(model, reduced, iterate, scheme)[3]
        share = _SHARES[min(moves, len(_SHARES) - 1)]
        return Mesh(scheme, beside_switches(scheme, switches, switching, share), moves=moves)


def subdivided(breaks: Array, pieces: np.ndarray) -> Array:
    counts = np.append(0, pieces.cumsum())
    return np.interp(np.arange(counts[-1] + 1), counts, breaks)


def _probe(model: Model, reduced: Reduced, iterate: Iterate, scheme: Gauss) -> list[Array]:
    times = scheme.nodes[scheme.points]
    return reduced.probe.over(len(times), times, *iterate.at(times), iterate.variables, model.values)


def _turning(model: Model, reduced: Reduced, start: Iterate) -> float:
    """The angle through which the linearised dynamics oscillate over the horizon."""
    times = (np.arange(16) + 0.5) / 16
    x, u, _ = start.at(times)
    (slopes,) = reduced.state_jacobian.over(len(times), times, x, u, start.variables, model.values)
    matrices = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(len(times), x.shape[1], -1)
    return float(np.median(np.abs(np.linalg.eigvals(matrices).imag).max(axis=1)))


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

"""The answer to a problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, UnknownNameError, UnsupportedError, unknown
from ocp.evaluation import Array, Evaluator
from ocp.measures import Measures, of_all_symbols
from ocp.model import Layout, Model
from ocp.statements import as_expression
from ocp.status import Status
from ocp.symbolic import entries, stack
from ocp.trajectory import Piecewise, Trajectory
from ocp.verification import TOLERANCE, Verification, verify

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Iteration:
    """One record of `Solution.history`, and what a callback is given."""

    number: int
    stage: str
    """What is being solved, in words: the start and the mesh."""
    nodes: int
    objective: float
    infeasibility: float
    """The largest scaled violation of the discrete constraints."""
    step: float
    """The largest scaled change of the unknowns."""
    seconds: float
    """Since the solve began."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A trajectory in the user's variables, how it was reached, and whether it can be trusted."""

    model: Model
    trajectory: Trajectory
    status: Status
    message: str = ""
    backend: str = ""
    history: tuple[Iteration, ...] = ()
    seconds: float = 0.0
    series: dict[str, Piecewise] = field(default_factory=dict)
    """Histories that the backend adds, read like any other: `s[name]`."""
    details: dict[str, Any] = field(default_factory=dict)
    """JSON data that the backend adds."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", self.message or self.status.advice)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def objective(self) -> float:
        """With the sign that it was written with."""
        return self._measures.objective

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The outputs that do not vary with time; a vector's entries are `name[0]`, `name[1]`, ..."""
        layout, evaluator = self.model.built(_numbers)
        (values,) = self._measures.evaluate(evaluator, self.t[:1])
        return dict(zip(layout.labels, values[0].tolist(), strict=True))

    @property
    def t(self) -> Array:
        return self.trajectory.t.copy()

    @property
    def final_time(self) -> float:
        return float(self.trajectory.breaks[-1])

    @property
    def nodes(self) -> int:
        return len(self.trajectory.t)

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def variables(self) -> dict[str, float | Array]:
        return _by_name(self.model.variables, self.trajectory.variables)

    @property
    def parameters(self) -> dict[str, float | Array]:
        return _by_name(self.model.parameters, self.model.values)

    @property
    def names(self) -> list[str]:
        """The histories that `s[name]` gives: states, controls, outputs and the backend's series."""
        model = self.model
        outputs = [name for name, value in model.outputs.items() if model.varies(value)]
        return list(dict.fromkeys([*model.states, *model.controls, *outputs, *self.series]))

    def __getitem__(self, name: str) -> Any:
        """A history at the times `t`, time first; or a variable, parameter or constant output."""
        if isinstance(name, str) and name not in self.names:
            constants = {"final_time": self.final_time} | self.parameters | self.variables | self.outputs
            if name in constants:
                return constants[name]
            if name in self.model.outputs:
                return self.sample(name, 0.0)
        return self.sample(name, self.t)

    def __contains__(self, name: object) -> bool:
        model = self.model
        return name in (*self.names, *model.outputs, *model.variables, *model.parameters, "final_time")

    def sample(self, name_or_expression: str | ca.SX, times: ArrayLike) -> Array:
        """Values at any times within the horizon, by the interpolation that the method itself assumes."""
        at, flat = np.asarray(times, dtype=float), self._within_horizon(times)
        what, model = name_or_expression, self.model
        if not isinstance(what, str):
            values = self._measures.evaluate(of_all_symbols(model, [self._in_own_symbols(what)]), flat)[0]
        elif what in (named := model.built(_named))[0]:
            values = self._measures.evaluate(named[1], flat)[0][:, named[0][what]]
        elif what in self.series:
            values = self.series[what](flat)
        else:
            raise UnknownNameError(unknown("name", what, [*named[0], *self.series]))
        return _shaped(values, at.shape)

    def costate(self, name: str, times: ArrayLike | None = None) -> Array:
        """A state's costate, for H = L + λ·f minimised; a maximised objective is negated first."""
        if name not in self.model.states:
            raise UnknownNameError(unknown("state", name, self.model.states))
        if self.trajectory.costates is None:
            raise UnsupportedError(f"Backend {self.backend!r} gave no costates.")
        at = self.t if times is None else times
        values = self.trajectory.costates(self._within_horizon(at))[:, self.model.states[name]]
        return _shaped(values, np.shape(at))

    def verify(self, tolerance: float = TOLERANCE) -> Verification:
        """Fly the control through an independent adaptive integrator, and measure what is missed."""
        return verify(self.model, self.trajectory, tolerance)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned `.npz` with no pickle, atomically; `ocp.load` reads it."""
        from ocp.storage import save

        save(self, path)

    def plot(self, *names: str) -> Figure:
        """A figure of the named histories against time; by default every state and control."""
        from ocp.plotting import plot

        return plot(self, names)

    def __reduce__(self) -> tuple[Any, ...]:
        from ocp.storage import from_arrays, to_arrays

        return from_arrays, (to_arrays(self),)

    def __repr__(self) -> str:
        return f"<Solution of {self.model.name!r} by {self.backend}: {self.status}, {self.objective:.9g}>"

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self.model, self.trajectory)

    def _within_horizon(self, times: ArrayLike) -> Array:
        flat = np.asarray(times, dtype=float).ravel()
        # The margin admits a free final time's known value, which the answer has to its tolerance only.
        outside = ~(np.abs(flat / self.final_time - 0.5) <= 0.5 + 1e-5)
        if outside.any():
            raise ModelError(f"Time {flat[outside][0]:g} is outside the horizon, 0 to {self.final_time:g}.")
        return np.clip(flat, 0, self.final_time)

    def _in_own_symbols(self, value: Any) -> ca.SX:
        """Symbols are matched by name, so that a problem's expressions also serve a loaded solution."""
        model, expression = self.model, as_expression(value, "The expression to sample")
        symbols = entries(stack([model.t, model.x, model.u, *model.end_symbols]))
        own = {symbol.name(): symbol for symbol in symbols} | {"final_time": model.final_time}
        given = ca.symvar(expression)
        for symbol in given:
            if symbol.name() not in own:
                raise UnknownNameError(unknown("symbol", symbol.name(), own))
        return ca.substitute(expression, stack(given), stack(own[symbol.name()] for symbol in given))


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    return values.reshape(shape if values.shape[1] == 1 else (*shape, values.shape[1]))[()]


def _by_name(layout: Layout, values: Array) -> dict[str, float | Array]:
    return {
        name: float(values[part][0]) if layout.sizes[name] == 1 else values[part].copy()
        for name, part in layout.items()
    }


def _evaluator(model: Model, expressions: dict[str, ca.SX]) -> tuple[Layout, Evaluator]:
    layout = Layout({name: value.numel() for name, value in expressions.items()})
    return layout, of_all_symbols(model, [stack(expressions.values())])


def _numbers(model: Model) -> tuple[Layout, Evaluator]:
    return _evaluator(model, {key: value for key, value in model.outputs.items() if not model.varies(value)})


def _named(model: Model) -> tuple[Layout, Evaluator]:
    layouts = (model.states, model.controls, model.variables, model.parameters)
    expressions = {
        name: symbols[part]
        for layout, symbols in zip(layouts, model.point_symbols[1:], strict=True)
        for name, part in layout.items()
    }
    return _evaluator(model, expressions | model.outputs | {"t": model.t, "final_time": model.final_time})

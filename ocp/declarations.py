"""What a Problem has been told so far, and how that becomes a Model."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, UnknownNameError, unknown
from ocp.model import Constraint, Layout, Model, Range
from ocp.starts import Start
from ocp.symbolic import depends, entries, select, stack, used

FINAL_TIME = "final_time"


@dataclass(frozen=True)
class Free:
    """A final time that the optimiser chooses. It stays positive whatever the bounds."""

    lower: float | None = None
    upper: float | None = None
    guess: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and (not isinstance(value, Real) or not float(value) >= 0):
                raise ModelError(f"Free({name}=...) must be a number, at least 0, not {value!r}.")
        lower, upper = self.lower or 0, math.inf if self.upper is None else self.upper
        if lower > upper or upper == 0 or lower == math.inf:
            raise ModelError(f"No positive final time lies between {lower:g} and {upper:g}.")
        if self.guess is not None and not (lower <= self.guess <= upper and 0 < self.guess < math.inf):
            raise ModelError(f"The final time's guess {self.guess:g} must be positive and within its bounds.")


class Unknown:
    """A named vector of symbols, with the values (initial, lower, ...) that were given for its entries."""

    def __init__(self, name: str, size: int, values: dict[str, list[ca.SX | None]]) -> None:
        self.name = name
        self.values = values
        labels = Layout({name: size}).labels
        self.symbol = stack(ca.SX.sym(label) for label in labels)
        self.at_start = stack(ca.SX.sym(f"initial({label})") for label in labels)
        self.at_end = stack(ca.SX.sym(f"final({label})") for label in labels)


@dataclass
class Declarations:
    t: ca.SX = field(default_factory=lambda: ca.SX.sym("t"))
    horizon: ca.SX = field(default_factory=lambda: ca.SX.sym(FINAL_TIME))
    final_time: ca.SX | Free | str | None = None
    states: list[Unknown] = field(default_factory=list)
    controls: list[Unknown] = field(default_factory=list)
    variables: list[Unknown] = field(default_factory=list)
    parameters: list[Unknown] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    integrals: list[tuple[ca.SX, ca.SX]] = field(default_factory=list)
    rates: dict[str, ca.SX] = field(default_factory=dict)
    constraints: list[Constraint] = field(default_factory=list)
    objective: ca.SX | None = None
    sense: int = 1
    outputs: dict[str, ca.SX] = field(default_factory=dict)
    guesses: list[tuple[str, dict[str, Any]]] = field(default_factory=list)

    @property
    def varying(self) -> ca.SX:
        return stack([self.t, _symbols(self.states + self.controls)])

    @property
    def ends(self) -> ca.SX:
        """The symbols of values at either end, and of integrals."""
        moving = self.states + self.controls
        integrals = [symbol for symbol, _ in self.integrals]
        return stack([_symbols(moving, "at_start"), _symbols(moving, "at_end"), *integrals])

    def at_start(self, expression: ca.SX) -> ca.SX:
        values = stack([0, _symbols(self.states + self.controls, "at_start")])
        return ca.substitute(expression, self.varying, values)

    def at_end(self, expression: ca.SX) -> ca.SX:
        values = stack([self.horizon, _symbols(self.states + self.controls, "at_end")])
        return ca.substitute(expression, self.varying, values)

    def integral(self, integrand: ca.SX) -> ca.SX:
        symbol = ca.SX.sym(f"integral[{len(self.integrals)}]")
        self.integrals.append((symbol, integrand))
        return symbol

    def require_known_in_advance(self, expression: ca.SX, what: str, may_vary: bool) -> None:
        forbidden = [_symbols(self.states + self.controls + self.variables), self.ends]
        if not may_vary:
            forbidden += [self.t, self.horizon]
        if depends(expression, *forbidden):
            allowed = "p.t, p.final_time and parameters" if may_vary else "parameters"
            raise ModelError(f"{what} may depend on {allowed} alone.")


def compile_model(declared: Declarations, name: str, annotations: dict[str, Any]) -> Model:
    _check_complete(declared, annotations)
    assert declared.objective is not None
    p = _symbols(declared.parameters)
    variables = list(declared.variables)
    final_time = _final_time(declared, variables)

    path: list[Constraint] = []
    boundary: list[Constraint] = []
    for constraint in declared.constraints:
        (path if depends(constraint.residual, declared.varying) else boundary).append(constraint)
    state_range = _range(declared.states, p, path)
    control_range = _range(declared.controls, p, path)
    initial, final = (_end_values(declared.states, end, p, boundary) for end in ("initial", "final"))
    dynamics = stack(declared.rates[entry.name()] for entry in entries(_symbols(declared.states)))
    integrands = stack(integrand for _, integrand in declared.integrals)

    # An end value used along the path becomes a variable tied to it, so that path expressions stay local.
    along_path = stack([dynamics, integrands, *(constraint.residual for constraint in path)])
    tied = select(declared.ends, used(along_path, declared.ends))
    copies = [Unknown(f"{symbol.name()} along the path", 1, {}) for symbol in entries(tied)]
    boundary += [
        Constraint(copy.name, copy.symbol - symbol, True)
        for copy, symbol in zip(copies, entries(tied), strict=True)
    ]
    variables += copies
    variable_range = _range(variables, p, boundary)

    def timed(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, declared.horizon, final_time)

    def local(expression: ca.SX) -> ca.SX:
        return ca.substitute(timed(expression), tied, _symbols(copies))

    defaults = {one.name: one.values["guess"] for one in variables if "guess" in one.values}
    return Model(
        name=name,
        states=_layout(declared.states),
        controls=_layout(declared.controls),
        variables=_layout(variables),
        parameters=_layout(declared.parameters),
        t=declared.t,
        x=_symbols(declared.states),
        u=_symbols(declared.controls),
        v=_symbols(variables),
        p=p,
        x0=_symbols(declared.states, "at_start"),
        u0=_symbols(declared.controls, "at_start"),
        xf=_symbols(declared.states, "at_end"),
        uf=_symbols(declared.controls, "at_end"),
        q=stack(symbol for symbol, _ in declared.integrals),
        final_time=final_time,
        dynamics=local(dynamics),
        integrands=local(integrands),
        objective=timed(declared.objective),
        sense=declared.sense,
        initial=initial,
        final=final,
        tied=tied,
        state_range=state_range,
        control_range=control_range,
        variable_range=variable_range,
        path=tuple(one.with_residual(local(one.residual)) for one in path),
        boundary=tuple(one.with_residual(timed(one.residual)) for one in boundary),
        outputs={key: timed(value) for key, value in declared.outputs.items()},
        values=np.array(declared.values, dtype=float),
        starts=tuple(
            Start.build(label, guessed, defaults, declared.t, declared.horizon, p)
            for label, guessed in declared.guesses or [("default", {})]
        ),
        annotations=annotations,
    )


def _check_complete(declared: Declarations, annotations: dict[str, Any]) -> None:
    if not declared.states:
        raise ModelError("The problem has no state; declare one with p.state().")
    for entry in entries(_symbols(declared.states)):
        if entry.name() not in declared.rates:
            raise ModelError(f"State {entry.name()!r} has no dynamics; call p.dynamics() for it.")
    if declared.objective is None:
        raise ModelError("The problem has no objective; call p.minimize() or p.maximize().")
    if not isinstance(declared.final_time, Free) and any(FINAL_TIME in one for _, one in declared.guesses):
        raise ModelError("A guess gives the final time, but the final time is not ocp.Free().")
    try:
        json.dumps(annotations)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The annotations must be JSON data: {error}.") from error


def _final_time(declared: Declarations, variables: list[Unknown]) -> ca.SX:
    """The final time's expression; a free one is added to `variables`."""
    given = declared.final_time
    if given is None:
        raise ModelError("The problem has no final time; pass final_time= a number or ocp.Free().")
    if isinstance(given, Free):
        numbers = {"lower": given.lower or 0.0, "upper": given.upper, "guess": given.guess}
        values = {key: [None if value is None else ca.SX(float(value))] for key, value in numbers.items()}
        variables.append(Unknown(FINAL_TIME, 1, values))
        return variables[-1].symbol
    if isinstance(given, str):
        scalars = {one.name: one.symbol for one in declared.parameters + variables if one.symbol.is_scalar()}
        if given not in scalars:
            raise UnknownNameError(unknown("parameter for the final time", given, scalars))
        return scalars[given]
    return given


def _symbols(unknowns: list[Unknown], which: str = "symbol") -> ca.SX:
    return stack(getattr(one, which) for one in unknowns)


def _layout(unknowns: list[Unknown]) -> Layout:
    return Layout({one.name: one.symbol.numel() for one in unknowns})


def _given(unknowns: list[Unknown], key: str) -> list[ca.SX | None]:
    return [value for one in unknowns for value in one.values.get(key, [None] * one.symbol.numel())]


def _of_parameters(value: ca.SX, p: ca.SX) -> bool:
    return len(ca.symvar(value)) == len(used(value, p))


def _range(unknowns: list[Unknown], p: ca.SX, constraints: list[Constraint]) -> Range:
    """The bounds that are known in advance; the others are added to `constraints`."""
    sides = []
    for key, sign in (("lower", -1), ("upper", 1)):
        side = []
        for symbol, value in zip(entries(_symbols(unknowns)), _given(unknowns, key), strict=True):
            if value is not None and not _of_parameters(value, p):
                constraints.append(Constraint(f"{key} bound of {symbol}", sign * (symbol - value), False))
                value = None
            side.append(sign * math.inf if value is None else value)
        sides.append(stack(side))
    return Range(*sides)


def _end_values(states: list[Unknown], end: str, p: ca.SX, boundary: list[Constraint]) -> dict[int, ca.SX]:
    """The end values that are known in advance, by state index; the others are added to `boundary`."""
    symbols = _symbols(states, "at_start" if end == "initial" else "at_end")
    labels = _layout(states).labels
    known = {}
    for index, value in enumerate(_given(states, end)):
        if value is not None and _of_parameters(value, p):
            known[index] = value
        elif value is not None:
            boundary.append(Constraint(f"{end} {labels[index]}", symbols[index] - value, True))
    return known

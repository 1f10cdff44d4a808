"""A clear error where Python asks for the truth value of a problem's symbol.

`max(x, 0)`, `if x > 0` and `0 <= u <= 1` fail inside CasADi, before any call of ours runs, and symbols must
stay plain `casadi.SX`. So `SX.__bool__` is wrapped. Only the text and type of an error that CasADi raises
anyway change, and only for expressions of a live problem's symbols.
"""

from __future__ import annotations

import traceback
import weakref
from typing import Protocol

import casadi as ca

from ocp.errors import ModelError


class _Owner(Protocol):
    def _owns(self, symbol: ca.SX) -> bool: ...


class TruthValueError(ModelError, RuntimeError):
    """Still a RuntimeError, as CasADi's own is."""


_problems: weakref.WeakSet[_Owner] = weakref.WeakSet()
_casadi_bool = ca.SX.__bool__


def explain_truth_errors(problem: _Owner) -> None:
    _problems.add(problem)
    ca.SX.__bool__ = _explained_bool


def _explained_bool(expression: ca.SX) -> bool:
    try:
        return _casadi_bool(expression)
    except RuntimeError:
        if not any(problem._owns(symbol) for symbol in ca.symvar(expression) for problem in _problems):
            raise
    caller = traceback.extract_stack(limit=2)[0]
    where = f" in `{caller.line}`" if caller.line else ""
    raise TruthValueError(
        f"Python needs the truth of {expression}{where} (line {caller.lineno}), "
        "but a symbol has no value yet. "
        "For max, min and if use ca.fmax, ca.fmin and ca.if_else; "
        "write lo <= x <= hi as two calls of subject_to, or as lower= and upper=."
    )

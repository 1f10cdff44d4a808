"""Evaluating CasADi functions on NumPy arrays, at many points in one call."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_COUNTS_KEPT = 32
_BATCH = 128  # points; mapping a function over many takes about as long as evaluating it there


def finite(values: Array) -> Array:
    """With zero in place of NaN and the infinities."""
    return np.where(np.isfinite(values), values, 0.0)


class Evaluator:
    """Expressions as a function of symbols. Results are the expressions' nonzeros, points first."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX], *, sparse: bool = False) -> None:
        kept = list(outputs) if sparse else [ca.densify(output) for output in outputs]
        self.function = ca.Function("evaluate", list(inputs), kept)
        self._widths_in = [symbols.nnz() for symbols in inputs]
        self._widths_out = [output.nnz() for output in kept]
        self._mapped: dict[int, ca.Function] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_mapped": {}}

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        """At one point."""
        return [result[0] for result in self.over(1, *arguments)]

    def over(self, count: int, *arguments: ArrayLike) -> list[Array]:
        """At `count` points. Each argument has a row for each point, or is one row that serves all."""
        results = [np.empty((count, width)) for width in self._widths_out]
        if count == 0:
            return results
        given = []
        for index, (argument, width) in enumerate(zip(arguments, self._widths_in, strict=True)):
            if width:
                rows = np.empty((count, width))
                rows[:] = np.asarray(argument).reshape(-1, width)
                given.append((index, rows))
        wanted = [(index, result) for index, result in enumerate(results) if result.size]
        size = count if count < 2 * _BATCH else _BATCH
        # Buffers skip the conversion to and from DM, which costs more than most evaluations.
        buffer, evaluate = self._at_points(size).buffer()
        for first in (*range(0, count - size, size), count - size):
            for index, rows in given:
                buffer.set_arg(index, rows[first:].data)
            for index, rows in wanted:
                buffer.set_res(index, rows[first:].data)
            evaluate()
        return results

    def _at_points(self, count: int) -> ca.Function:
        if count == 1:
            return self.function
        if (mapped := self._mapped.get(count)) is None:
            if len(self._mapped) >= _COUNTS_KEPT:
                self._mapped = {}
            mapped = self._mapped[count] = self.function.map(count)
        return mapped

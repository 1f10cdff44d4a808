"""The stage equations of all segments, solved one irreducible block of the flow's Jacobian at a time.

Spacecraft that interact only through their boundary conditions are separate blocks, so the work grows in
proportion to their number, not with its cube.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ocp.evaluation import Array, Indices

EXTRA = 3
"""Columns that follow those of z in a sensitivity: the segment's beginning, its end, and the residual."""


class _Block(NamedTuple):
    own: Indices
    inputs: Indices
    """The entries of z, outside the block, that its rates use."""
    columns: Indices
    """The entries of z that it depends on through any chain, and the extra columns."""
    nonzeros: Indices
    """For each rate and each of `own` and `inputs`, the index of the slope; -1 where there is none."""


class Pattern:
    """The structure of the derivative of the rates by (z, τ)."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        n = sparsity.size1()
        self.rows, self.columns = (np.array(part, dtype=np.intp) for part in sparsity.get_triplet())
        index = np.full((n, n + 1), -1)
        index[self.rows, self.columns] = np.arange(len(self.rows))
        self.by_time = index[:, n]
        uses = index[:, :n] >= 0
        reaches = np.isfinite(csgraph.shortest_path(sparse.csr_matrix(uses), unweighted=True))
        self.reached = np.nonzero(reaches)
        """Where a segment's end can depend on its beginning."""
        self._blocks = []
        # An entry reaches more than those it depends on, which orders the blocks.
        leaders = np.unique((reaches & reaches.T).argmax(axis=1))
        for leader in leaders[np.argsort(reaches[leaders].sum(axis=1))]:
            own = np.flatnonzero(reaches[leader] & reaches[:, leader])
            inputs = np.setdiff1d(np.flatnonzero(uses[own].any(axis=0)), own)
            columns = np.concatenate([np.flatnonzero(reaches[leader]), n + np.arange(EXTRA)])
            self._blocks.append(_Block(own, inputs, columns, index[np.ix_(own, np.r_[own, inputs])]))

    def sensitivities(self, weights: Array, slopes: Array, forcing: Array) -> Array:
        """Solve X_i = [I, forcing_i] + Σ_j weights_ij J_j X_j in each segment.

        `weights` is (segments, stages, stages); `slopes` holds the nonzeros of each J and then a zero;
        `forcing` is (segments, stages, n, EXTRA). X is (segments, stages, n, n + EXTRA).
        """
        segments, stages, n, _ = forcing.shape
        result = np.zeros((segments, stages, n, n + EXTRA))
        result[..., n:] = forcing
        result[:, :, np.arange(n), np.arange(n)] = 1
        for own, inputs, columns, nonzeros in self._blocks:
            size, jacobian = len(own), slopes[:, :, nonzeros]
            right = result[:, :, own[:, None], columns]
            if len(inputs):
                driven = jacobian[..., size:] @ result[:, :, inputs[:, None], columns]
                right += (weights @ driven.reshape(segments, stages, -1)).reshape(right.shape)
            if (nonzeros[:, :size] >= 0).any():
                coupling = -weights[:, :, None, :, None] * jacobian[..., :size].transpose(0, 2, 1, 3)[:, None]
                matrix = coupling.reshape(segments, stages * size, -1) + np.eye(stages * size)
                right = np.linalg.solve(matrix, right.reshape(segments, stages * size, -1)).reshape(
                    right.shape
                )
            result[:, :, own[:, None], columns] = right
        return result

"""The convex part of the Lagrangian's Hessian, place by place.

The Hessian is a sum of small blocks, one for each collocation point. Each block loses its negative
eigenvalues (Nocedal and Wright, 2006, §3.4), so the subproblem is convex and keeps its sparsity.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from backends.collocation.functions import Kernel
from backends.collocation.program import Program
from backends.collocation.sparsity import Pattern, compressed, with_values
from ocp.numerics.evaluator import Array, Indices

_SHARPEST = 1e6  # beside a corner, second derivatives say nothing about a step of any length


class _Clique(NamedTuple):
    """Groups of equally many unknowns that a kernel's Hessian couples, shaped (groups, size, size)."""

    members: Indices
    sources: Indices
    """Each entry's place among the Hessian's nonzeros; -1 where it has none."""


def _cliques(kernel: Kernel) -> list[_Clique]:
    (rows, columns), _ = kernel.hessian
    # Shifts of the mesh come with a curvature of their own, which dropping eigenvalues would overstate.
    own = np.flatnonzero(columns < kernel.own)
    upper = sparse.csr_array((own + 1, (rows[own], columns[own])), (kernel.own, kernel.own))
    sources = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    _, labels = connected_components(sources, directed=False)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[rows[own]])]
    cliques = []
    for size in set(map(len, groups)):
        members = np.array([group for group in groups if len(group) == size])
        first, second = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        cliques.append(_Clique(members, np.reshape(sources[first.ravel(), second.ravel()], first.shape) - 1))
    return cliques


@cache
def _upper(size: int) -> tuple[Indices, ...]:
    return np.triu_indices(size)


class ConvexifiedHessian:
    """Hessians with their negative eigenvalues dropped, as values on one pattern that holds the diagonal."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._cliques = [block.kernel.built(_cliques) for block in program.blocks]
        size = program.layout.size
        pairs = [(np.arange(size), np.arange(size))]
        for block, cliques in zip(program.blocks, self._cliques, strict=True):
            for members, _ in cliques:
                first, second = (
                    block.unknowns[:, members[:, side]].ravel() for side in _upper(members.shape[1])
                )
                pairs.append((np.minimum(first, second), np.maximum(first, second)))
        entries = Pattern(*map(np.concatenate, zip(*pairs, strict=True)))
        self.pattern, places = compressed(entries, (size, size))
        self.diagonal, self._places = places[:size], places[size:]
        self.nonlinear = np.zeros(size, dtype=bool)
        """The unknowns that enter nonlinearly."""
        self.nonlinear[entries.rows[size:]] = self.nonlinear[program.layout.shifts] = True
        self._columns = np.repeat(np.arange(size), np.diff(self.pattern.indptr))

    def convex_parts(self, z: Array, multipliers: Array, motion: Array) -> tuple[Array, Array]:
        """Of the Lagrangian's Hessian in the controls alone, and of all of it.

        `motion` is how much each unknown has lately moved, squared.
        """
        program, parts = self._program, ([np.zeros(0)], [np.zeros(0)])
        curvatures = program.hessian_blocks(z, 1.0, multipliers)
        for block, values, cliques in zip(program.blocks, curvatures, self._cliques, strict=True):
            if not values.size:
                continue
            padded = np.zeros((len(values), values.shape[1] + 1))
            padded[:, :-1] = np.where(np.isnan(values), 0, values).clip(-_SHARPEST, _SHARPEST)
            lengths = np.sqrt(motion[block.unknowns].sum(axis=0))
            for members, sources in cliques:
                matrices, (rows, columns) = padded[:, sources], _upper(members.shape[1])
                # Dropping eigenvalues adds curvature; in this metric it goes where the steps do not.
                metric = np.maximum(lengths[members] / (lengths[members].max(axis=1)[:, None] + 1e-300), 1e-2)
                metric = metric[:, :, None] * metric[:, None, :]
                parts[1].append((_semidefinite(matrices * metric) / metric)[..., rows, columns].ravel())
                controls = (members >= block.kernel.controls.start) & (members < block.kernel.controls.stop)
                controls = controls[:, :, None] & controls[:, None, :]
                own = _semidefinite(matrices * controls) if controls.any() else 0 * matrices
                parts[0].append(own[..., rows, columns].ravel())
        own, whole = (np.bincount(self._places, np.concatenate(part), self.pattern.nnz) for part in parts)
        return own.astype(float), whole.astype(float)

    def matrix(self, values: Array) -> sparse.csc_array:
        return with_values(self.pattern, values)

    def along(self, values: Array, step: Array) -> float:
        """step' H step."""
        terms = values * step[self.pattern.indices] * step[self._columns]
        return float(2 * terms.sum() - terms[self.diagonal].sum())


def _semidefinite(matrices: Array) -> Array:
    if np.count_nonzero(matrices) == np.count_nonzero(matrices.diagonal(0, -1, -2)):
        return np.maximum(matrices, 0)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)

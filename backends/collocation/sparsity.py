"""Sparse matrices whose pattern is worked out once, and whose values are refreshed."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.numerics.evaluator import Array, Indices

Triplets = tuple[Indices, Indices, Array]
"""Rows, columns and values, which broadcast against each other."""


class Pattern(NamedTuple):
    """The rows and columns of a sparse matrix's nonzeros, in the order of its values."""

    rows: Indices
    columns: Indices


def pattern_of(sparsity: ca.Sparsity) -> Pattern:
    return Pattern(*(np.array(part, dtype=np.intp) for part in sparsity.get_triplet()))


def compressed(entries: Pattern, shape: tuple[int, int]) -> tuple[sparse.csc_array, Indices]:
    """A matrix of ones with these entries, which may repeat, and where each lies among its values."""
    keys, places = np.unique(entries.columns.astype(np.int64) * shape[0] + entries.rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
    return sparse.csc_array((np.ones(len(keys)), keys % max(shape[0], 1), starts), shape), places


def sums_at(places: Indices, values: Array, size: int = 0) -> Array:
    """The sum of the values at each place."""
    return np.bincount(places, values, size).astype(float, copy=False)


def with_values(pattern: sparse.csc_array, values: Array) -> sparse.csc_array:
    """Skips the constructor's checks, which cost more than a product with a small matrix."""
    matrix = object.__new__(type(pattern))
    vars(matrix).update(vars(pattern), data=values)
    return matrix


def transposed(matrix: sparse.csc_array) -> sparse.csr_array:
    """Return the transpose, which shares the matrix's arrays, likewise without checks."""
    result = object.__new__(sparse.csr_array)
    vars(result).update(vars(matrix), _shape=matrix.shape[::-1])
    return result


def scaled_matrix(parts: list[Triplets], by_row: Array, by_column: Array) -> sparse.csr_array:
    """The sum of the parts, with each row and each column multiplied by its factor."""
    flat = [[field.ravel() for field in np.broadcast_arrays(*part)] for part in parts]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    scaled = values * by_row[rows] * by_column[columns]
    return sparse.csr_array((scaled, (rows, columns)), (len(by_row), len(by_column)))

"""The mesh's part of the optimality gap, and into how many pieces to cut each interval to close it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backends.collocation.mesh import Arcs
from backends.refinement.estimates import ROUND_OFF, ErrorEstimate
from ocp.numerics.evaluator import Array, Indices


@dataclass(frozen=True)
class MarkingSettings:
    share_of_gap: float = 0.7
    """Of the tolerance that the mesh may use; the rest is the iteration's. Any share would do."""
    echo: float = 1e-4
    """While some errors are gross, those below this share of them are mostly their echo. Measurement."""
    order_at_corner: int = 3
    """The order at which an error that comes from a corner falls. Theory."""
    margin: float = 0.5
    """While a mesh is cut anyway, so is each interval above this share of the tolerance, which would
    otherwise cross it at the next small change. Measurement."""
    most_pieces: int = 4


SETTINGS = MarkingSettings()


@dataclass(frozen=True, eq=False)
class Errors:
    """By interval. The first two are errors of feasibility, and the others are parts of the gap."""

    states: Array
    constraints: Array
    objective: Array
    jumps: Array
    corners: Array
    penalties: Array

    @classmethod
    def of(
        cls, estimate: ErrorEstimate, arcs: Arcs | None, may_jump: np.ndarray, change: float, soft: bool
    ) -> Errors:
        """`change` is how far the last refinements moved the objective, relatively.

        The Hamiltonian's excess is a bound of first order, and far too large on a singular arc. If refining
        at least halves the error (the saturation assumption of Bank and Weiser, 1985), what remains is no
        more than that change; so the bounds are scaled down to it. That says nothing of what the arcs'
        penalty holds back, unless the penalty was `soft` on this mesh.
        """
        measured = estimate.of_states(), estimate.of_constraints(), estimate.of_objective()
        smeared, missing = estimate.lost_by_switching()
        corners = smeared + estimate.gained_by_violations() + estimate.lost_by_enclosure()
        misshapen, pinned = estimate.lost_by_shape()
        jumps = np.maximum(estimate.lost_by_jumps(may_jump), misshapen)
        bounds = _defined(np.array([jumps, corners, estimate.lost_by_penalties(arcs)]))
        if bounds.sum() > change:
            bounds[: 2 + soft] *= change / bounds.sum()
        bounds[1] += _defined(missing + pinned)  # which no refinement so far can have shown
        return cls(*_defined(np.array(measured)), *bounds)

    @cached_property
    def gap(self) -> float:
        """Signed errors cancel, but are not trusted to do so better than random ones would."""
        signed = max(abs(self.objective.sum()), float(np.linalg.norm(self.objective)))
        return float(signed + self.jumps.sum() + self.corners.sum() + self.penalties.sum())

    @cached_property
    def smooth(self) -> Array:
        return np.maximum(self.states, np.abs(self.objective) + self.jumps).clip(ROUND_OFF)

    @cached_property
    def cornered(self) -> Array:
        return np.maximum(self.constraints, self.corners)

    @cached_property
    def local(self) -> Array:
        return np.maximum(self.smooth, self.cornered)

    @property
    def largest(self) -> float:
        return float(max(self.local.max(), self.penalties.max()))

    def are_within(self, tolerance: float) -> bool:
        return self.largest <= tolerance and self.gap <= SETTINGS.share_of_gap * tolerance

    def pieces(self, tolerance: float, order: int, fewest: int) -> Indices:
        """As many as the orders of convergence say are needed, and at least `fewest` if more than one."""
        # No interval need become much better than the worst corner can.
        after_corner = self.cornered.max() / SETTINGS.most_pieces ** (SETTINGS.order_at_corner + 1)
        echo = max(SETTINGS.echo * self.largest, after_corner)
        of_feasibility, of_gap = max(tolerance, echo), max(self._allowed_part(tolerance), echo)
        margin = 1 if self.are_within(tolerance) else SETTINGS.margin
        smooth = np.maximum(
            self.states / (margin * of_feasibility), (np.abs(self.objective) + self.jumps) / of_gap
        )
        cornered = np.maximum(self.constraints / of_feasibility, self.corners / of_gap)
        wanted = np.maximum(smooth ** (1 / order), cornered ** (1 / SETTINGS.order_at_corner))
        return np.where(wanted > 1, np.ceil(wanted).clip(fewest, SETTINGS.most_pieces), 1).astype(np.intp)

    def corners_after(self, pieces: Indices) -> float:
        """The largest error that a corner will leave in an interval that is cut."""
        return float((self.cornered / pieces**SETTINGS.order_at_corner)[pieces > 1].max(initial=0))

    def _allowed_part(self, tolerance: float) -> float:
        """The level such that, with no interval's part above it, the gap is half of what is allowed."""
        allowed, gap = SETTINGS.share_of_gap * tolerance, self.gap - self.penalties.sum()
        if self.gap <= allowed or gap <= allowed / 2:
            return tolerance
        parts = np.sort(np.abs(self.objective) + self.jumps + self.corners)
        totals = parts.cumsum() + parts * np.arange(len(parts))[::-1]
        level = np.interp(allowed / 2 * parts.sum() / gap, np.append(0, totals), np.append(0, parts))
        return float(np.clip(level, ROUND_OFF, tolerance))


def with_neighbours(pieces: Indices, widths: Array, violating: np.ndarray) -> Indices:
    """Return the pieces, with the wide neighbours of each violating interval that is cut being cut too.

    An optimiser gains by breaking a limit between the points, and would move the violation next door.
    """
    finest = np.pad(np.where(violating & (pieces > 1), widths / pieces, np.inf), 1, constant_values=np.inf)
    needed = np.ceil(widths / (2 * np.minimum(finest[:-2], finest[2:])))
    return np.maximum(pieces, needed.clip(1, SETTINGS.most_pieces).astype(np.intp))


def _defined(errors: Array) -> Array:
    """Where the problem is undefined between the points, the error is total."""
    return np.where(np.isfinite(errors), errors, 1)

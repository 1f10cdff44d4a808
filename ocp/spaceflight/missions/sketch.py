"""A rough plan of burns that takes one spacecraft to a given state at a given time.

Between round orbits a steady spiral costs only parts in ten thousand more than the best burns, and is a saddle
from which a solver creeps away slowly. So each start has burns, placed by the primer vector: the spacecraft
thrusts where the primer is longer than 1, with a soft threshold that is hardened step by step. The flight is
cut into equal steps of true longitude, in which it is nearly linear in the impulses.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.evaluation import Array, Evaluator
from ocp.spaceflight.equinoctial import Equinoctial

_STEPS_PER_RADIAN = 6
_FEWEST_STEPS, _MOST_STEPS = 40, 4000
_ROUNDS = 24
_COOLING = 0.55  # of the threshold's softness, from one round to the next
_SLACKNESS = 1e-5  # of the whole change: what is left undone for each unit of primer, if thrust is short
_NEWTON_STEPS = 25
_CLOSE = 0.02  # of the whole change


class Sketch(NamedTuple):
    times: Array
    elements: Equinoctial
    """At `times`."""
    impulses: Array
    """Radial, transverse and normal changes of speed, between one time and the next."""

    @property
    def spent(self) -> Array:
        """The change of speed so far."""
        return np.append(0, np.linalg.norm(self.impulses, axis=1).cumsum())


@dataclass(frozen=True)
class Transfer:
    """In units that make μ = 1."""

    departure: Equinoctial
    arrival: Equinoctial
    tf: float
    acceleration: float
    """At full thrust and the mass at departure."""
    exhaust_velocity: float
    windows: Array
    """The start and end of each spell in which it may not burn."""
    oblateness: Array
    """J2 times the radius squared, then the pole."""

    def _coast(self) -> Sketch | None:
        """With no burns, as far as the arrival's longitude; None if that is behind, or too far."""
        steps = math.ceil(_STEPS_PER_RADIAN * (self.arrival.L - self.departure.L))
        if not 0 < steps < 2 * _MOST_STEPS:
            return None
        return self._fly(np.zeros((np.clip(steps, _FEWEST_STEPS, _MOST_STEPS), 3)))

    def sketch(self) -> Sketch | None:
        """None if no burns were found that arrive."""
        if (plan := self._coast()) is None:
            return None
        whole = max(float(np.linalg.norm(self._miss(plan))), 1e-9)
        multipliers, softness = None, 0.1
        for _ in range(_ROUNDS):
            effects, miss = self._effects(plan), self._miss(plan)
            needed = miss + np.einsum("nij,nj->i", effects, plan.impulses)
            threshold = _Threshold(effects, self._limits(plan), needed, softness, _SLACKNESS * whole)
            multipliers = threshold.balanced(multipliers)
            change = threshold.impulses(multipliers) - plan.impulses
            allowed = max(float(np.linalg.norm(miss)), _CLOSE * whole)
            # Full steps with a hard threshold would swap between equally good burns for ever.
            for share in 0.5 ** np.arange(softness < 1e-2, 8):
                trial = self._fly(plan.impulses + share * change)
                if trial is not None and np.linalg.norm(self._miss(trial)) < allowed:
                    plan = trial
                    break
            else:
                break
            softness = max(_COOLING * softness, np.clip(5e-3 * plan.spent[-1] ** 2, 1e-6, 1e-3))
        return plan if np.linalg.norm(self._miss(plan)) < _CLOSE * whole else None

    @property
    def _weights(self) -> Array:
        """They make each miss about the change of speed that would mend it."""
        return np.array([1, 0.5, 0.5, 2, 2, self.arrival.s / (3 * self.tf + 2 / self.arrival.s**3)])

    def _miss(self, plan: Sketch) -> Array:
        reached = [*(one[-1] for one in plan.elements[:5]), plan.times[-1]]
        return self._weights * (np.array([*self.arrival[:5], self.tf]) - reached)

    def _limits(self, plan: Sketch) -> Array:
        starts, ends = plan.times[:-1], plan.times[1:]
        times = ends - starts
        for first, last in self.windows:
            times = times - (np.minimum(ends, last) - np.maximum(starts, first)).clip(0)
        lightening = np.exp(np.minimum(plan.spent[:-1] / self.exhaust_velocity, 10))
        return self.acceleration * lightening * times.clip(0)

    def _fly(self, impulses: Array) -> Sketch | None:
        longitudes = np.linspace(self.departure.L, self.arrival.L, len(impulses) + 1)
        first = [*self.departure[:5], 0]
        arguments = impulses.T, longitudes[None, :-1], longitudes[1] - longitudes[0], self.oblateness
        s, f, g, h, k, times = np.c_[first, _flight(len(impulses))(first, *arguments).full()]
        closed = (s > 0).all() and (np.hypot(f, g) < 0.99).all() and (np.diff(times) > 0).all()
        return Sketch(times, Equinoctial(s, f, g, h, k, longitudes), impulses) if closed else None

    def _effects(self, plan: Sketch) -> Array:
        """What each impulse does at the end, by the chain rule from the last step back."""
        count, longitudes = len(plan.impulses), plan.elements.L
        states = np.column_stack([*plan.elements[:5], plan.times])[:-1]
        arguments = states, plan.impulses, longitudes[:-1], longitudes[1] - longitudes[0], self.oblateness
        slopes = _slopes().over(count, *arguments)[0].reshape(count, 6, 9)
        carried = np.concatenate([slopes[1:, :, :6], np.diag(self._weights)[None]])
        for span in 2 ** np.arange(count.bit_length()):
            carried[:-span] = carried[span:] @ carried[:-span]
        return carried @ slopes[:, :, 6:]


class _Threshold(NamedTuple):
    """The cheapest impulses within `limits` whose `effects` add up to what is `needed`, by their multipliers."""

    effects: Array
    limits: Array
    needed: Array
    softness: float
    slackness: float

    def impulses(self, multipliers: Array) -> Array:
        directions, _, levels = self._primers(multipliers)
        return (self.limits * levels)[:, None] * directions

    def balanced(self, multipliers: Array | None) -> Array:
        """Newton's method on the dual, which is smooth and convex."""
        if multipliers is None:
            gram = np.einsum("nij,nkj->ik", self.effects, self.effects)
            multipliers = np.linalg.lstsq(gram, self.needed)[0]
            multipliers /= self._primers(multipliers)[1].max()
        value = self._dual(multipliers)
        for _ in range(_NEWTON_STEPS):
            directions, lengths, levels = self._primers(multipliers)
            along, used = (self.effects @ directions[:, :, None])[..., 0], self.limits * levels
            gradient = used @ along - self.needed + self.slackness * multipliers
            if np.linalg.norm(gradient) < 1e-4 * np.linalg.norm(self.needed):
                break
            hessian = along.T * (used * ((1 - levels) / self.softness - 1 / lengths)) @ along
            hessian += np.tensordot(
                self.effects * (used / lengths)[:, None, None], self.effects, [(0, 2)] * 2
            )
            step = np.linalg.solve(hessian + self.slackness * np.eye(6), gradient)
            step /= max(1, self._primers(step)[1].max() / max(1, lengths.max()))
            while (trial := self._dual(multipliers - step)) > value and np.abs(step).max() > 1e-12:
                step /= 3
            multipliers, value = multipliers - step, trial
        return multipliers

    def _primers(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Their directions and lengths, and the throttle that they call for."""
        primers = multipliers @ self.effects
        lengths = np.sqrt(np.einsum("nj,nj->n", primers, primers) + 1e-200)
        return primers / lengths[:, None], lengths, (1 + np.tanh((lengths - 1) / (2 * self.softness))) / 2

    def _dual(self, multipliers: Array) -> float:
        primers = multipliers @ self.effects
        excess = (np.sqrt(np.einsum("nj,nj->n", primers, primers)) - 1) / self.softness
        gains = self.softness * self.limits @ np.logaddexp(0, excess)
        return float(gains - multipliers @ (self.needed - self.slackness / 2 * multipliers))


@cache
def _step() -> ca.Function:
    """The five slow elements and the time, one step of longitude on, by the midpoint rule."""
    state, impulse, oblateness = ca.SX.sym("state", 6), ca.SX.sym("impulse", 3), ca.SX.sym("oblateness", 4)
    longitude, width = ca.SX.sym("longitude"), ca.SX.sym("width")

    def change(at: ca.SX) -> ca.SX:
        elements = Equinoctial._make([*ca.vertsplit(at[:5]), longitude + width / 2])
        turning = elements.rates(ca.SX.zeros(3)).L
        pushed = elements.rates(
            impulse + elements.oblateness(oblateness[0], oblateness[1:]) * width / turning
        )
        return ca.vertcat(*pushed[:5], (width + turning - pushed.L) / turning)

    inputs = [state, impulse, longitude, width, oblateness]
    return ca.Function("step", inputs, [ca.cse(state + change(state + change(state) / 2))])


@cache
def _slopes() -> Evaluator:
    inputs = _step().sx_in()
    return Evaluator(inputs, [ca.vec(ca.jacobian(_step()(*inputs), ca.vertcat(*inputs[:2])).T)])


@lru_cache(maxsize=16)
def _flight(steps: int) -> ca.Function:
    return _step().mapaccum(steps)

"""A problem with two families of optima, and a backend that finds the one nearest to its start.

The state moves at a constant rate u, at the cost (u² − 1)² + tilt·u. For positive tilt the well near u = −1
is the cheaper; for negative tilt, the one near u = 1.
"""

import os
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ocp


def problem(tilt=0.1, tf=1.0):
    p = ocp.Problem("wells")
    p.final_time = p.parameter("tf", tf)
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x, u)
    p.minimize(p.integral((u**2 - 1) ** 2 + p.parameter("tilt", tilt) * u))
    p.output("rate", p.final(u))
    return p


def rate(tilt, side):
    """The bottom of the well on this side of zero."""
    return side * np.max(side * np.roots([4, 0, -4, tilt]).real)


def optimum(tilt, tf=1.0):
    return tf * min((u**2 - 1) ** 2 + tilt * u for u in (rate(tilt, -1), rate(tilt, 1)))


@dataclass
class Descent:
    """With no guess it finds the cheaper well, except at the tilts for which it is told to go wrong."""

    misled_at: tuple = ()
    stalls_at: tuple = ()
    raises_at: tuple = ()
    log: Path | None = None
    """A folder that gets a file for each solve."""
    seconds: float = 0
    name: str = "descent"

    def solve(self, model, guess, options):
        tf, tilt = (model.values[model.parameters[name]].item() for name in ("tf", "tilt"))
        if self.log:
            (self.log / f"{tilt}_{'cold' if guess is None else 'warm'}_{os.getpid()}_{uuid.uuid4()}").touch()
        time.sleep(self.seconds)
        if tilt in self.raises_at:
            raise ZeroDivisionError("a fault in the backend")
        if guess is None:
            side = (-1 if tilt > 0 else 1) * (-1 if tilt in self.misled_at else 1)
        else:
            side = np.sign(guess.outputs["rate"])
        u, ends, t = rate(tilt, side), np.array([0.0, 1.0]), np.array([0, tf])
        states, controls = (ocp.Piecewise(t, ends, np.reshape(one, (1, 2, 1))) for one in (u * t, [u, u]))
        trajectory = ocp.Trajectory(t, states, ocp.Controls(controls), np.empty(0))
        stalled = guess is None and tilt in self.stalls_at
        return ocp.Solution(model, trajectory, ocp.Status.STALLED if stalled else ocp.Status.CONVERGED)


def solves(log, kind):
    """The tilt and the process of each logged solve of this kind, "cold" or "warm"."""
    return sorted(
        (float(file.name.split("_")[0]), int(file.name.split("_")[2])) for file in log.glob(f"*_{kind}_*")
    )

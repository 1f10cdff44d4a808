"""The study's figures, each with its caption."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from comparisons.paper.figures import curves, methods, paths
from comparisons.paper.readings import COPLANAR, INCLINED
from comparisons.paper.study import ITERATES_AT, Study


class Plate(NamedTuple):
    name: str
    draw: Callable[[Study], Figure]
    caption: str


_PROPELLANT = (
    "Lines are extremals, as far as shooting can follow each family, and thin where it is the dearer one; "
    "markers are solves by convexification, each from the problem's own starts. "
    "The dashed line is one spacecraft's transfer cost"
)
_PATHS = "Thick arcs are burns, circles mark the departures, and the star the rendezvous."

PLATES = (
    Plate(
        "propellant_coplanar",
        partial(curves.propellant, inclination=COPLANAR),
        f"Propellant against duration, coplanar. {_PROPELLANT}.",
    ),
    Plate("trajectories_coplanar", paths.polar, f"The two families, coplanar. {_PATHS}"),
    Plate(
        "phasing_duty",
        curves.phasing_duty,
        "The propellant that each spacecraft spends beyond the transfer cost, in the cheaper coplanar "
        "family. The inset enlarges the end of the range.",
    ),
    Plate(
        "iterations",
        paths.iterations,
        f"The first iterates of the paper's method from the coasting guess, coplanar, for a duration of "
        f"{ITERATES_AT}. The optimum is in grey.",
    ),
    Plate(
        "propellant_inclined",
        partial(curves.propellant, inclination=INCLINED),
        f"Propellant against duration, with spacecraft II inclined by {INCLINED}°. {_PROPELLANT}, "
        "without a change of plane.",
    ),
    Plate(
        "trajectories_inclined",
        paths.spatial,
        f"The two families, inclined, with z stretched by {paths.STRETCH}. {_PATHS} "
        "The grey disc is the equatorial plane, out to the final radius.",
    ),
    Plate(
        "final_inclination",
        curves.final_inclination,
        "The inclination of the final orbit against duration. Above the horizontal line, spacecraft I "
        "turns its plane more than spacecraft II does.",
    ),
    Plate(
        "convergence",
        methods.convergence,
        "Above: how each method ends at each duration. Below: the largest violation of the nonlinear "
        "constraints after each iteration, at the setting where the unfiltered method ends worst.",
    ),
    Plate(
        "refinement",
        methods.refinement,
        "The meshes that the paper's refinement ends on, from 101 evenly spaced nodes. "
        "The bands are the burns of either spacecraft.",
    ),
)

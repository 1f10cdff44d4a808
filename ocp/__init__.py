"""State an optimal control problem once, in CasADi symbols, and solve it with any backend."""

from ocp.dispatch import Backend, available_backends, solve
from ocp.errors import FormatError, ModelError, OcpError, OptionError, SolveError, UnsupportedError
from ocp.model import Model
from ocp.options import Options
from ocp.phases import Phase
from ocp.problem import Free, Problem
from ocp.solution import Iteration, Solution
from ocp.status import Status
from ocp.storage import load
from ocp.trajectory import Controls, Piecewise, Trajectory
from ocp.verification import Verification

__all__ = [
    "Backend",
    "Controls",
    "FormatError",
    "Free",
    "Iteration",
    "Model",
    "ModelError",
    "OcpError",
    "OptionError",
    "Options",
    "Phase",
    "Piecewise",
    "Problem",
    "Solution",
    "SolveError",
    "Status",
    "Trajectory",
    "UnsupportedError",
    "Verification",
    "available_backends",
    "load",
    "solve",
]

"""Solving one problem at many settings, in parallel, resumably, and in any order with the same result."""

from comparisons.sweeps.grid import MAX_POINTS
from comparisons.sweeps.run import Progress, sweep
from comparisons.sweeps.store import FolderError
from comparisons.sweeps.table import Sweep

__all__ = ["MAX_POINTS", "FolderError", "Progress", "Sweep", "sweep"]

"""Missions, stated with the public modelling calls."""

from ocp.spaceflight.api import mission, shortfall, write_plan
from ocp.spaceflight.cooperative import rendezvous

__all__ = ["mission", "rendezvous", "shortfall", "write_plan"]

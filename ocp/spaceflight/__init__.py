"""Missions, stated with the public modelling calls."""

from ocp.spaceflight.cooperative import rendezvous

__all__ = ["rendezvous"]

"""What the convex and NLP backends share: transcription, scaling, starts and mesh refinement."""

from __future__ import annotations

from dataclasses import fields

from backends.monitor import Monitor
from ocp import Model, Options, Solution, Status


def local_optima(
    model: Model, options: Options, monitor: Monitor, guess: Solution | None = None
) -> list[Solution]:
    """The distinct near-best optima, best first, or else one failure. Convex first, then IPOPT."""
    from backends import convex

    common = {field.name: getattr(options, field.name) for field in fields(Options)}
    found = convex.search(model, convex.ConvexOptions(**common), monitor).near_best(guess)
    if found[0].status is not Status.STALLED:
        return found
    from backends import nlp

    return nlp.search(model, Options(**common), monitor).near_best(guess)

"""The NLP backend: direct transcription, solved by IPOPT."""

from __future__ import annotations

from backends.direct.multistart import best_of_starts
from backends.direct.records import DirectMethod
from backends.direct.termination import ByCertificate
from backends.monitor import Monitor
from backends.nlp.ipopt import Ipopt
from backends.parts.refiner import Partwise
from ocp import Model, Options, Solution


class NlpBackend:
    """Solves each mesh's program by IPOPT."""

    name = "nlp"

    def solve(self, model: Model, guess: Solution | None, options: Options) -> Solution:
        method = DirectMethod.of(model, options, Monitor(options), Ipopt(), Partwise, ByCertificate)
        return best_of_starts(method, guess)

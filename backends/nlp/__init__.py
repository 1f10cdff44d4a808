"""The NLP backend: direct transcription, solved by IPOPT."""

from __future__ import annotations

from backends.direct.refinement import SwitchFitting
from backends.direct.search import Search
from backends.monitor import Monitor
from backends.nlp.ipopt import Ipopt
from ocp import Model, Options, Solution


class NlpBackend:
    name = "nlp"

    def solve(self, model: Model, guess: Solution | None, options: Options) -> Solution:
        return search(model, options, Monitor(options)).best(guess)


def search(model: Model, options: Options, monitor: Monitor) -> Search:
    return Search(model, options, monitor, Ipopt(), SwitchFitting(options))

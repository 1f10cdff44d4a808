"""Solve one problem, and verify the answer."""

from __future__ import annotations

import argparse

from comparisons.cli import flags
from comparisons.cli.streams import Outcome, console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_backend(parser)
    flags.add_options(parser)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    import ocp
    from comparisons.results import result

    source = flags.source(args)
    solution = ocp.solve(source.build(), args.backend, check=False, **flags.options(args))
    if not args.json:
        console().print(repr(solution))
    return Outcome(solution.success, result(solution, source.all_settings))

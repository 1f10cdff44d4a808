"""Solve one problem, and verify the answer."""

from __future__ import annotations

import argparse
from pathlib import Path

from comparisons.cli import flags
from comparisons.cli.progress import Progress
from comparisons.cli.streams import Outcome, console, print_error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_backend(parser)
    flags.add_options(parser)
    parser.add_argument("--guess", type=Path, metavar="FILE", help="start from a saved solution.npz")
    parser.add_argument(
        "--explain", action="store_true", help="first show what is reduced, kept convex and linearised"
    )
    flags.add_out(parser, "the solution, a CSV and plots")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    import ocp
    from comparisons.cli.summary import heading, summary
    from comparisons.results import result, unsolved_result
    from comparisons.scenario_file import with_shortfall

    source = flags.source(args)
    model, settings, options = source.build(), source.all_settings, flags.options(args)
    guess = ocp.load(args.guess) if args.guess else None
    folder = flags.out_folder(args)
    screen = console()
    if args.explain:
        from backends import explain

        screen.print(explain(model), end="\n\n")

    try:
        with Progress(args.backend) as progress:
            options["callback"] = progress
            solution = ocp.solve(model, args.backend, guess, check=False, **options)
    except ocp.UnsupportedError as refusal:
        print_error(str(refusal))
        return Outcome(
            False, unsolved_result(model.name, settings, args.backend, "unsupported", str(refusal))
        )
    solution = with_shortfall(solution)

    if not args.json:
        screen.print(heading(model.name, settings), summary(solution), sep="\n")
    if folder:
        from comparisons.files import write_solution

        write_solution(solution, settings, folder)
        if not args.json:
            screen.print(f"\nFiles are in {folder}")
    return Outcome(solution.success, result(solution, settings), progress.interrupted)

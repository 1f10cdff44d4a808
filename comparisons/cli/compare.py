"""Solve one problem with every backend that can take it, and say whether they agree."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from comparisons.cli import flags
from comparisons.cli.progress import Progress
from comparisons.cli.streams import Outcome, deliver

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.table import Table

    from comparisons.cross_validation import Comparison


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser)
    parser.add_argument(
        "--backend",
        "--backends",
        dest="backends",
        action="extend",
        type=lambda text: text.replace(",", " ").split(),
        metavar="NAMES",
        help="only these backends, such as convex,nlp (default: all that are installed)",
    )
    parser.add_argument(
        "--agreement", type=float, metavar="GAP", help="the relative gap that still agrees (default: 1e-4)"
    )
    flags.add_options(parser)
    flags.add_out(parser, "each solution and overlaid plots")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    from rich.text import Text

    from comparisons.cli.summary import heading
    from comparisons.cross_validation import AGREEMENT, compare, find_backends, share_options
    from comparisons.files import write_comparison
    from comparisons.results import comparison_record

    source = flags.source(args)
    model, settings = source.build(), source.all_settings
    share_options(find_backends(args.backends), args.options)  # `compare` has keywords that are no options
    folder = flags.out_folder(args)
    agreement = AGREEMENT if args.agreement is None else args.agreement
    with Progress() as progress:
        options = args.options | {"callback": progress}
        comparison = compare(model, args.backends, agreement=agreement, announce=progress.begin, **options)
    comparison.solutions.update({name: progress.worded(one) for name, one in comparison.solutions.items()})
    record = comparison_record(comparison, model.name, settings)

    finding, *reasons = comparison.message.splitlines()
    verdict = Text(finding, "bold green" if comparison.agree else "bold red")
    title = heading(model.name, settings)
    report: list[RenderableType] = [title, "", _table(comparison), "", *_steps(comparison), verdict]
    deliver([] if args.json else [*report, *reasons], folder, partial(write_comparison, comparison, record))
    return Outcome(comparison.agree, record, progress.interrupted)


def _steps(comparison: Comparison) -> list[str]:
    """Return a line for the steps of each kind, which as a column would make the table too wide."""
    from comparisons.results import counted_steps

    counts = {name: one.details.get("steps") for name, one in comparison.solutions.items()}
    words = "; ".join(f"{name} {counted_steps(steps)}" for name, steps in counts.items() if steps)
    return [f"Steps: {words}."] if words else []


def _table(comparison: Comparison) -> Table:
    from comparisons.cli.summary import plain_table

    table = plain_table(
        ["backend", "status"], ["objective", "gap", "path diff", "flown", "iter", "nodes", "time"]
    )
    gaps, differences = comparison.gaps, comparison.differences
    for name, one in comparison.solutions.items():
        flight = one.verify()
        table.add_row(
            name,
            "verified" if one.success and flight.ok else one.status,
            f"{one.objective:.9g}",
            *(f"{column[name]:.1e}" if one.success else "-" for column in (gaps, differences)),
            f"{max(flight.terminal_error, flight.path_violation):.0e}",
            str(one.iterations),
            str(one.nodes),
            f"{one.seconds:.2f} s",
        )
    for status, names in (("error", comparison.errors), ("refused", comparison.refusals)):
        for name in names:
            table.add_row(name, status)
    return table

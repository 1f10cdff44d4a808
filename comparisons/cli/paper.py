"""Reproduce the cooperative rendezvous paper: its numbers, its claims and its figures.

The paper is Benedikter, Zavoli and Colasurdo, AAS 19-763. Everything is computed from scratch.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from comparisons.cli import flags
from comparisons.cli.bar import progress_bar
from comparisons.cli.streams import Outcome, console, print_error
from comparisons.cli.sweep import add_workers, workers

if TYPE_CHECKING:
    from rich.table import Table

    from comparisons.paper import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_out(parser, "the figures as PNG and PDF, their data as CSV, and one HTML page")
    add_workers(parser)
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    from comparisons import paper
    from comparisons.paper.families import LostFamilyError
    from comparisons.paper.files import PAGE
    from comparisons.workers import WorkerError

    folder = flags.out_folder(args)
    try:
        with workers(args) as where, progress_bar() as show:
            study = paper.reproduce(progress=partial(show, "solving"), **where)
    except (LostFamilyError, WorkerError) as error:
        print_error(str(error))
        return Outcome(False, {"success": False, "message": str(error)})
    if not args.json:
        _print(study)
    if folder is not None:
        paper.write(study, folder)
        if not args.json:
            console().print(f"\nWrote the figures and their data to {folder}; open {folder / PAGE}.")
    if not study.success:
        print_error("The default method and shooting do not agree at every setting; see the first claim.")
    return Outcome(study.success, paper.summary(study))


def _print(study: Study) -> None:
    from rich.padding import Padding

    from comparisons.paper.claims import claims
    from comparisons.paper.summary import method_table, number_table

    out = console()
    out.print(_table(number_table(study)), "")
    for claim in claims(study):
        out.print(f"{claim.verdict.capitalize()}: {claim.statement}", style="bold")
        out.print(Padding.indent(claim.evidence, 2), width=min(out.width, 110))
    out.print("", _table(method_table(study)))


def _table(rows: Sequence[Sequence[str]]) -> Table:
    from comparisons.cli.summary import plain_table

    table = plain_table(rows[0][:1], rows[0][1:])
    for row in rows[1:]:
        table.add_row(*row)
    return table

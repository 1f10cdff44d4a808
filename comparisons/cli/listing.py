"""Show the catalogue of problems, with each one's settings."""

from __future__ import annotations

import argparse

from comparisons.cli import flags
from comparisons.cli.streams import Outcome, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    from rich.table import Table
    from rich.text import Text

    from comparisons.catalogue import ENTRIES
    from comparisons.cli.summary import assignments

    if not args.json:
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold", no_wrap=True)
        for entry in ENTRIES.values():
            settings = assignments(entry.settings)
            table.add_row(entry.name, Text.assemble(entry.description, "\n", (settings, "cyan")))
        show(table)
    listed = [
        {"name": one.name, "description": one.description, "settings": one.settings}
        for one in ENTRIES.values()
    ]
    return Outcome(True, listed)

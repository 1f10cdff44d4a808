"""Names, instants and tables as text that no reader takes for anything else."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any


def utc(epoch: datetime, seconds: float) -> str:
    """To the microsecond, with no zone suffix."""
    return (epoch + timedelta(seconds=seconds)).replace(tzinfo=None).isoformat(timespec="microseconds")


def in_ascii(name: str) -> str:
    """Without accents, and without what ASCII lacks; it may come out empty."""
    return " ".join(unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().split())


def file_stem(number: int, name: str) -> str:
    """The number keeps stems apart, and clear of the names that Windows reserves."""
    return "-".join([str(number), *re.findall(r"[a-z0-9]+", in_ascii(name).lower()[:60])])


def cell(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{name}" if unicodedata.normalize("NFKC", name).startswith(("=", "+", "-", "@")) else name


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()

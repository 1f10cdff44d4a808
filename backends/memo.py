"""Keeping what is built from an object for as long as that object lives."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

T = TypeVar("T")


class Memo:
    def built(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """`build(self, *arguments)`, done once."""
        kept = vars(self).setdefault("_built", {})
        if (key := (build, *arguments)) not in kept:
            kept[key] = build(self, *arguments)
        return kept[key]

    def has_built(self, build: Callable[..., object]) -> bool:
        """Return whether `built(build)` is at hand."""
        return (build,) in vars(self).get("_built", {})

    def forget(self) -> None:
        """What was built refers back to this, so only the garbage collector would free either, and late."""
        vars(self).pop("_built", None)

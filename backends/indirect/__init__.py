"""Pontryagin's conditions, derived from the problem's symbols and solved by multiple shooting."""

from backends.indirect.backend import IndirectBackend

__all__ = ["IndirectBackend"]

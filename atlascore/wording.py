"""Counts and lists in sentences."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Give "1 subject" or "2 subjects"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some(names: Iterable[object], limit: int = 5) -> str:
    """List the first few names, and count the rest."""
    words = list(map(str, names))
    return ", ".join(words[:limit]) + (f" and {len(words) - limit} more" if len(words) > limit else "")

"""Errors that the user can put right."""

from dataclasses import dataclass


class InputError(Exception):
    """Input that the user can fix. The message names the file, the cause and the remedy."""


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of its result, so that one bad input does not stop the others."""

    cause: str
    """In the words of an `InputError`."""

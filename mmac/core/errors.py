"""Errors and warnings that are meant for the user."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class MMACError(ValueError):
    """Bad input. The message names the cause and the remedy; commands print it without a traceback."""


class MMACWarning(UserWarning):
    """The result is usable, but promises less than was asked for."""


def suggestion(word: str, valid: Iterable[str]) -> str:
    """Name the valid word nearest to `word`, or all of them if none is near."""
    names = list(valid)
    near = get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."


def some(names: Sequence[object], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def the_classes(names: Sequence[object], most: int = 10) -> str:
    """The words for one or several classes in a message, such as "the classes 3, 5"."""
    return f"the class{'es' * (len(names) > 1)} {some(names, most)}"


def first_line(error: BaseException) -> str:
    """Sum up another library's exception in one line."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__

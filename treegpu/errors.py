"""The library's exceptions and warnings. Each message names a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TypeVar

T = TypeVar("T")


class TreegpuError(Exception):
    """Root of every error that the user can put right."""


class InputError(TreegpuError, ValueError):
    """A file, array or setting cannot be used as given."""


class ConvergenceError(TreegpuError, RuntimeError):
    """An iteration reached its limit before it settled."""


class TreegpuWarning(UserWarning):
    """The run goes on, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a :class:`TreegpuWarning` on behalf of the calling function."""
    warnings.warn(message, TreegpuWarning, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the library's warnings in a block whose work is only a trial."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TreegpuWarning)
        yield


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a mistyped word: the nearest valid one, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(choices)}."


def checked(value: object, kind: type[T], key: str) -> T:
    """An argument that must be of a class."""
    if not isinstance(value, kind):
        raise InputError(f"{key}={value!r:.60} cannot be used; give a {kind.__name__}.")
    return value


def given_or_default(value: object, kind: type[T]) -> T:
    """The argument ``settings``, checked; None stands for the class's defaults."""
    return kind() if value is None else checked(value, kind, "settings")


def check_zone(time: datetime) -> None:
    """Refuse a time that would be read on this computer's clock."""
    if checked(time, datetime, "time").utcoffset() is None:
        raise InputError(f"time={time} has no zone; give it one, as with tzinfo=datetime.UTC.")

"""The library's exceptions and warnings. Each message names a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable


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


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a mistyped word: the nearest valid one, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(choices)}."

"""Declaring and checking a setting."""

import math
from dataclasses import field
from typing import TypeVar

from treegpu.errors import InputError

T = TypeVar("T")


def setting(default: T, text: str, *, path: bool = False, names: tuple[str, ...] = ()) -> T:
    """A dataclass field with the line that ``--help`` shows. ``names`` may stand for a path."""
    return field(default=default, metadata={"help": text, "path": path, "names": names})


def require(holds: bool, key: str, value: object, remedy: str) -> None:
    """Refuse ``key=value`` unless its condition holds."""
    if not holds:
        raise InputError(f"{key}={value} is out of range; {remedy}.")


def within(key: str, value: float | None, low: float, high: float = math.inf) -> None:
    """Refuse a number outside a range; None passes."""
    remedy = f"choose {low:g} or more" if high == math.inf else f"choose {low:g} to {high:g}"
    require(value is None or (low <= value <= high and value < math.inf), key, value, remedy)


def shown(default: object) -> str:
    """A default as it is typed."""
    return "null" if default is None else str(default).lower()

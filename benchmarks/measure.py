"""Timing and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import torch

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 5) -> tuple[T, float, float]:
    """The result, the first call's seconds, and the median of ``repeats`` more calls."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], statistics.median(seconds[1:] or seconds)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


class Race(NamedTuple):
    """One piece of work, the seconds that a peer and treegpu took for it, and treegpu's way."""

    work: str
    peer: str
    theirs: float
    ours: float
    again: Callable[[], object]


def race(work: str, peer: str, theirs: float, ours: Callable[[], object]) -> Race:
    """Time treegpu's side."""
    return Race(work, peer, theirs, timed(ours)[2], ours)

"""Timing, peak memory and tables."""

import resource
import statistics
import sys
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


def peak_bytes() -> int:
    """The most memory this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    print("|", " | ".join(header), "|")
    print("|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


class Race(NamedTuple):
    """One piece of work, with the seconds that a peer and treegpu took for it."""

    work: str
    peer: str
    theirs: float
    ours: float


def print_races(races: Iterable[Race]) -> None:
    print_table(
        ["Work", "Peer", "Peer, s", "Ours, s", "Times as fast"],
        (
            [*own[:2], f"{own.theirs:.2f}", f"{own.ours:.2f}", f"{own.theirs / own.ours:.1f}"]
            for own in races
        ),
    )

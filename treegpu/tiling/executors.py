"""Computing tiles in this process, or on a Dask cluster."""

import ctypes
import logging
import math
import os
import platform
import signal
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from treegpu.errors import InputError, TreegpuError, TreegpuWarning
from treegpu.io.files import first_line
from treegpu.ops.devices import choose_device, device_for
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Tile

# Entries that the executors add to a tile's result.
SECONDS, WARNINGS = "_seconds", "_warnings"
_PATIENCE_S = 30
_LARGE_TILE = 500_000


class Task(Protocol):
    """The work on one tile. It must pickle, and name its files by absolute paths."""

    def read(self, tile: Tile) -> Any:
        """Read the tile's windows."""

    def compute(self, tile: Tile, data: Any, device: torch.device) -> Arrays:
        """The result for the tile's core."""


class Executor(Protocol):
    def map(self, task: Task, tiles: Sequence[Tile]) -> Generator[Arrays]:
        """The tiles' results in order, with only a few of them under way at a time."""


def _release_memory() -> None:
    """Hand freed memory back. glibc keeps it wherever a small, lasting object lies beyond it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _timed(task: Task, tile: Tile, data: Any, device: torch.device, reading: float) -> Arrays:
    start = time.perf_counter()
    result = task.compute(tile, data, device)
    if math.prod(tile.padded.shape) > _LARGE_TILE:
        _release_memory()
    return {**result, SECONDS: np.array([reading, time.perf_counter() - start])}


@dataclass(frozen=True)
class Local:
    """One process, in which a thread reads the next tile while this one is computed."""

    device: torch.device

    def map(self, task: Task, tiles: Sequence[Tile]) -> Generator[Arrays]:
        with ThreadPoolExecutor(1) as reader:
            ahead = deque(reader.submit(task.read, tile) for tile in tiles[:1])
            for k, tile in enumerate(tiles):
                start = time.perf_counter()
                data = ahead.popleft().result()
                waited = time.perf_counter() - start
                ahead.extend(reader.submit(task.read, own) for own in tiles[k + 1 : k + 2])
                yield _timed(task, tile, data, self.device, waited)


@dataclass(frozen=True)
class Cluster:
    """Dask workers, which read their own windows. A lost worker's tiles are done again."""

    client: Any
    device: str
    threads: int | None

    def map(self, task: Task, tiles: Sequence[Tile]) -> Generator[Arrays]:
        from distributed import KilledWorker

        pending: deque[Any] = deque()
        waiting = deque(tiles)
        try:
            while waiting or pending:
                room = 2 * max(1, sum(self.client.nthreads().values()))
                while waiting and len(pending) < room:
                    arguments = (task, waiting.popleft(), self.device, self.threads)
                    pending.append(self.client.submit(_on_worker, _Sealed(arguments), pure=False))
                yield pending.popleft().result()
        except KilledWorker as error:
            raise TreegpuError("workers keep dying on one tile; lower tile_px.") from error
        finally:
            self.client.cancel(list(pending))


class _Sealed:
    """Arguments that Dask must not search for futures, as it would rebuild their dataclasses."""

    def __init__(self, arguments: tuple[Task, Tile, str, int | None]) -> None:
        self.arguments = arguments


def _on_worker(sealed: _Sealed) -> Arrays:
    from distributed import get_worker

    task, tile, asked, threads = sealed.arguments
    if threads:
        torch.set_num_threads(threads)
    name = str(get_worker().name).rpartition("-")[2]
    device = choose_device(
        device_for(asked, int(name) if name.isdigit() else 0, torch.cuda.device_count())
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TreegpuWarning)
        start = time.perf_counter()
        data = task.read(tile)
        result = _timed(task, tile, data, device, time.perf_counter() - start)
    messages = [str(own.message) for own in caught if own.category is TreegpuWarning]
    return {**result, WARNINGS: np.array(messages, str)}


def _leave_interrupts_to_the_command() -> None:
    """Ctrl-C reaches the workers too, and each would print a traceback before it is shut down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def cluster(
    workers: int | None, scheduler: str | None, device: str, scratch: Path
) -> Iterator[Cluster]:
    """Start ``workers`` processes that listen on loopback only, or join ``scheduler``."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError(
            'workers and scheduler need Dask; run pip install "dask[distributed]".'
        ) from error
    with ExitStack() as stack:
        if workers:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=str(scratch),
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = Client(stack.enter_context(local), set_as_default=False)
        else:
            try:
                client = Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"scheduler={scheduler} cannot be reached ({first_line(error)}); check it."
                ) from error
        stack.enter_context(client)
        try:
            client.wait_for_workers(1, _PATIENCE_S)
        except TimeoutError as error:
            raise InputError(f"scheduler={scheduler} has no workers; start some.") from error
        if workers:
            client.run(_leave_interrupts_to_the_command)
        yield Cluster(client, device, max(1, (os.cpu_count() or 1) // workers) if workers else None)

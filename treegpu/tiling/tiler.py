"""Running a task over tiles, and going on from those that are already done."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TypeVar

import torch

from treegpu.errors import warn
from treegpu.tiling.executors import SECONDS, WARNINGS, Executor, Local, Task, cluster
from treegpu.tiling.store import Arrays, Store
from treegpu.tiling.windows import Needs, Tile, cut, side_for

T = TypeVar("T")

_LEAST_SIDE = 64


class Tiler(ExitStack):
    """One run's tile size, store and executor. A cluster starts at the first tile that needs it."""

    def __init__(
        self,
        store: Store,
        device: torch.device,
        asked_device: str,
        *,
        tile_px: int | None,
        workers: int | None,
        scheduler: str | None,
    ) -> None:
        super().__init__()
        self.store, self.device, self.tile_px = store, device, tile_px
        self.computed = self.resumed = 0
        self.seconds: dict[str, float] = defaultdict(float)
        self.local, self._side, self._limit = not (workers or scheduler), 0, math.inf
        self._cluster = (workers, scheduler, asked_device)
        self._executor: Executor | None = None if workers or scheduler else Local(device)

    def cut(
        self, shape: tuple[int, int], needs: Needs, image: int = 0, *, side: int | None = None
    ) -> list[Tile]:
        """A scene's tiles, of the given size, the user's, or one that suits the memory."""
        wanted = side or self.tile_px or side_for(needs, self.device)
        self._side = int(min(wanted, self._limit, max(shape)))
        return cut(shape, self._side, needs, image)

    def shrinking(self, work: Callable[[], T]) -> T:
        """Do a pass, and again with tiles of half the side whenever device memory runs out."""
        while True:
            try:
                return work()
            except torch.OutOfMemoryError:
                if self._side <= _LEAST_SIDE:
                    raise
                self._limit = self._side // 2

    def map(
        self, name: str, task: Task, tiles: Sequence[Tile], stage: str
    ) -> Iterator[tuple[Tile, Arrays]]:
        """Each tile with its result, in order. ``name`` tells a run's passes apart.

        The time spent computing is added to ``stage``.
        """
        done = {tile for tile in tiles if self.store.has(f"{name}_{tile.key}")}
        if self._executor is None:
            scratch = Path(self.store.folder, "workers")
            self._executor = self.enter_context(cluster(*self._cluster, scratch))
        with closing(self._executor.map(task, [t for t in tiles if t not in done])) as results:
            for tile in tiles:
                if tile in done:
                    result = self.store.load(f"{name}_{tile.key}")
                    self.resumed += 1
                else:
                    result = next(results)
                    reading, computing = result.pop(SECONDS).tolist()
                    self.seconds["read"] += reading
                    self.seconds[stage] += computing
                    self.computed += 1
                    if len(tiles) > 1:
                        self.store.save(f"{name}_{tile.key}", result)
                for message in result.pop(WARNINGS, ()):
                    warn(str(message))
                yield tile, result

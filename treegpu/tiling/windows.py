"""Cutting a scene into tiles."""

import math
from dataclasses import dataclass

import numpy as np
import psutil
import torch

from treegpu.io.grid import Window

# Beyond this a CPU gains nothing from larger tiles, as they leave its caches.
_CPU_TILE_BYTES = 800e6
_MAX_SIDE = 8192


@dataclass(frozen=True)
class Tile:
    """A ``core`` whose result is kept, within the ``padded`` window that it is computed on."""

    image: int
    core: Window
    padded: Window

    @property
    def key(self) -> str:
        return "_".join(map(str, (self.image, *self.core, *self.padded)))

    @property
    def inner(self) -> tuple[slice, slice]:
        """The core's place in the padded window."""
        core, padded = self.core, self.padded
        return Window(core.top - padded.top, core.left - padded.left, *core.shape).slices

    def ringed(self, values: np.ndarray) -> np.ndarray:
        """Of a padded window's values, the core and a pixel around it; 0 beyond the scene."""
        return np.pad(values, 1)[tuple(slice(own.start, own.stop + 2) for own in self.inner)]


@dataclass(frozen=True)
class Needs:
    """What a method asks of its tiles.

    Attributes:
        halo: Pixels around a core that can affect its result.
        bytes_a_pixel: Its peak memory.
        align: Padded windows must start at a multiple of this.
        least_side: Smaller tiles waste time, and are used only where memory is short.
    """

    halo: int
    bytes_a_pixel: float
    align: int = 1
    least_side: int = 0


def cut(shape: tuple[int, int], side: int, needs: Needs, image: int = 0) -> list[Tile]:
    """Tiles of at most ``side`` pixels, row by row."""
    (rows, cols), tiles = shape, []
    for top in range(0, rows, side):
        for left in range(0, cols, side):
            core = Window(top, left, min(side, rows - top), min(side, cols - left))
            tiles.append(around(core, shape, needs, image))
    return tiles


def quartered(tile: Tile, shape: tuple[int, int], needs: Needs) -> list[Tile]:
    """A tile as up to four smaller ones."""
    parts = cut(tile.core.shape, math.ceil(max(tile.core.shape) / 2), Needs(0, 0))
    cores = (own.core.within(tile.core) for own in parts)
    return [around(core, shape, needs, tile.image) for core in cores]


def around(core: Window, shape: tuple[int, int], needs: Needs, image: int = 0) -> Tile:
    """The tile with this core."""
    top, left = (max(0, (start - needs.halo) // needs.align * needs.align) for start in core[:2])
    bottom = min(shape[0], core.top + core.rows + needs.halo)
    right = min(shape[1], core.left + core.cols + needs.halo)
    return Tile(image, core, Window(top, left, bottom - top, right - left))


def side_for(needs: Needs, device: torch.device) -> int:
    """The tile side that suits the free memory.

    It is a power of two or the method's least, so that a resumed run comes to the same tiles under
    a like load.
    """
    budget = psutil.virtual_memory().available / 4
    if device.type == "cuda":
        budget = min(budget, torch.cuda.mem_get_info(device)[0] / 2)
    least_fits = (needs.least_side + 2 * needs.halo) ** 2 * needs.bytes_a_pixel <= budget
    if device.type != "cuda":
        budget = min(budget, _CPU_TILE_BYTES)
    fitting = max(math.sqrt(budget / needs.bytes_a_pixel) - 2 * needs.halo, needs.halo, 128)
    side = min(2 ** math.floor(math.log2(fitting)), _MAX_SIDE)
    return max(side, needs.least_side) if least_fits else side

"""An image and its pan band under a fine grid, read by window."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from treegpu.config.commands import Srm
from treegpu.errors import InputError
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import Raster
from treegpu.jobs.fine_grid import fine_grid, open_pan, to_pixels
from treegpu.srm import Footprint
from treegpu.srm.footprint import cropped


@dataclass(frozen=True, eq=False)
class Part:
    """Whole pixels of the image, and the ``window`` of the fine grid that lies on them."""

    image: Tensor
    pan: Tensor | None
    footprint: Footprint
    window: Window

    def to(self, device: torch.device) -> "Part":
        pan = None if self.pan is None else self.pan.to(device)
        return Part(self.image.to(device), pan, self.footprint, self.window)


@dataclass(frozen=True)
class FineScene:
    """The files of a run, and its ``fine`` grid."""

    raster: Raster
    pan: Raster | None
    fine: Grid

    @classmethod
    def open(cls, config: Srm) -> "FineScene":
        """Check the headers, and choose the grid."""
        assert config.image is not None
        raster = Raster.open(
            config.image, "image", bands=config.bands, pixel_size_m=config.pixel_size_m
        )
        raster.grid.pixel_area_m2()  # Crowns need metres, so an unknown pixel size is refused now.
        pan = None if config.pan is None else open_pan(config.pan, raster)
        if pan and pan.grid.window_over(raster.grid) is None:
            raise InputError(
                f"pan={config.pan} does not overlap the image; "
                "check that both cover the same place, or leave pan out."
            )
        return cls(raster, pan, fine_grid(raster.grid, pan, config.srm))

    @property
    def scale(self) -> float:
        return math.sqrt(
            abs(self.raster.grid.transform.determinant / self.fine.transform.determinant)
        )

    def under(self, window: Window) -> Part | None:
        """The pixels under a window of the fine grid; None if it lies off the image."""
        pixels = self.raster.grid.window_over(self.fine.window(window))
        return None if pixels is None else self.part(pixels)

    def part(self, pixels: Window) -> Part:
        """A window of the image, with pan on its sub-pixels."""
        footprint, (rows, cols) = cropped(
            to_pixels(self.raster.grid, self.fine), self.fine.shape, *pixels[:2], pixels.shape
        )
        window, pan = Window(rows.start, cols.start, *footprint.shape), None
        if self.pan:
            finer = self.fine.pixel_area_m2() < 0.998 * self.pan.grid.pixel_area_m2()
            pan = torch.from_numpy(
                self.pan.read_on(self.fine.window(window), "bilinear" if finer else "average")[0]
            )
        return Part(torch.from_numpy(self.raster.read(pixels)), pan, footprint, window)


def moved_to(values: np.ndarray, source: Window, target: Window, fill: float = 0) -> np.ndarray:
    """The ``(..., rows, cols)`` values of one window as those of another."""
    result = np.full((*values.shape[:-2], *target.shape), fill, values.dtype)
    top, left = max(source.top, target.top), max(source.left, target.left)
    rows = min(source.top + source.rows, target.top + target.rows) - top
    cols = min(source.left + source.cols, target.left + target.cols) - left
    if rows > 0 and cols > 0:
        here, there = (
            Window(top - own.top, left - own.left, rows, cols).slices for own in (target, source)
        )
        result[..., *here] = values[..., *there]
    return result

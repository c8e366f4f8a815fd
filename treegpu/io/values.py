"""One band of measured values, such as temperature or NDVI."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from treegpu.errors import InputError
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import Pixels, Raster, opened, resample, strips
from treegpu.ops.indices import ndvi

_MARGIN_PX = 4


@dataclass(frozen=True)
class Layer:
    """``gain Q + offset`` of a raster's band, or the NDVI of red and NIR if ``band`` is None."""

    raster: Raster
    band: int | None
    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def bands(cls, raster: Raster) -> list["Layer"]:
        """Each band, with the file's own scale and offset."""
        with opened(raster.path, raster.key) as dataset:
            scales = list(zip(dataset.scales, dataset.offsets, strict=True))
        if type(raster) is not Raster:
            return [cls(raster, k) for k in range(len(raster.roles))]
        singles = (
            replace(raster, indexes=(k,), roles=(role,))
            for k, role in zip(raster.indexes, raster.roles, strict=True)
        )
        return [cls(own, 0, *scales[own.indexes[0] - 1]) for own in singles]

    @classmethod
    def open(cls, path: str | Path, key: str, name: str | None = None) -> "Layer":
        """A file's only band, or the one with that name."""
        return cls.single(Raster.open(path, key), name)

    @classmethod
    def single(cls, raster: Raster, name: str | None = None) -> "Layer":
        """The same of an open raster. If it has red and NIR, they give ``ndvi``."""
        if name in raster.roles or len(raster.roles) == 1:
            return cls.bands(raster)[raster.roles.index(name) if name in raster.roles else 0]
        if name == "ndvi" and {"red", "nir"} <= set(raster.roles):
            return cls(raster, None)
        remedy = ", or name red and nir with bands=" * (name == "ndvi")
        raise InputError(
            f"{raster.key}={raster.path} has {len(raster.roles)} bands; give one{remedy}."
        )

    @property
    def grid(self) -> Grid:
        return self.raster.grid

    @property
    def source(self) -> str:
        return f"{self.raster.key}={self.raster.path}"

    def rescaled(self, gain: float, offset: float = 0) -> "Layer":
        return replace(self, gain=self.gain * gain, offset=self.offset * gain + offset)

    def read(self, window: Window) -> Pixels:
        """``(H, W)``, with NaN for nodata and for what of the window lies beyond the file."""
        top, left = max(window.top, 0), max(window.left, 0)
        bottom, right = np.minimum(np.add(window[:2], window.shape), self.grid.shape).tolist()
        values = np.full(window.shape, np.nan, np.float32)
        if bottom > top and right > left:
            stored = self.raster.read(Window(top, left, bottom - top, right - left))
            if self.band is None:
                own = ndvi(
                    *(torch.from_numpy(stored[self.raster.roles.index(k)]) for k in ("red", "nir"))
                ).numpy()
            else:
                own = stored[self.band] * self.gain + self.offset
            values[
                top - window.top : bottom - window.top, left - window.left : right - window.left
            ] = own
        return values

    def method_for(self, grid: Grid) -> str:
        """Values are averaged onto a coarser grid, and else interpolated."""
        return "average" if self.grid.ratio_to(grid) < 0.75 else "bilinear"

    def on(self, grid: Grid, method: str | None = None) -> Pixels:
        """On another grid."""
        if offset := self.grid.nested_offset(grid):
            return self.read(Window(*offset, *grid.shape))
        window = self.grid.window_over(grid, _MARGIN_PX)
        if window is None:
            return np.full(grid.shape, np.nan, np.float32)
        method = method or self.method_for(grid)
        if method == "average":
            # GDAL leaves out a pixel that reaches beyond its source, but not one with some nodata.
            window = window.grown(math.ceil(1.5 / self.grid.ratio_to(grid)))
        return resample(self.read(window)[None], self.grid.window(window), grid, method)[0]

    def quantiles(self, *shares: float) -> list[float]:
        """Of a sample of the file's values."""
        windows = strips(self.grid)
        parts = (
            self.read(own).ravel()[:: 1 + own.rows * own.cols // 100_000]
            for own in windows[:: 1 + len(windows) // 8]
        )
        values = np.concatenate([own[np.isfinite(own)] for own in parts])
        return np.quantile(values, shares).tolist() if len(values) else [np.nan] * len(shares)

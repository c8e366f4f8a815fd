"""Reading an image at a coarser pixel size than it is stored at."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from treegpu.io.grid import Window
from treegpu.io.raster import BandFiles, Pixels, Raster, opened

# So many stored pixels are held at a time.
_STRIP_PIXELS = 2**22


@dataclass(frozen=True)
class ReducedRaster(Raster):
    """The means over squares of ``factor`` pixels of ``stored``, but for those its edge cuts."""

    stored: Raster
    factor: int

    def read(self, window: Window | None = None) -> Pixels:
        """``(K, H, W)`` means of the valid pixels, with NaN where most are missing."""
        window, factor = window or self.grid.whole, self.factor
        values = np.empty((len(self.indexes), *window.shape), np.float32)
        strip_rows = max(1, _STRIP_PIXELS // (window.cols * factor**2))
        for top in range(0, window.rows, strip_rows):
            rows = min(strip_rows, window.rows - top)
            strip = Window(top, 0, rows, window.cols).within(window)
            stored = self.stored.read(Window(*(factor * number for number in strip)))
            values[:, top : top + rows] = _block_means(stored, factor)
        return values


def _block_sums(values: Pixels, factor: int) -> Pixels:
    # Adding slices is several times as fast as NumPy's sum over short axes.
    rows = sum(
        (values[..., start::factor, :] for start in range(1, factor)), values[..., ::factor, :]
    )
    return sum((rows[..., start::factor] for start in range(1, factor)), rows[..., ::factor])


def _block_means(values: Pixels, factor: int) -> Pixels:
    missing = np.isnan(values[0])
    if not missing.any():
        return _block_sums(values, factor) / np.float32(factor**2)
    counts = _block_sums((~missing).astype(np.float32), factor)
    counts[counts < factor**2 / 2] = np.nan
    return _block_sums(np.nan_to_num(values, copy=False), factor) / counts


def _overview(raster: Raster, most: int) -> Raster:
    """The raster's coarsest overview that reduces it no more than ``most`` times, or itself."""
    if isinstance(raster, BandFiles):
        return raster
    with opened(raster.path, raster.key) as dataset:
        factors = dataset.overviews(raster.indexes[0])
    usable = [factor for factor in factors if factor <= most]
    if not usable:
        return raster
    level = factors.index(max(usable))
    with opened(raster.path, raster.key, level) as dataset:
        shape = dataset.shape
    scale = Affine.scale(raster.grid.shape[1] / shape[1], raster.grid.shape[0] / shape[0])
    return replace(raster, grid=raster.grid.derived(scale, shape), overview=level)


def reduced(raster: Raster, most: float) -> Raster:
    """The raster with pixels up to ``most`` times as large, from its overviews if it has any."""
    most = min(most + 1e-6, *raster.grid.shape)
    if most < 2:
        return raster
    stored = _overview(raster, int(most))
    factor = int(most * stored.grid.shape[1] / raster.grid.shape[1])
    if factor < 2:
        return stored
    rows, cols = stored.grid.shape
    grid = stored.grid.derived(Affine.scale(factor), (rows // factor, cols // factor))
    return ReducedRaster(
        raster.path, raster.key, grid, raster.indexes, raster.roles, None, stored, factor
    )

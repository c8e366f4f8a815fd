"""An image as the detectors see it: sharpened if it has a pan band, masked, and read by window."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
import torch
from torch import Tensor

from treegpu.detect.sharpening import sharpen, sharpen_by_ratio
from treegpu.errors import InputError, warn
from treegpu.io.areas import Flags, Mask
from treegpu.io.grid import Grid, Window, reprojector
from treegpu.io.raster import Pixels, Raster
from treegpu.jobs.run import Run
from treegpu.ops.moments import Moments
from treegpu.tiling.store import Arrays, on_device, on_host, prefixed
from treegpu.tiling.windows import Needs, Tile, cut

Data = tuple[Pixels, Flags | None]

# First passes use tiles of their own size, so that their sums are the same under any tile_px.
SURVEY_PX = 1024


@dataclass(frozen=True)
class Source:
    """One image. ``moments`` are those of its bands and pan over the scene, for sharpening.

    A network reads colours, which Gram-Schmidt distorts in dark crowns, so it gets ``by_ratio``.
    """

    name: str
    raster: Raster
    pan: Raster | None = None
    mask: Mask | None = None
    moments: Moments | None = None
    by_ratio: bool = False

    @property
    def grid(self) -> Grid:
        return (self.pan or self.raster).grid

    def read(self, window: Window) -> Data:
        """The bands on ``grid`` with pan after them, and the pixels under the mask."""
        grid = self.grid.window(window)
        if self.pan:
            values = np.concatenate([self.raster.read_on(grid, "cubic"), self.pan.read(window)])
        else:
            values = self.raster.read(window)
        return values, self.mask.on(grid) if self.mask else None

    def image(self, data: Data, device: torch.device) -> Tensor:
        """``(K, H, W)`` from what was read, with NaN for nodata and under the mask."""
        values = torch.from_numpy(data[0]).to(device)
        if self.pan and self.by_ratio:
            values = sharpen_by_ratio(values[:-1], values[-1]).masked_fill_(
                values.isnan().any(0), torch.nan
            )
        elif self.pan:
            values = sharpen(values[:-1], values[-1], moments=self.moments)
        if data[1] is not None:
            values = values.masked_fill(torch.from_numpy(data[1]).to(device), torch.nan)
        return values


def as_arrays(moments: Moments) -> Arrays:
    """Moments as part of a tile's result."""
    return on_host(vars(moments), "moments.")


def from_arrays(arrays: Arrays) -> Moments:
    """The inverse of :func:`as_arrays`."""
    return Moments(**on_device(prefixed(arrays, "moments."), torch.device("cpu")))


@dataclass(frozen=True)
class _PanSurvey:
    source: Source

    def read(self, tile: Tile) -> Data:
        return self.source.read(tile.core)

    def compute(self, tile: Tile, data: Data, device: torch.device) -> Arrays:
        return as_arrays(Moments.of(torch.from_numpy(data[0]).to(device)))


def check_pan(image: Raster, pan: Raster) -> None:
    """Refuse a pan band that is coarser than its image, or lies elsewhere."""
    if pan.grid.pixel_area_m2() > 1.001 * image.grid.pixel_area_m2():
        raise InputError(f"pan={pan.path} is coarser than the image; check the two files.")
    if image.grid.window_over(pan.grid) is None:
        raise InputError(
            f"pan={pan.path} does not overlap the image; check that both cover one place."
        )
    covered = shapely.transform(pan.grid.footprint, reprojector(pan.grid.crs, image.grid.crs))
    share = (covered & image.grid.footprint).area / image.grid.footprint.area
    if share < 0.95:
        warn(f"pan covers {share:.0%} of the image; the rest is left out.")


def with_pan(source: Source, pan: Raster, job: Run) -> Source:
    """Check a pan band, and take the scene's statistics for sharpening in a first pass."""
    image = source.raster
    if len(image.roles) < 2:
        raise InputError(
            f"image={image.path} has one band, which sharpening would replace; leave pan out."
        )
    check_pan(image, pan)
    source = replace(source, pan=pan)
    tiles = cut(pan.grid.shape, SURVEY_PX, Needs(0, 0))
    first, *rest = (
        from_arrays(own) for _, own in job.tiles("Surveying pan", _PanSurvey(source), tiles, "read")
    )
    return replace(source, moments=sum(rest, first))

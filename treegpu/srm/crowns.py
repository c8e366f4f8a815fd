"""From a canopy mask to individual crowns."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from affine import Affine
from torch import Tensor

from treegpu.errors import InputError, given_or_default
from treegpu.ops.arrays import Array, as_float, as_mask, on_grid
from treegpu.ops.components import label_regions, region_means
from treegpu.ops.distance import distance_to_background
from treegpu.ops.filters import gaussian_mean
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.ops.watershed import hills
from treegpu.settings.srm import CrownSettings
from treegpu.shapes import polygon_frame

# The surface whose peaks are crowns, with lengths in units of the typical crown's diameter.
_DEPTH_LIMIT = 1.0
_SMOOTHING = 0.12
_RELIEF = 0.1  # the height of one local standard deviation of brightness
_PROMINENCE = 0.015


@dataclass(frozen=True, eq=False)
class Crowns:
    """``T`` crowns. Crown ``k + 1`` of ``ids`` is entry ``k`` of the other fields.

    Attributes:
        ids: ``(H, W)`` int64 crown numbers from 1, and 0 elsewhere.
        row: Centroids, in pixels from the top edge; the first pixel's centre is at 0.5.
        col: Centroids, in pixels from the left edge.
        area_m2: Areas.
        score: Mean probability over each crown, or 1 where none was given.
    """

    ids: Tensor
    row: Tensor
    col: Tensor
    area_m2: Tensor
    score: Tensor

    def __len__(self) -> int:
        return len(self.row)

    @property
    def diameter_m(self) -> Tensor:
        """Diameters of the circles of equal area."""
        return 2 * (self.area_m2 / math.pi).sqrt()

    def to_geodataframe(self, transform: Affine | None = None, crs: Any = None) -> Any:
        """The crowns as polygons, given the map's rasterio transform and CRS."""
        columns = {name: getattr(self, name) for name in ("score", "diameter_m", "area_m2")}
        return polygon_frame(self.ids, columns, transform, crs)


def find_crowns(
    canopy: Array,
    pixel_size_m: PixelSize,
    *,
    settings: CrownSettings | None = None,
    brightness: Array | None = None,
    probability: Array | None = None,
    valid: Array | None = None,
) -> Crowns:
    """Divide a canopy into crowns, at its necks and along the shade between tree tops.

    Args:
        canopy: ``(H, W)``, true on trees.
        pixel_size_m: One number, or a pixel's height and width.
        settings: Connectivity, minimum area and splitting.
        brightness: ``(H, W)``, such as the pan band, NaN for nodata. Without it, only the
            canopy's outline is used for splitting.
        probability: ``(H, W)`` probabilities of canopy, from which crowns are scored.
        valid: ``(H, W)``, false on nodata, which no crown covers.
    """
    settings = given_or_default(settings, CrownSettings)
    size = pixel_sides(pixel_size_m)
    canopy = as_mask(canopy)
    if canopy.ndim != 2:
        raise InputError(f"canopy has shape {tuple(canopy.shape)}; give (rows, columns).")
    light, chance, known = (
        None if layer is None else on_grid(convert(layer), key, canopy)
        for key, layer, convert in (
            ("brightness", brightness, as_float),
            ("probability", probability, as_float),
            ("valid", valid, as_mask),
        )
    )
    pixel_area = math.prod(size)
    min_size = settings.min_area_m2 / pixel_area

    canopy = _sieve(canopy, known, min_size, settings.connectivity)
    if settings.split:
        ids = hills(
            _surface(canopy, light, (size[0] / settings.diameter_m, size[1] / settings.diameter_m)),
            canopy,
            prominence=_PROMINENCE,
            min_size=min_size,
            connectivity=settings.connectivity,
        )
    else:
        ids = label_regions(canopy, settings.connectivity)

    rows, cols = (torch.arange(side, device=ids.device) + 0.5 for side in ids.shape)
    area = ids.flatten().bincount()[1:].double() * pixel_area
    score = torch.ones_like(area)
    if chance is not None:
        score = region_means(ids, chance.nan_to_num(0, 0, 0)) / region_means(ids, chance.isfinite())
    return Crowns(ids, region_means(ids, rows[:, None]), region_means(ids, cols), area, score)


def _sieve(canopy: Tensor, valid: Tensor | None, min_size: float, connectivity: int) -> Tensor:
    """Drop small regions of canopy, then fill the small holes in what is left."""
    valid = torch.ones_like(canopy) if valid is None else valid
    regions = label_regions(canopy & valid, connectivity)
    canopy = (regions > 0) & (regions.flatten().bincount() >= min_size).take(regions)
    # The frame joins every gap that reaches the edge, so that none of them counts as a hole.
    gaps = label_regions(F.pad(~canopy, (1, 1, 1, 1), value=True), 12 - connectivity)
    small = gaps.flatten().bincount() < min_size
    small[1] = False
    small[gaps[1:-1, 1:-1][~valid]] = False
    return canopy | small.take(gaps[1:-1, 1:-1])


def _surface(canopy: Tensor, brightness: Tensor | None, spacing: tuple[float, float]) -> Tensor:
    """Depth into the canopy, raised where the canopy is brighter than its surroundings."""

    def mean(values: Tensor, sigma: float) -> Tensor:
        return gaussian_mean(values, (sigma / spacing[0], sigma / spacing[1]))

    height = distance_to_background(canopy, _DEPTH_LIMIT, spacing)
    if brightness is not None:
        light = brightness.float().masked_fill(~canopy, math.nan)
        light = light - mean(light, _DEPTH_LIMIT / 2)
        spread = mean(light.square(), _DEPTH_LIMIT / 2).sqrt()
        relief = mean(light / spread, _SMOOTHING).nan_to_num_(0, 0, 0)
        return mean(height, _SMOOTHING / 2).add_(relief, alpha=_RELIEF)
    return mean(height, _SMOOTHING / 2)

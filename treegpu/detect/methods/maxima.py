"""Tree tops as local maxima (Ghyselbrecht 2023, sections 2.4 and 3.5)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from treegpu.detect.base import Detector, Trial
from treegpu.detect.model import Model
from treegpu.detect.trees import Trees
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.filters import filled, gaussian_mean, sample
from treegpu.ops.morphology import dilate, disk, erode, reconstruct
from treegpu.ops.peaks import plateau_tops
from treegpu.settings.detect import DetectSettings, MaximaSettings


class MaximaDetector(Detector):
    """The detector ``method=maxima``."""

    @classmethod
    def fill_defaults(cls, settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
        smallest_m = settings.diameters_m[0]
        defaults = MaximaSettings(
            window="fixed",
            window_m=smallest_m,
            disk_m=round(0.7 * smallest_m, 2),
            sigma_m=round(0.14 * settings.typical_m, 2),
        )
        given = {key: value for key, value in vars(settings.maxima).items() if value is not None}
        return replace(super().fill_defaults(settings, bands), maxima=replace(defaults, **given))

    @classmethod
    def filter_reach_m(cls, model: Model, largest_m: float) -> float:
        maxima = model.settings.maxima
        smoothing_m = 5 * (maxima.disk_m or 0) + 3 * (maxima.sigma_m or 0)
        return super().filter_reach_m(model, largest_m) + smoothing_m

    @classmethod
    def alignment_px(cls, settings: DetectSettings, pixel_m: tuple[float, float]) -> int:
        if settings.maxima.window != "blocks":
            return 1
        return math.lcm(*window_sides(settings.maxima, pixel_m))

    def candidates(self, least: float) -> Trees:
        return maxima_candidates(self.surface, self.pixel_m, self.diameters_m, self.settings.maxima)

    @classmethod
    def trials(cls, settings: DetectSettings, pixel_m: float) -> list[Trial]:
        smallest_m, largest_m = settings.diameters_m
        smoothings_m = [share * settings.typical_m for share in (0.06, 0.09, 0.16, 0.22, 0.3)]
        return [
            ("maxima.disk_m", [0.0, 1.2 * smallest_m]),
            ("maxima.sigma_m", smoothings_m),
            ("maxima.window_m", [0.5 * smallest_m, min(1.6 * smallest_m, largest_m)]),
            ("maxima.window", ["blocks", "semivariance"]),
        ]


def morphology_chain(images: Tensor, radius_px: int) -> Tensor:
    """Opening, closing, opening by reconstruction, closing, and closing by reconstruction."""
    footprint = disk(radius_px)

    def closed(values: Tensor) -> Tensor:
        return erode(dilate(values, footprint), footprint)

    values = closed(dilate(erode(images, footprint), footprint))
    values = closed(reconstruct(erode(values, footprint), values))
    return -reconstruct(-dilate(values, footprint), -values)


def window_sides(settings: MaximaSettings, pixel_m: tuple[float, float]) -> list[int]:
    """The rows and columns of a fixed window or a block."""
    return [max(1, round((settings.window_m or 0) / side)) for side in pixel_m]


def maxima_candidates(
    images: Tensor,
    pixel_m: tuple[float, float],
    diameters_m: tuple[float, float],
    settings: MaximaSettings,
) -> Trees:
    """The tops in ``(B, H, W)`` that are highest in their windows, scored by their height.

    Every setting must have a value. Diameters are NaN.
    """
    assert settings.disk_m is not None
    assert settings.sigma_m is not None
    unit = math.sqrt(math.prod(pixel_m))
    surface, missing = images, images.isnan()
    radius = math.floor(settings.disk_m / unit / 2)
    if radius:
        surface = morphology_chain(filled(surface, 12 * radius), radius).masked_fill_(
            missing, math.nan
        )
    if settings.sigma_m:
        surface = gaussian_mean(
            surface, (settings.sigma_m / pixel_m[0], settings.sigma_m / pixel_m[1])
        )
        # Rounding noise would put peaks on flat ground.
        surface = (surface * 2**14).round_() / 2**14
    surface = surface.masked_fill(missing, -math.inf)
    index, row, col = plateau_tops(surface)
    height = surface[index, row, col]
    tops = Trees(
        index, row.to(height) + 0.5, col.to(height) + 0.5, torch.full_like(height, math.nan), height
    )

    sides = window_sides(settings, pixel_m)
    if settings.window == "blocks":
        _, rows, cols = images.shape
        order = height.argsort(descending=True, stable=True)
        block = ((index * rows + row // sides[0]) * cols + col // sides[1]).take(order)
        block, rank = block.sort(stable=True)
        leads = block.diff(prepend=block[:1] - 1) != 0
        return tops[order.take(rank[leads]).sort().values]
    if settings.window == "fixed":
        return tops[height == tops.at(dilate(surface, [sides[1] // 2] * (sides[0] // 2 + 1)))]

    lags = max(2, math.ceil(diameters_m[1] / 2 / unit))
    reach = semivariance_range(surface.masked_fill(missing, math.nan), tops, lags)
    halves = (reach / 2).round_().clamp_(min=1)
    kept = torch.ones_like(height, dtype=torch.bool)
    for half in range(1, (lags + 1) // 2 + 1):
        surface = dilate(surface, [1, 1])
        kept &= (halves < half) | (height == tops.at(surface))
    return tops[kept]


def semivariance_range(images: Tensor, trees: Trees, lags: int) -> Tensor:
    """The lag, in pixels, at which semivariance stops rising; the mean of eight transects."""
    angles = torch.arange(8, device=images.device)[:, None, None] * (math.pi / 4)
    steps = torch.arange(2 * lags + 1, device=images.device)[:, None]
    ranges = [trees.row[:0]]
    for part in chunks(len(trees), max(1, chunk_numbers(images.device) // (16 * lags))):
        own = trees[part]
        values = sample(
            images, own.image, own.row + steps * angles.sin(), own.col + steps * angles.cos()
        )
        gamma = [
            (values[:, lag:] - values[:, :-lag]).square_().nanmean(1) for lag in range(1, lags + 1)
        ]
        rising = (torch.stack(gamma).diff(dim=0) > 0).cumprod(0).sum(0)
        ranges.append(1 + rising.to(images.dtype).mean(0))
    return torch.cat(ranges)

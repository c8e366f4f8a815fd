"""The path that every method shares: feature, candidates, rejection, threshold, suppression."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from treegpu.detect import features, outlines, sizes
from treegpu.detect.blobs import blob_candidates
from treegpu.detect.learned.tops import has_detail, heat_odds, heat_tops
from treegpu.detect.maxima import maxima_candidates
from treegpu.detect.model import Model
from treegpu.detect.rendering import synthetic_templates
from treegpu.detect.templates import template_candidates
from treegpu.detect.trees import Trees, kept_apart
from treegpu.detect.verifier import describe
from treegpu.errors import InputError, warn
from treegpu.ops.indices import EXG_RANGE
from treegpu.ops.moments import Moments
from treegpu.settings.detect import MAX_DIAMETER_PX, MIN_DIAMETER_PX, DetectSettings

# Without a threshold, a blob needs this score and a top this height, in NDVI. Both fall to a
# quarter in scenes that vary little, such as a closed plantation.
_CONTRAST, _HEIGHT, _CORRELATION, _HEAT = 0.29, 0.3, 0.45, 0.3
_CONTRAST_IN_SPREADS, _HEIGHT_IN_SPREADS = 2.1, 1.0


def completed(settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
    """The settings with a value for each one that has a default."""

    def value(given: float | None, default: float) -> float:
        return default if given is None else given

    name = settings.feature or features.default_feature(bands)
    low, high = settings.diameters_m
    typical = math.sqrt(low * high)
    maxima, spacing = settings.maxima, {"blobs": 0, "learned": 0.4}.get(settings.method, 0.6)
    return replace(
        settings,
        feature=name,
        crown_diameter_m=(low, high),
        min_distance_m=value(settings.min_distance_m, round(spacing * typical, 2)),
        blobs=replace(settings.blobs, separation=value(settings.blobs.separation, 0.8)),
        maxima=replace(
            maxima,
            window=maxima.window or "fixed",
            window_m=value(maxima.window_m, low),
            disk_m=value(maxima.disk_m, round(0.7 * low, 2)),
            sigma_m=value(maxima.sigma_m, round(0.14 * typical, 2)),
        ),
    )


def moments_of(images: Tensor, bands: Sequence[str], model: Model) -> Moments:
    """Those of the model's index, or of the bands if it reads them as they are."""
    name = completed(model.settings, bands).feature or ""
    if features.is_index(name) and not model.network:
        images = features.feature(images, name, bands).unsqueeze(-3)
    return Moments.of(images)


class Stack:
    """``(B, K, H, W)`` images of one pixel size, and the steps of detecting with one model."""

    def __init__(
        self,
        images: Tensor,
        pixel_m: tuple[float, float],
        bands: Sequence[str],
        model: Model,
        moments: Moments | None = None,
    ) -> None:
        self._moments = moments
        self.images, self.pixel_m, self.bands, self.model = images, pixel_m, bands, model
        self.settings = settings = completed(model.settings, bands)
        self.unit_m = math.sqrt(math.prod(pixel_m))
        self.typical_m = settings.typical_m
        self.diameters_m = visible_diameters(settings, self.unit_m)

    @cached_property
    def moments(self) -> Moments:
        """Those of each image's scene."""
        given = self._moments or moments_of(self.images, self.bands, self.model)
        return given.to(self.images.device)

    @cached_property
    def surface(self) -> Tensor:
        """The feature, with crowns bright."""
        name = self.settings.feature or ""
        moments = None if features.is_index(name) else self.moments
        values = features.feature(self.images, name, self.bands, moments=moments)
        dark = self.settings.method == "blobs" and self.settings.blobs.polarity == "dark"
        return -values if dark else values

    def candidates(self, least: float) -> Trees:
        """The method's candidates on valid pixels that score at least ``least``."""
        settings, pixel_m = self.settings, self.pixel_m
        if settings.method == "blobs":
            trees = blob_candidates(self.surface, pixel_m, self.diameters_m, settings.blobs, least)
        elif network := self.model.network:
            level = self.moments.mean.expand(len(self.images), -1)
            odds = heat_odds(network, self.images, tuple(self.bands), level, settings.learned.views)
            trees = heat_tops(odds.to(self.images.dtype), self.images.shape, least)
            trees = trees[has_detail(self.images, trees)]
        elif settings.method == "maxima":
            trees = maxima_candidates(self.surface, pixel_m, self.diameters_m, settings.maxima)
        else:
            drawn = self.model.templates or synthetic_templates(
                self.diameters_m, self.unit_m, settings=settings.templates
            )
            trees = template_candidates(self.surface, pixel_m, drawn, least)
        return trees[trees.at(self.surface).isfinite() & (trees.score >= least)]

    def accepted(self, trees: Trees) -> Trees:
        """The candidates that pass the limits on volume and error, and the tree mask."""
        blobs, mask = self.settings.blobs, self.settings.tree_mask
        if self.settings.method == "blobs":
            volume, error = trees.attributes["volume"], trees.attributes["error"]
            max_error = math.inf if blobs.max_error is None else blobs.max_error
            trees = trees[(volume >= (blobs.min_volume or 0)) & (error <= max_error)]
        if mask.min_greenness is not None or mask.min_roughness is not None:
            trees = trees[
                trees.at(features.tree_mask(self.images, self.mask_sigma_px, self.bands, mask))
            ]
        return trees

    @property
    def mask_sigma_px(self) -> tuple[float, float]:
        return 0.15 * self.typical_m / self.pixel_m[0], 0.15 * self.typical_m / self.pixel_m[1]

    def descriptors(self, trees: Trees) -> Tensor:
        return describe(self.images, self.surface, trees, self.pixel_m, self.typical_m)

    def apart(self, trees: Trees) -> Trees:
        """The trees that no better one stands too close to."""
        separation = self.settings.blobs.separation if self.settings.method == "blobs" else 0
        return trees[
            kept_apart(trees, self.pixel_m, self.settings.min_distance_m or 0, separation or 0)
        ]

    def _evident(self) -> Trees:
        """The candidates that stand out by the defaults, each against its own image."""
        surface, narrow = self.surface, EXG_RANGE if self.settings.feature == "exg" else 1
        if features.is_index(self.settings.feature or ""):
            mean, spread = self.moments.mean[..., -1], self.moments.cov[..., -1, -1].sqrt()
        else:
            *_, deviation, size = features.projection(
                self.moments, self.settings.feature or "", self.bands
            )
            mean, spread = torch.zeros_like(size), deviation / size
        if self.settings.method == "blobs":
            usual, level = _CONTRAST * narrow, _CONTRAST_IN_SPREADS * spread
        else:
            usual, level = _HEIGHT * narrow, mean + _HEIGHT_IN_SPREADS * spread
        level = level.nan_to_num(usual).clamp(usual / 4, usual).to(surface).expand(len(surface))
        if self.settings.method == "templates":
            # Correlation is blind to contrast, so the feature must be high there as well.
            trees = self.candidates(_CORRELATION)
            return trees[trees.at(surface) >= level[trees.image]]
        trees = self.candidates(float(level.min()))
        return trees[trees.score >= level[trees.image]]

    def detect(self, grow: bool) -> Trees:
        threshold, verifier = self.settings.threshold, self.model.verifier
        if verifier:
            trees = self.accepted(self.candidates(self.model.least_candidate))
            trees = replace(trees, score=verifier(self.descriptors(trees)))
            trees = trees[trees.score >= (0.5 if threshold is None else threshold)]
        elif self.model.network:
            trees = self.accepted(self.candidates(_HEAT if threshold is None else threshold))
        else:
            trees = self.accepted(
                self._evident() if threshold is None else self.candidates(threshold)
            )
        trees = self.apart(trees)
        _, rows, cols = self.surface.shape
        trees = trees[
            ((trees.image * rows + trees.row.long()) * cols + trees.col.long()).argsort(stable=True)
        ]
        if self.model.network:
            measured = sizes.profile_diameters(self.surface, trees, self.pixel_m, self.diameters_m)
            trees = replace(trees, diameter_m=measured)
        unsized = trees.diameter_m.isnan()
        if grow or unsized.any():
            radii = outlines.grow(
                self.surface, self._resized(trees), self.pixel_m, self.diameters_m
            )
            measured = 2 * (outlines.area_m2(radii) / math.pi).sqrt()
            if grow:
                return replace(trees, diameter_m=measured, radii_m=radii)
            trees = replace(trees, diameter_m=torch.where(unsized, measured, trees.diameter_m))
        return self._resized(trees)

    def _resized(self, trees: Trees) -> Trees:
        gain, power = self.model.size_law
        return replace(trees, diameter_m=gain * trees.diameter_m**power)


def visible_diameters(settings: DetectSettings, pixel_size_m: float) -> tuple[float, float]:
    """The part of the crown range that pixels of this size can show."""
    low, high = settings.diameters_m
    asked = f"crown_diameter_m=[{low:g},{high:g}]"
    if not 2 * MIN_DIAMETER_PX <= high / pixel_size_m <= MAX_DIAMETER_PX:
        raise InputError(
            f"{asked} ends at {high / pixel_size_m:.3g} pixels of {pixel_size_m:.3g} m, and the "
            f"largest crown must span {2 * MIN_DIAMETER_PX:g} to {MAX_DIAMETER_PX}; correct the "
            "range or the pixel size, or use srm for crowns smaller than that."
        )
    maxima = settings.maxima
    for key in ("window_m", "disk_m", "sigma_m"):
        if (getattr(maxima, key) or 0) > 2 * high:
            raise InputError(
                f"maxima.{key}={getattr(maxima, key):g} exceeds twice the largest crown; lower it."
            )
    least = MIN_DIAMETER_PX * pixel_size_m
    if low < 0.999 * least:
        warn(
            f"{asked} starts under {MIN_DIAMETER_PX} pixels; crowns under {least:.2g} m are missed."
        )
    return max(low, least), high

"""The detector ``method=blobs``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from treegpu.detect.base import Detector, Trial, visible_diameters
from treegpu.detect.fitting.patches import quantiles
from treegpu.detect.methods.blobs.candidates import blob_candidates, scale_ladder
from treegpu.detect.methods.blobs.scalespace import coarsest_step
from treegpu.detect.trees import Trees, suppress_neighbours
from treegpu.settings.detect import MIN_DIAMETER_PX, DetectSettings

# By default, a blob needs this contrast in NDVI, or this many of the scene's deviations.
_CONTRAST, _CONTRAST_IN_SPREADS = 0.29, 2.1
_SEPARATION = 0.8


class BlobDetector(Detector):
    """Maxima of the scale-normalised Hessian, sized by their profiles along scale."""

    spacing = 0
    least_score = 0.02
    # In a closed canopy a blob measures only the crown's lit core.
    least_size_share = 0.35

    @classmethod
    def fill_defaults(cls, settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
        blobs = replace(settings.blobs, separation=settings.blobs.separation or _SEPARATION)
        return replace(super().fill_defaults(settings, bands), blobs=blobs)

    @classmethod
    def alignment_px(cls, settings: DetectSettings, pixel_m: tuple[float, float]) -> int:
        unit_m = math.sqrt(math.prod(pixel_m))
        smallest_m, largest_m = visible_diameters(settings, unit_m)
        ladder = scale_ladder((smallest_m / unit_m, largest_m / unit_m), settings.blobs.scales)
        return coarsest_step(ladder[-1])

    @cached_property
    def surface(self) -> Tensor:
        feature = super().surface
        return -feature if self.settings.blobs.polarity == "dark" else feature

    def candidates(self, least: float) -> Trees:
        settings = self.settings.blobs
        return blob_candidates(self.surface, self.pixel_m, self.diameters_m, settings, least)

    def default_threshold(self) -> Tensor:
        _, deviation = self.feature_statistics()
        return self.bounded_level(_CONTRAST_IN_SPREADS * deviation, _CONTRAST)

    def accepted(self, trees: Trees) -> Trees:
        blobs = self.settings.blobs
        large = trees.attributes["volume"] >= (blobs.min_volume or 0)
        max_error = math.inf if blobs.max_error is None else blobs.max_error
        return super().accepted(trees[large & (trees.attributes["error"] <= max_error)])

    def suppress(self, trees: Trees) -> Trees:
        limits = self.settings.min_distance_m or 0, self.settings.blobs.separation or 0
        return trees[suppress_neighbours(trees, self.pixel_m, *limits)]

    @classmethod
    def trials(cls, settings: DetectSettings, pixel_m: float) -> list[Trial]:
        smallest_m, largest_m = settings.diameters_m
        starts_m = [smallest_m * share for share in (0.7, 1.3, 1.7)]
        starts_m = [round(start, 2) for start in starts_m if start >= MIN_DIAMETER_PX * pixel_m]
        return [
            ("crown_diameter_m", [(start, largest_m) for start in starts_m if start < largest_m])
        ]

    @classmethod
    def rejection_trials(cls, strongest: Trees) -> list[Trial]:
        error, volume = strongest.attributes["error"], strongest.attributes["volume"]
        return [
            ("blobs.max_error", quantiles([error], (0.98, 0.9, 0.8))),
            ("blobs.min_volume", quantiles([volume], (0.005, 0.02, 0.06, 0.12, 0.2))),
        ]

    @classmethod
    def suppression_trials(cls, settings: DetectSettings) -> list[Trial]:
        separations = [0.4, 0.6, 0.7, 0.9, 1.0, 1.2]
        return [("blobs.separation", separations), *super().suppression_trials(settings)]

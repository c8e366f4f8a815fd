"""Detection with the town network."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from treegpu.detect.base import TileNeeds, visible_diameters
from treegpu.detect.methods.blobs import sizes
from treegpu.detect.methods.learned.resampled import ResampledDetector, has_detail
from treegpu.detect.methods.learned.town.network import GRAIN_PX, REACH_PX, Network
from treegpu.detect.methods.learned.town.tops import AROUND_PX, heat_odds, heat_tops
from treegpu.detect.model import Model
from treegpu.detect.trees import Trees
from treegpu.ops.moments import Moments
from treegpu.settings.detect import DetectSettings

# A network sees a typical crown this many pixels across, as the built-in ones do.
_CROWN_PX = 11.18
_MOST_ZOOM = 8
_THRESHOLD = 0.3
_BYTES_PER_WORKING_PIXEL = 200


class TownDetector(ResampledDetector):
    """Peaks of the network's heat map, sized by their profiles in scale space."""

    spacing = 0.4

    @classmethod
    def title(cls, model: Model, bands: Sequence[str]) -> str:
        roles = model.bands or bands
        seen = ", ".join(roles) if all(roles) else f"{len(roles)} bands"
        return f"learned, the town network on {seen}"

    @classmethod
    def working_pixel_m(cls, model: Model, pixel_m: float) -> float:
        """The same for every image. Before training, it is the one that the network will have."""
        if model.network:
            return model.network.pixel_size_m
        return model.settings.learned.pixel_size_m or model.settings.typical_m / _CROWN_PX

    @classmethod
    def coarsest_pixel_m(cls, model: Model) -> float:
        return _MOST_ZOOM * cls.working_pixel_m(model, 0)

    @classmethod
    def reading_pixel_m(cls, model: Model, pixel_m: float) -> float:
        """Never coarser than the network is known to work on."""
        known_m = model.network.pixel_range_m[1] if model.network else math.inf
        return min(super().reading_pixel_m(model, pixel_m), known_m)

    @classmethod
    def scene_moments(cls, images: Tensor, bands: Sequence[str], model: Model) -> Moments:
        return Moments.of(images)

    @classmethod
    def alignment_px(cls, settings: DetectSettings, pixel_m: tuple[float, float]) -> int:
        diameters_m = visible_diameters(settings, math.sqrt(math.prod(pixel_m)))
        return max(GRAIN_PX, sizes.alignment(pixel_m, diameters_m))

    @classmethod
    def tile_needs(
        cls, model: Model, pixel_m: tuple[float, float], bands: Sequence[str]
    ) -> TileNeeds:
        cls.check_pixels(model, pixel_m)
        settings = cls.fill_defaults(model.settings, model.bands or bands)
        _, working_m = cls.working_grid(model, pixel_m)
        largest_m = settings.diameters_m[1]
        tops_m = (REACH_PX + AROUND_PX) * max(working_m) + 3 * (settings.min_distance_m or 0)
        alignment_m = cls.alignment_px(settings, working_m) * max(working_m)
        halo_m = max(tops_m, 2.5 * largest_m) + largest_m + alignment_m
        working_pixels = math.prod(pixel_m) / cls.working_pixel_m(model, 0) ** 2
        held = 70 + 16 * len(bands) + math.ceil(_BYTES_PER_WORKING_PIXEL * working_pixels)
        return TileNeeds(math.ceil(halo_m / min(pixel_m)) + 2, held)

    def candidates(self, least: float) -> Trees:
        network, views = self.model.network, self.settings.learned.views or 1
        assert isinstance(network, Network)
        level = self.moments.mean.expand(len(self.images), -1)
        odds = heat_odds(network, self.images, tuple(self.bands), level, views)
        trees = heat_tops(odds.to(self.images.dtype), self.images.shape, least)
        return trees[has_detail(self.images, trees)]

    def default_threshold(self) -> Tensor:
        return torch.full_like(self.images[:, 0, 0, 0], _THRESHOLD)

    def measure(self, trees: Trees, grow: bool) -> Trees:
        diameter_m = sizes.profile_diameters(self.surface, trees, self.pixel_m, self.diameters_m)
        return super().measure(replace(trees, diameter_m=diameter_m), grow)

"""Detection with the general crown network."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from treegpu.detect import outlines
from treegpu.detect.base import TileNeeds
from treegpu.detect.features import band_positions
from treegpu.detect.methods.learned.general import decoding
from treegpu.detect.methods.learned.general.network import (
    FINEST_PIXEL_M,
    working_pixel_m,
)
from treegpu.detect.methods.learned.general.novelty import novelty
from treegpu.detect.methods.learned.general.weights import (
    ALIGN_PX,
    RGB,
    GeneralNetwork,
    network_input,
    predict_two_scales,
)
from treegpu.detect.methods.learned.resampled import ResampledDetector, has_detail
from treegpu.detect.model import Model
from treegpu.detect.sampling import Sample, Scene
from treegpu.detect.trees import Trees
from treegpu.ops.devices import full_precision
from treegpu.ops.resampling import rescaled
from treegpu.settings.detect import DetectSettings

# In working pixels: what bears on a crown, and on the neighbours that bound it.
_HALO_PX = 144 + ALIGN_PX
_BYTES_PER_WORKING_PIXEL = 110
# Smaller tiles would spend half of the time on their halos.
_TILE_PX, _LARGEST_TILE_PX = 1760, 2816
_MOST_ZOOM = 30
# The typical crowns that the network finds best at its usual pixel size.
_USUAL_CROWNS_M = (3.0, 8.0)
_THRESHOLD = 0.45
# Novelty is judged in windows of the size of the training's crops.
_SAMPLE_PX, _SAMPLES = 160, 24


def scale_for(crown_m: float) -> float:
    """By how much the working pixel must change to show a typical crown at a usual size."""
    return crown_m / min(max(crown_m, _USUAL_CROWNS_M[0]), _USUAL_CROWNS_M[1])


def network_of(model: Model) -> GeneralNetwork:
    """The network of a model that is known to have this kind."""
    assert isinstance(model.network, GeneralNetwork)
    return model.network


class GeneralDetector(ResampledDetector):
    """Boxes from the network's maps, and outlines from its map of canopy."""

    uses_moments = False
    traces_outlines = True

    @classmethod
    def fill_defaults(cls, settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
        return settings

    @classmethod
    def title(cls, model: Model, bands: Sequence[str]) -> str:
        return "learned, the general network on red, green, blue"

    @classmethod
    def working_pixel_m(cls, model: Model, pixel_m: float) -> float:
        return working_pixel_m(pixel_m, network_of(model).pixel_size_m)

    @classmethod
    def coarsest_pixel_m(cls, model: Model) -> float:
        return _MOST_ZOOM * max(network_of(model).pixel_size_m, FINEST_PIXEL_M)

    @classmethod
    def alignment_px(cls, settings: DetectSettings, pixel_m: tuple[float, float]) -> int:
        return ALIGN_PX

    @classmethod
    def tile_needs(
        cls, model: Model, pixel_m: tuple[float, float], bands: Sequence[str]
    ) -> TileNeeds:
        cls.check_pixels(model, pixel_m)
        factors, _ = cls.working_grid(model, pixel_m)
        rivals_px = 3 * (model.settings.min_distance_m or 0) / min(pixel_m)
        held = 14 * len(bands) + _BYTES_PER_WORKING_PIXEL / math.prod(factors)
        side_px = min(round(_TILE_PX * min(factors)), _LARGEST_TILE_PX)
        return TileNeeds(
            math.ceil(_HALO_PX * max(factors) + rivals_px), held, least_side_px=side_px
        )

    @classmethod
    def novelties(cls, model: Model, scene: Scene) -> list[tuple[Sample, float]]:
        """Samples of a scene, each with its distance from the training imagery."""
        side_m = _SAMPLE_PX * cls.working_pixel_m(model, scene.pixel_m)
        judged = []
        for sample in scene.sample(side_m, _SAMPLES) if scene.sample else ():
            image = sample.image[None, band_positions(RGB, scene.bands)]
            inputs = network_input(rescaled(image, cls.working_grid(model, sample.pixel_m)[0])[0])
            # A blank margin is no imagery, and has no trees to be wrong about.
            if (inputs.diff(dim=3) == 0).float().mean() > 0.5:
                continue
            with full_precision():
                judged.append((sample, float(novelty(network_of(model), inputs))))
        return judged

    @classmethod
    def doubts(cls, model: Model, scene: Scene) -> list[str]:
        by_image: dict[str, list[bool]] = {}
        for sample, distance in cls.novelties(model, scene):
            by_image.setdefault(sample.name, []).append(distance > network_of(model).novelty_limit)
        novel = [name for name, beyond in by_image.items() if 2 * sum(beyond) > len(beyond)]
        if not novel:
            return []
        named = ", ".join(novel[:3]) + (f" and {len(novel) - 3} more" if len(novel) > 3 else "")
        return [
            f"{named} {'is' if len(novel) == 1 else 'are'} unlike all that the model has seen, so "
            "the trees and their interval may be far off; check the bands, the pixel size and the "
            "map, or fit on a few labelled trees."
        ]

    @cached_property
    def surface(self) -> Tensor:
        """Only its nodata is of use."""
        return self.images.sum(1)

    @cached_property
    def maps(self) -> Tensor:
        """The network's output."""
        module = network_of(self.model).module(self.images.device)
        return predict_two_scales(module, self.images, self.settings.learned.views or 1).to(
            self.images.dtype
        )

    def candidates(self, least: float) -> Trees:
        trees = decoding.peak_boxes(self.maps)
        trees = trees[decoding.distinct(trees)]
        trees = replace(trees, score=decoding.final_scores(trees, self.surface.isfinite()))
        trees = trees[trees.score >= least]
        return trees[has_detail(self.images, trees)]

    def default_threshold(self) -> Tensor:
        return torch.full_like(self.images[:, 0, 0, 0], _THRESHOLD)

    def measure(self, trees: Trees, grow: bool) -> Trees:
        """Diameters come from the outlines, whether or not those are kept."""
        down, along = outlines.ray_directions(self.images)
        ray_m = torch.hypot(down * self.pixel_m[0], along * self.pixel_m[1])
        radii = decoding.trace(self.maps, self.surface.isfinite(), trees) * ray_m
        radii = outlines.clip_to_image(radii, trees, self.pixel_m, self.images.shape[2:])
        trees = outlines.with_outlines(trees, outlines.separate(radii, trees, self.pixel_m))
        return replace(trees, attributes={}, radii_m=trees.radii_m if grow else None)

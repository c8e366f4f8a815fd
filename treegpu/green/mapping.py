"""From an image to its green structure: layers, segments, features, classes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from affine import Affine
from torch import Tensor

from treegpu.errors import InputError, checked
from treegpu.green.classification import Classified, classify
from treegpu.green.features import Segments, describe
from treegpu.green.rule_text import preset
from treegpu.green.rules import CLASSES, GREEN, GREY, TREES, Rules, lacking
from treegpu.green.scene import Survey, toned, vegetation_index
from treegpu.green.segmentation import segment
from treegpu.ops.arrays import Array, as_float, as_mask, band_roles, on_grid
from treegpu.ops.filters import roughness
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.shapes import polygon_frame

BUILDING, ROAD = 1, 2
_ROUGHNESS_M = 1.2


@dataclass(frozen=True, eq=False)
class GreenMap:
    """A classified image.

    Attributes:
        labels: ``(H, W)`` uint8: 1 grass, 2 trees, 3 little vegetation, 4 grey, 5 water, 0 nodata.
        ids: ``(H, W)`` segments of the last level, from 1.
        segments: Their features.
        classified: Their classes in the rule set, and their memberships.
        codes: ``(N,)`` their classes in the map.
    """

    labels: Tensor
    ids: Tensor
    segments: Segments
    classified: Classified
    codes: Tensor

    def columns(self) -> dict[str, Tensor]:
        """Each segment's features, borders and memberships, under names that suit a table."""
        memberships = {f"membership.{k}": own for k, own in self.classified.memberships.items()}
        found = self.segments.features | self.classified.borders | memberships
        return {name.replace(".", "_"): values.float() for name, values in found.items()}

    def to_geodataframe(self, transform: Affine | None = None, crs: Any = None) -> Any:
        """The segments as polygons, given the image's rasterio transform and CRS."""
        names = [CLASSES[code - 1] for code in self.codes.tolist()]
        return polygon_frame(self.ids, {"class": names, **self.columns()}, transform, crs)


def layers_of(image: Array, bands: Sequence[str] | None, pan: Array | None) -> dict[str, Tensor]:
    """The bands by role, or as ``bandN``, and ``pan``, which without one is their mean."""
    image = as_float(image)
    image = image[None] if image.ndim == 2 else image
    if image.ndim != 3 or not image.numel():
        raise InputError(f"the image has shape {tuple(image.shape)}; give (bands, rows, columns).")
    roles, light = band_roles(bands, len(image)), image.mean(0)
    if pan is not None:
        light = on_grid(as_float(pan), "pan", light).to(image) + 0 * light
    missing = ~light.isfinite()
    found = {"_".join(role.split()) or f"band{k + 1}": image[k] for k, role in enumerate(roles)}
    found["pan"] = found.get("pan", light) if pan is None else light
    return {name: own.masked_fill(missing, torch.nan) for name, own in found.items()}


def scale_gain(rules: Rules, pixel_m: tuple[float, float]) -> float:
    """On finer pixels than the rules were made for, scales rise to keep the segments' size."""
    return max(1, (rules.pixel_size_m or 0) / math.sqrt(math.prod(pixel_m)))


def segments_of(
    layers: dict[str, Tensor],
    pixel_m: tuple[float, float],
    rules: Rules,
    survey: Survey,
    built: Tensor | None = None,
    origin: tuple[int, int] = (0, 0),
) -> tuple[Tensor, Segments]:
    """The last level's segments, and every feature that the layers allow."""
    means, unit = dict(zip(layers, survey.means, strict=True)), math.sqrt(math.prod(pixel_m))
    scaled = {k: own * (100 / means[k]) if rules.relative else own for k, own in layers.items()}
    sigma = max(_ROUGHNESS_M, 1.5 * unit)
    averaged = {"roughness": roughness(layers["pan"], (sigma / pixel_m[0], sigma / pixel_m[1]))}
    if (index := vegetation_index(layers)) is not None:
        bare, lush = survey.bare_and_lush
        averaged["greenness"] = index.sub_(bare).div_(lush - bare)
        scaled["greenness"] = 100 * averaged["greenness"]
    zones = torch.zeros_like(layers["pan"], dtype=torch.uint8) if built is None else built
    averaged |= {"building": zones == BUILDING, "road": zones == ROAD}

    ids, gain = None, scale_gain(rules, pixel_m)
    for number, level in enumerate(rules.levels, 1):
        for name in level.weights:
            if name not in scaled:
                raise rules.error(f"segmentation level {number}", lacking(name, list(scaled)))
        ids = segment(
            torch.stack([scaled[name] for name in level.weights]),
            level.scale * gain,
            weights=list(level.weights.values()),
            shape=level.shape,
            compactness=level.compactness,
            borders=built,
            finer=ids,
            origin=origin,
        )
    assert ids is not None
    levels = (scaled["pan"] / rules.grey_step).floor_().clamp_(0, 255)
    segments = describe(ids, layers, pixel_m, grey_levels=levels, averaged=averaged)
    features = segments.features
    features |= {f"relative.{k}": features[f"mean.{k}"] * (100 / own) for k, own in means.items()}
    tone = toned({name: features[f"mean.{name}"] for name in layers}) / survey.foliage
    features["tone"] = tone.clamp(min=1e-3).log() / survey.contrast
    features["texture"] = features["roughness"] / survey.contrast
    return ids, segments


def built_up(buildings: Array | None, roads: Array | None, like: Tensor) -> Tensor | None:
    """``(H, W)``: ``BUILDING`` or ``ROAD`` where a mask has one, and else 0."""
    zones = torch.zeros_like(like, dtype=torch.uint8)
    for code, key, mask in ((ROAD, "roads", roads), (BUILDING, "buildings", buildings)):
        if mask is not None:
            zones.masked_fill_(on_grid(as_mask(mask), key, like), code)
    return None if buildings is None and roads is None else zones


def map_green(
    image: Array,
    pixel_size_m: PixelSize,
    *,
    bands: Sequence[str] | None = None,
    pan: Array | None = None,
    rules: Rules | str | None = None,
    buildings: Array | None = None,
    roads: Array | None = None,
    survey: Survey | None = None,
    origin: tuple[int, int] = (0, 0),
) -> GreenMap:
    """Segment an image and classify its segments (Trier 2009, section 3).

    Args:
        image: ``(K, H, W)``, with NaN for nodata.
        pixel_size_m: One number, or a pixel's height and width.
        bands: The bands' roles.
        pan: ``(H, W)`` on the image's grid.
        rules: A rule set, or a preset's name; the default one if None.
        buildings: ``(H, W)`` mask. Its outlines are kept, and it is taken out of the green
            classes, but for overhanging trees.
        roads: Likewise.
        survey: For a tile, that of its scene's layers.
        origin: For a tile, the row and column of its corner in the scene.
    """
    if rules is None or isinstance(rules, str):
        rules = preset(rules or "default")
    rules, layers = checked(rules, Rules, "rules"), layers_of(image, bands, pan)
    built = built_up(buildings, roads, layers["pan"])
    ids, segments = segments_of(
        layers, pixel_sides(pixel_size_m), rules, survey or Survey.of(layers), built, origin
    )
    found = classify(segments, rules)
    codes = torch.tensor(rules.codes, dtype=torch.uint8).to(ids.device)[found.leaf]
    covered = segments.features["building"] + segments.features["road"] > 0.5
    kept = (codes == CLASSES.index(TREES) + 1) & found.overhang
    codes = codes.masked_fill(covered & (codes <= len(GREEN)) & ~kept, CLASSES.index(GREY) + 1)
    return GreenMap(torch.cat([codes.new_zeros(1), codes])[ids], ids, segments, found, codes)

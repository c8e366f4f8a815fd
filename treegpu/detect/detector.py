"""The path that every method shares: feature, candidates, rejection, threshold, suppression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from treegpu.detect import features, outlines
from treegpu.detect.blobs import blob_candidates, scale_ladder
from treegpu.detect.maxima import maxima_candidates, window_sides
from treegpu.detect.rendering import synthetic_templates
from treegpu.detect.scalespace import coarsest_step
from treegpu.detect.templates import Template, template_candidates
from treegpu.detect.trees import PixelSize, Trees, kept_apart, pixel_sides
from treegpu.detect.verifier import Verifier, describe
from treegpu.errors import InputError, warn
from treegpu.ops.devices import as_float, chunk_numbers, full_precision, in_batches
from treegpu.ops.moments import Moments
from treegpu.settings.detect import MAX_DIAMETER_PX, MAX_TEMPLATES, MIN_DIAMETER_PX, DetectSettings

# Without a threshold, a blob needs this score and a top this height, in NDVI. Both fall to a
# quarter in scenes that vary little, such as a closed plantation.
_CONTRAST, _HEIGHT, _CORRELATION = 0.29, 0.3, 0.45
_CONTRAST_IN_SPREADS, _HEIGHT_IN_SPREADS = 2.1, 1.0
# Excess green spans about this much of NDVI's range between a crown and the ground.
_EXG_RANGE = 0.35


@dataclass(frozen=True, eq=False)
class Model:
    """A detector with all that it has learnt. Settings alone make one too.

    Attributes:
        settings: The method and its parameters.
        bands: The roles of the bands that it was fitted on, or None if it takes any.
        templates: For ``method=templates``; without them, synthetic ones are drawn.
        verifier: Replaces the method's score by a probability.
        least_candidate: With a verifier, the method's own score that a candidate needs.
        size_law: ``(a, b)``: a crown that the method measures as ``d`` metres is ``a d ** b``.
    """

    settings: DetectSettings
    bands: tuple[str, ...] | None = None
    templates: tuple[Template, ...] = ()
    verifier: Verifier | None = None
    least_candidate: float = 0.0
    size_law: tuple[float, float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        if len(self.templates) > MAX_TEMPLATES:
            raise InputError(f"{len(self.templates)} templates are too many; use {MAX_TEMPLATES}.")


def completed(settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
    """The settings with a value for each one that has a default."""

    def value(given: float | None, default: float) -> float:
        return default if given is None else given

    name = settings.feature or features.default_feature(bands)
    low, high = settings.diameters_m
    typical = math.sqrt(low * high)
    maxima = settings.maxima
    return replace(
        settings,
        feature=name,
        crown_diameter_m=(low, high),
        min_distance_m=value(
            settings.min_distance_m, 0 if settings.method == "blobs" else round(0.6 * typical, 2)
        ),
        blobs=replace(settings.blobs, separation=value(settings.blobs.separation, 0.8)),
        maxima=replace(
            maxima,
            window=maxima.window or "fixed",
            window_m=value(maxima.window_m, low),
            disk_m=value(maxima.disk_m, round(0.7 * low, 2)),
            sigma_m=value(maxima.sigma_m, round(0.14 * typical, 2)),
        ),
    )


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
        self.typical_m = math.sqrt(math.prod(settings.diameters_m))
        self.diameters_m = visible_diameters(settings, self.unit_m)

    @cached_property
    def moments(self) -> Moments:
        """Those of each image's scene, as :func:`scene_moments` gives them."""
        given = self._moments or scene_moments(self.images, self.bands, self.model)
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
        elif settings.method == "maxima":
            trees = maxima_candidates(self.surface, pixel_m, self.diameters_m, settings.maxima)
        else:
            drawn = self.model.templates or synthetic_templates(
                self.diameters_m, self.unit_m, settings.templates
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
        surface, narrow = self.surface, _EXG_RANGE if self.settings.feature == "exg" else 1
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
        else:
            trees = self.accepted(
                self._evident() if threshold is None else self.candidates(threshold)
            )
        trees = self.apart(trees)
        _, rows, cols = self.surface.shape
        trees = trees[
            ((trees.image * rows + trees.row.long()) * cols + trees.col.long()).argsort(stable=True)
        ]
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


def _in_models_order(
    images: Tensor, roles: Sequence[str], model: Model
) -> tuple[Tensor, Sequence[str]]:
    if model.bands is None or tuple(roles) == model.bands:
        return images, roles
    return images[..., _positions(model.bands, roles), :, :], model.bands


def scene_moments(images: Tensor, bands: Sequence[str], model: Model) -> Moments:
    """All that detection takes from a whole scene. The moments of its tiles add up to this."""
    images, bands = _in_models_order(images, bands, model)
    name = completed(model.settings, bands).feature or ""
    if features.is_index(name):
        images = features.feature(images, name, bands).unsqueeze(-3)
    return Moments.of(images)


def reach_px(pixel_m: tuple[float, float], bands: Sequence[str], model: Model) -> tuple[int, int]:
    """How far around a tile the image bears on its trees, and the alignment of its corner.

    That is the filters' reach and three steps from rival to rival. Suppression, and reconstruction
    along a flat ridge, can in principle carry further.
    """
    settings = completed(model.settings, model.bands or bands)
    unit = math.sqrt(math.prod(pixel_m))
    low, high = visible_diameters(settings, unit)
    rivals = max(settings.min_distance_m or 0, high)
    filters = max([2.5 * high, *(len(t.values) * t.pixel_size_m / 2 for t in model.templates)])
    maxima, align = settings.maxima, 1
    if model.verifier:
        filters = max(filters, 5.2 * math.sqrt(low * high))
    if settings.method == "blobs":
        align = coarsest_step(scale_ladder((low / unit, high / unit), settings.blobs.scales)[-1])
    elif settings.method == "maxima":
        filters += 5 * (maxima.disk_m or 0) + 3 * (maxima.sigma_m or 0)
        if maxima.window == "blocks":
            align = math.lcm(*window_sides(maxima, pixel_m))
    return math.ceil((filters + 3 * rivals) / min(pixel_m)), align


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


def find_trees(
    image: Tensor,
    pixel_size_m: PixelSize,
    *,
    bands: Sequence[str] | None = None,
    settings: DetectSettings | None = None,
    model: Model | None = None,
    grow: bool = False,
    moments: Moments | None = None,
) -> Trees:
    """Find and size the trees in an image, or in a batch of them, in raster order.

    Args:
        image: ``(H, W)``, ``(K, H, W)`` or ``(B, K, H, W)``, with NaN for nodata and clouds.
        pixel_size_m: One number, or a pixel's height and width.
        bands: The bands' roles, such as ``("red", "green", "blue", "nir")``.
        settings: The method and its parameters; blobs by default.
        model: A fitted detector, instead of ``settings``.
        grow: Also grow each crown's outline, and take its diameter from that.
        moments: For a tile, the :func:`scene_moments` of its scene.
    """
    if settings is not None and model is not None:
        raise InputError("a model holds its own settings; give either settings or model.")
    images = as_float(image)
    if not 2 <= images.ndim <= 4 or not images.numel():
        raise InputError(f"the image has shape {tuple(images.shape)}; give (bands, rows, columns).")
    images = images.reshape((1,) * (4 - images.ndim) + images.shape)
    model = model or Model(settings or DetectSettings())
    roles = tuple(bands or ("",) * images.shape[1])
    if len(roles) != images.shape[1]:
        raise InputError(
            f"bands names {len(roles)}, but the image has {images.shape[1]}; name each one."
        )
    images, order = _in_models_order(images, roles, model)
    pixel_m = pixel_sides(pixel_size_m)

    def work(members: Sequence[int]) -> Trees:
        trees = Stack(images[members[0] : members[-1] + 1], pixel_m, order, model, moments).detect(
            grow
        )
        return replace(trees, image=trees.image + members[0])

    size = max(1, chunk_numbers(images.device) // math.prod(images.shape[2:]))
    with full_precision():
        return Trees.joined(in_batches(work, range(len(images)), size))


def _positions(wanted: Sequence[str], roles: Sequence[str]) -> list[int]:
    """Where a model's bands are in an image."""
    if all(role and role in roles for role in wanted):
        return [roles.index(role) for role in wanted]
    if len(wanted) == len(roles) and not any(wanted):
        return list(range(len(roles)))
    own, given = (",".join(role or "unnamed" for role in names) for names in (wanted, roles))
    raise InputError(
        f"the model needs the bands [{own}], and the image has [{given}]; "
        "name them with bands=, or fit a model on these bands."
    )

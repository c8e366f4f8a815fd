"""The interface of every detector, and the steps that most of them share."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from treegpu.accuracy.matching import Curve
from treegpu.detect import features, outlines
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.fitting.verifier import describe
from treegpu.detect.model import Fit, Model
from treegpu.detect.sampling import Scene
from treegpu.detect.trees import Trees, suppress_neighbours
from treegpu.errors import InputError, warn
from treegpu.ops.indices import EXG_RANGE
from treegpu.ops.moments import Moments
from treegpu.settings.detect import MAX_DIAMETER_PX, MIN_DIAMETER_PX, DetectSettings

# A setting's dotted key, and the values that fit tries for it.
Trial = tuple[str, Sequence[Any]]

# By default, a tree's top needs this height in NDVI, or this many deviations above the mean.
_HEIGHT, _HEIGHT_IN_SPREADS = 0.3, 1.0
# An image too fine for the filters is read so that its largest crown spans this many pixels.
_REDUCED_DIAMETER_PX = 128
_WIDEST_CROWN_M = 100


@dataclass(frozen=True)
class TileNeeds:
    """What a detector asks of the tiles of a scene, so that they give the whole scene's trees.

    Attributes:
        halo_px: How far around a tile the image bears on its trees.
        bytes_per_pixel: The peak memory.
        align_px: Tiles start at a multiple of this.
        least_side_px: Smaller tiles waste time, and are used only where memory is short.
    """

    halo_px: int
    bytes_per_pixel: float
    align_px: int = 1
    least_side_px: int = 0


class Detector:
    """One method, applied to ``(B, K, H, W)`` images of one pixel size.

    A new method overrides :meth:`candidates`, and gets a line in ``treegpu.settings.detectors``.
    The threshold, suppression, outlines, tiling and ``fit`` then work as they do for the others.
    Every other member has a default that suits a method which looks for bright crowns in a feature.

    Attributes:
        spacing: The default ``min_distance_m``, as a share of the typical crown.
        least_score: No threshold that ``fit`` should consider is lower.
        least_size_share: ``fit`` starts the crown range at this share of the smaller labels.
        uses_moments: Whether a tile needs :meth:`scene_moments` of its scene.
        traces_outlines: Whether outlines are part of the method, so that they are the default.
    """

    spacing: ClassVar[float] = 0.6
    least_score: ClassVar[float] = -1.0
    least_size_share: ClassVar[float] = 0.6
    uses_moments: ClassVar[bool] = True
    traces_outlines: ClassVar[bool] = False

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
        self.settings = self.fill_defaults(model.settings, bands)
        self.unit_m = math.sqrt(math.prod(pixel_m))
        self.typical_m = self.settings.typical_m

    # Before any tile is computed.

    @classmethod
    def prepare(cls, model: Model, scene: Scene) -> Model:
        """The model with all that it needs for a scene, such as built-in weights."""
        return model

    @classmethod
    def prepare_fit(cls, settings: DetectSettings, scene: Scene) -> Model:
        """A model that asks of its tiles what the fitted one will."""
        # The feature is yet to be chosen, and the halo does not depend on it.
        return Model(replace(settings, feature="brightness"))

    @classmethod
    def variant(cls, model: Model) -> type["Detector"]:
        """The class that runs a prepared model, for a method that has several."""
        return cls

    @classmethod
    def fill_defaults(cls, settings: DetectSettings, bands: Sequence[str]) -> DetectSettings:
        """The settings with a value for each of the method's that has a default."""
        min_distance_m = settings.min_distance_m
        if min_distance_m is None:
            min_distance_m = round(cls.spacing * settings.typical_m, 2)
        return replace(
            settings,
            feature=settings.feature or features.default_feature(bands),
            crown_diameter_m=settings.diameters_m,
            min_distance_m=min_distance_m,
        )

    @classmethod
    def title(cls, model: Model, bands: Sequence[str]) -> str:
        """The method and what it looks at, for reports."""
        return f"{model.settings.method} on {cls.fill_defaults(model.settings, bands).feature}"

    @classmethod
    def doubts(cls, model: Model, scene: Scene) -> list[str]:
        """Reasons why the model's result on a scene is probably wrong."""
        return []

    @classmethod
    def reading_pixel_m(cls, model: Model, pixel_m: float) -> float:
        """The coarsest pixel at which an image can be read without loss to the method."""
        largest_m = model.settings.diameters_m[1]
        too_fine = largest_m / pixel_m > MAX_DIAMETER_PX and largest_m <= _WIDEST_CROWN_M
        return largest_m / _REDUCED_DIAMETER_PX if too_fine else pixel_m

    @classmethod
    def scene_moments(cls, images: Tensor, bands: Sequence[str], model: Model) -> Moments:
        """Those of the model's index, or of the bands if it reads them as they are."""
        name = cls.fill_defaults(model.settings, bands).feature or ""
        if features.is_index(name):
            images = features.feature(images, name, bands).unsqueeze(-3)
        return Moments.of(images)

    @classmethod
    def filter_reach_m(cls, model: Model, largest_m: float) -> float:
        """How far from a candidate the image bears on it, given the largest crown."""
        return 2.5 * largest_m

    @classmethod
    def alignment_px(cls, settings: DetectSettings, pixel_m: tuple[float, float]) -> int:
        """The step of the coarsest grid that the method lays over an image."""
        return 1

    @classmethod
    def tile_needs(
        cls, model: Model, pixel_m: tuple[float, float], bands: Sequence[str]
    ) -> TileNeeds:
        """The halo is the filters' reach and three steps from rival to rival.

        Suppression, and reconstruction along a flat ridge, can in principle carry further.
        """
        settings = cls.fill_defaults(model.settings, model.bands or bands)
        smallest_m, largest_m = visible_diameters(settings, math.sqrt(math.prod(pixel_m)))
        reach_m = cls.filter_reach_m(replace(model, settings=settings), largest_m)
        if model.verifier:
            reach_m = max(reach_m, 5.2 * math.sqrt(smallest_m * largest_m))
        rivals_m = max(settings.min_distance_m or 0, largest_m)
        halo_px = math.ceil((reach_m + 3 * rivals_m) / min(pixel_m))
        return TileNeeds(halo_px, 70 + 16 * len(bands), cls.alignment_px(settings, pixel_m))

    # Detecting.

    @classmethod
    def find(
        cls,
        images: Tensor,
        pixel_m: tuple[float, float],
        bands: Sequence[str],
        model: Model,
        moments: Moments | None,
        origin: tuple[int, int],
        grow: bool,
    ) -> Trees:
        """The trees in raster order. ``origin`` is a tile's corner in its scene."""
        return cls(images, pixel_m, bands, model, moments).detect(grow)

    @cached_property
    def diameters_m(self) -> tuple[float, float]:
        """The smallest and the largest crown that is looked for."""
        return visible_diameters(self.settings, self.unit_m)

    @cached_property
    def moments(self) -> Moments:
        """Those of each image's scene."""
        moments = self._moments or self.scene_moments(self.images, self.bands, self.model)
        return moments.to(self.images.device)

    @cached_property
    def surface(self) -> Tensor:
        """The ``(B, H, W)`` feature, with crowns bright."""
        name = self.settings.feature or ""
        moments = None if features.is_index(name) else self.moments
        return features.feature(self.images, name, self.bands, moments=moments)

    def candidates(self, least: float) -> Trees:
        """Places that may be trees, with their scores; those under ``least`` may be left out.

        A diameter that is NaN is measured later, by growing the crown.
        """
        raise NotImplementedError

    def valid_candidates(self, least: float) -> Trees:
        """The candidates that score at least ``least``, and lie within the image's data."""
        trees = self.candidates(least)
        return trees[(trees.score >= least) & self.inside_border(trees)]

    def inside_border(self, trees: Trees) -> Tensor:
        """Which trees lie on a valid pixel that has valid pixels on all four sides.

        Whatever the data's edge cuts through is highest at that edge, and a mirrored margin makes
        it a whole blob. Such a top belongs to ground that the image does not show.
        """
        _, rows, cols = self.surface.shape
        inside = (
            (trees.row >= 1) & (trees.row < rows - 1) & (trees.col >= 1) & (trees.col < cols - 1)
        )
        for down, across in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)):
            beside = replace(trees, row=trees.row + down, col=trees.col + across)
            inside &= beside.at(self.surface).isfinite()
        return inside

    def feature_statistics(self) -> tuple[Tensor, Tensor]:
        """The feature's mean and deviation in each image's scene."""
        name = self.settings.feature or ""
        if features.is_index(name):
            return self.moments.mean[..., -1], self.moments.cov[..., -1, -1].sqrt()
        *_, deviation, size = features.projection(self.moments, name, self.bands)
        return torch.zeros_like(size), deviation / size

    def bounded_level(self, level: Tensor, usual_ndvi: float) -> Tensor:
        """``(B,)``: the usual level, or down to a quarter of it in scenes that vary little."""
        usual = usual_ndvi * (EXG_RANGE if self.settings.feature == "exg" else 1)
        level = level.nan_to_num(usual).clamp(usual / 4, usual)
        return level.to(self.surface).expand(len(self.surface))

    def default_threshold(self) -> Tensor:
        """``(B,)``: each image's least score, where the user gave none."""
        mean, deviation = self.feature_statistics()
        return self.bounded_level(mean + _HEIGHT_IN_SPREADS * deviation, _HEIGHT)

    def default_candidates(self) -> Trees:
        """The candidates that stand out, where the user gave no threshold."""
        threshold = self.default_threshold()
        trees = self.valid_candidates(float(threshold.min()))
        return trees[trees.score >= threshold[trees.image]]

    @property
    def mask_sigma_px(self) -> tuple[float, float]:
        return 0.15 * self.typical_m / self.pixel_m[0], 0.15 * self.typical_m / self.pixel_m[1]

    def accepted(self, trees: Trees) -> Trees:
        """The candidates that pass the tree mask, and any limits of the method's."""
        mask = self.settings.tree_mask
        if mask.min_greenness is None and mask.min_roughness is None:
            return trees
        return trees[
            trees.at(features.tree_mask(self.images, self.mask_sigma_px, self.bands, mask))
        ]

    def descriptors(self, trees: Trees) -> Tensor:
        """What a verifier judges candidates by."""
        return describe(self.images, self.surface, trees, self.pixel_m, self.typical_m)

    def suppress(self, trees: Trees) -> Trees:
        """The trees that no better one stands too close to."""
        return trees[suppress_neighbours(trees, self.pixel_m, self.settings.min_distance_m or 0)]

    def measure(self, trees: Trees, grow: bool) -> Trees:
        """The trees with their diameters, and with ``grow`` their outlines."""
        unsized = trees.diameter_m.isnan()
        if grow or unsized.any():
            resized = self._apply_size_law(trees)
            radii = outlines.grow(self.surface, resized, self.pixel_m, self.diameters_m)
            grown = outlines.with_outlines(trees, radii)
            if grow:
                return grown
            diameter_m = torch.where(unsized, grown.diameter_m, trees.diameter_m)
            trees = replace(trees, diameter_m=diameter_m)
        return self._apply_size_law(trees)

    def _apply_size_law(self, trees: Trees) -> Trees:
        gain, power = self.model.size_law
        return replace(trees, diameter_m=gain * trees.diameter_m**power)

    def detect(self, grow: bool) -> Trees:
        """All the steps, from candidates to measured trees in raster order."""
        # The feature comes first, as computing it checks its name.
        _, rows, cols = self.surface.shape
        threshold, verifier = self.settings.threshold, self.model.verifier
        if verifier:
            trees = self.accepted(self.valid_candidates(self.model.least_candidate))
            trees = replace(trees, score=verifier(self.descriptors(trees)))
            trees = trees[trees.score >= (0.5 if threshold is None else threshold)]
        elif threshold is None:
            trees = self.accepted(self.default_candidates())
        else:
            trees = self.accepted(self.valid_candidates(threshold))
        trees = self.suppress(trees)
        pixel = (trees.image * rows + trees.row.long()) * cols + trees.col.long()
        return self.measure(trees[pixel.argsort(stable=True)], grow)

    # Fitting.

    @classmethod
    def train(
        cls, labels: Labels, bands: tuple[str, ...], settings: DetectSettings, options: FitOptions
    ) -> Fit | None:
        """A fit of the method's own making, or None to have its settings searched."""
        return None

    @classmethod
    def learned_models(
        cls, detectors: Sequence["Detector"], labels: Labels, options: FitOptions
    ) -> Iterator[tuple[str, Model, Curve]] | None:
        """Models to choose among that are made from the labels, each with its name and curve.

        ``detectors`` hold the labels' parts, with one of the features that ``fit`` tries.
        """
        return None

    @classmethod
    def trials(cls, settings: DetectSettings, pixel_m: float) -> list[Trial]:
        """The settings that shape the candidates, in the order in which ``fit`` varies them."""
        return []

    @classmethod
    def rejection_trials(cls, strongest: Trees) -> list[Trial]:
        """The limits of :meth:`accepted`, given as many candidates as there are labels."""
        return []

    @classmethod
    def suppression_trials(cls, settings: DetectSettings) -> list[Trial]:
        """The settings of :meth:`suppress`."""
        shares = (0.3, 0.45, 0.6, 0.75, 0.9)
        return [("min_distance_m", [share * settings.typical_m for share in shares])]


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

"""Parameters of the tree detectors. A setting left at None takes a default, or is fitted."""

import math
from dataclasses import dataclass, field
from typing import Literal

from treegpu.errors import InputError
from treegpu.settings.detectors import DETECTORS
from treegpu.settings.fields import require, setting, within

DEFAULT_DIAMETER_M = (3.0, 15.0)
MIN_DIAMETER_PX = 1.5
MAX_DIAMETER_PX = 512
MAX_TEMPLATES = 64


@dataclass(frozen=True, kw_only=True)
class BlobSettings:
    """Scale-space blobs."""

    kernel: Literal["discrete", "sampled"] = setting("discrete", "discrete or sampled Gaussian")
    scales: int = setting(12, "scales between the smallest and the largest crown")
    polarity: Literal["bright", "dark"] = setting("bright", "bright or dark crowns")
    profile: Literal["f1", "f2", "f3", "f4"] = setting("f3", "model along scale: f1 to f4")
    min_volume: float | None = setting(None, "reject blobs of less volume in scale space")
    max_error: float | None = setting(None, "reject blobs that fit their model worse")
    separation: float | None = setting(None, "least distance, as a share of two radii summed")

    def __post_init__(self) -> None:
        within("blobs.scales", self.scales, 2, 64)
        within("blobs.min_volume", self.min_volume, 0)
        within("blobs.max_error", self.max_error, 0)
        within("blobs.separation", self.separation, 0.1, 2)


@dataclass(frozen=True, kw_only=True)
class TemplateSettings:
    """Template matching. All but the first four describe the synthetic crown."""

    source: Literal["empirical", "synthetic", "both"] = setting("both", "which kind fit tries")
    sets: int = setting(100, "random sets of templates that fit tries")
    recentre_m: float = setting(1.5, "how far fit may move a label to align its patch")
    sizes: int = setting(5, "template sizes over the crown range")
    shape: float = setting(2.0, "the ellipsoid's exponent: 1 is a cone, 2 a dome")
    reflectance: Literal["lambert", "minnaert"] = setting("lambert", "lambert or minnaert")
    minnaert_k: float = setting(0.7, "Minnaert's exponent; 1 is Lambert's law")
    crown: float = setting(1.0, "what direct sun adds to a crown's brightness")
    ambient: float = setting(0.4, "brightness of a crown in shade")
    ground: float = setting(0.2, "brightness of sunlit ground")
    shadow: float = setting(0.1, "brightness of ground in the crown's shadow")
    shadow_clip: float = setting(0.5, "share of the shadow's length left out")
    buffer: float = setting(0.3, "ground around the crown, as a share of its radius")
    sun_azimuth_deg: float = setting(180.0, "clockwise from the image's top")
    sun_elevation_deg: float = setting(90.0, "above the horizon")

    def __post_init__(self) -> None:
        limits = {
            "sets": (0, 10_000), "recentre_m": (0, 20), "sizes": (1, 8), "shape": (0.3, 10),
            "minnaert_k": (0, 1), "crown": (0, 1e9), "ambient": (0, 1e9), "ground": (0, 1e9),
            "shadow": (0, 1e9), "shadow_clip": (0, 1), "buffer": (0, 2),
            "sun_azimuth_deg": (-360, 360), "sun_elevation_deg": (5, 90),
        }  # fmt: skip
        for key, (low, high) in limits.items():
            within(f"templates.{key}", getattr(self, key), low, high)


@dataclass(frozen=True, kw_only=True)
class MaximaSettings:
    """Local maxima."""

    window: Literal["fixed", "blocks", "semivariance"] | None = setting(
        None, "fixed, blocks (non-overlapping) or semivariance"
    )
    window_m: float | None = setting(None, "side of a fixed window or block")
    disk_m: float | None = setting(None, "diameter of the morphology's disk; 0 skips that chain")
    sigma_m: float | None = setting(None, "Gaussian smoothing; 0 skips it")

    def __post_init__(self) -> None:
        for key in ("window_m", "disk_m", "sigma_m"):
            within(f"maxima.{key}", getattr(self, key), 0)


@dataclass(frozen=True, kw_only=True)
class LearnedSettings:
    """The learned detector. All but the first two are for ``fit``."""

    network: Literal["auto", "general", "town"] = setting(
        "auto", "general or town; auto goes by the bands, the pixel size and a sample"
    )
    views: Literal[1, 2, 4] | None = setting(
        None,
        "mirrored views to average: 1, 2 or 4; default: 2 for the built-in town network, else 1",
    )
    start: Literal["builtin", "random"] = setting("builtin", "fit from builtin or random weights")
    steps: int | None = setting(None, "batches that fit learns from; null suits the labels")
    rate: float | None = setting(None, "learning rate; null suits the start")
    augment: float = setting(0.75, "how far fit varies season, light, sensor and scale: 0 to 2")
    validation: float = setting(0.2, "share of the ground that fit holds out")
    pixel_size_m: float | None = setting(None, "what fit resamples to; null suits the crowns")

    def __post_init__(self) -> None:
        require(self.views in (None, 1, 2, 4), "learned.views", self.views, "choose 1, 2 or 4")
        networks = ("auto", "general", "town")
        require(
            self.network in networks,
            "learned.network",
            self.network,
            "choose auto, general or town",
        )
        starts = ("builtin", "random")
        require(self.start in starts, "learned.start", self.start, "choose builtin or random")
        within("learned.steps", self.steps, 1, 10**7)
        within("learned.rate", self.rate, 1e-6, 0.1)
        within("learned.augment", self.augment, 0, 2)
        within("learned.validation", self.validation, 0.05, 0.5)
        within("learned.pixel_size_m", self.pixel_size_m, 0.01, 100)


@dataclass(frozen=True, kw_only=True)
class TreeMaskSettings:
    """Where a tree's top may lie: on cover that is both green and rough."""

    min_greenness: float | None = setting(None, "least NDVI, or excess green without NIR")
    min_roughness: float | None = setting(None, "least local variation, as a share of brightness")

    def __post_init__(self) -> None:
        within("tree_mask.min_greenness", self.min_greenness, -1, 2)
        within("tree_mask.min_roughness", self.min_roughness, 0)


@dataclass(frozen=True, kw_only=True)
class DetectSettings:
    """A detector; ``docs/detection.md`` explains each setting."""

    method: str = setting("blobs", ", ".join(DETECTORS))
    crown_diameter_m: tuple[float, ...] | None = setting(
        None, "[MIN,MAX]; a hint for learned, and [3,15] by default for the others"
    )
    feature: str | None = setting(None, "ndvi, exg, brightness, pc1, a role or bandN; - negates")
    threshold: float | None = setting(None, "least score; higher gives fewer trees")
    min_distance_m: float | None = setting(None, "least distance between two trees")
    blobs: BlobSettings = field(default_factory=BlobSettings)
    templates: TemplateSettings = field(default_factory=TemplateSettings)
    maxima: MaximaSettings = field(default_factory=MaximaSettings)
    learned: LearnedSettings = field(default_factory=LearnedSettings)
    tree_mask: TreeMaskSettings = field(default_factory=TreeMaskSettings)

    def __post_init__(self) -> None:
        if self.method not in DETECTORS:
            raise InputError(
                f"method={self.method} is not valid; give {' or '.join(sorted(DETECTORS))}."
            )
        if self.crown_diameter_m is not None:
            sizes = tuple(self.crown_diameter_m)
            object.__setattr__(self, "crown_diameter_m", sizes)
            require(
                len(sizes) == 2 and 0 < sizes[0] < sizes[1] < math.inf,
                "crown_diameter_m",
                f"[{','.join(f'{size:g}' for size in sizes)}]",
                "give [MIN,MAX] with 0 < MIN < MAX, such as [3,15]",
            )
        require(math.isfinite(self.threshold or 0), "threshold", self.threshold, "give a number")
        within("min_distance_m", self.min_distance_m, 0, 200)

    @property
    def diameters_m(self) -> tuple[float, float]:
        """The smallest and the largest crown."""
        low, high = self.crown_diameter_m or DEFAULT_DIAMETER_M
        return low, high

    @property
    def typical_m(self) -> float:
        """The middle of the crown range: its geometric mean."""
        return math.sqrt(math.prod(self.diameters_m))

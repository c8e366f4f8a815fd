"""The commands and their keys."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields, replace
from functools import reduce
from typing import Any, ClassVar, Literal, Self

from treegpu.errors import InputError, suggest
from treegpu.settings.detect import DetectSettings
from treegpu.settings.detectors import DETECTORS
from treegpu.settings.fields import require, setting, within
from treegpu.settings.green import RULE_SETS, ValidationSettings
from treegpu.settings.schema import leaves
from treegpu.settings.srm import DEFAULT_BACKGROUND, CrownSettings, SrmSettings
from treegpu.settings.water import (
    CROPS,
    KrigingSettings,
    RowSettings,
    SebsSettings,
    StationSettings,
    ThermalSettings,
)

Groups = dict[str, tuple[str, ...]]

# A method's group of keys chooses that method, and so do these.
_METHOD_OF_KEY = {
    "time": "templates", "allometry": "templates",
    "feature": "blobs", "threshold": "blobs", "verify": "blobs",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Command:
    """Keys common to all commands."""

    name: ClassVar[str]
    example: ClassVar[str]

    out: str | None = setting(None, "output folder; null is results/COMMAND", path=True)
    overwrite: bool = setting(False, "replace an earlier result in out")
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    seed: int = setting(0, "fixes every random draw")
    bands: tuple[str, ...] | None = setting(None, "roles in file order: [blue,green,red,nir]")
    pixel_size_m: float | None = setting(None, "for an image without a CRS")

    def __post_init__(self) -> None:
        size = self.pixel_size_m
        require(0 <= self.seed < 2**63, "seed", self.seed, "choose a whole number from 0")
        require(size is None or 0 < size < math.inf, "pixel_size_m", size, "choose more than 0")
        if self.out is None:
            object.__setattr__(self, "out", f"results/{self.name}")

    @classmethod
    def implied(cls, keys: Collection[str]) -> dict[str, str]:
        """The settings that follow from a user's giving these keys, whatever their values."""
        return {}

    def as_in_format_1(self) -> tuple[Self, dict[str, Any]]:
        """These keys with the defaults of format 1, and the settings as that format listed them."""
        return self, asdict(self)

    def need(self, *keys: str) -> None:
        """Refuse to run without these keys."""
        for key in keys:
            if getattr(self, key) is None:
                raise InputError(f"{key} is missing; for example: treegpu {self.example}")


@dataclass(frozen=True, kw_only=True)
class TiledCommand(Command):
    """Keys of the commands that work tile by tile."""

    tile_px: int | None = setting(None, "side of a tile; null suits the free memory")
    workers: int | None = setting(None, "start this many Dask workers on this machine")
    scheduler: str | None = setting(None, "address of a running Dask scheduler")

    def __post_init__(self) -> None:
        super().__post_init__()
        side, workers = self.tile_px, self.workers
        require(side is None or 32 <= side <= 16384, "tile_px", side, "choose 32 to 16384")
        require(workers is None or 1 <= workers <= 256, "workers", workers, "choose 1 to 256")
        if workers and self.scheduler:
            raise InputError("workers starts a cluster and scheduler joins one; give one of them.")


@dataclass(frozen=True, kw_only=True)
class MapCommand(TiledCommand):
    """Keys of the commands that super-resolve."""

    srm: SrmSettings = field(default_factory=SrmSettings)
    crowns: CrownSettings = field(default_factory=CrownSettings)


@dataclass(frozen=True, kw_only=True)
class Demo(MapCommand):
    """Draw a scene, map it, and score the map against its truth."""

    name = "demo"
    example = "demo out=demo"

    size_px: int = setting(128, "side of the drawn multispectral image")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(64 <= self.size_px <= 512, "size_px", self.size_px, "choose 64 to 512")
        scale = self.srm.scale
        require(scale in (None, *range(1, 11)), "srm.scale", scale, "the demo takes 1, 2, ... 10")


@dataclass(frozen=True, kw_only=True)
class Srm(MapCommand):
    """Map classes and tree crowns on a grid finer than the image's."""

    name = "srm"
    example = "srm image=ms.tif pan=pan.tif training=samples.gpkg out=map"

    image: str | None = setting(None, "multispectral raster", path=True)
    pan: str | None = setting(None, "finer panchromatic raster", path=True)
    training: str | None = setting(None, "points or polygons with a class each", path=True)
    statistics: str | None = setting(None, "a statistics.json, instead of training", path=True)
    reference: str | None = setting(None, "class raster or shapes to score against", path=True)
    class_column: str | None = setting(None, "class attribute; null finds it, none means all trees")
    background_classes: int | None = setting(
        None,
        f"classes to add by clustering; null is {DEFAULT_BACKGROUND} if only trees are sampled",
    )
    covariance_factor: dict[str, float] | None = setting(None, "scale covariances: {tree:0.5}")
    tree_classes: tuple[str, ...] | None = setting(None, "canopy classes; null goes by name")
    merge: Groups | None = setting(None, "classes scored as one: {grey:[road,roof]}")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("image")
        count = self.background_classes
        require(count is None or 0 <= count <= 32, "background_classes", count, "choose 0 to 32")
        for name, factor in (self.covariance_factor or {}).items():
            require(
                0.001 <= factor <= 1000,
                f"covariance_factor of {name}",
                factor,
                "choose 0.001 to 1000",
            )
        if (self.training is None) == (self.statistics is None):
            raise InputError("the classes need one source; give either training or statistics.")


@dataclass(frozen=True, kw_only=True)
class MatchCommand(TiledCommand):
    """Keys of the commands that compare trees with a reference."""

    image: str | None = setting(None, "raster, folder of rasters, or glob", path=True)
    reference: str | None = setting(None, "true trees or classes: a file or folder", path=True)
    regions: str | None = setting(None, "plots or farms to keep to, and count by", path=True)
    match_distance_m: float | None = setting(None, "null is half the crown, or 6 m from a point")

    def __post_init__(self) -> None:
        super().__post_init__()
        distance = self.match_distance_m
        require(
            distance is None or 0 < distance < 1e4, "match_distance_m", distance, "choose above 0"
        )


@dataclass(frozen=True, kw_only=True)
class ScoreCommand(MatchCommand):
    """Keys of the commands that report the accuracy of trees."""

    match: Literal["distance", "centroid", "iou"] = setting("distance", "distance, centroid or iou")
    match_iou: float = setting(0.4, "least intersection over union, for match=iou")
    incomplete: bool = setting(False, "the reference lacks trees, so false ones are not counted")
    canopy: str | None = setting(
        None, "tree mask; only unmatched trees off it are false", path=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.match_iou <= 1, "match_iou", self.match_iou, "choose above 0, up to 1")


@dataclass(frozen=True, kw_only=True)
class DetectorCommand(MatchCommand, DetectSettings):
    """Keys of the commands that run a detector."""

    method: str | None = setting(  # type: ignore[assignment]
        None, f"{', '.join(DETECTORS)}; default: learned, or the one whose keys are given"
    )
    pan: str | None = setting(None, "finer panchromatic raster to sharpen with", path=True)
    mask: str | None = setting(None, "clouds to leave out: polygons, or non-zero pixels", path=True)
    allometry: str | None = setting(None, "field table that sizes synthetic templates", path=True)
    time: str | None = setting(None, "2020-06-01T10:30Z: sets the sun of synthetic templates")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.detector(self.method or "learned")  # Checks the detector's keys.
        self.need("image")

    @classmethod
    def implied(cls, keys: Collection[str]) -> dict[str, str]:
        if "method" in keys or "model" in keys:
            return {}
        # Blobs go first: in format 1 their keys chose them whatever else was given.
        groups = {key.partition(".")[0] for key in keys}
        by_group = [method for method in ("blobs", *DETECTORS) if method in groups]
        by_key = [method for key, method in _METHOD_OF_KEY.items() if key in keys]
        methods = by_group + by_key
        return {"method": methods[0]} if methods else {}

    @property
    def asked_method(self) -> str | None:
        """The method that is named, or whose keys differ from their defaults."""
        changed = [
            key
            for key, leaf in leaves(type(self)).items()
            if reduce(getattr, key.split("."), self) != leaf.default
        ]
        return self.method or self.implied(changed).get("method")

    def detector(self, method: str) -> DetectSettings:
        """The detector's own settings."""
        values = {leaf.name: getattr(self, leaf.name) for leaf in fields(DetectSettings)}
        values["method"] = method
        return DetectSettings(**values)

    def as_in_format_1(self) -> tuple[Self, dict[str, Any]]:
        learned = replace(self.learned, views=self.learned.views or 1)
        if self.method == "learned":
            learned = replace(learned, network="town")
        earlier = replace(self, method=self.method or "blobs", learned=learned)
        settings = asdict(earlier)
        del settings["learned"]["network"]
        return earlier, settings


@dataclass(frozen=True, kw_only=True)
class Detect(DetectorCommand, ScoreCommand):
    """Find, size and count trees."""

    name = "detect"
    example = "detect image=scene.tif out=trees"

    model: str | None = setting(None, "the folder that fit wrote, instead of method", path=True)
    outlines: Literal["circles", "grown"] | None = setting(
        None, "circles, or grown to follow the image; default: circles for the classical methods"
    )

    def as_in_format_1(self) -> tuple[Self, dict[str, Any]]:
        return DetectorCommand.as_in_format_1(replace(self, outlines=self.outlines or "circles"))


@dataclass(frozen=True, kw_only=True)
class Fit(DetectorCommand):
    """Fit a detector to labelled trees; out is then a model."""

    name = "fit"
    example = "fit image=tiles reference=labels out=model"

    criterion: Literal["f", "crossing"] = setting(
        "f", "threshold at the best f, or at the crossing"
    )
    verify: bool = setting(True, "also train a classifier that rejects false candidates")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("reference")


@dataclass(frozen=True, kw_only=True)
class Assess(ScoreCommand):
    """Score trees, a class map or a raster of values against a reference."""

    name = "assess"
    example = "assess result=trees reference=check.gpkg out=accuracy"

    result: str | None = setting(None, "trees, a raster, or the folder of a run", path=True)
    continuous: bool | None = setting(None, "the rasters hold values, not classes; null sees")
    reference_scale: float = setting(1.0, "multiplies a reference's values: 0.1 for tenths")
    valid_range: tuple[float, ...] | None = setting(None, "[MIN,MAX] of the reference, once scaled")
    edge_px: int = setting(0, "leave out this many of a reference's pixels along its nodata")
    class_column: str | None = setting(None, "the shapes' class attribute; null finds it")
    merge: Groups | None = setting(None, "classes scored as one: {grey:[road,roof]}")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("result", "reference")
        within("reference_scale", self.reference_scale, 1e-12)
        ends = self.valid_range or (0, 1)
        require(len(ends) == 2 and ends[0] < ends[1], "valid_range", list(ends), "give [MIN,MAX]")
        within("edge_px", self.edge_px, 0, 100)


@dataclass(frozen=True, kw_only=True)
class Sharpen(TiledCommand):
    """Give a multispectral image the detail of its pan band."""

    name = "sharpen"
    example = "sharpen image=ms.tif pan=pan.tif out=sharp"

    image: str | None = setting(None, "multispectral raster", path=True)
    pan: str | None = setting(None, "finer panchromatic raster", path=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("image", "pan")


@dataclass(frozen=True, kw_only=True)
class Green(TiledCommand):
    """Map a city's grass, trees and grey areas from segments and fuzzy rules."""

    name = "green"
    example = "green image=ms.tif pan=pan.tif buildings=buildings.gpkg out=green"

    image: str | None = setting(None, "raster with red and nir, or with RGB", path=True)
    pan: str | None = setting(None, "finer panchromatic raster", path=True)
    rules: str = setting("default", "default, trier, or a YAML file", path=True, names=RULE_SETS)
    training: str | None = setting(None, "labelled samples to fit the thresholds to", path=True)
    reference: str | None = setting(None, "class raster or shapes to score against", path=True)
    class_column: str | None = setting(None, "the shapes' class attribute; null finds it")
    merge: Groups | None = setting(None, "classes taken as one: {grey:[yard,rails]}")
    buildings: str | None = setting(None, "outlines to keep, and to take out of green", path=True)
    roads: str | None = setting(None, "likewise; polygons or centre lines", path=True)
    road_width_m: float = setting(6.0, "of roads that are lines")
    mask: str | None = setting(None, "clouds to leave out: polygons, or non-zero pixels", path=True)
    regions: str | None = setting(None, "districts to give shares for", path=True)
    earlier: str | None = setting(None, "another date's result, to map change from", path=True)
    corridor_gap_m: float = setting(10.0, "the widest gap within a corridor of trees")
    validation: ValidationSettings = field(default_factory=ValidationSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("image")
        width, gap = self.road_width_m, self.corridor_gap_m
        require(0 < width <= 200, "road_width_m", width, "choose above 0, up to 200")
        require(0 <= gap < math.inf, "corridor_gap_m", gap, "choose 0 or more")


@dataclass(frozen=True, kw_only=True)
class Downscale(TiledCommand):
    """Predict a coarse raster on the grid of a finer covariate, by cokriging."""

    name = "downscale"
    example = "downscale image=temperature_1km.tif covariate=ndvi_250m.tif out=fine"

    image: str | None = setting(None, "coarse raster, such as temperature", path=True)
    covariate: str | None = setting(None, "finer band, or an image with red and nir", path=True)
    kriging: KrigingSettings = field(default_factory=KrigingSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("image", "covariate")


@dataclass(frozen=True, kw_only=True)
class Et(TiledCommand):
    """Map a day's evapotranspiration, and the water need of trees, rows or fields."""

    name = "et"
    example = (
        "et scene=landsat.tar weather=station.csv station.utc_offset_h=-3 station.elevation_m=927 "
        "station.height_m=2 zones=fields.gpkg out=water"
    )

    scene: str | None = setting(None, "Landsat 5, 8 or 9: a folder, its MTL, or a tar", path=True)
    weather: str | None = setting(None, "a station's table of hours or days", path=True)
    temperature: str | None = setting(None, "surface temperature, instead of scene", path=True)
    ndvi: str | None = setting(None, "raster that goes with temperature", path=True)
    albedo: str | None = setting(None, "raster that goes with temperature; null is 0.2", path=True)
    time: str | None = setting(None, "when temperature was taken: 2020-06-01T10:30Z")
    mask: str | None = setting(None, "clouds to leave out: polygons, or non-zero pixels", path=True)
    covariate: str | None = setting(None, "finer NDVI, or an image with red and nir", path=True)
    route: Literal["temperature", "et", "fusion"] | None = setting(
        None, "to the finer grid: downscale temperature or et, or fusion; null chooses"
    )
    zones: str | None = setting(None, "crowns, rows or fields: polygons, or a run", path=True)
    kc: float | None = setting(None, "crop coefficient; null is the crop's, or 1")
    crop: str | None = setting(None, ", ".join(CROPS))
    station: StationSettings = field(default_factory=StationSettings)
    thermal: ThermalSettings = field(default_factory=ThermalSettings)
    sebs: SebsSettings = field(default_factory=SebsSettings)
    kriging: KrigingSettings = field(default_factory=KrigingSettings)
    rows: RowSettings = field(default_factory=RowSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        ready = [key for key in ("temperature", "ndvi", "albedo", "time") if getattr(self, key)]
        if self.scene and ready:
            raise InputError(
                f"scene gives {ready[0]} itself; give either scene or ready-made rasters."
            )
        self.need("weather", *([] if ready else ["scene"]))
        if ready and not (self.temperature and self.ndvi and self.time):
            raise InputError("without a scene, give temperature, ndvi and time=2020-06-01T10:30Z.")
        within("kc", self.kc, 0.05, 2)
        if self.crop is not None and self.crop not in CROPS:
            raise InputError(
                f"crop={self.crop} is not known; set kc, or {suggest(self.crop, CROPS)}"
            )
        if self.rows.group:
            self.need("zones")

    @property
    def crop_coefficient(self) -> float:
        return self.kc or CROPS.get(self.crop or "", 1.0)


@dataclass(frozen=True, kw_only=True)
class Doctor(Command):
    """Show versions and devices, and check each kernel on each device."""

    name = "doctor"
    example = "doctor"


COMMANDS: dict[str, type[Command]] = {
    kind.name: kind
    for kind in (Demo, Srm, Detect, Fit, Assess, Sharpen, Green, Downscale, Et, Doctor)
}

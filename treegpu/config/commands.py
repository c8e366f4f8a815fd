"""The commands and their keys."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

from treegpu.errors import InputError
from treegpu.settings.fields import require, setting
from treegpu.settings.srm import DEFAULT_BACKGROUND, CrownSettings, SrmSettings

Groups = dict[str, tuple[str, ...]]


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

    def need(self, *keys: str) -> None:
        """Refuse to run without these keys."""
        for key in keys:
            if getattr(self, key) is None:
                raise InputError(f"{key} is missing; for example: treegpu {self.example}")


@dataclass(frozen=True, kw_only=True)
class MapCommand(Command):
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
class Assess(Command):
    """Score a class map against a reference."""

    name = "assess"
    example = "assess result=map/classes.tif reference=check.gpkg out=accuracy"

    result: str | None = setting(None, "class raster, or the folder of a run", path=True)
    reference: str | None = setting(None, "class raster, or shapes with a class each", path=True)
    class_column: str | None = setting(None, "the shapes' class attribute; null finds it")
    merge: Groups | None = setting(None, "classes scored as one: {grey:[road,roof]}")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.need("result", "reference")


COMMANDS: dict[str, type[Command]] = {kind.name: kind for kind in (Demo, Srm, Assess)}

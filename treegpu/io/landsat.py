"""Landsat 5, 8 and 9 scenes as USGS delivers them."""

import math
import re
import shutil
import tarfile
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from treegpu.errors import InputError, warn
from treegpu.io.files import existing, first_line, read_text
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import Pixels, grid_of, opened

__all__ = ["Landsat"]

REFLECTIVE = ("blue", "red", "nir", "swir1", "swir2")
# By spacecraft: the reflective bands' numbers, the thermal ones', and the thermal pixel in metres.
_SENSORS = {
    "LANDSAT_5": ((1, 3, 4, 5, 7), (6,), 120.0),
    "LANDSAT_8": ((2, 4, 5, 6, 7), (10, 11), 100.0),
    "LANDSAT_9": ((2, 4, 5, 6, 7), (10, 11), 100.0),
}
# What early Landsat 5 metadata leaves out: the sun's irradiance (Chander 2009), and K1 and K2.
_TM_SUN = {1: 1983.0, 3: 1536.0, 4: 1031.0, 5: 220.0, 7: 83.44}
_TM_CONSTANTS = {"K1_CONSTANT_BAND_6": "607.76", "K2_CONSTANT_BAND_6": "1260.56"}
# Sets of quality bits, each of which marks cloud or its shadow if all its bits are set.
_CLOUDS = {
    "qa_pixel": (1 << 1, 1 << 3, 1 << 4), "pixel_qa": (1 << 3, 1 << 5),
    "bqa": (1 << 4, 3 << 7), "early": (3 << 14,),
}  # fmt: skip
_ARCHIVES = (".tar", ".tar.gz", ".tgz")
_WANTED = re.compile(r".*_(mtl\.txt|(b|band)([1-7]|1[01])\.tiff?|(qa_pixel|pixel_qa|bqa)\.tiff?)")


@dataclass(frozen=True)
class Band:
    """A file whose numbers are ``gain Q + offset``, with 0 and -9999 for fill."""

    path: Path
    gain: float = 1.0
    offset: float = 0.0

    def read(self, window: Window) -> Pixels:
        with opened(self.path, "scene") as dataset:
            stored = dataset.read(1, window=window.ranges)
            missing = (stored == 0) | (
                stored == (np.nan if dataset.nodata is None else dataset.nodata)
            )
        if stored.dtype.kind != "u":
            missing |= stored <= -9999
        values = np.where(missing, 0, stored).astype(np.float32)
        values *= self.gain
        values += self.offset
        values[missing] = np.nan
        return values


@dataclass(frozen=True)
class Landsat:
    """A scene whose files have been found and checked.

    Attributes:
        name: The product's name.
        time: Of the overpass.
        grid: Of its 30 m bands.
        reflectance: By role: at the surface if ``corrected``, and else at the top of the air.
        corrected: See ``reflectance``.
        thermal: By band number, in the unit that ``thermal_kind`` names.
        thermal_kind: ``radiance``, ``brightness`` temperature, or finished ``surface`` temperature.
        constants: K1 and K2 by thermal band.
        thermal_m: The size of the thermal sensor's own pixels.
        quality: The quality band, and its bits for cloud.
    """

    name: str
    time: datetime
    grid: Grid
    reflectance: dict[str, Band]
    corrected: bool
    thermal: dict[int, Band]
    thermal_kind: str
    constants: dict[int, tuple[float, float]]
    thermal_m: float
    quality: tuple[Band, tuple[int, ...]] | None

    @classmethod
    def open(cls, path: str | Path, scratch: Path) -> "Landsat":
        """From a folder, an MTL or a tar. A tar's bands are unpacked into ``scratch``."""
        source = f"scene={path}"
        files = _Files(_metadata_file(existing(path, "scene").absolute(), scratch, source), source)
        craft = files.text("SPACECRAFT_ID")
        if craft not in _SENSORS or files.values.get("SENSOR_ID") == "MSS":
            raise InputError(
                f"{source} is from {craft}; give Landsat 5 TM, 8 or 9, or ready-made rasters."
            )
        numbers, thermal_numbers, thermal_m = _SENSORS[craft]
        try:
            clock = files.text("SCENE_CENTER_TIME")[:8]
            time = datetime.fromisoformat(f"{files.text('DATE_ACQUIRED')} {clock}").replace(
                tzinfo=UTC
            )
        except ValueError as error:
            raise InputError(f"{source} has a damaged date or time; download it again.") from error
        corrected = all(files.find(f"sr_(b|band){n}") for n in numbers) or (
            any(files.find(f"sr_(b|band){n}") for n in numbers)
            and not files.find(f"(b|band){numbers[1]}")
        )
        lacking = [str(n) for n in numbers if not files.find(f"sr_(b|band){n}")]
        if not corrected and len(lacking) < len(numbers):
            warn(
                f"{source} lacks the surface reflectance of band {', '.join(lacking)}, so none is "
                "used."
            )
        reflectance = {
            role: files.reflectance(n, corrected, time)
            for role, n in zip(REFLECTIVE, numbers, strict=True)
        }
        kind, thermal = files.thermal(thermal_numbers)
        constants = {
            n: (files.number(f"K1_CONSTANT_BAND_{n}"), files.number(f"K2_CONSTANT_BAND_{n}"))
            for n in (() if kind == "surface" else thermal)
        }
        quality = files.quality()
        grid = _one_grid([*reflectance.values(), *thermal.values(), *(quality or ())[:1]], source)
        return cls(
            files.name,
            time,
            grid,
            reflectance,
            corrected,
            thermal,
            kind,
            constants,
            thermal_m,
            quality,
        )

    def clouds(self, window: Window) -> np.ndarray:
        """Where the quality band marks cloud or its shadow."""
        found = np.zeros(window.shape, bool)
        if self.quality:
            with opened(self.quality[0].path, "scene") as dataset:
                stored = dataset.read(1, window=window.ranges, masked=True).filled(0)
            bits = np.nan_to_num(stored).astype(np.int32)
            for own in self.quality[1]:
                found |= bits & own == own
        return found


def _one_grid(bands: Iterable[Band], source: str) -> Grid:
    grids = []
    for band in bands:
        with opened(band.path, "scene") as dataset:
            grids.append(grid_of(dataset, "scene"))
        if grids[-1].shape != grids[0].shape or grids[0].nested_offset(grids[-1]) != (0, 0):
            raise InputError(
                f"in {source}, {band.path.name} is on another grid than the rest; crop all bands "
                "alike."
            )
    if grids[0].crs is None:
        raise InputError(f"{source} has no CRS; give the bands as they were delivered.")
    return grids[0]


def _metadata_file(path: Path, scratch: Path, source: str) -> Path:
    if path.is_dir():
        files = [own for own in sorted(path.iterdir()) if not own.name.startswith(".")]
        found = [own for own in files if own.name.lower().endswith("mtl.txt")]
        found = found or [own for own in files if own.name.lower().endswith(_ARCHIVES)]
        if len(found) != 1:
            cause = f"holds {len(found)} scenes" if found else "holds no MTL.txt or tar"
            raise InputError(f"{source} {cause}; name one scene's MTL.txt or tar.")
        path = found[0]
    if not path.name.lower().endswith(_ARCHIVES):
        return path.with_suffix(".txt") if path.stem.lower().endswith("mtl") else path
    scratch.mkdir(parents=True, exist_ok=True)
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = Path(member.name).name
                if (
                    member.isfile()
                    and _WANTED.fullmatch(name.lower())
                    and (data := archive.extractfile(member))
                ):
                    with (scratch / name).open("wb") as target:
                        shutil.copyfileobj(data, target)
    except (tarfile.TarError, EOFError) as error:
        raise InputError(
            f"{source} is no whole tar ({first_line(error)}); download it again."
        ) from error
    return _metadata_file(scratch.absolute(), scratch, source)


class _Files:
    """An MTL's values, and the files beside it. Level 2's values come under a prefix."""

    def __init__(self, path: Path, source: str) -> None:
        if not path.name.lower().endswith("mtl.txt"):
            raise InputError(
                f"{source} is no Landsat scene; give its folder, its MTL.txt or its tar."
            )
        self.source, self.name, self.values, group = (
            source,
            path.name[:-7].rstrip("_"),
            dict(_TM_CONSTANTS),
            "",
        )
        for key, value in re.findall(
            r'(\w+) *= *"?([^"\r\n]*)', read_text(path, "scene", lenient=True)
        ):
            if key == "GROUP":
                group = value
            self.values["L2_" * group.startswith("LEVEL2") + key] = value.strip()
        start = self.name.lower()
        self.files = {
            own.name.lower()[len(start) :].lstrip("_"): own
            for own in path.parent.iterdir()
            if own.name.lower().startswith(start)
        }

    def find(self, ending: str) -> Path | None:
        return next(
            (own for name, own in self.files.items() if re.fullmatch(rf"{ending}\.tiff?", name)),
            None,
        )

    def band(self, prefix: str, number: int) -> Path:
        if found := self.find(f"{prefix}(b|band){number}"):
            return found
        raise InputError(
            f"{self.source} lacks band {number}; put {self.name}_{prefix.upper()}B{number}.TIF "
            "beside its MTL."
        )

    def text(self, key: str) -> str:
        if key not in self.values:
            raise InputError(
                f"the MTL of {self.source} lacks {key.removeprefix('L2_')}; download the scene "
                "again."
            )
        return self.values[key]

    def number(self, key: str) -> float:
        if (
            not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", text := self.text(key))
            or text.count(".") > 1
        ):
            raise InputError(f"the MTL of {self.source} has {text} for {key}; download it again.")
        return float(text)

    def scaled(self, path: Path, key: str, band: int | str, factor: float = 1) -> Band:
        return Band(
            path, *(factor * self.number(f"{key}_{end}_BAND_{band}") for end in ("MULT", "ADD"))
        )

    def radiance(self, n: int, factor: float = 1) -> Band:
        """From the ends of the range, as early files round the gain to two digits."""
        keys = [
            f"{key}_BAND_{n}"
            for key in (
                "RADIANCE_MINIMUM",
                "RADIANCE_MAXIMUM",
                "QUANTIZE_CAL_MIN",
                "QUANTIZE_CAL_MAX",
            )
        ]
        if not set(keys) <= set(self.values):
            return self.scaled(self.band("", n), "RADIANCE", n, factor)
        low, high, first, last = map(self.number, keys)
        gain = (high - low) / (last - first)
        return Band(self.band("", n), factor * gain, factor * (low - gain * first))

    def reflectance(self, n: int, corrected: bool, time: datetime) -> Band:
        if corrected:
            path = self.band("sr_", n)
            return (
                Band(path, 1e-4)
                if "band" in path.name.lower()[-12:]
                else self.scaled(path, "L2_REFLECTANCE", n)
            )
        if (sun := math.sin(math.radians(self.number("SUN_ELEVATION")))) <= 0:
            raise InputError(f"{self.source} was taken at night; give a scene by day.")
        if f"REFLECTANCE_MULT_BAND_{n}" in self.values or self.text("SPACECRAFT_ID") != "LANDSAT_5":
            return self.scaled(self.band("", n), "REFLECTANCE", n, 1 / sun)
        distance = 1 - 0.01672 * math.cos(2 * math.pi * (time.timetuple().tm_yday - 4) / 365.25)
        return self.radiance(n, math.pi * distance**2 / (_TM_SUN[n] * sun))

    def thermal(self, numbers: tuple[int, ...]) -> tuple[str, dict[int, Band]]:
        """The first band is needed, and the second is taken if it is there."""
        first = numbers[0]
        if path := self.find(f"st_b{first}"):
            return "surface", {first: self.scaled(path, "L2_TEMPERATURE", f"ST_B{first}")}
        if not self.find(f"(b|band){first}") and self.find(f"bt_band{first}"):
            return "brightness", {
                n: Band(own, 0.1) for n in numbers if (own := self.find(f"bt_band{n}"))
            }
        if self.find(r"sr_b\d") and not self.find(f"(b|band){first}"):
            self.band("st_", first)
        return "radiance", {
            n: self.radiance(n) for n in numbers if n == first or self.find(f"(b|band){n}")
        }

    def quality(self) -> tuple[Band, tuple[int, ...]] | None:
        for name in ("qa_pixel", "pixel_qa", "bqa"):
            if path := self.find(name):
                early = name == "bqa" and "COLLECTION_NUMBER" not in self.values
                return Band(path), _CLOUDS["early" if early else name]
        return None

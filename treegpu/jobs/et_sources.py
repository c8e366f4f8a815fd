"""Where ``et`` takes the surface from: a Landsat scene, or ready-made rasters."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from treegpu import water
from treegpu.config.commands import Et
from treegpu.errors import InputError, warn
from treegpu.io.areas import Mask
from treegpu.io.grid import Grid, Window
from treegpu.io.landsat import REFLECTIVE, Landsat
from treegpu.io.values import Layer
from treegpu.jobs.run import Run
from treegpu.ops.filters import sample
from treegpu.ops.indices import ndvi
from treegpu.tiling.store import Arrays, on_device
from treegpu.tiling.windows import Needs, Tile, cut
from treegpu.water import thermal

_USUAL_ALBEDO = 0.2
# Bare soil's red reflectance, for the emissivity of a surface known only by its NDVI.
_SOIL_RED = 0.2
_UNITS = {"kelvin": (1, 0), "celsius": (1, 273.15), "modis": (0.02, 0)}


@dataclass(frozen=True)
class FromLandsat:
    """A ``part`` of a scene. ``vapour`` is in cm, for each of its blocks or for all."""

    scene: Landsat
    part: Window
    mask: Mask | None
    method: str
    vapour: np.ndarray

    @property
    def grid(self) -> Grid:
        return self.scene.grid.window(self.part)

    def read(self, window: Window, roles: tuple[str, ...] = REFLECTIVE) -> Arrays:
        own, scene = window.within(self.part), self.scene
        data = {role: scene.reflectance[role].read(own) for role in roles}
        data |= {str(number): band.read(own) for number, band in scene.thermal.items()}
        data["cloud"] = scene.clouds(own) | (
            self.mask.on(self.grid.window(window)) if self.mask else False
        )
        return data

    def brightness(self, data: dict[str, Tensor]) -> list[Tensor]:
        scene = self.scene
        if scene.thermal_kind != "radiance":
            return [data[str(number)] for number in scene.thermal]
        return [
            water.brightness_temperature(data[str(n)], *scene.constants[n]) for n in scene.thermal
        ]

    def surface(self, data: dict[str, Tensor], window: Window) -> water.Surface:
        red, numbers = data["red"].clamp(min=0), list(self.scene.thermal)
        index, bright = ndvi(red, data["nir"].clamp(min=0)), self.brightness(data)
        greys = [
            water.emissivity(index, red, n) for n in numbers[: 1 + (self.method == "split_window")]
        ]
        vapour: Tensor | float = float(self.vapour.flat[0])
        if self.vapour.size > 1:
            row, col = (
                (torch.arange(a, a + n, device=red.device) + 0.5) / thermal.BLOCK_PX
                for a, n in zip(window[:2], window.shape, strict=True)
            )
            vapour = sample(
                torch.from_numpy(self.vapour).to(red)[None],
                row.new_zeros((), dtype=torch.int64),
                row[:, None],
                col,
            )
        if self.method == "split_window":
            skin = water.split_window(bright[0], bright[1], greys[0], greys[1], vapour)
        elif self.method == "single_channel":
            radiance = thermal.radiance_of(bright[0], *self.scene.constants[numbers[0]])
            skin = water.single_channel(radiance, bright[0], greys[0], vapour, numbers[0])
        else:
            skin = bright[0]
        return water.Surface(
            skin,
            index,
            water.albedo(*(data[role] for role in REFLECTIVE)),
            sum(greys[1:], greys[0]) / len(greys),
        )


@dataclass(frozen=True)
class _Vapour:
    source: FromLandsat

    def read(self, tile: Tile) -> Arrays:
        return self.source.read(tile.core, ("red", "nir"))

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        own = on_device(data, device)
        first, second = self.source.brightness(own)
        land = first.masked_fill(own["cloud"] | ~(own["nir"] > own["red"]), torch.nan)
        return {"blocks": water.water_vapour(land, second).cpu().numpy()}


def from_landsat(
    scene: Landsat, part: Window, config: Et, weather: water.Weather, job: Run
) -> FromLandsat:
    """Choose the method of surface temperature, and find the water vapour that it needs."""
    asked, given, both = (
        config.thermal.method,
        config.thermal.water_vapour_cm,
        len(scene.thermal) == 2,
    )
    if asked and scene.thermal_kind == "surface":
        raise InputError(
            f"thermal.method={asked} needs Level 1, and this scene has its temperature; leave it "
            "out."
        )
    if asked == "split_window" and not both:
        raise InputError(
            "split_window needs bands 10 and 11, and the scene has one; use single_channel."
        )
    method = (
        "level_2"
        if scene.thermal_kind == "surface"
        else asked or ("split_window" if both else "single_channel")
    )
    if len(scene.thermal) == 1 and 10 in scene.constants and not asked:
        warn("the scene lacks band 11, so surface temperature is from band 10 alone.")
    if not scene.corrected:
        warn("reflectance is that above the air, which lowers NDVI; a Level 2 scene is better.")
    if not (scene.quality or config.mask):
        warn("the scene has no quality band, so clouds are not masked; give any as mask.")
    mask = Mask.open(config.mask, "mask", scene.name, scene.grid) if config.mask else None
    source = FromLandsat(
        scene, part, mask, method, np.array(weather.water_vapour_cm if given is None else given)
    )
    if given is None and both:
        side = thermal.BLOCK_PX
        blocks = np.full(np.ceil(np.divide(part.shape, side)).astype(int), np.nan, np.float32)
        for tile, own in job.tiles(
            "Water vapour", _Vapour(source), cut(part.shape, 31 * side, Needs(0, 0))
        ):
            blocks[
                Window(tile.core.top // side, tile.core.left // side, *own["blocks"].shape).slices
            ] = own["blocks"]
        if np.isfinite(blocks).any():
            return replace(source, vapour=thermal.smoothed_vapour(torch.from_numpy(blocks)).numpy())
        warn("the image shows no water vapour, so it was estimated from the station's humidity.")
    if method == "single_channel" and source.vapour > 3:
        warn(
            f"with {source.vapour:.1f} cm of water vapour, one thermal band gives a poor "
            "temperature."
        )
    return source


@dataclass(frozen=True)
class ReadyMade:
    """Rasters on any grids, brought onto ``grid``."""

    grid: Grid
    temperature: Layer
    ndvi: Layer
    albedo: Layer | None
    mask: Mask | None

    def read(self, window: Window) -> Arrays:
        grid = self.grid.window(window)
        return {
            "temperature": self.temperature.on(grid),
            "ndvi": self.ndvi.on(grid),
            "albedo": self.albedo.on(grid)
            if self.albedo
            else np.full(grid.shape, _USUAL_ALBEDO, "f4"),
            "cloud": self.mask.on(grid) if self.mask else np.zeros(grid.shape, bool),
        }

    def surface(self, data: dict[str, Tensor], window: Window) -> water.Surface:
        # Values beyond what a quantity can be are fill.
        index, albedo = (
            own.masked_fill(own.abs() > 1, torch.nan) for own in (data["ndvi"], data["albedo"])
        )
        return water.Surface(
            data["temperature"], index, albedo.clamp_(min=0), water.emissivity(index, _SOIL_RED, 6)
        )


def as_ndvi(layer: Layer) -> Layer:
    """The layer from -1 to 1, if it is that or MODIS's ten thousandths."""
    low, high = layer.quantiles(0.05, 0.95)
    if high > 300 and low >= -10_000 and high <= 10_000:
        warn(f"{layer.source} was read as NDVI times 10,000.")
        return layer.rescaled(1e-4)
    if low < -1 or high > 1:
        raise InputError(
            f"{layer.source} runs from {low:g} to {high:g}; give NDVI from -1 to 1, with its "
            "nodata tagged."
        )
    return layer


def ready_made(config: Et, index: Layer) -> ReadyMade:
    """Open the temperature and the albedo, and check their units."""
    assert config.temperature is not None
    unit, stored = (
        config.thermal.unit,
        Layer.open(config.temperature, "temperature", "temperature_k"),
    )
    temperature = stored if unit == "modis" and stored.gain != 1 else stored.rescaled(*_UNITS[unit])
    if temperature.grid.crs is None:
        raise InputError(
            f"{stored.source} has no CRS, so the sun's course is unknown; georeference it."
        )
    middle = temperature.quantiles(0.5)[0]
    if middle < 220 or middle > 360:
        raise InputError(
            f"{stored.source} has values near {stored.quantiles(0.5)[0]:.4g}, which are no surface "
            f"temperatures in {unit}; set thermal.unit to kelvin, celsius or modis, or rescale it."
        )
    albedo = Layer.open(config.albedo, "albedo", "albedo") if config.albedo else None
    if albedo is None:
        warn(f"without albedo, it is taken as {_USUAL_ALBEDO}.")
    elif (middle := albedo.quantiles(0.5)[0]) > 1 or middle < 0:
        raise InputError(f"{albedo.source} has values near {middle:.4g}; rescale it to 0 to 1.")
    for own in (index, albedo):
        if own and own.grid.window_over(temperature.grid) is None:
            raise InputError(
                f"{own.source} does not overlap the temperature; check both their places."
            )
    mask = (
        Mask.open(config.mask, "mask", stored.raster.path.stem, stored.grid)
        if config.mask
        else None
    )
    return ReadyMade(temperature.grid, temperature, index, albedo, mask)

"""Parameters of the weather station, the energy balance and downscaling."""

import math
from dataclasses import dataclass
from typing import Literal

from treegpu.settings.fields import require, setting, within

# Mid-season coefficients of FAO-56, table 12.
CROPS = {
    "table_grapes": 0.85, "wine_grapes": 0.7, "walnut": 1.1, "stone_fruit": 0.9,
    "stone_fruit_with_cover": 1.15, "olives": 0.7, "date_palms": 0.95, "palms": 1.0,
}  # fmt: skip
MAX_RATIO = 64


@dataclass(frozen=True, kw_only=True)
class StationSettings:
    """A weather station, and how to read its table."""

    utc_offset_h: float | None = setting(None, "of the table's clock: -3 is three hours behind UTC")
    elevation_m: float | None = setting(None, "above the sea; not needed with a pressure column")
    height_m: float | None = setting(None, "of the wind sensor above the ground")
    stamp: Literal["instant", "start", "end"] = setting("instant", "or start or end of an interval")
    date_order: Literal["dmy", "mdy"] | None = setting(None, "dmy or mdy, for 01/02/2024")
    columns: dict[str, str] | None = setting(None, "unusual names: {temperature:T_A1}")
    units: dict[str, str] | None = setting(None, "if not in the header: {wind:km/h}")

    def __post_init__(self) -> None:
        within("station.utc_offset_h", self.utc_offset_h, -12, 14)
        within("station.elevation_m", self.elevation_m, -450, 6000)
        within("station.height_m", self.height_m, 0.5, 2000)


@dataclass(frozen=True, kw_only=True)
class SebsSettings:
    """The surface and the air above it."""

    ndvi_bare: float = setting(0.1, "NDVI at which cover is 0")
    ndvi_full: float = setting(0.85, "NDVI at which cover is 1")
    canopy_height_m: float | None = setting(None, "under full cover; null is 3.7")
    stable: Literal["brutsaert", "beljaars"] = setting("brutsaert", "or beljaars, for stable air")
    boundary_layer_m: float = setting(1000.0, "its depth, for a station above 12% of it")

    def __post_init__(self) -> None:
        within("sebs.ndvi_bare", self.ndvi_bare, -1, 1)
        full, bare = self.ndvi_full, max(self.ndvi_bare, 0)
        require(bare < full <= 1, "sebs.ndvi_full", full, "choose above ndvi_bare and 0, up to 1")
        within("sebs.canopy_height_m", self.canopy_height_m, 0.05, 60)
        within("sebs.boundary_layer_m", self.boundary_layer_m, 200, 5000)


@dataclass(frozen=True, kw_only=True)
class ThermalSettings:
    """Surface temperature."""

    method: Literal["split_window", "single_channel"] | None = setting(
        None, "split_window or single_channel; null is the best that the scene allows"
    )
    water_vapour_cm: float | None = setting(None, "null is from the image, or else the weather")
    unit: Literal["kelvin", "celsius", "modis"] = setting(
        "kelvin", "of a temperature raster: kelvin, celsius, or modis (0.02 K)"
    )

    def __post_init__(self) -> None:
        within("thermal.water_vapour_cm", self.water_vapour_cm, 0, 6.3)


@dataclass(frozen=True, kw_only=True)
class KrigingSettings:
    """Downscaling cokriging."""

    window: Literal[3, 5, 7, 9] = setting(5, "coarse pixels a side that each prediction uses")
    structures: Literal[1, 2, 3] = setting(3, "nested structures in the model")
    anisotropic: bool = setting(True, "fit each structure's direction and elongation")


@dataclass(frozen=True, kw_only=True)
class RowSettings:
    """Rows of trees."""

    group: bool = setting(False, "also give figures by row of zones")
    azimuth_deg: float | None = setting(None, "clockwise from north; null finds it")

    def __post_init__(self) -> None:
        angle = self.azimuth_deg
        require(math.isfinite(angle or 0), "rows.azimuth_deg", angle, "give a number")

"""Reference evapotranspiration of a day (Allen et al. 1998, FAO-56), in °C, kPa and MJ/m²."""

import math
from dataclasses import dataclass
from typing import Any

from treegpu.errors import InputError

_ALBEDO = 0.23
_PLAUSIBLE = {
    "pressure_kpa": (20, 120, "kilopascals"),
    "max_c": (-90, 70, "degrees Celsius"),
    "min_c": (-90, 70, "degrees Celsius"),
    "vapour_kpa": (0, 10, "kilopascals"),
    "wind_m_s": (0, 120, "metres a second"),
    "radiation_mj": (-1, 60, "the day's sum in MJ/m²"),
}
MJ_A_DAY_IN_W = 1 / 0.0864


def saturation_kpa(celsius: Any) -> Any:
    """The vapour pressure of saturated air, for a number, an array or a tensor."""
    return 0.6108 * math.e ** (17.27 * celsius / (celsius + 237.3))


def saturation_slope_kpa(celsius: Any) -> Any:
    """Its rise for a degree."""
    return 4098 * saturation_kpa(celsius) / (celsius + 237.3) ** 2


def psychrometric_kpa(pressure_kpa: Any) -> Any:
    return 0.000665 * pressure_kpa


def pressure_at(elevation_m: float) -> float:
    """The usual pressure in kPa."""
    return 101.3 * (1 - 0.0065 * elevation_m / 293) ** 5.26


def elevation_at(pressure_kpa: float) -> float:
    """The inverse of :func:`pressure_at`."""
    return 293 / 0.0065 * (1 - (pressure_kpa / 101.3) ** (1 / 5.26))


def wind_at(wind_m_s: float, from_m: float, to_m: float) -> float:
    """A wind at another height over short grass."""
    return wind_m_s * math.log(67.8 * to_m - 5.42) / math.log(67.8 * from_m - 5.42)


@dataclass(frozen=True)
class Sun:
    """Its course over a place on a day of the year."""

    latitude_deg: float
    day_of_year: int

    def _terms(self) -> tuple[float, float]:
        """The sine of its elevation is the first plus the second times the hour angle's cosine."""
        declination = 0.409 * math.sin(2 * math.pi * self.day_of_year / 365 - 1.39)
        latitude = math.radians(self.latitude_deg)
        return math.sin(latitude) * math.sin(declination), math.cos(latitude) * math.cos(
            declination
        )

    @property
    def _strength_mj(self) -> float:
        return 118.08 * (1 + 0.033 * math.cos(2 * math.pi * self.day_of_year / 365))

    @property
    def daylight_h(self) -> float:
        steady, turning = self._terms()
        return 24 / math.pi * math.acos(min(max(-steady / turning, -1), 1))

    @property
    def above_air_mj(self) -> float:
        """The day's radiation at the top of the atmosphere."""
        (steady, turning), sunset = self._terms(), math.pi * self.daylight_h / 24
        return self._strength_mj / math.pi * (sunset * steady + turning * math.sin(sunset))

    def above_air_w_m2(self, solar_hour: float) -> float:
        """The same at one moment."""
        steady, turning = self._terms()
        height = steady + turning * math.cos(math.pi * (solar_hour - 12) / 12)
        return self._strength_mj * MJ_A_DAY_IN_W * max(height, 0)

    def radiation_mj(self, sunshine_h: float) -> float:
        """What reaches the ground, by Ångström's formula."""
        return (0.25 + 0.5 * sunshine_h / max(self.daylight_h, 1e-9)) * self.above_air_mj

    def solar_hour(self, utc_hour: float, longitude_deg: float) -> float:
        """The hour that is 12 when the sun is highest."""
        turn = 2 * math.pi * (self.day_of_year - 81) / 364
        season = 0.1645 * math.sin(2 * turn) - 0.1255 * math.cos(turn) - 0.025 * math.sin(turn)
        return (utc_hour + longitude_deg / 15 + season) % 24


@dataclass(frozen=True)
class Day:
    """A day's weather, with the mean wind at 2 m and the sum of shortwave radiation."""

    sun: Sun
    elevation_m: float
    pressure_kpa: float
    max_c: float
    min_c: float
    vapour_kpa: float
    wind_m_s: float
    radiation_mj: float

    def __post_init__(self) -> None:
        for key, (low, high, unit) in _PLAUSIBLE.items():
            if not low <= (value := getattr(self, key)) <= high:
                raise InputError(f"the day's {key}={value:g} is not plausible; give {unit}.")

    @property
    def longwave_loss_mj(self) -> float:
        """Net longwave radiation. As in ASCE's standard, the sky counts as at least 30% clear."""
        clear = (0.75 + 2e-5 * self.elevation_m) * self.sun.above_air_mj
        clearness = min(max(self.radiation_mj / max(clear, 1e-9), 0.3), 1)
        emitted = 4.903e-9 * ((self.max_c + 273.16) ** 4 + (self.min_c + 273.16) ** 4) / 2
        return emitted * (0.34 - 0.14 * math.sqrt(self.vapour_kpa)) * (1.35 * clearness - 0.35)

    def net_radiation_mj(self, albedo: Any = _ALBEDO) -> Any:
        """Of ground with that albedo, by default the reference grass's."""
        return (1 - albedo) * self.radiation_mj - self.longwave_loss_mj

    @property
    def reference_mm(self) -> float:
        """The evapotranspiration of well-watered short grass, by Penman and Monteith."""
        mean = (self.max_c + self.min_c) / 2
        slope, constant = saturation_slope_kpa(mean), psychrometric_kpa(self.pressure_kpa)
        deficit = (saturation_kpa(self.max_c) + saturation_kpa(self.min_c)) / 2 - self.vapour_kpa
        drying = 900 * constant * self.wind_m_s * max(deficit, 0) / (mean + 273)
        total = 0.408 * slope * self.net_radiation_mj() + drying
        return max(total / (slope + constant * (1 + 0.34 * self.wind_m_s)), 0)

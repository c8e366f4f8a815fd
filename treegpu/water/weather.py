"""From a station's records to the weather of a day, and of the moment of an overpass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from treegpu.accuracy.matching import Floats
from treegpu.errors import InputError, check_zone, warn
from treegpu.settings.water import StationSettings
from treegpu.water import fao
from treegpu.water.turbulence import ZERO_C, Air

# FAO-56's floor: even calm air is stirred by buoyancy.
LEAST_WIND_M_S = 0.5
# Between two values.
_LONGEST_GAP_H = 4.01
_WARMEST_HOUR = 15
STEFAN = 5.67e-8


@dataclass(frozen=True, eq=False)
class Records:
    """A station's table.

    Attributes:
        source: Names it in messages.
        times: Each row's time on the station's clock, rising.
        values: By quantity, in °C, %, kPa, m/s, hours, and W/m² as the row's mean; NaN if missing.
        daily: Whether a row is a whole day.
        utc_offset_h: Of the clock, if the table says.
    """

    source: str
    times: list[datetime]
    values: Mapping[str, Floats]
    daily: bool
    utc_offset_h: float | None = None


@dataclass(frozen=True)
class Weather:
    """A day, and the air and the incoming radiation at the overpass."""

    day: fao.Day
    air: Air
    shortwave_w_m2: float
    longwave_w_m2: float

    @property
    def water_vapour_cm(self) -> float:
        """The whole column's, from the humidity at the ground (Garrison and Adler 1990)."""
        return (0.14e-6 * float(self.air.vapour_pa * self.air.pressure_pa) + 2.1) / 10


class _Day:
    """The rows that bear on one date, with their hours from its midnight."""

    def __init__(self, records: Records, local: datetime, stamp: str, advice: str) -> None:
        self.records, self.date, self.advice = records, local.date(), advice
        midnight = datetime.combine(self.date, datetime.min.time())
        hours = np.array([(own - midnight) / timedelta(hours=1) for own in records.times])
        if not records.daily:
            hours += {"instant": 0, "start": 0.5, "end": -0.5}[stamp] * np.median(np.diff(hours))
        self.hours, self.inside = hours, (hours >= 0) & (hours < 24)
        if not self.inside.any():
            raise InputError(
                f"{records.source} has no weather for {self.date}, the scene's date there; it runs "
                f"from {records.times[0].date()} to {records.times[-1].date()}."
            )

    def has(self, name: str) -> bool:
        values = self.records.values.get(name)
        return values is not None and bool(np.isfinite(values[self.inside]).any())

    def series(self, name: str) -> tuple[Floats, Floats]:
        """A quantity's hours and values on the date, which must have no long gap."""
        if not self.has(name):
            raise InputError(
                f"{self.records.source} has no {name} for {self.date}; add it, or name its column "
                f"as in station.columns={{{name}:NAME}}."
            )
        known = self.inside & np.isfinite(self.records.values[name])
        hours = self.hours[known]
        gaps = np.diff(hours, append=hours[0] + 24)
        if not self.records.daily and gaps.max() > _LONGEST_GAP_H:
            raise InputError(
                f"{self.records.source} lacks {name} for {gaps.max():.0f} hours of {self.date}; "
                f"{self.advice}fill the gap, or give a table of days."
            )
        return hours, self.records.values[name][known]

    def at(self, name: str, hour: float | Floats) -> Floats:
        return np.asarray(np.interp(hour, *self.series(name), period=24))

    def mean(self, name: str) -> float:
        return float(self.at(name, np.arange(0, 24, 1 / 12)).mean())

    def extreme(self, name: str, end: str) -> float:
        """The day's ``max`` or ``min``, from a column of its own if there is one."""
        own = f"{end}_{name}"
        values = self.series(own if self.records.daily or self.has(own) else name)[1]
        return float(values.max() if end == "max" else values.min())

    def vapour_kpa(self, max_c: float, min_c: float) -> float:
        """By the best of FAO-56's ways that the table allows."""
        if self.has("vapour_pressure"):
            return self.mean("vapour_pressure")
        if self.has("dew_point"):
            return fao.saturation_kpa(self.mean("dew_point"))
        cool, warm = fao.saturation_kpa(min_c), fao.saturation_kpa(max_c)
        if self.records.daily and not (self.has("max_humidity") and self.has("min_humidity")):
            return (cool + warm) * self.mean("humidity") / 200
        return (
            cool * self.extreme("humidity", "max") + warm * self.extreme("humidity", "min")
        ) / 200

    def moment(self, hour: float) -> tuple[float, float]:
        """The temperature and the vapour pressure at an hour."""
        if self.has("temperature") or not self.has("max_temperature"):
            celsius = float(self.at("temperature", hour))
        else:
            celsius = float(self.at("max_temperature", hour) + self.at("min_temperature", hour)) / 2
        if self.has("vapour_pressure"):
            return celsius, float(self.at("vapour_pressure", hour))
        if self.has("dew_point"):
            return celsius, fao.saturation_kpa(float(self.at("dew_point", hour)))
        return celsius, fao.saturation_kpa(celsius) * float(self.at("humidity", hour)) / 100


def weather_at(
    records: Records,
    time: datetime,
    longitude_deg: float,
    latitude_deg: float,
    station: StationSettings,
) -> Weather:
    """The weather of an overpass at ``time``, which has a zone, and of its day at the station."""
    check_zone(time)
    if station.height_m is None:
        raise InputError("station.height_m is missing; give the wind sensor's height, such as 2.")
    offset = station.utc_offset_h if records.utc_offset_h is None else records.utc_offset_h
    if offset is None and not records.daily:
        raise InputError(
            f"the times in {records.source} have no zone; give station.utc_offset_h, which near "
            f"this place is about {round(longitude_deg / 15)}, or 0 for UTC."
        )
    if station.utc_offset_h not in (None, offset):
        warn(
            f"the times in {records.source} state their zone, so station.utc_offset_h is not used."
        )
    offset = longitude_deg / 15 if offset is None else offset
    # A day runs from midnight to midnight by the sun, within a few hours, whatever the clock is.
    shift = (
        0
        if abs(offset - longitude_deg / 15) < 3 or records.daily
        else round(longitude_deg / 15 - offset)
    )
    records = replace(records, times=[own + timedelta(hours=shift) for own in records.times])
    utc = time.astimezone(UTC).replace(tzinfo=None)
    local = utc + timedelta(hours=offset + shift)
    advice = (
        f"the day there starts at {-shift % 24}:00 on a clock of offset {offset:g}, so check that "
        f"offset (local time is about {round(longitude_deg / 15)}), "
    )
    rows = _Day(records, local, station.stamp, advice if shift else "")
    sun = fao.Sun(latitude_deg, local.timetuple().tm_yday)
    hour = local.hour + local.minute / 60 + local.second / 3600
    solar = sun.solar_hour(hour - offset - shift, longitude_deg)
    if sun.above_air_w_m2(solar) < 100:
        raise InputError(
            f"at {utc:%Y-%m-%d %H:%M} UTC the sun is down or low there; check the time."
        )
    day = _whole_day(rows, sun, station)

    shortwave = day.radiation_mj * sun.above_air_w_m2(solar) / sun.above_air_mj
    if records.daily:
        warn("the weather is by the day, so that of the overpass is estimated; hourly is better.")
        sunrise = 12 - sun.daylight_h / 2
        warmth = math.sin(math.pi / 2 * (solar - sunrise) / (_WARMEST_HOUR - sunrise))
        celsius, vapour = day.min_c + (day.max_c - day.min_c) * warmth, day.vapour_kpa
    else:
        celsius, vapour = rows.moment(hour)
        for name in filter(rows.has, ("temperature", "wind", "radiation")):
            if (nearest := abs(rows.series(name)[0] - hour).min()) > 1:
                warn(f"the nearest {name} is {nearest:.1f} hours from the overpass; expect errors.")
        if rows.has("radiation"):
            shortwave = float(rows.at("radiation", hour))
            _check_clock(rows, hour - solar + 12, offset)
    wind, kelvin = float(rows.at("wind", hour)), celsius + ZERO_C
    if wind < LEAST_WIND_M_S:
        warn(f"the wind at the overpass is {wind:.2g} m/s, and {LEAST_WIND_M_S} is used instead.")
    longwave = 9.2e-6 * STEFAN * kelvin**6
    if rows.has("longwave") and not records.daily:
        longwave = float(rows.at("longwave", hour))
    vapour, height = min(vapour, fao.saturation_kpa(celsius)), station.height_m
    air = Air(
        kelvin, 1000 * vapour, 1000 * day.pressure_kpa, max(wind, LEAST_WIND_M_S), height, height
    )
    return Weather(day, air, shortwave, longwave)


def _whole_day(rows: _Day, sun: fao.Sun, station: StationSettings) -> fao.Day:
    source, elevation = rows.records.source, station.elevation_m
    if elevation is None and not rows.has("pressure"):
        raise InputError("station.elevation_m is missing; give the station's height above the sea.")
    pressure = rows.mean("pressure") if rows.has("pressure") else fao.pressure_at(elevation or 0)
    if elevation is not None and abs(pressure - fao.pressure_at(elevation)) > 4:
        warn(
            f"the pressure in {source} does not suit the elevation, as at sea level; it is not "
            "used."
        )
        pressure = fao.pressure_at(elevation)
    max_c, min_c = (rows.extreme("temperature", end) for end in ("max", "min"))
    if max_c < min_c:
        raise InputError(
            f"{source} has a maximum temperature under the minimum; check its columns."
        )
    if rows.has("sunshine") and not rows.has("radiation"):
        hours = float(rows.series("sunshine")[1].sum())
        if hours > sun.daylight_h + 0.5:
            raise InputError(
                f"{source} has {hours:g} hours of sunshine, more than the day's length; check its "
                "unit."
            )
        radiation = sun.radiation_mj(hours)
    else:
        radiation = rows.mean("radiation") / fao.MJ_A_DAY_IN_W
        if not 0.05 <= radiation / sun.above_air_mj <= 0.95:
            raise InputError(
                f"the radiation in {source} is {radiation / sun.above_air_mj:.1%} of that above "
                "the air; state its unit, as in station.units={radiation:MJ/m2}."
            )
    wind = fao.wind_at(rows.mean("wind"), station.height_m or 2, 2)
    elevation = fao.elevation_at(pressure) if elevation is None else elevation
    return fao.Day(
        sun, elevation, pressure, max_c, min_c, rows.vapour_kpa(max_c, min_c), wind, radiation
    )


def _check_clock(rows: _Day, noon: float, offset: float) -> None:
    """Sunlight centres on noon, which shows a wrong zone."""
    hours = np.arange(0, 24, 0.1)
    late = (
        (np.angle(rows.at("radiation", hours) @ np.exp(1j * math.pi * (hours - noon) / 12)))
        * 12
        / math.pi
    )
    if abs(late) > 1.75:
        warn(
            f"the day's sunlight centres {abs(late):.1f} hours {'after' if late > 0 else 'before'} "
            f"noon; unless clouds did that, the clock's offset is nearer {offset + late:.0f}."
        )

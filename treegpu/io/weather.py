"""Reading a weather station's table."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from treegpu.errors import InputError, suggest, warn
from treegpu.io.dates import ZONE, parse_times, stated_offset_h
from treegpu.io.files import plain
from treegpu.io.grid import Floats
from treegpu.io.tables import TextTable, read_headed
from treegpu.io.weather_columns import QUANTITIES, SUMS, identified, readings, unit_named
from treegpu.settings.water import StationSettings
from treegpu.water.weather import Records

__all__ = ["read_weather"]

_CLOCK = {
    "date": (
        "(local)?(date|datetime|dateandtime|timestamp|timestampstart|fecha|fechahora|datum|"
        "yyyymmdd)(local|utc|gmt)?"
    ),
    "time": "(local)?(time|hour|hr|hhmm|hora|uhrzeit|zeit)(local|utc|gmt)?",
    "year": "year|yr|yyyy", "month": "month|mo|mm", "day": "day|dy|dd",
    "doy": "doy|dayofyear|julianday|jul", "minute": "minute",
}  # fmt: skip
_MISSING = (
    9999, 9999.9, 99999, 6999, 7999, -9999, -9999.9, -99999, -6999, -7999, -999, -999.9, -99, -99.9,
)  # fmt: skip
_DAY_S = 86_400


def read_weather(path: str, station: StationSettings) -> Records:
    """Hours or days, by the columns' names. Units that are not stated are assumed, aloud."""
    for key, given in (("columns", station.columns), ("units", station.units)):
        known = [*QUANTITIES, *(_CLOCK if key == "columns" else ())]
        for name in set(given or ()) - set(known):
            raise InputError(f"station.{key} names {name}; {suggest(name, known)}")
    chosen = {name: plain(title) for name, title in (station.columns or {}).items()}

    def used(cells: Sequence[str]) -> set[str]:
        found = {
            plain(c) for c in cells if identified(c) or _clock(c) or plain(c) in chosen.values()
        }
        return found if len(found) > 2 else set()

    remedy = (
        "name its columns datetime, temperature, humidity, wind and radiation, or set "
        "station.columns."
    )
    table = read_headed(path, "weather", used, remedy)
    columns = _columns(table, chosen)
    clock = {name: own for name, own in columns.items() if name in _CLOCK}
    if not clock:
        raise InputError(
            f"{table.source} has no column of dates; set station.columns={{date:NAME}}."
        )
    # Loggers put rows of units under the header, and spreadsheets rows of totals at the end.
    dated = [
        any(map(str.isdigit, "".join(row)))
        for row in zip(*(table.columns[c] for c in clock.values()), strict=True)
    ]
    if not any(dated):
        raise InputError(f"{table.source} has no rows with a date; check the file.")
    below = {} if dated[0] else {name: cells[0] for name, cells in table.columns.items()}
    table = table.rows(np.flatnonzero(dated).tolist())
    times, offset = _times(table, clock, station)
    order = sorted(range(len(times)), key=times.__getitem__)
    steps = [(b - a).total_seconds() for a, b in pairwise(sorted(set(times)))]
    step_s = min(float(np.median(steps)), _DAY_S) if steps else _DAY_S
    if step_s == _DAY_S:
        times = _days(table, clock, times, station)
    _check_height(table.titles.get(columns.get("wind", ""), ""), station)

    values, assumed = {}, []
    for name in (own for own in QUANTITIES if own in columns):
        unit = _unit(name, table.titles[columns[name]], below.get(columns[name], ""), station)
        if unit is None:
            unit = (
                "MJ/m²"
                if name == "radiation" and step_s == _DAY_S
                else next(iter(QUANTITIES[name].units))
            )
            assumed.append(f"{name} in {unit}")
        values[name] = _converted(table, columns[name], name, unit, step_s)[order]
    if assumed:
        warn(
            f"{table.source} states no unit for some, so it was read with {', '.join(assumed)}; "
            "if that is wrong, set station.units."
        )
    times = [times[k] for k in order]
    for k, (first, second) in enumerate(pairwise(times)):
        same = all(np.array_equal(own[k], own[k + 1], equal_nan=True) for own in values.values())
        # One hour comes twice when summer time ends.
        if first == second and not same and (step_s == _DAY_S or not 0 < first.hour < 4):
            raise InputError(
                f"{table.source} has two different rows for {first}; keep one station's, with "
                "their hours."
            )
    return Records(table.source, times, values, step_s == _DAY_S, offset)


def _clock(title: str) -> str | None:
    name = readings(ZONE.sub("", title))[0][0]
    return next((key for key, names in _CLOCK.items() if re.fullmatch(names, name)), None)


def _columns(table: TextTable, chosen: dict[str, str]) -> dict[str, str]:
    """The column of each quantity and of each part of the time."""
    for name, column in chosen.items():
        if column not in table.columns:
            raise InputError(
                f"station.columns gives {name} as {column}, which {table.source} lacks; "
                f"{suggest(column, table.titles.values())}"
            )
    found = dict(chosen)
    measured = {column: (identified(title) or ("",))[0] for column, title in table.titles.items()}
    # HR is the hour, unless nothing else gives the humidity, as in Spanish and French.
    moist = [own for own in (*measured.values(), *chosen) if re.search("humid|dew|vapour", own)]
    for column, title in table.titles.items():
        name = _clock(title) or measured[column]
        if measured[column] and ("%" in title or len(moist) == 1):
            name = measured[column]
        if (
            name
            and name not in chosen
            and column not in chosen.values()
            and found.setdefault(name, column) != column
        ):
            raise InputError(
                f"{table.source} has {name} in both {table.titles[found[name]]} and {title}; "
                f"choose with station.columns={{{name}:NAME}}."
            )
    return found


def _times(
    table: TextTable, clock: dict[str, str], station: StationSettings
) -> tuple[list[datetime], float | None]:
    """Each row's time without a zone, and the offset of the zone that the table states."""
    cells, hours = {name: table.columns[column] for name, column in clock.items()}, None
    if "date" in cells:
        texts = cells["date"]
    elif {"year", "doy"} <= set(cells):
        texts = [_ordinal(*own) for own in zip(cells["year"], cells["doy"], strict=True)]
    elif {"year", "month", "day"} <= set(cells):
        texts = [
            "-".join(own) for own in zip(cells["year"], cells["month"], cells["day"], strict=True)
        ]
    else:
        texts = cells.pop("time", []) or next(iter(cells.values()))
    if "time" in cells and not any(":" in text for text in texts):
        if any(re.search(r"[:a-zA-Z]", cell) for cell in cells["time"]):
            texts = [f"{date} {time}" for date, time in zip(texts, cells["time"], strict=True)]
        else:
            hours = table.numbers(clock["time"])
            hours = hours // 100 + hours % 100 / 60 if np.nanmax(hours) > 24 else hours
            hours = 24 * hours if 0 < np.nanmax(hours) <= 1 else hours
            hours += table.numbers(clock["minute"]) / 60 if "minute" in clock else 0
    times = parse_times(texts, table.lines, table.source, station.date_order)
    if hours is not None:
        if not ((hours >= 0) & (hours <= 24)).all():
            raise InputError(f"{table.source} has rows without an hour from 0 to 24; correct them.")
        times = [
            day + timedelta(minutes=round(60 * hour))
            for day, hour in zip(times, hours, strict=True)
        ]
    zone = next((own.tzinfo for own in times if own.tzinfo), None)
    if zone is None:
        titles = " ".join(table.titles[column] for column in clock.values())
        in_utc = any(column.endswith(("utc", "gmt")) for column in clock.values())
        return times, stated_offset_h(titles) or (0.0 if in_utc else stated_offset_h(titles))
    offset = next(own.utcoffset() for own in times if own.tzinfo) or timedelta()
    plain_times = [
        own.replace(tzinfo=None)
        + (offset - (own.utcoffset() or timedelta()) if own.tzinfo else timedelta())
        for own in times
    ]
    return plain_times, offset.total_seconds() / 3600


def _days(
    table: TextTable, clock: dict[str, str], times: list[datetime], station: StationSettings
) -> list[datetime]:
    """The times of a table of days, each within the day that its row is about."""
    first = " ".join(table.columns[column][0] for column in clock.values())
    timed = ":" in first or ("time" in clock and len(clock) > 1)
    if len(times) == 1 and timed and times[0].hour and "max" not in " ".join(table.columns):
        raise InputError(f"{table.source} has a single hour; give all hours of the scene's day.")
    hour = table.columns[clock["time"]][0] if "time" in clock else ""
    if (
        re.search(r"[ T]24:00", first)
        or hour in ("24", "2400")
        or (timed and station.stamp == "end")
    ):
        return [own - timedelta(hours=12) for own in times]
    return times


def _check_height(title: str, station: StationSettings) -> None:
    stated = re.search(r"(\d+) ?m(?![a-z/])", title, re.IGNORECASE)
    if stated and station.height_m not in (None, float(stated[1])):
        warn(
            f"the wind's column is {title}, yet station.height_m is {station.height_m:g}; check it."
        )


def _ordinal(year: str, day: str) -> str:
    try:
        return datetime.strptime(f"{float(year):.0f} {float(day):.0f}", "%Y %j").date().isoformat()
    except ValueError:
        return f"day {day} of {year}"


def _unit(name: str, title: str, below: str, station: StationSettings) -> str | None:
    """The unit that the user, the title or the row under it states."""
    quantity, given = QUANTITIES[name], station.units or {}
    found = identified(title)
    titled = found[1] if found else readings(title)[0][1]
    text = (
        given.get(name)
        or given.get(name.removeprefix("max_").removeprefix("min_"))
        or titled
        or below
    )
    text = text.strip("- ")
    unit = unit_named(text, quantity) if text else None
    if text and unit is None:
        raise InputError(
            f"the unit {text} of {name} is not known; give station.units={{{name}:UNIT}} with one "
            f"of {', '.join(quantity.units)}."
        )
    return unit


def _converted(table: TextTable, column: str, name: str, unit: str, step_s: float) -> Floats:
    quantity, typed = QUANTITIES[name], table.numbers(column)
    gain, offset = quantity.units[unit]
    values = typed * gain / (step_s if unit in SUMS else 1) + offset
    wild = (values < quantity.low) | (values > quantity.high)
    values[np.isin(typed, _MISSING) | (wild & np.isin(typed, (999, 999.9, 99.9)))] = np.nan
    wild &= np.isfinite(values)
    if unit == "%" and np.nanmax(values, initial=0) <= 1:
        wild = values > 0
    if wild.any():
        k = int(wild.argmax())
        raise InputError(
            f"{table.source} has {table.columns[column][k]} for {name} at line {table.lines[k]}, "
            f"which is not plausible in {unit}; correct it, or set station.units={{{name}:UNIT}} "
            f"with one of {', '.join(quantity.units)}."
        )
    return (
        values.clip(0, 100)
        if "humidity" in name
        else values.clip(min=0)
        if name == "radiation"
        else values
    )

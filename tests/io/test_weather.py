import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from treegpu import InputError, water
from treegpu.io.weather import read_weather

OVERPASS = datetime(2021, 6, 14, 10, 15, tzinfo=UTC)
STATION = {"utc_offset_h": 1, "elevation_m": 200, "height_m": 2}
HEADER = "time,Temp (°C),RH (%),Wind (m/s),Solar radiation (W/m²)"


def hours(header=HEADER, when="%Y-%m-%d %H:%M", convert=lambda *own: own, shift=0):
    """A clear June day at 50 N, 9 E, on a clock one hour ahead of UTC."""
    lines = [header]
    for hour in range(24):
        wave, sun = np.cos(np.pi * (hour - 15) / 12), np.cos(np.pi * (hour - 12.4) / 12)
        values = convert(19 + 7 * wave, 60 - 25 * wave, 2 + wave, max(0, 330 + 520 * sun))
        time = datetime(2021, 6, 14, hour) + timedelta(hours=shift)
        lines.append(
            ",".join(
                [
                    when(time) if callable(when) else time.strftime(when),
                    *(f"{v:.4f}" for v in values),
                ]
            )
        )
    return "\n".join(lines) + "\n"


def weather(tmp_path, text, encoding="utf-8", **keys):
    (tmp_path / "w.csv").write_text(text, encoding)
    station = water.StationSettings(**STATION | keys)
    found = water.weather_at(read_weather(tmp_path / "w.csv", station), OVERPASS, 9, 50, station)
    return [*vars(found.air).values(), found.shortwave_w_m2, found.day.reference_mm]


def test_the_overpass_is_interpolated_on_the_stations_clock(tmp_path):
    wave = np.cos(np.pi * (11.25 - 15) / 12)
    kelvin, _, pressure, wind, *_ = weather(tmp_path, hours())
    assert (kelvin, pressure, wind) == pytest.approx((292.15 + 7 * wave, 98_958, 2 + wave), abs=0.6)
    assert wind == pytest.approx(2 + wave, abs=0.01)
    assert weather(tmp_path, hours(), stamp="end")[3] == pytest.approx(
        2 + np.cos(np.pi * 3.25 / 12), abs=0.01
    )


UNZONED = {"utc_offset_h": None}
FORMS = {
    "semicolons": (hours().replace(",", ";").replace(".", ","), {"encoding": "cp1252"}),
    "utf-16 with a title": (
        "Station 7\n\n" + hours().replace(",", "\t") + "\nTotal\t1\n", {"encoding": "utf-16"}
    ),
    "day first": (hours(when="%d/%m/%Y %H:%M"), {}),
    "american": (hours(when="%m/%d/%y %I:%M %p"), {}),
    "month names": (hours(when="%d-%b-%Y %H:%M"), {}),
    "compact": (hours(when="%Y%m%d%H%M"), {}),
    "serial": (hours(when=lambda own: f"{44361 + own.hour / 24:.5f}"), {}),
    "two columns": (hours(f"date,{HEADER}", "%Y/%m/%d,%H%M"), {}),
    "day of year": (hours(f"Year,DOY,{HEADER}", "%Y,%j,%H"), {}),
    "zoned": (hours(when="%Y-%m-%dT%H:%MZ", shift=-1), {"utc_offset_h": None}),
    "a zone in the title": (hours(HEADER.replace("time", "Time (UTC+2)"), shift=1), UNZONED),
    "a logger": (hours(HEADER.replace("time", '"Date Time, GMT-01:00"'), shift=-2), UNZONED),
    "UTC in the title": (hours(HEADER.replace("time", "time_utc"), shift=-1), UNZONED),
    "a zone in the cells": (hours(when="%Y-%m-%d %H:%M UTC+1"), UNZONED),
    "a long zone in the cells": (hours(when="%d %b %Y %H:%M GMT-0100", shift=-2), UNZONED),
    "spanish": (hours("Fecha,Hora,Temperatura (°C),HR %,Viento m/s,Rs W/m2", "%d/%m/%Y,%H"), {}),
    "hr for the hour": (hours(HEADER.replace("time", "date,hr"), "%Y-%m-%d,%H"), {}),
    "campbell": (hours("Time,AirTC_Avg,RH,WS_ms_Avg,SlrW_Avg\nTS,C,%,meters/second,W/m^2"), {}),
    "heights in the titles": (
        hours("time,temperature_2m (°C),relative_humidity_2m (%),wind_speed_2m (m/s),Rs (Ly/day)",
              convert=lambda *own: (*own[:3], own[3] * 86_400 / 41_840)), {},
    ),
    "dashes": (hours().replace(",1.0000,", ",---,"), {}),
    "other units": (
        hours("Date,AirTemp_F,humidity [fraction],wind km/h,Rs (MJ m-2)",
              convert=lambda t, h, u, r: (1.8 * t + 32, h / 100, 3.6 * u, 0.0036 * r)), {},
    ),
    "a row of units": (hours("TIMESTAMP,AirTC,RH,WS,SW_in\nTS,Deg C,%,m/s,W/m^2\n,Avg,,Avg"), {}),
    "named by the user": (
        hours(HEADER.replace("Temp (°C)", "T_A1"), convert=lambda t, *rest: (t + 273.15, *rest)),
        {"columns": {"temperature": "T_A1"}, "units": {"temperature": "K"}},
    ),
    "newest first": ("\n".join([HEADER, *hours().splitlines()[:0:-1]]), {}),
    "a missing value": (hours(convert=lambda t, *rest: (9999 if 14 < t < 14.1 else t, *rest)), {}),
}  # fmt: skip


@pytest.mark.parametrize(("text", "keys"), FORMS.values(), ids=FORMS)
def test_other_forms_give_the_clean_tables_weather(tmp_path, text, keys):
    assert weather(tmp_path, text, **keys) == pytest.approx(weather(tmp_path, hours()), rel=2e-3)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (hours(shift=48), {}, "no weather for 2021-06-14.*from 2021-06-16"),
        (hours(shift=-9), {}, "lacks temperature for 10 hours"),
        (hours(), {"utc_offset_h": -7}, "check that offset .local time is about 1"),
        ("\n".join(hours().splitlines()[::12][:2]), {}, "a single hour"),
        (hours(), {"utc_offset_h": None}, "station.utc_offset_h.*about 1"),
        (hours(), {"elevation_m": None}, "station.elevation_m is missing"),
        (hours(), {"height_m": None}, "station.height_m is missing"),
        (hours(HEADER.replace("°C", "K")), {}, "line 2, which is not plausible in K"),
        (hours(convert=lambda t, *rest: (t + 273, *rest)), {}, "not plausible in °C"),
        (hours(convert=lambda t, h, *rest: (t, h / 100, *rest)), {}, "not plausible in %"),
        (hours(convert=lambda *own: (*own[:3], own[3] * 0.0036)), {}, "0.3% of that above"),
        (hours(HEADER.replace("m/s", "beaufort")), {}, "unit beaufort of wind"),
        (hours(HEADER.replace("Wind", "Gust")), {}, "no wind for"),
        (hours(HEADER.replace("RH (%)", "T")), {}, "temperature in both"),
        (hours(when="06/07/2021 %H:%M"), {}, "station.date_order"),
        (hours(when="June %H:%M"), {}, "June 00:00 for a time at line 2"),
        (hours(when="%Y-%m-%d"), {}, "two different rows"),
        (hours(), {"units": {"wnd": "m/s"}}, "did you mean wind"),
    ],
)
def test_what_is_missing_or_unclear_is_refused(tmp_path, text, keys, words):
    with pytest.raises(InputError, match=words):
        weather(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (hours(HEADER.replace(" (m/s)", "")), {}, "read with wind in m/s"),
        (hours(convert=lambda t, h, u, r: (t, h, 0, r)), {}, "0.5 is used instead"),
        (hours(HEADER.replace("Wind", "wind_10m")), {}, "yet station.height_m is 2"),
        (re.sub(r".* 1[012]:00.*\n", "", hours()), {}, "1.8 hours from the overpass"),
        (hours(), {"utc_offset_h": -1}, "offset is nearer 1"),
        (
            "date,tmax (C),tmin (C),rh %,u (m/s),sunshine (h)\n2021-06-14,26,12,60,2,13",
            {},
            "by the day",
        ),
    ],
)
def test_what_is_assumed_is_said(tmp_path, text, keys, words):
    with pytest.warns(UserWarning, match=words):
        assert 2 < weather(tmp_path, text, **keys)[-1] < 6


@pytest.mark.filterwarnings("ignore:the weather is by the day")
@pytest.mark.parametrize(
    ("first", "second", "stamp"),
    [("14", "15", "end"), ("14 24:00", "15 24:00", "instant"), ("15 00:00", "16 00:00", "end")],
)
def test_a_days_row_may_be_stamped_at_its_end(tmp_path, first, second, stamp):
    rows = (
        "date,tmax (C),tmin (C),rh %,u (m/s),sun "
        "(h)\n2021-06-{},26,12,60,2,13\n2021-06-{},9,5,90,1,0"
    )
    found = weather(tmp_path, rows.format(first, second), stamp=stamp)
    assert found == weather(tmp_path, rows.format(14, 15))

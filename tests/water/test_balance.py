from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyet
import pytest
import torch

from benchmarks import water_cases
from treegpu import InputError, water
from treegpu.water import fao, stability, thermal, turbulence
from treegpu.water.weather import Records

AIR = water.Air(300.0, 1500.0, 87_000.0, 3.0, 10.0, 10.0)


def test_the_worked_temperatures():
    assert water.split_window(300.0, 298.0, 0.9775, 0.9825, 1.5) == pytest.approx(304.762, abs=6e-4)
    bright = water.brightness_temperature(10.0, 607.76, 1260.56)
    assert bright == pytest.approx(305.700, abs=6e-4)
    assert water.single_channel(10.0, bright, 0.98, 1.5, 6) == pytest.approx(312.568, abs=6e-4)
    assert water.brightness_temperature(np.array([0.0, -1]), 607.76, 1260.56).isnan().all()


def test_surface_properties_by_hand():
    ndvi = np.array([0.1, 0.35, 0.7])
    mix = 0.9863 / 4 + 0.9668 * 0.75 + 0.55 * 0.9863 * 0.0332 * 0.75
    np.testing.assert_allclose(water.emissivity(ndvi, 0.2, 10), [0.9636, mix, 0.9863])
    np.testing.assert_allclose(water.emissivity(ndvi, 0.2, 6), [0.972, 0.987, 0.99])
    np.testing.assert_allclose(water.cover(ndvi, 0.2, 0.5), [0, 0.25, 1])
    np.testing.assert_allclose(water.leaf_area(np.array([-0.2, 0.5, 1])), [0, 1.5**0.5, 6])
    assert water.albedo(*[np.array(0.2)] * 5) == pytest.approx(0.2014)


def test_water_vapour_follows_the_bands_ratio(device):
    first = 300 + torch.randn(70, 99, generator=torch.Generator().manual_seed(0)).to(device)
    first[:33, :33], first[33:66, 33:60] = 300, torch.nan
    found = water.water_vapour(first, 30 + 0.9 * first)
    assert found.isnan().tolist() == [[True, False, False], [False, True, False], [True] * 3]
    np.testing.assert_allclose(thermal.smoothed_vapour(found).cpu(), 1.83876, atol=2e-3)


def test_the_worked_stability_functions():
    def psi(make, *more):
        span = stability.Span(*torch.tensor([[0], [-70], [0]], dtype=torch.float64))
        return -float(make(span, *more)(torch.zeros(1, dtype=torch.float64)))

    assert psi(stability.unstable_wind) == pytest.approx(1.0110, abs=6e-5)
    assert psi(stability.unstable_heat) == pytest.approx(1.6851, abs=6e-5)
    assert psi(stability.stable, "brutsaert", False) == pytest.approx(-5.1323, abs=6e-5)


def test_the_worked_balance(device):
    found = water.sebs(torch.tensor(310.0, device=device), 450, AIR, water.Canopy(1, 0.5, 2))
    expected = {
        "excess_resistance": 4.200, "friction_m_s": 0.3443, "obukhov_m": -16.40,
        "sensible_w_m2": 193.1, "wet_limit_w_m2": -36.1, "evaporative_fraction": 0.571, "flag": 1,
    }  # fmt: skip
    assert {k: float(getattr(found, k)) for k in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("wind", "height", "stable"),
    [(3, 10, "brutsaert"), (0.5, 10, "brutsaert"), (12, 6, "beljaars"), (6, 500, "brutsaert")],
)
def test_it_equals_plain_iteration_of_the_published_forms(wind, height, stable, device):
    skin, available, canopy = water_cases.fields(2000, dtype="f8")
    air = replace(AIR, wind_m_s=wind, wind_height_m=height, height_m=height)
    skin += 0.0098 * height
    expected = water_cases.plain_sebs(skin, available, air, canopy, stable, 1e-6)
    tensor = torch.tensor(skin, dtype=torch.float32, device=device)
    found = water.sebs(tensor, available, air, canopy, settings=water.SebsSettings(stable=stable))
    for (name, own), right in zip(vars(found).items(), expected, strict=False):
        if name == "obukhov_m":
            np.testing.assert_allclose(1 / own.cpu(), 1 / right, rtol=0.03, atol=1e-4)
        else:
            atol = 0.1 if name in ("sensible_w_m2", "latent_w_m2", "wet_limit_w_m2") else 2e-3
            np.testing.assert_allclose(own.cpu(), right, atol=atol, err_msg=name)
    assert set(found.flag.tolist()) <= {1, 2, 3}


def test_flags_mark_what_was_not_solved(monkeypatch):
    skin, energy = np.array([310, 345, 290, 310, np.nan]), np.array([450, 450, 450, -5, 450])
    found = water.sebs(skin, energy, AIR, water.Canopy(1, 0.5, 0))
    assert found.flag.tolist() == [1, 2, 3, 5, 0]
    assert found.evaporative_fraction[1] == 0
    assert found.evaporative_fraction[3:].isnan().all()
    monkeypatch.setattr(turbulence.iterate, "__defaults__", (2,))
    assert water.sebs(skin, energy, AIR, water.Canopy(1, 0.5, 2)).flag[0] == 4


def test_the_iteration_reads_nothing_back_between_its_tests(lazy):
    own = torch.ones(9, device="meta")
    span = stability.Span(own, own, own)
    profiles = stability.unstable_wind(span), stability.stable(span, "beljaars", True)
    assert turbulence.iterate(own, own, (span, span), profiles, 4)[2].shape == (9,)
    skin, available, canopy = water_cases.fields(50)
    # With Brutsaert's form the two profiles have one graph, and the lazy device mixes them up.
    rest, settings = (available, AIR, canopy), water.SebsSettings(stable="beljaars")
    found = [water.sebs(torch.tensor(skin).to(d), *rest, settings=settings) for d in ("cpu", lazy)]
    torch.testing.assert_close(
        found[1].sensible_w_m2.cpu(), found[0].sensible_w_m2, atol=0.02, rtol=0
    )


@pytest.mark.parametrize(
    ("skin", "changes", "words"),
    [
        (37, {}, "not degrees Celsius"),
        (310, {"temperature_k": 27}, "not degrees Celsius"),
        (310, {"pressure_pa": 87}, "give pascals"),
        (310, {"wind_m_s": 0}, "wind must be above 0"),
        (310, {"height_m": 0.7}, "above the canopy"),
    ],
)
def test_implausible_inputs_are_refused(skin, changes, words):
    with pytest.raises(InputError, match=words):
        water.sebs(skin, 450, replace(AIR, **changes), water.Canopy(1, 0.5, 2))


def test_the_towers_sensible_heat(data):
    found, measured = water_cases.tower()
    assert len(found) > 150
    assert np.sqrt(np.mean((found - measured) ** 2)) <= 50


def day_of(date, latitude, station, **values):
    records = Records("a table", [date], {k: np.array([v], float) for k, v in values.items()}, True)
    with pytest.warns(UserWarning, match="by the day"):
        return water.weather_at(records, date.replace(hour=11, tzinfo=UTC), 0, latitude, station)


def test_the_worked_reference_days():
    station = water.StationSettings(elevation_m=100, height_m=10)
    keys = {"max_humidity": 84, "min_humidity": 63, "sunshine": 9.25, "wind": 10 / 3.6}
    day = day_of(
        datetime(2015, 7, 6), 50.8, station, max_temperature=21.5, min_temperature=12.3, **keys
    ).day
    found = day.wind_m_s, day.vapour_kpa, day.sun.above_air_mj, day.sun.daylight_h, day.radiation_mj
    assert found == pytest.approx((2.078, 1.409, 41.09, 16.10, 22.07), rel=5e-4)
    found = day.longwave_loss_mj, day.net_radiation_mj(), day.reference_mm
    assert found == pytest.approx((3.71, 13.28, 3.880), abs=0.005)
    keys = {"max_temperature": 37.14, "min_temperature": 17, "humidity": 14.4, "sunshine": 12.7}
    for height, expected in ((10, 7.59), (2, 8.54)):
        station = water.StationSettings(height_m=height)
        day = day_of(datetime(2011, 8, 1), 36.25, station, wind=2.6, pressure=86.88, **keys).day
        assert day.reference_mm == pytest.approx(expected, abs=0.006)
    found = day.elevation_m, day.vapour_kpa, day.sun.above_air_mj, day.radiation_mj
    assert found == pytest.approx((1297, 0.595, 39.20, 27.81), rel=1e-3)
    assert (day.longwave_loss_mj, day.net_radiation_mj()) == pytest.approx((8.23, 13.19), abs=0.006)
    assert water.CROPS["wine_grapes"] * day.reference_mm == pytest.approx(5.98, abs=0.006)


@pytest.mark.parametrize("seed", range(20))
def test_reference_et_agrees_with_pyet(seed):
    draw = np.random.default_rng(seed).uniform
    date, latitude, height = (
        datetime(2021, 1, 1) + pd.Timedelta(days=int(draw(0, 365))),
        draw(-55, 55),
        draw(0, 2500),
    )
    sun, low = fao.Sun(latitude, date.timetuple().tm_yday), draw(0, 22)
    own = {"tmin": low, "tmax": low + draw(3, 18), "rhmax": draw(60, 100), "rhmin": draw(10, 60)}
    own |= {"wind": draw(0, 7), "rs": draw(0.15, 0.8) * sun.above_air_mj}
    series = {name: pd.Series([value], pd.DatetimeIndex([date])) for name, value in own.items()}
    mean = (series["tmin"] + series["tmax"]) / 2
    expected = pyet.pm_fao56(mean, elevation=height, lat=np.radians(latitude), **series).iloc[0]
    vapour = (
        fao.saturation_kpa(low) * own["rhmax"] + fao.saturation_kpa(own["tmax"]) * own["rhmin"]
    ) / 200
    day = water.Day(
        sun, height, fao.pressure_at(height), own["tmax"], low, vapour, own["wind"], own["rs"]
    )
    assert day.reference_mm == pytest.approx(expected, abs=0.02)


def test_the_balance_closes_and_gives_the_days_water(device):
    day = water.Day(water.Sun(36, 200), 1200, 87, 33, 17, 1.2, 2, 28)
    weather = water.Weather(day, replace(AIR, wind_height_m=2, height_m=2), 850, 360)
    draws = torch.rand(3, 30, 40, generator=torch.Generator().manual_seed(0)).to(device)
    surface = water.Surface(
        298 + 25 * draws[0], draws[1] - 0.1, 0.1 + 0.2 * draws[2], 0.97 + 0 * draws[0]
    )
    found = water.energy_balance(surface, weather)
    net = (1 - surface.albedo) * 850 + 0.97 * (360 - 5.67e-8 * surface.temperature_k**4)
    torch.testing.assert_close(
        found.soil_heat_w_m2 + found.fluxes.sensible_w_m2 + found.fluxes.latent_w_m2, net
    )
    daily_w = ((1 - surface.albedo) * 28 - day.longwave_loss_mj) / 0.0864
    expected = 8.64e7 * found.fluxes.evaporative_fraction * daily_w / (1000 * 2.437366e6)
    torch.testing.assert_close(found.et_mm, expected, rtol=1e-4, atol=1e-4)
    assert found.et_mm.min() == 0 < 5 < found.et_mm.max() < 10


@pytest.mark.parametrize("azimuth", [0, 37, 90, 160])
def test_rows_are_found_across_missing_trees(azimuth):
    rng = np.random.default_rng(azimuth)
    row, place = np.indices((7, 20)).reshape(2, -1)[:, np.arange(140) % 9 != 4]
    turned = (1j * 2 * place + 3.5 * row + rng.normal(0, 0.12, len(row))) * np.exp(
        -1j * np.radians(azimuth)
    )
    found = water.group_rows(np.column_stack([turned.real, turned.imag]))
    assert np.array_equal(found, row + 1) or np.array_equal(found, 7 - row)

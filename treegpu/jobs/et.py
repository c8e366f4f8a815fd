"""``treegpu et``: a day's evapotranspiration, and the water need of trees, rows and fields."""

from dataclasses import replace
from typing import Any

import numpy as np

from treegpu import water
from treegpu.config.commands import Et
from treegpu.errors import InputError, warn
from treegpu.io.dates import zoned_time
from treegpu.io.landsat import Landsat
from treegpu.io.raster import Raster
from treegpu.io.styles import write_ramp
from treegpu.io.values import Layer
from treegpu.io.weather import read_weather
from treegpu.jobs import downscaling
from treegpu.jobs.downscaling import Pair
from treegpu.jobs.et_balance import Balanced, Balancing, write_balance
from treegpu.jobs.et_sources import FromLandsat, ReadyMade, as_ndvi, from_landsat, ready_made
from treegpu.jobs.et_zones import read_zones, write_zones, zone_entries
from treegpu.jobs.run import Outcome, Run
from treegpu.ops.moments import Moments
from treegpu.report.downscaling import model_entries, variogram_section
from treegpu.report.page import Section
from treegpu.report.values import limits_of
from treegpu.report.water import et_page
from treegpu.settings.water import MAX_RATIO

# Coarse pixels kept around a covariate, for water vapour and for the edges of downscaling.
_MARGIN_PX = 66
# By default, cokriging serves up to this ratio of pixel sizes, and fusion beyond.
_KRIGING_RATIO = 8
# Pixels smaller than this take their roughness from the thermal grid.
_STAND_M = 29
_LEAST_THERMAL, _LEAST_SPREAD = 50, 0.03


def run(config: Et, job: Run) -> Outcome:
    """Solve the balance on the thermal grid, carry it to a finer one, and sum it by zone."""
    with job.stage("read"):
        source, weather, pair, summary = _inputs(config, job)
        zones = (
            read_zones(config.zones, pair.fine.grid if pair else source.grid)
            if config.zones
            else None
        )
    task, sections = Balancing(source, weather, config.sebs), list[Section]()
    route = _route(config, pair) if pair else None
    balanced = write_balance(task, job.folder / "coarse" if pair else job.folder, job)
    flags, shown = (
        dict(zip(water.FLAGS, balanced.counts.tolist(), strict=True)),
        balanced.view.values[0],
    )
    _check(flags, bool(pair))
    mean = float(balanced.moments.mean[0]) if balanced.moments.count else np.nan
    area_m2 = float(balanced.moments.count * source.grid.pixel_area_m2())
    if pair:
        summary["route"] = route
        shown, sections = _refine(task, pair, balanced, summary, config, job)
        mean = float(np.nanmean(shown)) if np.isfinite(shown).any() else np.nan
        fine = pair.fine.grid
        area_m2 = float(np.isfinite(shown).mean() * np.prod(fine.shape) * fine.pixel_area_m2())
    potential, thermal_m2 = (
        config.crop_coefficient * weather.day.reference_mm,
        summary["thermal_pixel_m"] ** 2,
    )
    summary |= {
        "mean_et_mm": mean,
        "reference_et_mm": weather.day.reference_mm,
        "kc": config.crop_coefficient,
        "potential_et_mm": potential,
        "thermal_pixels": area_m2 / thermal_m2,
        "flags": flags,
        "weather": _weather_entries(weather),
    }
    et, tables = Layer.open(job.folder / "et.tif", "out"), {}
    if zones is not None:
        tables = write_zones(zones, et, potential, thermal_m2, config, job)
        summary |= {name: zone_entries(table) for name, table in tables.items()}
    write_ramp(job.folder / "et.tif", "YlGnBu", *limits_of(shown))
    with job.stage("report"):
        page = et_page(summary, (et.grid, shown), balanced.view.values, tables, sections)
    return Outcome(summary, page)


def _inputs(
    config: Et, job: Run
) -> tuple[FromLandsat | ReadyMade, water.Weather, Pair | None, dict[str, Any]]:
    """With a covariate, only the coarse pixels around it are worked on."""
    assert config.weather is not None

    def index(key: str) -> Layer:
        roles = config.bands if key == "covariate" or not config.covariate else None
        return as_ndvi(Layer.single(Raster.open(getattr(config, key), key, bands=roles), "ndvi"))

    fine, records = (
        index("covariate") if config.covariate else None,
        read_weather(config.weather, config.station),
    )
    if config.scene:
        scene = Landsat.open(config.scene, job.tiler.store.folder / "scene")
        name, grid, time = scene.name, scene.grid, scene.time
        thermal_m = max(scene.thermal_m, *grid.pixel_size_m)
    else:
        ready = ready_made(config, index("ndvi"))
        name, grid, time = (
            ready.temperature.raster.path.name,
            ready.grid,
            zoned_time(config.time or ""),
        )
        thermal_m = float(np.sqrt(grid.pixel_area_m2()))
        fine = fine or (ready.ndvi if grid.ratio_to(ready.ndvi.grid) >= 1.5 else None)
    if config.route and not fine:
        raise InputError(f"route={config.route} leads to a finer grid; give one as covariate.")
    most = MAX_RATIO if config.route in ("temperature", "et") else np.inf
    part = grid.window_over(Pair.of(grid, fine, most).fine.grid, _MARGIN_PX) if fine else grid.whole
    assert part is not None
    weather = water.weather_at(records, time, *grid.window(part).centre_degrees, config.station)
    summary: dict[str, Any] = {
        "scene": name,
        "time": time.isoformat(),
        "thermal_pixel_m": thermal_m,
    }
    source: FromLandsat | ReadyMade
    if config.scene:
        source = from_landsat(scene, part, config, weather, job)
        summary["temperature_method"] = source.method
        summary["water_vapour_cm"] = (
            None if source.method == "level_2" else float(source.vapour.mean())
        )
    else:
        source = replace(ready, grid=grid.window(part))
    return source, weather, Pair.of(source.grid, fine, most) if fine else None, summary


def _route(config: Et, pair: Pair) -> str:
    kriged = pair.ratio <= _KRIGING_RATIO and min(pair.shared.shape) > 8
    return config.route or ("temperature" if kriged else "fusion")


def _check(flags: dict[str, int], finer: bool) -> None:
    solved = flags["solved"] + flags["dry_limit"] + flags["wet_limit"]
    if flags["no_energy"] > 0 == solved:
        raise InputError(
            "the ground gains no energy at the overpass; check the time and its zone, and the "
            "weather's radiation and clock."
        )
    if not solved and finer:
        raise InputError("the scene has no clear pixel around the covariate; choose another date.")
    if flags["cloud"] > solved or not solved:
        warn(f"only {solved:,} pixels are clear of cloud and nodata.")
    if flags["not_converged"]:
        warn(f"the balance did not settle in {flags['not_converged']:,} pixels; see flags.tif.")
    if flags["dry_limit"] > 0.9 * solved > 0 or flags["wet_limit"] > 0.9 * solved > 0:
        warn(
            "nearly all pixels are at the dry or the wet limit; check the weather, its units and "
            "its clock."
        )


def _slope(local: Moments, around: Moments, thermal_share: float) -> float:
    """ET's rise with NDVI: under the covariate if that gives a sound one, or else around it."""
    sound = local.count * thermal_share >= _LEAST_THERMAL and local.cov[1, 1] > _LEAST_SPREAD**2
    for own in (local, around) if sound else (around,):
        if own.cov[0, 1] > 0 and own.cov[1, 1] > 1e-8:
            return float(own.cov[0, 1] / own.cov[1, 1])
    warn("ET does not rise with NDVI in this scene, so the fine map gets no detail from it.")
    return 0.0


def _refine(
    task: Balancing, pair: Pair, balanced: Balanced, summary: dict[str, Any], config: Et, job: Run
) -> tuple[np.ndarray, list[Section]]:
    """Write ``et.tif`` on the covariate's grid; return its view, and the route's report."""
    coarse, route = job.folder / "coarse", summary["route"]
    layer, target = Layer.open(coarse / "et.tif", "out"), job.folder / "et.tif"
    if route == "fusion":
        thermal_share = float(pair.coarse.pixel_area_m2()) / summary["thermal_pixel_m"] ** 2
        local = downscaling.joint_moments(pair, layer, job)
        summary["slope_mm"] = slope = _slope(local, balanced.moments, thermal_share)
        fusing = downscaling.Fusing(pair, layer, slope)
        return downscaling.write_fine(fusing, target, ["et_mm"], job, 0).values[0], []
    if route == "temperature":
        layer, target = (
            Layer.open(coarse / "surface.tif", "out", "temperature_k"),
            job.folder / "temperature.tif",
        )
    (fit,) = downscaling.fit_models(pair, [layer], config.kriging, job)
    kriging, fine_m = (
        downscaling.Cokriging(pair, [layer], [fit[1]], config.kriging.window),
        pair.nested(pair.shared).pixel_size_m[1],
    )
    # Between neighbouring fine pixels, ET should rise with NDVI, and temperature fall.
    if (fit[1].variograms(np.eye(2), 1)[1].sum() > 0) == (route == "temperature"):
        warn(
            "under the covariate, greener ground is no wetter, so crowns are not; try route=fusion."
        )
    summary["model"] = model_entries(fit[1], fine_m)
    view = downscaling.write_fine(kriging, target, layer.raster.roles, job, 0)
    if route == "temperature":
        given = task.source.albedo if isinstance(task.source, ReadyMade) else None
        albedo = given or Layer.open(coarse / "surface.tif", "out", "albedo")
        source = ReadyMade(pair.fine.grid, Layer.open(target, "out"), pair.fine, albedo, None)
        small = min(pair.fine.grid.pixel_size_m) < _STAND_M
        stand = Layer.open(coarse / "surface.tif", "out", "ndvi") if small else None
        fine = replace(task, source=source, stand=stand)
        view = write_balance(fine, job.folder, job, "Balancing finely").view
    return view.values[0], [variogram_section(*fit, fine_m, route)]


def _weather_entries(weather: water.Weather) -> dict[str, float]:
    day, air = weather.day, weather.air
    return {
        "temperature_c": float(air.temperature_k) - 273.15,
        "vapour_kpa": float(air.vapour_pa) / 1000,
        "wind_m_s": float(air.wind_m_s),
        "shortwave_w_m2": weather.shortwave_w_m2,
        "pressure_kpa": day.pressure_kpa,
        "day_max_c": day.max_c,
        "day_min_c": day.min_c,
        "day_wind_m_s": day.wind_m_s,
        "day_radiation_mj_m2": day.radiation_mj,
    }

"""The report of a day's water use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from treegpu import water
from treegpu.io.classmap import class_colours
from treegpu.io.grid import Grid, mover
from treegpu.report import pictures, plots
from treegpu.report.page import MAX_ROWS, Page, Section, Table, number, rows_table
from treegpu.report.values import map_axes, scatter, value_map

_WEATHER = {
    "temperature_c": "Air at the overpass (°C)", "vapour_kpa": "Its vapour pressure (kPa)",
    "wind_m_s": "Its wind (m/s)", "shortwave_w_m2": "Its sunlight (W/m²)",
    "pressure_kpa": "Pressure (kPa)", "day_max_c": "The day's maximum (°C)",
    "day_min_c": "The day's minimum (°C)", "day_wind_m_s": "The day's wind at 2 m (m/s)",
    "day_radiation_mj_m2": "The day's sunlight (MJ/m²)",
}  # fmt: skip
_ZONES = {
    "trees": ("Trees", ","), "area_m2": ("Area (m²)", ",.0f"), "et_mm": ("ET (mm)", ".2f"),
    "et_std_mm": ("Spread (mm)", ".2f"), "deficit_mm": ("Deficit (mm)", ".2f"),
    "deficit_litres": ("Deficit (litres)", ",.0f"), "thermal_pixels": ("Thermal pixels", ".3g"),
}  # fmt: skip
_ROUTES = {
    "temperature": (
        "Temperature was downscaled by cokriging, and the balance solved on the fine grid."
    ),
    "et": "The balance was solved on the thermal grid, and ET downscaled by cokriging.",
    "fusion": "The balance was solved on the thermal grid, and ET given the detail of fine NDVI.",
}
_MAX_OUTLINES = 5000


def et_page(
    summary: dict[str, Any],
    et: tuple[Grid, np.ndarray],
    coarse: np.ndarray,
    tables: Mapping[str, Any],
    more: Sequence[Section],
) -> Page:
    """``coarse`` holds ET, temperature, NDVI and flags on the thermal grid."""
    axes = map_axes(et[1], "YlGnBu", shape=et[0].shape)
    if tables and len(shapes := list(tables.values())[-1].geometry.to_numpy()) <= _MAX_OUTLINES:
        plots.outline(axes, shapely.transform(shapes, mover(~et[0].transform)), "#d7301f", 0.6)
    maps = [
        plots.figure("Actual ET (mm a day)", axes),
        value_map(
            "Surface temperature (°C)" + " around it" * ("route" in summary),
            coarse[1] - 273.15,
            "inferno",
        ),
    ]
    note = (
        f"{_ROUTES.get(summary.get('route', ''), '')} The map rests on "
        f"{summary['thermal_pixels']:,.1f} thermal pixels of {summary['thermal_pixel_m']:.0f} m."
    )
    sections = [Section("Evapotranspiration", note, maps)]
    sections += [
        _zones(name, table, summary[name]) for name, table in reversed(list(tables.items()))
    ]

    axes, colours = (
        scatter(coarse[2], coarse[0], ("NDVI", "ET (mm a day)")),
        class_colours(water.FLAGS),
    )
    axes.axhline(summary["reference_et_mm"], color=plots.ORANGE, label="Reference ET")
    axes.legend(frameon=False)
    figures = [
        plots.figure("ET against NDVI", axes, small=True),
        pictures.figure(
            "How the balance ended", pictures.coloured(coarse[3].astype("u1"), colours), small=True
        ),
    ]
    legend = [
        (f"{k} ({n:,})", own) for (k, n), own in zip(summary["flags"].items(), colours, strict=True)
    ]
    rows = [[label, f"{summary['weather'][key]:.4g}"] for key, label in _WEATHER.items()]
    sections.append(
        Section(
            "Checks",
            "",
            figures,
            legend,
            [Table("The weather as it was read", ["", "Value"], rows)],
        )
    )
    headlines = [
        (label, f"{number(summary[key], '.2f')} mm")
        for key, label in (
            ("mean_et_mm", "Mean actual ET"),
            ("reference_et_mm", "Reference ET"),
            ("potential_et_mm", "Potential ET"),
        )
    ]
    headlines += [(name.capitalize(), f"{summary[name]['count']:,}") for name in tables]
    if tables:
        headlines.append(
            (
                "Deficit of the zones that lack water",
                f"{summary['zones']['deficit_litres']:,.0f} litres a day",
            )
        )
    return Page(
        f"Water use on {summary['time'][:10]}, from {summary['scene']}",
        headlines,
        [*sections, *more],
    )


def _zones(name: str, table: Any, entries: dict[str, float]) -> Section:
    if table.empty:
        return Section(name.capitalize(), "There are none.")
    typical = entries["median_thermal_pixels"]
    note = (
        f"Together they have the area of {entries['thermal_pixels']:,.3g} thermal pixels, and a "
        "typical one "
        f"{typical:.2g}."
    )
    if typical < 1:
        note += (
            " Within a thermal pixel, differences come from NDVI and not from measured heat: trust "
            "rows and fields, not single plants."
        )
    driest = table.sort_values("deficit_mm", ascending=False).head(MAX_ROWS + 1)
    label = next(key for key in ("name", "tree_id", "zone_id", "row_id") if key in table)
    rows = [{**row, "name": str(row[label])} for row in driest.to_dict("records")]
    shown = {key: own for key, own in _ZONES.items() if name == "rows" or key != "trees"}
    return Section(
        f"{name.capitalize()}, the driest first",
        note,
        tables=[rows_table(rows, shown, f"{name}.csv")],
    )

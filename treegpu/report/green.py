"""The report of a green structure's map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from treegpu import green
from treegpu.green.rules import Threshold
from treegpu.green.structure import TREE_CODE
from treegpu.io.classmap import class_colours
from treegpu.io.grid import Window
from treegpu.report import pictures
from treegpu.report.accuracy import class_headlines, matrix_tables
from treegpu.report.page import Figure, Page, Section, Table, number, rows_table

_COLOURS = class_colours(green.CLASSES)
_CORRIDORS = {"trees": (24, 110, 52), "within half the gap of trees": (190, 226, 180)}
_SHARES = {
    "area_m2": ("Area (m²)", ",.0f"), "green_share": ("Green", ".1%"),
    "canopy_share": ("Canopy", ".1%"), "green_change_m2": ("Change of green (m²)", "+,.0f"),
    "canopy_change_m2": ("Change of canopy (m²)", "+,.0f"),
}  # fmt: skip


def _pair(colours: np.ndarray, classes: np.ndarray) -> list[Figure]:
    image = pictures.stretch(colours)
    return [
        pictures.figure("Image", image, photo=True),
        pictures.figure("Classes", pictures.coloured(classes, _COLOURS)),
    ]


def green_page(
    name: str,
    summary: dict[str, Any],
    colours: np.ndarray,
    layers: np.ndarray,
    insets: Sequence[tuple[Window, np.ndarray, np.ndarray]],
    rules: tuple[green.Rules, green.Rules],
) -> Page:
    """``layers`` are classes, change and corridors; ``rules`` are before and after calibration."""
    classes, change, corridors = layers.astype(np.uint8)
    area, legend = summary["area_m2"], list(zip(green.CLASSES, _COLOURS, strict=True))
    areas = [
        [
            own,
            f"{summary[f'{own}_m2']:,.0f}",
            number(summary[f"{own}_m2"] / area if area else None, ".1%"),
        ]
        for own in green.CLASSES
    ]
    table = Table("", ["Class", "Area (m²)", "Share"], areas)
    sections = [Section("Map", "", _pair(colours, classes), legend, [table])]
    sections += [
        Section(f"From row {window.top}, column {window.left}", figures=_pair(*own))
        for window, *own in insets
    ]
    if "regions" in summary:
        sections.append(
            Section("Regions", tables=[rows_table(summary["regions"], _SHARES, "regions.csv")])
        )
    linked = summary["corridors"]
    note = (
        f"With gaps of up to {linked['gap_m']:g} m, the trees form {linked['count']:,} corridors. "
        f"The largest holds {number(linked['largest_share'], '.0%')} of the canopy."
    )
    drawn = pictures.coloured(
        np.where(classes == TREE_CODE, 1, 2 * corridors), list(_CORRIDORS.values())
    )
    figures = [pictures.figure("Corridors", drawn, small=True)]
    sections.append(Section("Corridors", note, figures, list(_CORRIDORS.items())))
    if "change_m2" in summary:
        sections.append(_change(change, summary["change_m2"]))
    if "calibration" in summary:
        sections.append(_calibration(summary["calibration"], *rules))
    if "accuracy" in summary:
        sections.append(Section("Accuracy", tables=matrix_tables(summary)))
    headlines = [
        (label, number(summary[k], form)) for k, (label, form) in _SHARES.items() if k in summary
    ]
    headlines += [("Segments", f"{summary['segments']:,}"), *class_headlines(summary)]
    return Page(f"Green structure of {name}", headlines, sections)


def _change(change: np.ndarray, areas: list[list[float]]) -> Section:
    colours = class_colours(green.CHANGES)
    rows = [
        [name, *(f"{own:,.0f}" for own in row)]
        for name, row in zip(green.CLASSES, areas, strict=True)
    ]
    return Section(
        "Change",
        "Other shadows, another season or a shift between the images also show as change.",
        [pictures.figure("Change", pictures.coloured(change, colours), small=True)],
        list(zip(green.CHANGES, colours, strict=True)),
        [Table("m², with the earlier map in rows", ["", *green.CLASSES], rows)],
    )


def _calibration(scores: dict[str, float], start: green.Rules, fitted: green.Rules) -> Section:
    def ends(own: Threshold) -> str:
        return f"{own.low:g} to {own.high:g}"

    rows = [
        [rule, f"{old.feature} {old.side}", ends(old), ends(new)]
        for (rule, old), (_, new) in zip(start.thresholds(), fitted.thresholds(), strict=True)
        if old != new
    ]
    note = (
        f"Mean per-class accuracy on the samples went from {scores['before']:.3f} to "
        f"{scores['after']:.3f}. rules.yaml holds the fitted rule set."
    )
    return Section(
        "Calibration", note, tables=[Table("", ["Rule", "Threshold", "Was", "Is"], rows)]
    )

"""Individual trees in a report: maps, sizes, counts and accuracy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from matplotlib.ticker import MaxNLocator

from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.accuracy.matching import Curve, Floats
from treegpu.io.grid import Grid, mover
from treegpu.report import plots
from treegpu.report.page import Figure, Section, Table, number, rows_table
from treegpu.report.pictures import Picture

_FOUND, _HIT, _FALSE, _MISSED = "#ffe228", "#38d0ff", "#ff7a1a", "#ff3df2"
# Beyond this many trees, outlines would merge into one blot.
MAX_OUTLINES = 5000
_MAX_POINTS = 30_000


def count_headlines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The count, the area, and what follows from them."""
    area = summary["area_m2"]
    cover = summary.get("canopy_cover", summary["crown_area_m2"] / (area or 1))
    ends = [f"{summary[key]:,}" for key in ("trees_low", "trees_high") if key in summary]
    return [
        ("Trees", f"{summary['trees']:,}"),
        *([("95% interval (from other images)", " to ".join(ends))] if ends else []),
        ("Area", f"{area / 1e4:,.2f} ha"),
        ("Trees a hectare", f"{summary['density_per_ha']:.1f}"),
        ("Canopy cover", number(cover if area else None, ".1%")),
    ]


def accuracy_headlines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Precision, recall and F, if there is a reference."""
    keys = ("precision", "recall", "f") if "accuracy" in summary else ()
    return [(key.capitalize(), number(summary["accuracy"][key])) for key in keys]


def tree_map(
    name: str,
    grid: Grid,
    picture: Picture | None,
    found: Objects,
    truth: Objects | None,
    score: ObjectAccuracy | None,
    regions: Any,
    *,
    large: bool,
) -> Figure:
    """Trees on their image, as hits, false trees and misses if they were scored."""
    rows, cols = grid.shape
    height, width = grid.pixel_size_m
    side = 9 if large else 4.6
    axes = plots.new_axes(
        "", "", (side, side * np.clip(rows * height / (cols * width), 0.3, 1.3) + 0.3)
    )
    axes.set(
        xlim=(0, cols),
        ylim=(rows, 0),
        xticks=[],
        yticks=[],
        facecolor="#26302a",
        aspect=height / width,
    )
    if picture is not None:
        axes.imshow(picture, alpha=0.8, extent=(0, cols, rows, 0), aspect=height / width)
    to_pixels = mover(~grid.transform)
    if regions is not None:
        plots.outline(axes, shapely.transform(regions, to_pixels), "white", 1.4)
    layers = [("Tree", _FOUND, found)]
    if truth is not None and score is not None:
        layers = [
            ("Hit", _HIT, found[score.hit]),
            ("False", _FALSE, found[score.false]),
            ("Not judged", _FOUND, found[~score.hit & ~score.false]),
            ("Missed", _MISSED, truth[~score.found]),
        ]
    layers = [
        (a, b, own[shapely.intersects_xy(grid.footprint, *own.centres.T)]) for a, b, own in layers
    ]
    total = sum(len(own) for *_, own in layers)
    crowded = total > MAX_OUTLINES
    for label, colour, everything in layers:
        if len(everything):
            own = everything[:: 1 + total // _MAX_POINTS].moved(to_pixels)
            missed = label == "Missed"
            size = 1 if crowded else 5 if missed else 2 if shapely.area(own.shapes).any() else 4
            axes.plot(
                *own.centres.T,
                "x" if missed else "o",
                ms=size,
                mew=1.2 * missed,
                color=colour,
                label=f"{label} ({len(everything):,})",
            )
            if not crowded:
                plots.outline(axes, own.shapes, colour, 1.1)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=4,
            frameon=False,
            markerscale=2,
            fontsize=9,
            handletextpad=0,
            columnspacing=0.6,
        )
    return replace(plots.figure(name, axes, photo=True), style="wide" if large else "small")


def size_plot(diameter_m: Floats, reference_m: Floats | None = None) -> Figure:
    """The crowns' diameters, beside the reference's where those are known."""
    axes = plots.new_axes("Crown diameter (m)", "Trees")
    own, true = (
        v[np.isfinite(v)]
        for v in (diameter_m, diameter_m[:0] if reference_m is None else reference_m)
    )
    bins = np.linspace(0, max(own.max(initial=1), true.max(initial=1)), 31).tolist()
    axes.hist(own, bins=bins, color=plots.GREEN, label="Found")
    if len(true):
        axes.hist(true, bins=bins, histtype="step", color=plots.ORANGE, lw=2, label="Reference")
        axes.legend(frameon=False)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return plots.figure("Crown sizes", axes, small=True)


def curve_plot(curve: Curve) -> Figure:
    """Precision against recall, with the best F and the crossing marked."""
    axes = plots.new_axes("Recall", "Precision", (4.4, 3.8))
    step = 1 + len(curve.recall) // 2000
    axes.plot(curve.recall[::step], curve.precision[::step], color=plots.GREEN)
    for label, marker, point in (
        ("Best F", "o", curve.best("f")),
        ("Crossing", "s", curve.best("crossing")),
    ):
        if point["threshold"] is not None:
            text = f"{label}: {point['f']:.3f} at {point['threshold']:.3g}"
            axes.plot(point["recall"], point["precision"], marker, color=plots.ORANGE, label=text)
            axes.legend(frameon=False, loc="lower left")
    axes.set(xlim=(0, 1.02), ylim=(0, 1.02))
    return plots.figure("Precision against recall, by threshold", axes, small=True)


def accuracy_section(accuracy: ObjectAccuracy) -> Section:
    """The measures, with the plots that the data allow."""
    measures, curve, (over, under) = accuracy.to_dict(), accuracy.curve(), accuracy.extents()
    figures = [] if curve is None else [curve_plot(curve)]
    if len(over):
        axes = plots.new_axes("Over-estimation", "Under-estimation", (4.4, 3.8))
        step = 1 + len(over) // 5000
        axes.plot(over[::step], under[::step], "o", ms=3, alpha=0.4, mew=0, color=plots.GREEN)
        axes.set(xlim=(-0.02, 1), ylim=(-0.02, 1))
        figures.append(plots.figure("Crown outlines of the hits", axes, small=True))
    labels = {
        "true_positives": "Hits", "false_positives": "False trees",
        "false_negatives": "Missed trees",
        "count_ratio": "Count over the reference's", "position_error_m": "Mean distance (m)",
        "over": "Over-estimation", "under": "Under-estimation", "total_error": "Total error",
        "area_difference_m2": "Reference minus found area (m²)",
    }  # fmt: skip
    rows = [
        [label, number(measures[key], "," if isinstance(measures[key], int) else ".3f")]
        for key, label in labels.items()
    ]
    tables = [Table("", ["Measure", "Value"], rows)]
    by_size = [
        [
            f"{own['from_m']:g} to {own['to_m']:g}".replace(" to inf", " and more"),
            f"{own['reference']:,}",
            number(own["recall"]),
        ]
        for own in measures["recall_by_size"]
    ]
    if by_size:
        tables.append(Table("", ["Crown diameter (m)", "Reference trees", "Recall"], by_size))
    note = "" if accuracy.complete else "The reference is incomplete, so false trees are not known."
    return Section("Accuracy", note, figures, tables=tables)


def count_table(rows: Sequence[dict[str, Any]], file: str) -> Table:
    """Counts by region or by image."""
    columns = {
        "trees": ("Trees", ","), "trees_low": ("At least", ","), "trees_high": ("At most", ","),
        "area_m2": ("Area (m²)", ",.0f"),
        "density_per_ha": ("A hectare", ".1f"), "reference": ("Reference", ","),
        "count_ratio": ("Count ratio", ".2f"),
    }  # fmt: skip
    return rows_table(rows, columns, file)

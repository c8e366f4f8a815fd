"""Plots, drawn without pyplot so that no global state or display is involved."""

import io
import warnings
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure as Canvas

from treegpu.report.page import Figure
from treegpu.report.pictures import data_uri

GREEN, ORANGE = "#1d7040", "#d9822b"


def new_axes(x_label: str, y_label: str, size: tuple[float, float] = (6, 3.4)) -> Axes:
    """Empty axes in the report's style. Labels are plain text, whatever they hold."""
    axes = Canvas(size, dpi=130, layout="constrained").subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def outline(axes: Axes, shapes: Any, colour: str, width: float) -> None:
    """Draw the rings of polygons."""
    rings = shapely.get_rings(shapely.get_parts(shapes))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if len(points):
        lines = np.split(points, np.flatnonzero(np.diff(ring)) + 1)
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=width), autolim=False)


def figure(caption: str, axes: Axes, *, small: bool = False, photo: bool = False) -> Figure:
    """Embed finished axes."""
    buffer, kind = io.BytesIO(), "jpeg" if photo else "png"
    canvas: Any = axes.figure
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.savefig(buffer, format=kind, pil_kwargs={"quality": 88} if photo else None)
    return Figure(caption, data_uri(buffer, kind), "small" * small)

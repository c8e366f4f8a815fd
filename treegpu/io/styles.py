"""Styles that QGIS applies when it opens a file."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from matplotlib import colormaps
from matplotlib.colors import to_hex

Colour = tuple[int, int, int]

_EDGE = (60, 60, 60)


def outline(colour: Colour) -> str:
    """Hollow polygons, through which an image shows."""
    return _style("singleSymbol", [_symbol("fill", colour, 0, colour, 0.35)])


def dot(colour: Colour) -> str:
    """Small points."""
    return _style("singleSymbol", [_symbol("marker", colour, 255, _EDGE, 0.1)])


def by_class(column: str, colours: Mapping[str, Colour]) -> str:
    """Polygons filled by the text in a column."""
    classes = Element("categories")
    for k, name in enumerate(colours):
        SubElement(classes, "category", value=name, label=name, symbol=str(k), render="true")
    return _style("categorizedSymbol", [*map(_filled, colours.values())], classes, attr=column)


def by_range(column: str, edges: Sequence[float], colours: Sequence[Colour]) -> str:
    """Polygons filled by the range, between ``edges``, that a column's number lies in."""
    ranges = Element("ranges")
    for k, (low, high) in enumerate(pairwise(edges)):
        label = f"{low:.3g} to {high:.3g}"
        SubElement(ranges, "range", lower=f"{low}", upper=f"{high}", label=label, symbol=str(k))
    return _style("graduatedSymbol", [*map(_filled, colours)], ranges, attr=column)


def write_ramp(raster: Path, ramp: str, low: float, high: float) -> None:
    """Colour a raster's first band by one of matplotlib's ramps, through a file beside it."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    ends = {"classificationMin": str(low), "classificationMax": str(high)}
    renderer = SubElement(
        SubElement(root, "pipe"), "rasterrenderer", ends, type="singlebandpseudocolor", band="1"
    )
    shader = SubElement(
        SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED",
        minimumValue=str(low), maximumValue=str(high),
    )  # fmt: skip
    for step in range(9):
        value, colour = low + (high - low) * step / 8, to_hex(colormaps[ramp](step / 8))
        SubElement(
            shader, "item", value=str(value), label=f"{value:.4g}", color=colour, alpha="255"
        )
    raster.with_suffix(".qml").write_text(tostring(root, "unicode"), encoding="utf-8")


def _filled(colour: Colour) -> Element:
    return _symbol("fill", colour, 255, _EDGE, 0.05)


def _symbol(kind: str, fill: Colour, alpha: int, edge: Colour, width_mm: float) -> Element:
    symbol = Element("symbol", type=kind, alpha="1")
    layer = SubElement(symbol, "layer", {"class": f"Simple{kind.capitalize()}", "enabled": "1"})
    options = SubElement(layer, "Option", type="Map")
    values = {
        "color": ",".join(map(str, (*fill, alpha))),
        "outline_color": ",".join(map(str, (*edge, 255))),
        "outline_width": str(width_mm),
        **({"name": "circle", "size": "1.4"} if kind == "marker" else {"style": "solid"}),
    }
    for name, value in values.items():
        SubElement(options, "Option", type="QString", name=name, value=value)
    return symbol


def _style(kind: str, symbols: Sequence[Element], *parts: Element, **more: str) -> str:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", {"type": kind, **more})
    for k, symbol in enumerate(symbols):
        symbol.set("name", str(k))
    renderer.extend(parts)
    SubElement(renderer, "symbols").extend(symbols)
    return tostring(root, "unicode")

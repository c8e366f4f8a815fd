"""Trees in the label formats of object detection, and in tables."""

from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from treegpu.accuracy import Objects
from treegpu.errors import InputError, warn
from treegpu.io.files import read_text
from treegpu.io.grid import Grid, mover, reprojector
from treegpu.io.tables import TextTable, read_table

_BOX = ("xmin", "ymin", "xmax", "ymax")
_DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_POINTS = (("x", "y"), ("easting", "northing"), ("xm", "ym"), ("col", "row"), *_DEGREES)
DIAMETER_COLUMNS = ("diameterm", "crowndiameterm", "crowndiameter")
SCORE_COLUMNS = ("score", "confidence")
IMAGE_COLUMNS = ("image", "imagepath", "filename")


def image_name(text: str, images: Mapping[str, Grid]) -> str:
    """The stem that a table's or a label file's mention of an image stands for."""
    return text if text in images else PureWindowsPath(text).stem


def read_yolo(path: Path, key: str, grid: Grid) -> Objects:
    """Boxes or outlines as shares of the image's sides, in map coordinates. Classes are ignored."""
    shapes, scores = [], []
    for number, line in enumerate(read_text(path, key).splitlines(), 1):
        if not line.strip():
            continue
        try:
            values = np.array(line.split()[1:], float)
        except ValueError:
            values = np.empty(0)
        if len(values) < 4 or not ((values > -0.1) & (values < 1.1)).all():
            raise InputError(
                f"{key}={path} is not a YOLO label at line {number}; "
                "give a class, then x, y, width and height from 0 to 1."
            )
        scores.append(values[-1] if len(values) % 2 else np.nan)
        corners = values[: len(values) // 2 * 2].reshape(-1, 2)
        box = len(corners) == 2
        shapes.append(
            shapely.box(*(corners[0] - corners[1] / 2), *(corners[0] + corners[1] / 2))
            if box
            else _polygon(corners)
        )
    return Objects.of(shapes, scores).moved(mover(grid.transform @ Affine.scale(*grid.shape[::-1])))


def read_coco(document: Any, source: str, images: Mapping[str, Grid]) -> dict[str, Objects]:
    """Each known image's outlines, or else boxes, in map coordinates. Categories are ignored."""
    try:
        listed = {entry["id"]: entry for entry in document["images"]}
        found: dict[str, list[tuple[Any, float]]] = {}
        for entry in listed.values():
            name = image_name(entry["file_name"], images)
            if name in images:
                found[name] = []
                size = entry.get("height"), entry.get("width")
                if None not in size and size != images[name].shape:
                    raise InputError(
                        f"{source} gives {name} another size than it has; "
                        "use the images that were labelled."
                    )
        for entry in document["annotations"]:
            name = image_name(listed[entry["image_id"]]["file_name"], images)
            if name in found and not entry.get("iscrowd"):
                rings = entry.get("segmentation")
                if isinstance(rings, list) and rings:
                    shape = shapely.union_all(
                        [_polygon(np.reshape(ring, (-1, 2))) for ring in rings]
                    )
                else:
                    x, y, width, height = entry["bbox"]
                    shape = shapely.box(x, y, x + width, y + height)
                found[name].append((shape, entry.get("score", np.nan)))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is not COCO with images and boxes ({error}); correct it."
        ) from error
    return {
        name: Objects.of([shape for shape, _ in own], [score for _, score in own]).moved(
            mover(images[name].transform)
        )
        for name, own in found.items()
    }


def _polygon(corners: Any) -> Any:
    return shapely.make_valid(shapely.Polygon(corners), method="structure")


def read_tree_table(path: Path, key: str) -> TextTable:
    """A table of points or boxes."""
    remedy = "name its columns x and y, longitude and latitude, or xmin, ymin, xmax and ymax."
    return read_table(path, key, (_BOX, *_POINTS), remedy)


def in_degrees(table: TextTable) -> bool:
    """Whether a table gives its positions as longitude and latitude."""
    return _position_columns(table) in _DEGREES


def _position_columns(table: TextTable) -> tuple[str, ...]:
    return next(names for names in (_BOX, *_POINTS) if set(names) <= set(table.columns))


def table_objects(table: TextTable, grid: Grid | None) -> Objects:
    """A table's trees in the grid's map coordinates, with an empty point for a row that has none.

    Boxes, and ``row`` with ``col``, count pixels, as DeepForest's do, unless the boxes lie far
    beyond the image.
    """
    names = _position_columns(table)
    values = np.column_stack([table.numbers(name) for name in names])
    absent = np.isnan(values).any(1) | (np.abs(values) == 9999).all(1)
    if absent.any():
        warn(f"{table.source} has {absent.sum()} rows without a position; they were left out.")
    values[absent] = np.nan
    score = table.find(*SCORE_COLUMNS)
    shapes = shapely.box(*values.T) if names == _BOX else shapely.points(values)
    shapes[absent] = shapely.Point()
    centres = values.reshape(len(values), -1, 2).mean(1) if len(values) else values[:, :2]
    objects = Objects.of(shapes, score and table.numbers(score), centres)
    if grid is None:
        return objects
    if names in _DEGREES:
        if grid.crs is None:
            raise InputError(
                f"{table.source} is in degrees, and the image has no CRS; give x and y."
            )
        return objects.moved(reprojector(CRS.from_epsg(4326), grid.crs))
    on_map = shapely.intersects(shapes, grid.footprint).any()
    in_pixels = names == ("col", "row") or (names == _BOX and not on_map)
    return objects.moved(mover(grid.transform)) if in_pixels else objects

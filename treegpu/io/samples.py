"""Labelled points and polygons, as training samples or as a reference."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import rasterize

from treegpu.errors import InputError, suggest, warn
from treegpu.io.classmap import MAX_CODES, class_name, in_order
from treegpu.io.files import plain
from treegpu.io.grid import Grid
from treegpu.io.vector import LAYER_COLUMN, read_features

# Compared without case, spaces or underscores. The later group counts only if the first is absent.
_CLASS_COLUMNS = (
    ("class", "classname", "landcover", "lulcname", "label", "category", "cover"),
    ("classid", "classcode", "lulc", "lulcid", "code", "type"),
)
_IDENTIFIERS = {"id", "fid", "objectid", "treeid"}


@dataclass(frozen=True, eq=False)
class Samples:
    """Shapes in an image's CRS, and each one's class, numbered from 1 in the order of ``names``."""

    source: str
    names: tuple[str, ...]
    shapes: NDArray[np.object_]
    labels: NDArray[np.int64]

    def on(self, grid: Grid) -> NDArray[np.uint8]:
        """Label the pixels whose centre is in a polygon, or that hold a point or a line.

        A polygon too small to hold a centre labels the pixel it lies in. Pixels claimed by two
        classes are left out.
        """
        inside = shapely.intersects(self.shapes, grid.footprint)
        if not inside.any():
            return np.zeros(grid.shape, np.uint8)
        shapes = shapely.transform(
            self.shapes[inside], lambda xy: np.column_stack(grid.position(*xy.T)[::-1])
        )
        small = np.flatnonzero((shapely.get_dimensions(shapes) == 2) & (shapely.area(shapes) < 4))
        empty = (
            small[[not _holds_a_centre(shape) for shape in shapes[small]]] if len(small) else small
        )
        shapes[empty] = shapely.point_on_surface(shapes[empty])

        pairs = sorted(zip(shapes, self.labels[inside].tolist(), strict=True), key=lambda p: p[1])
        # Any shift will do: GDAL takes the identity for a missing transform.
        shift = grid.transform.translation(1, 1)
        pairs = [(shapely.transform(shape, lambda xy: xy + 1), label) for shape, label in pairs]
        highest, lowest = (
            rasterize(order, grid.shape, transform=shift, dtype="uint8")
            for order in (pairs, pairs[::-1])
        )
        disputed = highest != lowest
        if disputed.any():
            warn(f"{self.source} gives some pixels two classes; they were left out.")
        return np.where(disputed, 0, highest).astype(np.uint8)


def _holds_a_centre(polygon: shapely.Polygon) -> bool:
    left, top, right, bottom = polygon.bounds
    cols, rows = np.arange(np.floor(left), right) + 0.5, np.arange(np.floor(top), bottom) + 0.5
    return bool(shapely.contains_xy(polygon, cols, rows[:, None]).any())


def read_samples(path: str | Path, key: str, grid: Grid, column: str | None = None) -> Samples:
    """Read labelled shapes. The class column is found by its name unless ``column`` gives it."""
    source = f"{key}={path}"
    features = read_features(path, key, grid)
    if features.empty:
        raise InputError(f"{source} holds no shapes; draw points or polygons with a class each.")
    found = _class_column(features, source, column)
    if not features.intersects(grid.footprint).any():
        raise InputError(
            f"{source} does not overlap the image; check that both cover the same place "
            "and name the right CRS."
        )
    values = gpd.pd.Series("tree", features.index) if found is None else features[found]
    classes = values.map(class_name).where(values.notna(), "").to_numpy(object)
    labelled = classes != ""
    if not labelled.all():
        warn(f"{source} has {(~labelled).sum()} shapes without a class; they were left out.")
    names = in_order(classes[labelled])
    if not 0 < len(names) <= MAX_CODES:
        raise InputError(f"{source} has {len(names)} classes; check class_column.")
    labels = np.array([names.index(name) + 1 for name in classes[labelled]])
    return Samples(source, names, features.geometry.to_numpy()[labelled], labels)


def mixed_classes(features: gpd.GeoDataFrame) -> NDArray[np.object_] | None:
    """Each feature's class, if a column with a usual name holds more than one."""
    usual = (c for c in features.columns if any(plain(c) in names for names in _CLASS_COLUMNS))
    classes = (
        features[column].astype(object).fillna("").map(class_name).to_numpy(object)
        for column in usual
    )
    return next((own for own in classes if len(set(own) - {""}) > 1), None)


def _class_column(features: gpd.GeoDataFrame, source: str, chosen: str | None) -> str | None:
    """The column of classes, or None where every shape is a tree."""
    columns = [c for c in features.columns if c != features.geometry.name]
    if chosen == "none" or (chosen is None and {plain(c) for c in columns} <= _IDENTIFIERS):
        return None
    if chosen is not None:
        matches = (
            [chosen] if chosen in columns else [c for c in columns if plain(c) == plain(chosen)]
        )
        if not matches:
            raise InputError(
                f"class_column={chosen} is not in {source}; {suggest(chosen, columns)}"
            )
        return matches[0]
    filled = [c for c in columns if (features[c].notna() & (features[c] != "")).any()]
    groups = [[c for c in filled if plain(c) in usual] for usual in (("class",), *_CLASS_COLUMNS)]
    # KML brings display settings as columns, and keeps what the user typed in Name.
    named = [c for c in filled if c == "Name" and LAYER_COLUMN not in filled]
    candidates = next((group for group in (*groups, named) if group), filled)
    measured = [
        c for c in candidates if features[c].dtype.kind == "f" and (features[c] % 1 > 0).any()
    ]
    if len(candidates) != 1 or measured:
        raise InputError(
            f"{source} has no single class column; "
            f"set class_column to one of {', '.join(candidates or columns)}, "
            "or to none if all are trees."
        )
    return candidates[0]

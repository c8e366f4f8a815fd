"""Writing trees as points and crowns as polygons."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
from affine import Affine
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS
from rasterio.features import shapes

from treegpu.io.files import check_format
from treegpu.io.grid import Floats, Grid, reprojector

FORMAT = 1
SKIPPED = "skipped.gpkg"
_CORNERS = 32
_BATCH = 10_000


def outlines(ids: NDArray[Any], grid: Grid) -> NDArray[np.object_]:
    """A valid MultiPolygon along the pixel edges of each region numbered from 1."""
    # GDAL takes the identity for a missing transform, hence the shift.
    traced = list(shapes(ids.astype(np.int32), ids > 0, transform=Affine.translation(1, 1)))
    if not traced:
        return np.empty(0, object)
    traced.sort(key=lambda pair: pair[1])
    rings = [ring for shape, _ in traced for ring in shape["coordinates"]]
    col, row = np.concatenate(rings).T - 1
    sizes = (
        [len(ring) for ring in rings],
        [len(shape["coordinates"]) for shape, _ in traced],
        np.bincount([int(number) for _, number in traced])[1:],
    )
    offsets = tuple(np.concatenate([[0], np.cumsum(size)]) for size in sizes)
    coordinates = np.column_stack(grid.xy(row, col))
    return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, coordinates, offsets)


def rings(grid: Grid, row: Floats, col: Floats, radii_m: Floats) -> NDArray[np.object_]:
    """Polygons through the ends of ``(T, R)`` rays, which turn clockwise from the right."""
    angles = np.linspace(0, 2 * np.pi, radii_m.shape[1], endpoint=False)
    height, width = grid.pixel_size_m
    x, y = grid.xy(
        row[:, None] + radii_m * np.sin(angles) / height,
        col[:, None] + radii_m * np.cos(angles) / width,
    )
    return shapely.polygons(np.stack([x, y], -1)) if len(row) else np.empty(0, object)


def circles(grid: Grid, row: Floats, col: Floats, diameter_m: Floats) -> NDArray[np.object_]:
    """Regular polygons with the areas of the circles of these diameters."""
    step = 2 * np.pi / _CORNERS
    return rings(
        grid, row, col, np.outer(diameter_m / 2, np.full(_CORNERS, np.sqrt(step / np.sin(step))))
    )


def stored_images(path: Path) -> dict[str, Grid] | None:
    """The grids of the images that a ``trees.gpkg`` was made from; None for other files."""
    try:
        metadata = pyogrio.read_info(path, layer="trees")["layer_metadata"] or {}
    except (DataSourceError, DataLayerError):
        return None
    if "TREEGPU_IMAGES" not in metadata:
        return None
    check_format({"format": int(metadata["TREEGPU_FORMAT"])}, FORMAT, str(path))
    return {
        name: Grid(
            tuple(own["shape"]),
            Affine(*own["transform"]),
            own["crs"] and CRS.from_string(own["crs"]),
            own["unit_m"],
        )
        for name, own in json.loads(metadata["TREEGPU_IMAGES"]).items()
    }


def read_skipped(trees: Path, images: Mapping[str, Grid]) -> dict[str, Any]:
    """By image, the ground that the run which wrote ``trees`` did not search, in its own CRS."""
    path, first = trees.with_name(SKIPPED), next(iter(stored_images(trees) or {}), None)
    if not path.is_file() or first is None:
        return {}
    frame = gpd.read_file(path)
    crs = frame.crs and CRS.from_user_input(frame.crs)
    return {
        name: shapely.transform(own.union_all(), reprojector(crs, images[name].crs))
        for name, own in frame.groupby("image")
        if name in images
    }


class TreeWriter:
    """Streams the layers ``trees`` and ``crowns``, with the same columns and ``tree_id`` from 1.

    Shapes are in the first image's CRS. All images' grids go into the metadata, so that labels in
    pixels can later be compared with the file alone.
    """

    def __init__(self, path: Path, images: Mapping[str, Grid]) -> None:
        self.path, self.images, self.written = path, images, 0
        self._waiting: list[dict[str, NDArray[Any]]] = []
        self._count = 0
        self._skipped: list[tuple[str, Any]] = []

    def add(
        self,
        points: NDArray[np.object_],
        crowns: NDArray[np.object_],
        columns: Mapping[str, NDArray[Any]],
    ) -> None:
        """Take some trees, which are written once there are enough."""
        self._waiting.append({"trees": points, "crowns": crowns, **columns})
        self._count += len(points)
        if self._count >= _BATCH:
            self._flush()

    def skip(self, image: str, ground: Any) -> None:
        """Note ground of an image that was not searched."""
        self._skipped.append((image, ground))

    def close(self) -> None:
        """Write all that is left."""
        self._flush()
        if self._skipped:
            names, shapes = zip(*self._skipped, strict=True)
            crs = next(iter(self.images.values())).crs
            _write(
                gpd.GeoDataFrame({"image": names}, geometry=list(shapes), crs=crs),
                self.path.with_name(SKIPPED),
            )

    def _flush(self) -> None:
        if self._waiting:
            table = {
                key: np.concatenate([own[key] for own in self._waiting]) for key in self._waiting[0]
            }
            table = {"tree_id": self.written + np.arange(1, self._count + 1), **table}
            _write_layers(
                self.path,
                self.images,
                table.pop("trees"),
                table.pop("crowns"),
                table,
                self.written > 0,
            )
            self.written, self._waiting, self._count = self.written + self._count, [], 0


def _write_layers(
    path: Path,
    images: Mapping[str, Grid],
    points: Any,
    crowns: Any,
    table: Mapping[str, Any],
    append: bool,
) -> None:
    grid = next(iter(images.values()))
    described = {
        name: {
            "shape": own.shape,
            "transform": tuple(own.transform)[:6],
            "crs": own.crs and own.crs.to_string(),
            "unit_m": own.unit_m,
        }
        for name, own in images.items()
    }
    metadata = {"TREEGPU_FORMAT": str(FORMAT), "TREEGPU_IMAGES": json.dumps(described)}
    for layer, kind, geometry in (("trees", "Point", points), ("crowns", "MultiPolygon", crowns)):
        frame = gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, crs=grid.crs))
        own = {"layer_metadata": metadata} if layer == "trees" else {"promote_to_multi": True}
        _write(frame, path, layer=layer, mode="a" if append else "w", geometry_type=kind, **own)


def _write(frame: gpd.GeoDataFrame, path: Path, **options: Any) -> None:
    options.setdefault("layer_metadata", {"TREEGPU_FORMAT": str(FORMAT)})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            # Older QGIS releases warn about GeoPackage 1.4.
            frame.to_file(path, driver="GPKG", dataset_options={"VERSION": "1.3"}, **options)
        except (DataSourceError, DataLayerError) as error:
            raise OSError(str(error)) from error

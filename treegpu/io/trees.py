"""Writing trees as points and crowns as polygons."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import shapes

from treegpu.io.grid import Grid

FORMAT = 1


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


def write_trees(
    path: Path,
    grid: Grid,
    points: NDArray[np.object_],
    crowns: NDArray[np.object_],
    columns: Mapping[str, NDArray[Any]],
) -> None:
    """Write the layers ``trees`` and ``crowns``, with the same columns and ``tree_id`` from 1."""
    table = {"tree_id": np.arange(1, len(points) + 1), **columns}
    for layer, kind, geometry in (("trees", "Point", points), ("crowns", "MultiPolygon", crowns)):
        frame = gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, crs=grid.crs))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            frame.to_file(
                path,
                layer=layer,
                driver="GPKG",
                geometry_type=kind,
                layer_metadata={"TREEGPU_FORMAT": str(FORMAT)},
                # Older QGIS releases warn about GeoPackage 1.4.
                dataset_options={"VERSION": "1.3"},
            )

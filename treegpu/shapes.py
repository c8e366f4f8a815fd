"""Results as shapes on the map."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from torch import Tensor


def outlines(ids: NDArray[Any], transform: Affine) -> NDArray[np.object_]:
    """A valid MultiPolygon along the pixel edges of each region numbered from 1."""
    from rasterio.features import shapes

    # GDAL takes the identity for a missing transform, hence the shift.
    traced = list(shapes(ids.astype(np.int32), ids > 0, transform=Affine.translation(1, 1)))
    if not traced:
        return np.empty(0, object)
    traced.sort(key=lambda pair: pair[1])
    rings = [ring for shape, _ in traced for ring in shape["coordinates"]]
    sizes = (
        [len(ring) for ring in rings],
        [len(shape["coordinates"]) for shape, _ in traced],
        np.bincount([int(number) for _, number in traced])[1:],
    )
    offsets = tuple(np.concatenate([[0], np.cumsum(size)]) for size in sizes)
    corners = np.fromiter(chain.from_iterable(chain.from_iterable(rings)), float).reshape(-1, 2)
    coordinates = _moved(corners - 1, transform)
    return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, coordinates, offsets)


def point_frame(
    row: Tensor, col: Tensor, columns: Mapping[str, Any], transform: Affine | None, crs: Any
) -> Any:
    """A GeoDataFrame of positions. Without a transform, x is the column and y the row."""
    places = np.column_stack([own.double().cpu().numpy() for own in (col, row)])
    return _frame(shapely.points(_moved(places, transform or Affine.identity())), columns, crs)


def polygon_frame(
    ids: Tensor, columns: Mapping[str, Any], transform: Affine | None, crs: Any
) -> Any:
    """A GeoDataFrame of the regions numbered from 1 in ``(H, W)``."""
    return _frame(outlines(ids.cpu().numpy(), transform or Affine.identity()), columns, crs)


def _moved(points: NDArray[Any], transform: Affine) -> NDArray[Any]:
    matrix = np.reshape(tuple(transform)[:6], (2, 3))
    return points @ matrix[:, :2].T + matrix[:, 2]


def _frame(geometry: Any, columns: Mapping[str, Any], crs: Any) -> Any:
    import geopandas as gpd

    table = {k: own.cpu().numpy() if isinstance(own, Tensor) else own for k, own in columns.items()}
    return gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, crs=crs))

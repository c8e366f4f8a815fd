"""Results as shapes on the map."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.arrays import as_numpy

_CORNERS = 32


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


def ray_polygons(
    row: NDArray[Any],
    col: NDArray[Any],
    radii_m: NDArray[Any],
    pixel_m: tuple[float, float],
    transform: Affine | None,
) -> NDArray[np.object_]:
    """Polygons through the ends of ``(T, R)`` rays, which turn clockwise from the right."""
    angles = np.linspace(0, 2 * np.pi, radii_m.shape[1], endpoint=False)
    down, along = radii_m * np.sin(angles) / pixel_m[0], radii_m * np.cos(angles) / pixel_m[1]
    corners = _moved(np.stack([col[:, None] + along, row[:, None] + down], -1), _checked(transform))
    return shapely.polygons(corners) if len(row) else np.empty(0, object)


def circle_radii(diameter_m: NDArray[Any]) -> NDArray[np.float64]:
    """The rays of regular polygons with the areas of the circles of these diameters."""
    step = 2 * np.pi / _CORNERS
    return np.outer(diameter_m / 2, np.full(_CORNERS, np.sqrt(step / np.sin(step))))


def point_frame(
    row: Tensor, col: Tensor, columns: Mapping[str, Any], transform: Affine | None, crs: Any
) -> Any:
    """A GeoDataFrame of positions. Without a transform, x is the column and y the row."""
    places = np.column_stack([as_numpy(own) for own in (col, row)])
    return frame_of(shapely.points(_moved(places, _checked(transform))), columns, crs)


def polygon_frame(
    ids: Tensor, columns: Mapping[str, Any], transform: Affine | None, crs: Any
) -> Any:
    """A GeoDataFrame of the regions numbered from 1 in ``(H, W)``."""
    return frame_of(outlines(ids.cpu().numpy(), _checked(transform)), columns, crs)


def _checked(transform: Affine | None) -> Affine:
    if transform is not None and not isinstance(transform, Affine):
        raise InputError(
            "transform is not an Affine; give rasterio's, or Affine.from_gdal(*numbers) for GDAL's."
        )
    return Affine.identity() if transform is None else transform


def _moved(points: NDArray[Any], transform: Affine) -> NDArray[Any]:
    matrix = np.reshape(tuple(transform)[:6], (2, 3))
    return points @ matrix[:, :2].T + matrix[:, 2]


def frame_of(geometry: Any, columns: Mapping[str, Any], crs: Any) -> Any:
    """A GeoDataFrame, whose columns may be tensors."""
    import geopandas as gpd

    table = {k: own.cpu().numpy() if isinstance(own, Tensor) else own for k, own in columns.items()}
    return gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, crs=crs))

"""Reading points and polygons into an image's coordinates."""

import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
from affine import Affine
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import ProjError
from rasterio.crs import CRS

from treegpu.errors import InputError, warn
from treegpu.io.files import existing, first_line
from treegpu.io.grid import Grid

LAYER_COLUMN = "layer"
VECTOR_SUFFIXES = {".gpkg", ".geojson", ".json", ".shp", ".zip", ".kml", ".kmz", ".fgb", ".gml"}


def check_vector_path(path: Path, key: str) -> None:
    """Refuse what pyogrio would take for a file within an archive."""
    if "!" in str(path.absolute()):
        raise InputError(
            f"{key}={path.absolute()} has a !, which vector files cannot have; rename it."
        )


def is_vector(path: str | Path) -> bool:
    """Whether a file's name is that of a vector format."""
    return Path(path).suffix.lower() in VECTOR_SUFFIXES


def read_features(
    path: str | Path, key: str, grid: Grid | None, *, parts: bool = True, layer: str | None = None
) -> gpd.GeoDataFrame:
    """Valid, two-dimensional features in the grid's CRS, or in their own without a grid.

    The features of a file's several layers come together, with the layer's name in a column,
    unless ``layer`` names one. With ``parts``, multi-part shapes are taken apart.
    """
    file = existing(path, key).absolute()
    check_vector_path(file, key)
    try:
        with warnings.catch_warnings():
            # GDAL remarks on harmless things, such as repeated feature ids and measures.
            warnings.simplefilter("ignore")
            names = [name for name, kind in pyogrio.list_layers(file) if kind is not None]
            names = [layer] if layer in names else names
            layers = [gpd.read_file(file, layer=name, on_invalid="fix") for name in names]
    except (DataSourceError, DataLayerError, UnicodeDecodeError) as error:
        raise InputError(
            f"{key}={path} cannot be read as a vector file ({first_line(error)}); "
            "give a GeoPackage, GeoJSON, Shapefile or KML."
        ) from error
    if not layers:
        raise InputError(f"{key}={path} holds no geometry; give points or polygons.")
    if len(layers) > 1:
        layers = [f.assign(**{LAYER_COLUMN: name}) for name, f in zip(names, layers, strict=True)]
    grid = grid or Grid(
        (1, 1), Affine.identity(), layers[0].crs and CRS.from_user_input(layers[0].crs)
    )
    features = gpd.pd.concat(
        [_placed(own, f"{key}={path}", grid) for own in layers], ignore_index=True
    )
    features = features[features.geometry.notna() & ~features.geometry.is_empty]
    repaired = shapely.make_valid(
        shapely.force_2d(features.geometry.array), method="structure", keep_collapsed=False
    )
    features = features.set_geometry(repaired)
    if parts:
        # Twice, as a collection may hold multi-part shapes.
        features = features.explode().explode(ignore_index=True)
    return features[~features.geometry.is_empty]


def _placed(layer: gpd.GeoDataFrame, source: str, grid: Grid) -> gpd.GeoDataFrame:
    if grid.crs is None or layer.empty:
        return layer.set_crs(grid.crs, allow_override=True)
    # GeoJSON that names no CRS is read as degrees, whatever its numbers are.
    if layer.crs is None or (layer.crs.is_geographic and np.abs(layer.total_bounds).max() > 360):
        warn(f"{source} names no usable CRS; the image's was assumed.")
        return layer.set_crs(grid.crs, allow_override=True)
    try:
        layer = layer.to_crs(grid.crs)
    except ProjError as error:
        raise InputError(f"{source} cannot be put in the image's CRS; correct its CRS.") from error
    return layer[np.isfinite(layer.geometry.bounds).all(axis=1)]

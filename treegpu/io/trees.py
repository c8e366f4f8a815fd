"""Writing trees as points and crowns as polygons."""

import json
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

from treegpu.io import styles
from treegpu.io.files import check_format
from treegpu.io.grid import Grid, reprojector
from treegpu.io.layers import FORMAT, LayerWriter

SKIPPED = "skipped.gpkg"
_YELLOW = (255, 226, 40)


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
        described = {
            name: {
                "shape": own.shape,
                "transform": tuple(own.transform)[:6],
                "crs": own.crs and own.crs.to_string(),
                "unit_m": own.unit_m,
            }
            for name, own in images.items()
        }
        crs, metadata = next(iter(images.values())).crs, {"TREEGPU_IMAGES": json.dumps(described)}
        self._trees = LayerWriter(
            path, "trees", crs, key="tree_id", kind="Point", style=styles.dot(_YELLOW),
            metadata=metadata,
        )  # fmt: skip
        self._crowns = LayerWriter(
            path, "crowns", crs, key="tree_id", style=styles.outline(_YELLOW)
        )
        self._skipped = LayerWriter(path.with_name(SKIPPED), "skipped", crs)

    def add(
        self,
        points: NDArray[np.object_],
        crowns: NDArray[np.object_],
        columns: Mapping[str, NDArray[Any]],
    ) -> None:
        """Take some trees."""
        self._trees.add(points, columns)
        self._crowns.add(crowns, columns)

    def skip(self, image: str, ground: Any) -> None:
        """Note ground of an image that was not searched."""
        self._skipped.add(np.array([ground]), {"image": [image]})

    def close(self) -> None:
        """Write all that is left."""
        for layer in (self._trees, self._crowns, self._skipped):
            layer.close()

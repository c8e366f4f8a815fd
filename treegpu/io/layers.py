"""Writing the layers of a GeoPackage, batch by batch."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

FORMAT = 1
_BATCH = 10_000


class LayerWriter:
    """Streams shapes with their columns, numbered from 1 in ``key``, and then a QGIS ``style``."""

    def __init__(
        self,
        path: Path,
        layer: str,
        crs: CRS | None,
        *,
        key: str | None = None,
        kind: str = "MultiPolygon",
        style: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> None:
        self.path, self.layer, self.crs, self.key = path, layer, crs, key
        self.kind, self.style, self.written = kind, style, 0
        self._metadata = {"TREEGPU_FORMAT": str(FORMAT), **(metadata or {})}
        self._waiting: list[tuple[NDArray[np.object_], Mapping[str, Any]]] = []
        self._count = 0

    def add(self, shapes: NDArray[np.object_], columns: Mapping[str, Any]) -> None:
        """Take some shapes, which are written once there are enough."""
        self._waiting.append((shapes, columns))
        self._count += len(shapes)
        if self._count >= _BATCH:
            self._flush()

    def close(self) -> None:
        """Write all that is left. A layer needs one ``add``, if only of nothing, to exist."""
        exists = self._waiting or self.written
        self._flush()
        if self.style and exists:
            row = {
                "f_table_catalog": "", "f_table_schema": "", "f_table_name": self.layer,
                "f_geometry_column": "geom", "styleName": self.layer, "styleQML": self.style,
                "styleSLD": "", "useAsDefault": True, "description": "", "owner": "", "ui": "",
                "update_time": pd.Timestamp(0, tz="UTC"),
            }  # fmt: skip
            more = "layer_styles" in pyogrio.list_layers(self.path)[:, 0]
            _write(
                pd.DataFrame([row]), self.path, "layer_styles", more, layer_options={"FID": "id"}
            )

    def _flush(self) -> None:
        if self._waiting:
            shapes, parts = zip(*self._waiting, strict=True)
            table = {self.key: self.written + np.arange(1, self._count + 1)} if self.key else {}
            table |= {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}
            frame = gpd.GeoDataFrame(
                table, geometry=gpd.GeoSeries(np.concatenate(shapes), crs=self.crs)
            )
            _write(
                frame, self.path, self.layer, self.written > 0, geometry_type=self.kind,
                promote_to_multi=self.kind.startswith("Multi"), layer_metadata=self._metadata,
            )  # fmt: skip
            self.written, self._waiting, self._count = self.written + self._count, [], 0


def _write(frame: Any, path: Path, layer: str, append: bool, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            # Older QGIS releases warn about GeoPackage 1.4.
            pyogrio.write_dataframe(
                frame, path, layer, "GPKG", append=append, dataset_options={"VERSION": "1.3"},
                **options,
            )  # fmt: skip
        except (DataSourceError, DataLayerError) as error:
            raise OSError(str(error)) from error

"""Water use by zone: a crown, a row or a field."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import torch
from affine import Affine
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource

from treegpu import water
from treegpu.config.commands import Et
from treegpu.errors import InputError, warn
from treegpu.io import styles
from treegpu.io.files import existing
from treegpu.io.grid import Grid, mover
from treegpu.io.layers import LayerWriter
from treegpu.io.objects import trees_file
from treegpu.io.raster import PLANE
from treegpu.io.tables import write_csv
from treegpu.io.values import Layer
from treegpu.io.vector import read_features
from treegpu.jobs.run import Run
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile

_RAMP = [(44, 123, 182), (171, 217, 233), (255, 255, 191), (253, 174, 97), (215, 25, 28)]


def read_zones(path: str, grid: Grid) -> gpd.GeoDataFrame:
    """Polygons with their columns; of a run of ``detect`` or ``srm``, the crowns."""
    zones = read_features(
        trees_file(existing(path, "zones")), "zones", grid, parts=False, layer="crowns"
    )
    if (shapely.get_dimensions(zones.geometry.array) < 2).any():
        raise InputError(f"zones={path} holds points or lines; give polygons.")
    if len(zones) and not zones.intersects(grid.footprint).any():
        raise InputError(f"zones={path} does not overlap the result; check its place and CRS.")
    return zones


@dataclass(frozen=True)
class _Summing:
    """Each zone's area in pixels, and its sums of ET and of its square, by exact overlap."""

    et: Layer
    shapes: np.ndarray

    def read(self, tile: Tile) -> np.ndarray:
        return self.et.read(tile.core)

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        grid = self.et.grid.window(tile.core)
        zone = np.flatnonzero(shapely.intersects(grid.footprint, self.shapes))
        if not len(zone):
            return {"zone": zone, "sums": np.empty((0, 3))}
        # Pixel space, with y upwards, serves rotated grids too.
        placed = shapely.transform(self.shapes[zone], mover(Affine.scale(1, -1) @ ~grid.transform))
        raster = NumPyRasterSource(
            data.astype(float), 0, -tile.core.rows, tile.core.cols, 0, srs_wkt=PLANE
        )
        table = exact_extract(
            raster,
            gpd.GeoDataFrame(geometry=placed, crs=PLANE),
            ["count", "mean", "variance"],
            output="pandas",
        )
        count, mean, variance = np.nan_to_num(
            table[["count", "mean", "variance"]].to_numpy(float)
        ).T
        return {
            "zone": zone,
            "sums": np.column_stack([count, count * mean, count * (variance + mean**2)]),
        }


def _figures(
    sums: np.ndarray, area_m2: np.ndarray, pixel_m2: float, potential_mm: float, thermal_m2: float
) -> dict[str, Any]:
    """A zone that is partly seen is taken to be like the part that is."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[:, 1] / sums[:, 0]
        seen = np.minimum(sums[:, 0] * pixel_m2 / area_m2, 1)
        spread = np.sqrt((sums[:, 2] / sums[:, 0] - mean**2).clip(min=0))
    return {
        "area_m2": area_m2,
        "et_mm": mean,
        "et_std_mm": spread,
        "potential_mm": np.full(len(mean), potential_mm),
        "deficit_mm": potential_mm - mean,
        "et_litres": mean * area_m2,
        "deficit_litres": (potential_mm - mean) * area_m2,
        "seen_share": seen,
        "thermal_pixels": seen * area_m2 / thermal_m2,
    }


def write_zones(
    zones: gpd.GeoDataFrame, et: Layer, potential_mm: float, thermal_m2: float, config: Et, job: Run
) -> dict[str, gpd.GeoDataFrame]:
    """Write ``zones.gpkg`` and a CSV for each of its layers, and return those."""
    grid, shapes, sums = et.grid, zones.geometry.to_numpy(), np.zeros((len(zones), 3))
    tiles = [
        tile
        for tile in job.tiler.cut(grid.shape, Needs(0, 100))
        if len(zones.sindex.query(grid.window(tile.core).footprint))
    ]
    for _, result in job.tiles("Zones", _Summing(et, shapes), tiles, "zones"):
        sums[result["zone"]] += result["sums"]
    with job.stage("write"):
        metres = shapely.transform(shapes, mover(grid.to_metres))
        area, units = shapely.area(metres), (float(grid.pixel_area_m2()), potential_mm, thermal_m2)
        figures = _figures(sums, area, *units)
        if unseen := int((sums[:, 0] == 0).sum()):
            warn(
                f"{unseen} of {len(zones)} zones lie outside the map or on cloud or nodata, and "
                "have no figures."
            )
        taken = {"fid", "geom", "zone_id", "row_id", zones.geometry.name, *figures}
        own = {k: zones[k].to_numpy() for k in zones.columns if k.lower() not in taken}
        layers = {"zones": (shapes, {"zone_id": np.arange(1, len(zones) + 1), **own, **figures})}
        if config.rows.group and len(zones):
            row = water.group_rows(
                shapely.get_coordinates(shapely.centroid(metres)), config.rows.azimuth_deg
            )
            layers["zones"][1]["row_id"], trees = row, np.bincount(row)[1:]
            pooled = np.column_stack([np.bincount(row, column)[1:] for column in (*sums.T, area)])
            members = np.split(shapes[np.argsort(row, kind="stable")], trees.cumsum()[:-1])
            columns = {"row_id": np.arange(1, len(trees) + 1), "trees": trees}
            layers["rows"] = (
                np.array([*map(shapely.union_all, members)]),
                columns | _figures(pooled[:, :3], pooled[:, 3], *units),
            )
        return {name: _write(job.folder, name, grid, *parts) for name, parts in layers.items()}


def _write(
    folder: Path, name: str, grid: Grid, shapes: np.ndarray, columns: dict[str, Any]
) -> gpd.GeoDataFrame:
    known = columns["deficit_mm"][np.isfinite(columns["deficit_mm"])]
    low, high = (known.min(), known.max()) if len(known) else (0, 1)
    edges = np.linspace(low, high, len(_RAMP) + 1)
    style = styles.by_range("deficit_mm", edges.tolist(), _RAMP)
    writer = LayerWriter(folder / "zones.gpkg", name, grid.crs, style=style)
    writer.add(shapes, columns)
    writer.close()
    write_csv(
        folder / f"{name}.csv",
        list(columns),
        zip(*(own.tolist() for own in columns.values()), strict=True),
    )
    return gpd.GeoDataFrame(columns, geometry=shapes)


def zone_entries(table: gpd.GeoDataFrame) -> dict[str, float]:
    """What a summary says of zones or rows. A surplus in one makes up for no other's deficit."""
    return {
        "count": len(table),
        "et_litres": float(table.et_litres.sum()),
        "deficit_litres": float(table.deficit_litres.clip(lower=0).sum()),
        "median_thermal_pixels": float(table.thermal_pixels.median()),
        "thermal_pixels": float(table.thermal_pixels.sum()),
    }

"""Areas that bound a result: masks, and regions to count by."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import rasterize

from treegpu.errors import InputError, warn
from treegpu.io.classmap import class_name
from treegpu.io.files import existing, plain
from treegpu.io.grid import Floats, Grid, Window, mover, reprojector
from treegpu.io.images import RASTER_SUFFIXES, by_stem, files_in
from treegpu.io.raster import grid_of, opened, resample, strips
from treegpu.io.vector import VECTOR_SUFFIXES, is_vector, read_features

Flags = NDArray[np.bool_]

_NAME_COLUMNS = ("name", "region", "plot", "farm", "field", "plotid", "regionid", "id")


def burnt(polygons: Any, grid: Grid) -> Flags:
    """The pixels whose centres lie in any of the polygons."""
    near = polygons[shapely.intersects(polygons, grid.footprint)]
    if not len(near):
        return np.zeros(grid.shape, bool)
    # GDAL takes the identity for a missing transform, hence the shift.
    shift = Affine.translation(1, 1)
    shapes = shapely.transform(near, mover(shift @ ~grid.transform))
    return rasterize(shapes, grid.shape, transform=shift, dtype="uint8") > 0


def covered(polygon: Any, grid: Grid) -> tuple[Window, Flags]:
    """The window around a polygon that meets a grid, and the pixels of it in the polygon."""
    corners = np.reshape(shapely.transform(polygon, mover(~grid.transform)).bounds, (2, 2))[:, ::-1]
    first, last = corners.clip(0, np.subtract(grid.shape, 1)).astype(int)
    window = Window(*first.tolist(), *(last - first + 1).tolist())
    return window, burnt(np.array([polygon]), grid.window(window))


def read_polygons(path: str | Path, key: str, grid: Grid, line_m: float | None = None) -> Any:
    """A file's polygons. Given a width, lines become polygons too."""
    features = read_features(path, key, grid, parts=False)
    shapes = features.geometry.to_numpy().copy()
    if line_m and (lines := shapely.get_dimensions(shapes) == 1).any():
        widened = shapely.buffer(
            shapely.transform(shapes[lines], mover(grid.to_metres)), line_m / 2
        )
        shapes[lines] = shapely.transform(widened, mover(~grid.to_metres))
        features = features.set_geometry(shapes, crs=features.crs)
    if (shapely.get_dimensions(features.geometry.array) < 2).any():
        raise InputError(f"{key}={path} holds points or lines; give polygons.")
    return features


def _mask_file(path: str, key: str, name: str) -> Path | None:
    file = existing(path, key)
    if not file.is_dir():
        return file
    found = by_stem(files_in(file, RASTER_SUFFIXES | VECTOR_SUFFIXES), f"{key}={path}").get(name)
    if found is None:
        warn(f"{key}={path} has no file of the same stem for some images, which go without one.")
    return found


@dataclass(frozen=True, eq=False)
class Mask:
    """The ground under polygons, or under the non-zero values of a raster with ``grid``."""

    file: Path
    key: str
    grid: Grid
    polygons: Any = None

    @classmethod
    def open(
        cls, path: str, key: str, name: str, grid: Grid, line_m: float | None = None
    ) -> "Mask | None":
        """The mask of an image. A folder pairs by stem, and may have none for it."""
        file = _mask_file(path, key, name)
        if file is None:
            return None
        if is_vector(file):
            polygons = read_polygons(file, key, grid, line_m).geometry.to_numpy()
            if len(polygons) and not shapely.intersects(polygons, grid.footprint).any():
                warn(f"{key}={file} does not touch every image; check its place and CRS.")
            return cls(file, key, grid, polygons)
        with opened(file, key) as dataset:
            own = grid_of(dataset, key)
        if not own.georeferenced:
            own = grid.derived(Affine.scale(*np.divide(grid.shape, own.shape)[::-1]), own.shape)
        if own.window_over(grid) is None:
            raise InputError(
                f"{key}={file} does not overlap {name}; check that both cover one place."
            )
        return cls(file.absolute(), key, own)

    def on(self, grid: Grid) -> Flags:
        """The masked pixels of the image's grid, or of a part of it."""
        if self.polygons is not None:
            return burnt(self.polygons, grid)
        window = self.grid.window_over(grid, 1)
        if window is None:
            return np.zeros(grid.shape, bool)
        values = self._read(window)[None].astype("f4")
        return resample(values, self.grid.window(window), grid, "nearest")[0] > 0

    def holds(self, points: Floats, grid: Grid) -> Flags:
        """Which of ``(N, 2)`` coordinates, in the grid's CRS, are masked."""
        inside = np.zeros(len(points), bool)
        if self.polygons is not None:
            inside[
                shapely.STRtree(self.polygons).query(shapely.points(points), "intersects")[0]
            ] = True
            return inside
        row, col = self.grid.position(*reprojector(grid.crs, self.grid.crs)(points).T)
        for own in strips(self.grid):
            here = (row >= own.top) & (row < own.top + own.rows) & (col >= 0) & (col < own.cols)
            if here.any():
                inside[here] = self._read(own)[
                    row[here].astype(int) - own.top, col[here].astype(int)
                ]
        return inside

    def _read(self, window: Window) -> Flags:
        with opened(self.file, self.key) as dataset:
            return np.nan_to_num(dataset.read(1, window=window.ranges, masked=True).filled(0)) != 0


@dataclass(frozen=True, eq=False)
class Regions:
    """Named polygons, in the CRS of ``grid``."""

    names: list[str]
    polygons: NDArray[np.object_]
    grid: Grid
    _by_crs: dict[str, NDArray[np.object_]] = field(default_factory=dict)

    @classmethod
    def read(cls, path: str, grids: list[Grid]) -> "Regions":
        """Read regions, of which some must touch an image. Unnamed ones are numbered from 1."""
        features = read_polygons(path, "regions", grids[0])
        if features.empty:
            raise InputError(f"regions={path} holds no polygons; draw some, or leave regions out.")
        columns = {plain(name): name for name in features.columns}
        texts = [c for c in features.columns if all(isinstance(v, str) for v in features[c])]
        column = next(
            (columns[name] for name in _NAME_COLUMNS if name in columns), next(iter(texts), None)
        )
        values = features[column].fillna("") if column else [""] * len(features)
        names = [
            (own.strip() if isinstance(own, str) else class_name(own)) or str(k)
            for k, own in enumerate(values, 1)
        ]
        regions = cls(names, features.geometry.to_numpy(), grids[0])
        if not any(shapely.intersects(regions.on(grid), grid.footprint).any() for grid in grids):
            raise InputError(
                f"regions={path} does not overlap the images; check its place and CRS."
            )
        return regions

    def on(self, grid: Grid) -> NDArray[np.object_]:
        """The polygons in a grid's CRS."""
        if str(grid.crs) not in self._by_crs:
            self._by_crs[str(grid.crs)] = shapely.transform(
                self.polygons, reprojector(self.grid.crs, grid.crs)
            )
        return self._by_crs[str(grid.crs)]

    def count(self, points: Floats, grid: Grid) -> tuple[Flags, NDArray[np.intp]]:
        """Which of ``(N, 2)`` map coordinates lie in a region, and how many each region holds."""
        region, point = shapely.STRtree(shapely.points(points)).query(self.on(grid), "intersects")
        return np.isin(np.arange(len(points)), point), np.bincount(
            region, minlength=len(self.names)
        )

    def tables(self, grid: Grid, labels: NDArray[Any], count: int) -> NDArray[np.intp]:
        """``(regions, count)``: how many pixels of each label each region holds on a grid."""
        tables, polygons = np.zeros((len(self.names), count), np.intp), self.on(grid)
        for k in np.flatnonzero(shapely.intersects(polygons, grid.footprint)):
            window, inside = covered(polygons[k], grid)
            tables[k] = np.bincount(labels[window.slices][inside], minlength=count)
        return tables

    def areas_m2(self, grid: Grid, valid: Flags | None = None, without: Any = None) -> Floats:
        """The area of each region that lies on the grid's valid pixels, and off ``without``."""
        parts = shapely.intersection(self.on(grid), grid.footprint)
        parts = parts if without is None else shapely.difference(parts, without)
        areas = shapely.area(parts) * abs(grid.to_metres.determinant)
        for k in np.flatnonzero(areas) if valid is not None and not valid.all() else ():
            assert valid is not None
            window, inside = covered(parts[k], grid)
            seen = valid[window.slices]
            areas[k] *= seen[inside].mean() if inside.any() else seen.mean()
        return areas

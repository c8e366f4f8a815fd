"""Reading images."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.warp import reproject

from treegpu.errors import InputError, warn
from treegpu.io.files import existing, first_line, listed
from treegpu.io.grid import Grid, Window

Pixels = NDArray[np.float32]

# Tools mark missing floats with the type's extreme value, often without saying so.
_ABSURD = 1e30
_ROLES = {
    "blue": "blue", "green": "green", "red": "red",
    "nir": "nir", "near infrared": "nir", "near-infrared": "nir", "nir1": "nir",
    "b": "blue", "g": "green", "r": "red", "n": "nir",
}  # fmt: skip
# Pixels read beyond a target grid, for the resampling kernel.
_KERNEL_MARGIN = 4
PLANE = 'LOCAL_CS["plane",UNIT["metre",1]]'


def bounded_cache() -> Any:
    """Hold GDAL's block cache, by default a twentieth of the machine's memory, to 128 MB."""
    return rasterio.Env(GDAL_CACHEMAX=2**27)


@contextmanager
def opened(path: str | Path, key: str, overview: int | None = None) -> Iterator[Any]:
    """Open a raster, turning GDAL's failures in the block into an error that names ``key``."""
    options = {} if overview is None else {"overview_level": overview}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with (
                bounded_cache(),
                rasterio.open(existing(path, key).absolute(), **options) as dataset,
            ):
                yield dataset
    except RasterioError as error:
        if Path(path).is_dir():
            raise InputError(f"{key}={path} is a folder; give one raster in it.") from error
        raise InputError(
            f"{key}={path} cannot be read as a raster ({first_line(error.__cause__ or error)}); "
            "check that the file is whole and in a format that GDAL reads."
        ) from error


def grid_of(dataset: Any, key: str, pixel_size_m: float | None = None) -> Grid:
    """An open raster's grid; ``pixel_size_m`` serves where it has no CRS."""
    transform, crs = dataset.transform, dataset.crs or None
    if transform.is_degenerate or (transform.is_identity and (dataset.gcps[0] or dataset.rpcs)):
        raise InputError(f"{key}={dataset.name} is not on a map grid; rectify it with gdalwarp.")
    if crs is not None or pixel_size_m is None:
        return Grid(dataset.shape, transform, crs)
    return Grid(
        dataset.shape, transform, None, pixel_size_m / math.sqrt(abs(transform.determinant))
    )


@dataclass(frozen=True)
class Raster:
    """An image file whose header has been checked, and whose pixels are read on demand.

    Attributes:
        path: The file.
        key: The setting that named it, for messages.
        grid: Its geometry.
        indexes: The bands that hold data, from 1.
        roles: Each of those bands' role, such as ``nir``, or an empty string.
        alpha: The band that is a mask, if any.
        overview: The level of the file's overviews that is read, and that ``grid`` describes.
    """

    path: Path
    key: str
    grid: Grid
    indexes: tuple[int, ...]
    roles: tuple[str, ...]
    alpha: int | None
    overview: int | None = field(default=None, kw_only=True)

    @classmethod
    def open(
        cls,
        path: str | Path,
        key: str,
        *,
        bands: Sequence[str] | None = None,
        pixel_size_m: float | None = None,
    ) -> "Raster":
        """Check a file. ``bands`` gives the roles in file order, and makes each such band data."""
        if listed(path):
            return BandFiles.of(listed(path), key, bands, pixel_size_m)
        with opened(path, key) as dataset:
            if not dataset.count or any("complex" in dtype for dtype in dataset.dtypes):
                raise InputError(f"{key}={path} has no real-valued bands; export it as a GeoTIFF.")
            alpha = _true_alpha(dataset) if len(bands or ()) < dataset.count else None
            indexes = tuple(index for index in dataset.indexes if index != alpha)
            if bands is not None and len(bands) != len(indexes):
                raise InputError(
                    f"bands names {len(bands)}, but {path} has {len(indexes)} bands; name each one."
                )
            roles = _found_roles(dataset, indexes) if bands is None else _given_roles(bands)
            if dataset.crs and pixel_size_m is not None:
                warn(f"pixel_size_m is not used, as {path} has a CRS.")
            grid = grid_of(dataset, key, pixel_size_m)
        return cls(
            Path(path).absolute(),
            key,
            grid,
            indexes,
            roles,
            alpha,
        )

    def read_on(self, grid: Grid, method: str) -> Pixels:
        """The values on another grid, for which only the pixels under it are read."""
        window = self.grid.window_over(grid)
        if window is None or not _coincide(self.grid.window(window), grid):
            window = self.grid.window_over(grid, _KERNEL_MARGIN)
        if window is None:
            return np.full((len(self.indexes), *grid.shape), np.nan, np.float32)
        return resample(self.read(window), self.grid.window(window), grid, method)

    def read(self, window: Window | None = None) -> Pixels:
        """``(K, H, W)`` values, with NaN in all bands where any band is missing."""
        window = window or self.grid.whole
        with opened(self.path, self.key, self.overview) as dataset:
            stored = dataset.read(self.indexes, window=window.ranges)
            missing = np.zeros(window.shape, bool)
            if stored.dtype.kind == "f":
                missing |= ~(np.abs(stored) < _ABSURD).all(0)
            if self.alpha is not None:
                missing |= dataset.read(self.alpha, window=window.ranges) == 0
            flags = dataset.mask_flag_enums[self.indexes[0] - 1]
            if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
                missing |= dataset.read_masks(self.indexes[0], window=window.ranges) == 0
            tags = [dataset.nodatavals[index - 1] for index in self.indexes]
            ours = "TREEGPU_FORMAT" in dataset.tags() and stored.dtype.kind == "f"
        if any(tag is not None for tag in tags):
            missing |= _tagged(stored, tags)
        zero = ~np.asarray(stored.any(0))
        # Fill that reaches into a window crosses its border. In treegpu's results, 0 is a value.
        if not ours and (zero[[0, -1]].any() or zero[:, [0, -1]].any()):
            whole = window == self.grid.whole
            missing |= _fill(
                _extents([zero]) if whole else _data_extents(self, self.path.stat().st_mtime_ns),
                window,
            )
        with np.errstate(over="ignore"):
            values = stored.astype(np.float32, copy=False)
        values[:, missing] = np.nan
        return values


@dataclass(frozen=True)
class BandFiles(Raster):
    """An image in several files, whose coarser bands are resampled to the grid of its finest."""

    members: tuple[Raster, ...]

    @classmethod
    def of(
        cls,
        paths: Sequence[Path],
        key: str,
        bands: Sequence[str] | None,
        pixel_size_m: float | None,
    ) -> "BandFiles":
        members = tuple(Raster.open(path, key, pixel_size_m=pixel_size_m) for path in paths)
        grid = min((own.grid for own in members), key=lambda own: abs(own.transform.determinant))
        for own in members:
            alike = own.grid.crs == grid.crs and (
                grid.georeferenced or own.grid.shape == grid.shape
            )
            if not alike or own.grid.window_over(grid) is None:
                raise InputError(
                    f"{own.path} does not lie on the other files of {key}; list one scene."
                )
        found = [role for own in members for role in own.roles]
        if bands is not None and len(bands) != len(found):
            raise InputError(
                f"bands names {len(bands)}, but {key} has {len(found)} bands; name each one."
            )
        roles = (
            _given_roles(bands) if bands else tuple(r if found.count(r) == 1 else "" for r in found)
        )
        return cls(
            members[0].path, key, grid, tuple(range(1, len(roles) + 1)), roles, None, members
        )

    def read(self, window: Window | None = None) -> Pixels:
        grid = self.grid.window(window or self.grid.whole)
        values = np.concatenate([own.read_on(grid, "bilinear") for own in self.members])
        values[:, np.isnan(values).any(0)] = np.nan
        return values


def _true_alpha(dataset: Any) -> int | None:
    """The band tagged as alpha, unless it varies as an image does: NIR is often tagged so."""
    if ColorInterp.alpha not in dataset.colorinterp or dataset.count == 1:
        return None
    index = dataset.colorinterp.index(ColorInterp.alpha) + 1
    sample = dataset.read(index, out_shape=tuple(min(side, 512) for side in dataset.shape))
    between = (sample > 0) & (sample < sample.max())
    return index if between.sum() <= 0.25 * (sample > 0).sum() else None


def _found_roles(dataset: Any, indexes: Sequence[int]) -> tuple[str, ...]:
    """Roles from descriptions or colour tags. Other descriptions, such as B8, serve as names."""
    described = [(dataset.descriptions[index - 1] or "").strip().lower() for index in indexes]
    tagged = [_ROLES.get(dataset.colorinterp[index - 1].name, "") for index in indexes]
    roles = [_ROLES.get(text, text) or tag for text, tag in zip(described, tagged, strict=True)]
    return tuple(role if roles.count(role) == 1 else "" for role in roles)


def _given_roles(bands: Sequence[str]) -> tuple[str, ...]:
    names = [band.strip().lower() for band in bands]
    roles = tuple(_ROLES.get(name, name) for name in names)
    unused = [role for role in ("blue", "green", "red", "nir") if role not in roles]
    for role in roles:
        if role in _ROLES and roles.count(role) > 1:
            raise InputError(f"bands names {role} twice; give each role to one band.")
        for meant in unused:
            if sorted(role) == sorted(meant) or get_close_matches(role, [meant], cutoff=0.8):
                warn(f"bands names {role}, which is no role; did you mean {meant}?")
    return roles


def _tagged(stored: NDArray[Any], tags: Sequence[float | None]) -> NDArray[np.bool_]:
    """Pixels that the nodata tags mark."""
    with np.errstate(over="ignore"):
        hits = np.stack(
            [band == (np.nan if t is None else t) for band, t in zip(stored, tags, strict=True)]
        )
    # In 8-bit images, deep shade and glare reach the tag's value in single bands.
    return np.asarray(hits.all(0) if stored.dtype == np.uint8 else hits.any(0))


def _extents(strips: Iterable[NDArray[np.bool_]]) -> list[NDArray[Any]]:
    """The first and last non-zero pixel of each row and column, from strips of zero flags."""
    lefts, rights, top, bottom, row = [], [], np.inf, -np.inf, 0
    for zero in strips:
        for axis in (1, 0):
            empty = zero.all(axis)
            first = np.where(empty, np.inf, zero.argmin(axis))
            last = np.where(empty, -np.inf, zero.shape[axis] - 1 - np.flip(zero, axis).argmin(axis))
            if axis:
                lefts.append(first)
                rights.append(last)
        top, bottom = np.minimum(top, row + first), np.maximum(bottom, row + last)
        row += len(zero)
    return [np.concatenate(lefts), np.concatenate(rights), np.asarray(top), np.asarray(bottom)]


@lru_cache(maxsize=8)
def _data_extents(raster: Raster, changed: int) -> list[NDArray[Any]]:
    """The extents of a file as of its time of change, read in strips."""
    with opened(raster.path, raster.key, raster.overview) as dataset:
        return _extents(
            ~dataset.read(raster.indexes, window=own.ranges).any(0) for own in strips(raster.grid)
        )


def strips(grid: Grid) -> list[Window]:
    """Full-width windows of a few million pixels, for one look at a whole file."""
    rows, cols = grid.shape
    step = 256 * max(1, 2**14 // cols)
    return [Window(top, 0, min(step, rows - top), cols) for top in range(0, rows, step)]


def _fill(extents: list[NDArray[Any]], window: Window) -> NDArray[np.bool_]:
    """Untagged fill: the zeros that run along their row or column to the image's edge."""
    (left, right, top, bottom), (rows, cols) = extents, window.slices
    row, col = np.ogrid[rows, cols]
    return (
        (col < left[rows, None])
        | (col > right[rows, None])
        | (row < top[cols])
        | (row > bottom[cols])
    )


def _coincide(first: Grid, second: Grid) -> bool:
    same_crs = first.crs is None or second.crs is None or first.crs == second.crs
    relative = ~first.transform @ second.transform
    return (
        same_crs and first.shape == second.shape and relative.almost_equals(Affine.identity(), 1e-6)
    )


def resample(values: Pixels, source: Grid, target: Grid, method: str) -> Pixels:
    """``(K, H, W)`` values on another grid, by a GDAL method; NaN where there are none."""
    if _coincide(source, target):
        return values
    # Left to itself, GDAL widens its kernel by the two windows' sizes, which differ by tile.
    options = {"src_nodata": np.nan, "resampling": Resampling[method], "XSCALE": 1, "YSCALE": 1}
    if source.crs and target.crs and source.crs != target.crs:
        return _reprojected(values, source, target, options)
    result, plane = np.full((len(values), *target.shape), np.nan, np.float32), CRS.from_wkt(PLANE)
    # GDAL takes an identity transform for none, so the grids are moved off the origin.
    shift = Affine.translation(1, 1)
    reproject(
        values,
        result,
        src_transform=shift @ source.transform,
        dst_transform=shift @ target.transform,
        src_crs=plane,
        dst_crs=plane,
        dst_nodata=np.nan,
        **options,
    )
    return result


def _reprojected(values: Pixels, source: Grid, target: Grid, options: dict[str, Any]) -> Pixels:
    """``reproject`` may misplace a pixel by an eighth, and by another amount in each tile."""
    shape, (rows, cols) = values.shape[::-1], target.shape
    with MemoryFile() as memory:
        with memory.open("GTiff", *shape, source.crs, source.transform, "float32") as held:
            held.write(values)
        with memory.open() as held, WarpedVRT(
            held, crs=target.crs, transform=target.transform, width=cols, height=rows,
            nodata=np.nan, tolerance=1e-4, **options,
        ) as warped:  # fmt: skip
            return np.asarray(warped.read())

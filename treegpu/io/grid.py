"""Where a raster's pixels lie, and how large they are on the ground."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from treegpu.errors import InputError

Floats = NDArray[np.float64]

# Where a projection distorts less than this, as UTM does, its own lengths are kept, so that
# areas agree with a GIS's.
_TOLERATED_DISTORTION = 0.005


class Window(NamedTuple):
    """A rectangle of pixels."""

    top: int
    left: int
    rows: int
    cols: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.rows), slice(self.left, self.left + self.cols)

    @property
    def ranges(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """As rasterio takes it."""
        return (self.top, self.top + self.rows), (self.left, self.left + self.cols)

    def within(self, outer: "Window") -> "Window":
        """This window of ``outer``, on the grid that ``outer`` is a window of."""
        return Window(self.top + outer.top, self.left + outer.left, *self.shape)

    def grown(self, margin: int) -> "Window":
        return Window(
            self.top - margin, self.left - margin, self.rows + 2 * margin, self.cols + 2 * margin
        )


@dataclass(frozen=True)
class Grid:
    """A raster's geometry. Positions count from the outer corner of the first pixel.

    Attributes:
        shape: Rows and columns.
        transform: From (column, row) to (x, y); the identity without georeferencing.
        crs: None if unknown.
        unit_m: Without a CRS, the metres in one unit of x and y, if the user gave a pixel size.
    """

    shape: tuple[int, int]
    transform: Affine
    crs: CRS | None = None
    unit_m: float | None = None

    @property
    def georeferenced(self) -> bool:
        return self.crs is not None or not self.transform.is_identity

    def derived(self, to_pixels: Affine, shape: tuple[int, int]) -> "Grid":
        """The grid whose positions ``to_pixels`` takes to this one's."""
        return replace(self, shape=shape, transform=self.transform @ to_pixels)

    @property
    def whole(self) -> Window:
        return Window(0, 0, *self.shape)

    def window(self, window: Window) -> "Grid":
        """The grid of a part of this one."""
        return self.derived(Affine.translation(window.left, window.top), window.shape)

    def window_over(self, other: "Grid", margin: int = 0) -> Window | None:
        """The part of this grid under another, with a margin; None if they do not meet."""
        outline = shapely.segmentize(other.footprint, other.footprint.length / 64)
        points = reprojector(other.crs, self.crs)(shapely.get_coordinates(outline))
        places = np.array(self.position(*points.T))
        # Rounding keeps the noise of large coordinates from adding a row or a column.
        places = places[:, np.isfinite(places).all(0)].round(5)
        if not places.size or (places.max(1) <= 0).any() or (places.min(1) >= self.shape).any():
            return None
        top, left = np.maximum(np.floor(places.min(1)) - margin, 0).astype(int).tolist()
        bottom, right = np.minimum(np.ceil(places.max(1)) + margin, self.shape).astype(int).tolist()
        return Window(top, left, bottom - top, right - left)

    def nested_offset(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of another grid's corner, if its pixels are pixels of this one."""
        if self.crs and other.crs and self.crs != other.crs:
            return None
        rows, cols = other.shape
        places = np.array(self.position(*other.corners())) - [
            [0, 0, rows, rows],
            [0, cols, cols, 0],
        ]
        top, left = places[:, 0].round().astype(int).tolist()
        return (top, left) if np.abs(places - [[top], [left]]).max() < 0.03 else None

    def ratio_to(self, other: "Grid") -> float:
        """How many of another grid's pixels lie along one of these, at the other's middle."""
        row, col = np.array([[0, 1, 0], [0, 0, 1]]) + np.divide(other.shape, 2)[:, None]
        points = reprojector(other.crs, self.crs)(np.column_stack(other.xy(row, col)))
        down, across = (own[1:] - own[0] for own in self.position(*points.T))
        return float(abs(down[0] * across[1] - down[1] * across[0]) ** -0.5)

    @property
    def centre_degrees(self) -> tuple[float, float]:
        """The longitude and latitude of the middle."""
        centre = np.array([self.xy(self.shape[0] / 2, self.shape[1] / 2)])
        longitude, latitude = reprojector(self.crs, CRS.from_epsg(4326))(centre)[0].tolist()
        return longitude, latitude

    def xy(self, row: Any, col: Any) -> tuple[Floats, Floats]:
        """Map coordinates of positions."""
        return apply(self.transform, col, row)

    def position(self, x: Any, y: Any) -> tuple[Floats, Floats]:
        """Fractional rows and columns of map coordinates."""
        col, row = apply(~self.transform, x, y)
        return row, col

    def corners(self) -> tuple[Floats, Floats]:
        """Map coordinates of the four outer corners, in turn."""
        rows, cols = self.shape
        return self.xy([0, 0, rows, rows], [0, cols, cols, 0])

    @property
    def footprint(self) -> shapely.Polygon:
        """The outline, in map coordinates."""
        return shapely.Polygon(np.column_stack(self.corners()))

    @property
    def to_metres(self) -> Affine:
        """From map coordinates to metres east and north of the centre, as they are there."""
        rows, cols = self.shape
        down, right = (complex(step) for step in self._steps_m(rows / 2, cols / 2))
        steps = Affine(right.real, down.real, 0, right.imag, down.imag, 0)
        return steps @ Affine.translation(-cols / 2, -rows / 2) @ ~self.transform

    @property
    def pixel_size_m(self) -> tuple[float, float]:
        """The ground height and width of the central pixel."""
        down, right = self._steps_m(self.shape[0] / 2, self.shape[1] / 2)
        return float(abs(down)), float(abs(right))

    def pixel_area_m2(self, row: Any = None, col: Any = None) -> Floats:
        """The ground area of the pixels at some positions, or of the central one."""
        if row is None:
            row, col = self.shape[0] / 2, self.shape[1] / 2
        down, right = self._steps_m(row, col)
        return np.abs((down * right.conjugate()).imag)

    def _steps_m(self, row: Any, col: Any) -> tuple[Any, Any]:
        """One row down and one column along, as complex numbers of metres east and north."""
        a, b, _, d, e, _ = tuple(self.transform)[:6]
        nominal = (
            np.ones_like(row, complex) * complex(b, e),
            np.ones_like(row, complex) * complex(a, d),
        )
        if self.crs is None:
            if self.unit_m is None:
                raise InputError("the image has no CRS; give its pixel_size_m, such as 0.5.")
            return nominal[0] * self.unit_m, nominal[1] * self.unit_m
        crs = pyproj.CRS.from_user_input(self.crs)
        unit = crs.axis_info[0].unit_conversion_factor
        if crs.geodetic_crs is None:
            return nominal[0] * unit, nominal[1] * unit
        centre = self._geodesic_steps(crs, self.shape[0] / 2, self.shape[1] / 2)
        if not np.isfinite(centre).all():
            raise InputError(f"the image's coordinates lie outside {crs.name}; correct its CRS.")
        lengths = abs(complex(b, e)) * unit, abs(complex(a, d)) * unit
        if crs.is_projected and np.allclose(np.abs(centre), lengths, _TOLERATED_DISTORTION, 0):
            return nominal[0] * unit, nominal[1] * unit
        return self._geodesic_steps(crs, row, col)

    def _geodesic_steps(self, crs: pyproj.CRS, row: Any, col: Any) -> tuple[Any, Any]:
        to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        geod = crs.get_geod()
        assert geod is not None
        here = to_degrees.transform(*self.xy(row, col))
        steps = []
        for there in (self.xy(np.add(row, 1), col), self.xy(row, np.add(col, 1))):
            azimuth, _, length = geod.inv(*here, *to_degrees.transform(*there))
            steps.append(length * np.exp(1j * (math.pi / 2 - np.radians(azimuth))))
        return steps[0], steps[1]


def apply(transform: Affine, first: Any, second: Any) -> tuple[Floats, Floats]:
    """An affine transform of arrays of coordinates, in float64."""
    a, b, c, d, e, f = tuple(transform)[:6]
    first, second = np.asarray(first, np.float64), np.asarray(second, np.float64)
    return a * first + b * second + c, d * first + e * second + f


def mover(transform: Affine) -> Callable[[Floats], Floats]:
    """An affine transform as a function of ``(N, 2)`` coordinates."""
    return lambda points: np.column_stack(apply(transform, points[:, 0], points[:, 1]))


def reprojector(source: CRS | None, target: CRS | None) -> Callable[[Floats], Floats]:
    """A change of CRS as a function of ``(N, 2)`` coordinates; nothing if either is unknown."""
    if source is None or target is None or source == target:
        return lambda points: points
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return lambda points: np.column_stack(transformer.transform(points[:, 0], points[:, 1]))

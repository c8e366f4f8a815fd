"""Choosing the grid of a super-resolved map."""

import math
from dataclasses import replace

import numpy as np
from affine import Affine

from treegpu.errors import InputError
from treegpu.io.grid import Grid
from treegpu.io.raster import Raster
from treegpu.settings.srm import DEFAULT_SCALE, MAX_SCALE, SrmSettings
from treegpu.srm.footprint import covering


def open_pan(path: str, image: Raster) -> Raster:
    """Check a pan band."""
    pan = Raster.open(path, "pan")
    if len(pan.indexes) != 1:
        raise InputError(
            f"pan={path} has {len(pan.indexes)} bands; give a single band, "
            "and check that image and pan are not swapped."
        )
    return placed_on(pan, image)


def placed_on(other: Raster, image: Raster) -> Raster:
    """A raster that goes with an image. If neither is georeferenced, they cover the same ground."""
    both = f"{image.key}={image.path} and {other.key}={other.path}"
    if other.grid.georeferenced != image.grid.georeferenced:
        raise InputError(f"only one of {both} is georeferenced; georeference both.")
    grid = replace(other.grid, crs=other.grid.crs or image.grid.crs, unit_m=image.grid.unit_m)
    if not grid.georeferenced:
        down, along = np.divide(image.grid.shape, grid.shape)
        if not math.isclose(down, along, rel_tol=0.02):
            raise InputError(
                f"{both} differ in proportions and have no georeferencing; crop them to the same "
                "ground."
            )
        grid = replace(grid, transform=Affine.scale(along, down))
    return replace(other, grid=grid)


def fine_grid(image: Grid, pan: Raster | None, settings: SrmSettings) -> Grid:
    """A grid over the whole image: the pan band's own, unless a scale or a turn is asked for."""
    scale = settings.scale
    if scale is None and pan is not None:
        scale = math.sqrt(image.pixel_area_m2() / pan.grid.pixel_area_m2())
        if not 0.999 < scale <= MAX_SCALE:
            raise InputError(
                f"a pixel of the image spans {scale:.3g} of pan={pan.path}, not 1 to {MAX_SCALE}; "
                "check the two files, or set srm.scale."
            )
        if pan.grid.crs == image.crs and not settings.rotation_deg:
            return image.derived(*covering(image.shape, ~image.transform @ pan.grid.transform))
        scale = max(1, round(scale, 1))
    lattice = Affine.scale(1 / (scale or DEFAULT_SCALE))
    if settings.rotation_deg:
        # The turn is made on the ground, where the image's pixels need not be square.
        height, width = image.pixel_size_m
        squared = Affine.scale(math.sqrt(height / width), math.sqrt(width / height))
        lattice = squared @ Affine.rotation(settings.rotation_deg) @ lattice
    return image.derived(*covering(image.shape, lattice))


def to_pixels(image: Grid, fine: Grid) -> Affine:
    """From positions on the fine grid to positions on the image."""
    # Rounding takes out the noise that large map coordinates leave in the offsets.
    a, b, c, d, e, f = tuple(~image.transform @ fine.transform)[:6]
    return Affine(a, b, round(c, 7), d, e, round(f, 7))

"""The images of ``detect`` and ``fit``, and the settings that depend on them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from treegpu.config.commands import Command, DetectorCommand
from treegpu.detect import Allometry, DetectSettings, sun_position
from treegpu.errors import InputError, warn
from treegpu.io.areas import Mask
from treegpu.io.dates import zoned_time
from treegpu.io.grid import Grid, mover, reprojector
from treegpu.io.images import find_images
from treegpu.io.raster import Raster
from treegpu.io.tables import read_table
from treegpu.jobs.fine_grid import open_pan
from treegpu.jobs.run import Run
from treegpu.jobs.sources import Source, with_pan

_FIELD_COLUMNS = ("dbhcm", "crowndiameterm", "heightm", "crownheightm")


def open_image(path: str | Path, config: Command) -> Raster:
    """An image whose pixel size is known. A fourth band after red, green and blue is NIR."""
    raster = Raster.open(path, "image", bands=config.bands, pixel_size_m=config.pixel_size_m)
    if config.bands is None and raster.roles == ("red", "green", "blue", ""):
        warn("the bands were taken as red, green, blue and nir; if that is wrong, set bands.")
        raster = replace(raster, roles=("red", "green", "blue", "nir"))
    raster.grid.pixel_area_m2()  # An unknown pixel size is refused now.
    return raster


def open_sources(config: DetectorCommand, job: Run) -> list[Source]:
    """Check the header of every image, and survey a pan band."""
    assert config.image is not None
    paths = find_images(config.image)
    if config.pan is not None and len(paths) > 1:
        raise InputError(
            f"pan goes with one image, and there are {len(paths)}; run treegpu sharpen on each."
        )
    sources = []
    for name, path in paths.items():
        raster = open_image(path, config)
        source = Source(name, raster)
        if config.pan is not None:
            source = with_pan(source, open_pan(config.pan, raster), job)
        if config.mask is not None:
            source = replace(source, mask=Mask.open(config.mask, "mask", name, source.grid))
        sources.append(source)
    if len({source.grid.crs is None for source in sources}) > 1:
        raise InputError(f"only some of image={config.image} have a CRS; run the two kinds apart.")
    _warn_of_overlap([source.grid for source in sources])
    return sources


def _warn_of_overlap(grids: list[Grid]) -> None:
    if len(grids) > 1 and grids[0].crs:
        outlines = [
            shapely.transform(own.footprint, reprojector(own.crs, grids[0].crs)) for own in grids
        ]
        twice = 1 - shapely.union_all(outlines).area / shapely.area(outlines).sum()
        if twice > 0.01:
            warn(
                f"the images overlap by {twice:.0%} of their area, and trees there count once for "
                "each; join the images with gdalbuildvrt to count them once."
            )


def detector_settings(
    config: DetectorCommand, method: str, grid: Grid
) -> tuple[DetectSettings, Allometry | None]:
    """The settings, with the sun and crown range of ``time`` and ``allometry``; and the latter."""
    settings, allometry = config.detector(method), None
    if settings.method != "templates" and (config.time or config.allometry):
        raise InputError("time and allometry shape synthetic templates; add method=templates.")
    if config.time is not None:
        azimuth, elevation = _sun(config.time, grid)
        settings = replace(
            settings,
            templates=replace(
                settings.templates, sun_azimuth_deg=azimuth, sun_elevation_deg=elevation
            ),
        )
    if config.allometry is not None:
        remedy = "name its columns dbh_cm, crown_diameter_m, height_m and crown_height_m."
        table = read_table(config.allometry, "allometry", [_FIELD_COLUMNS], remedy)
        columns = np.array([table.numbers(name) for name in _FIELD_COLUMNS])
        columns[(columns <= 0) | (columns >= 999)] = np.nan
        allometry = Allometry.fit(*columns)
        if settings.crown_diameter_m is None:
            dbh = np.nanpercentile(columns[0], (2, 98))
            sizes = np.maximum(
                allometry.diameter[0] + allometry.diameter[1] * dbh, np.nanmin(columns[1])
            )
            settings = replace(settings, crown_diameter_m=tuple(sizes.round(2).tolist()))
    return settings, allometry


def _sun(text: str, grid: Grid) -> tuple[float, float]:
    """The sun's azimuth from the image's top, and its elevation."""
    time = zoned_time(text)
    if grid.crs is None:
        raise InputError("time needs an image with a CRS; set templates.sun_azimuth_deg instead.")
    degrees = CRS.from_epsg(4326)
    centre = np.array([grid.xy(grid.shape[0] / 2, grid.shape[1] / 2)])
    longitude, latitude = grid.centre_degrees
    azimuth, elevation = sun_position(time, longitude, latitude)
    if elevation < 5:
        raise InputError(
            f"at time={text} the sun is {elevation:.0f} degrees high there; check the zone."
        )
    turn = math.radians(azimuth)
    ahead = [
        [
            longitude + 1e-4 * math.sin(turn) / math.cos(math.radians(latitude)),
            latitude + 1e-4 * math.cos(turn),
        ]
    ]
    ends = mover(~grid.transform)(
        np.vstack([centre, reprojector(degrees, grid.crs)(np.array(ahead))])
    )
    right, down = (ends[1] - ends[0]) * grid.pixel_size_m[::-1]
    return round(math.degrees(math.atan2(right, -down)) % 360, 2), round(elevation, 2)

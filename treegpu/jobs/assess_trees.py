"""``treegpu assess`` for individual trees."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from treegpu.config.commands import Assess
from treegpu.errors import InputError, warn
from treegpu.io import labels
from treegpu.io.files import existing
from treegpu.io.grid import Grid
from treegpu.io.images import find_images
from treegpu.io.objects import in_pixels, read_objects, trees_file
from treegpu.io.raster import Raster
from treegpu.io.trees import read_skipped, stored_images
from treegpu.io.vector import is_vector, read_features
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.sources import SURVEY_PX
from treegpu.jobs.tally import MAPS, Tally
from treegpu.report import overview, pictures
from treegpu.report.page import Page, Section
from treegpu.report.trees import accuracy_headlines, size_plot
from treegpu.tiling.windows import Needs, cut


def run(config: Assess, result: Path, job: Run) -> Outcome:
    """Match a result's trees with the reference's, image by image."""
    assert config.reference is not None
    with job.stage("read"):
        rasters = {
            name: Raster.open(path, "image", bands=config.bands, pixel_size_m=config.pixel_size_m)
            for name, path in (find_images(config.image) if config.image else {}).items()
        }
        grids = {name: raster.grid for name, raster in rasters.items()}
        grids = (
            grids
            or (stored_images(result) if result.suffix.lower() == ".gpkg" else None)
            or _plane(config, result)
        )
        found = read_objects(result, "result", grids)
        skipped = read_skipped(result, grids) if result.suffix.lower() == ".gpkg" else {}
        tally = Tally(config, grids, read_objects(config.reference, "reference", grids))
    with job.stage("solve"):
        for name in grids:
            more: dict[str, Any] = {}
            if name in skipped and tally.reference:
                unseen = shapely.intersects_xy(skipped[name], *tally.reference[name].centres.T)
                more["unseen"] = np.flatnonzero(unseen)
                if tally.regions:
                    more["region_areas_m2"] = tally.regions.areas_m2(
                        grids[name], without=skipped[name]
                    )
            if name in rasters and len(tally.by_image) < MAPS:
                more["picture"] = _picture(rasters[name])
            tally.add(name, found[name][tally.count(name, found[name].centres)], **more)
    with job.stage("report"):
        summary, sections = tally.finish(job.folder)
        sizes = [
            np.concatenate([getattr(own, key) for own in tally.scores])
            for key in ("diameter_m", "reference_diameter_m")
        ]
        if np.isfinite(np.concatenate(sizes)).any():
            sections.insert(2, Section("Crown sizes", figures=[size_plot(*sizes)]))
    trees = summary["accuracy"]["detected"]
    headlines = [("Trees", f"{trees:,}"), *accuracy_headlines(summary)]
    return Outcome(
        {"trees": trees, **summary}, Page(f"Accuracy of {result.name}", headlines, sections)
    )


def _picture(raster: Raster) -> pictures.Picture:
    shape, view = raster.grid.shape, overview.Overview(raster.grid.shape)
    for tile in cut(shape, SURVEY_PX, Needs(0, 0)):
        shown = raster.read(tile.core)[pictures.display_bands(raster.roles)]
        view.add(tile.core, overview.thinned(shown, tile.core, shape))
    return pictures.stretch(view.values)


def _plane(config: Assess, result: Path) -> dict[str, Grid]:
    """Without images: one grid around the trees of both files, in the first CRS that either has."""
    assert config.reference is not None
    files = {"result": result, "reference": existing(config.reference, "reference")}
    files = {key: trees_file(path) for key, path in files.items()}
    crs, tables = None, {}
    for key, path in files.items():
        if path.is_dir() or in_pixels(path, key):
            raise InputError(f"{key}={path} goes by image; name the images with image=.")
        if is_vector(path):
            features = read_features(path, key, None)
            plausible = features.crs and not (
                features.crs.is_geographic and np.abs(features.total_bounds).max() > 360
            )
            crs = crs or (CRS.from_user_input(features.crs) if plausible else None)
        else:
            tables[key] = table = labels.read_tree_table(path, key)
            column = table.find(*labels.IMAGE_COLUMNS)
            if column and len(set(table.columns[column])) > 1 and not labels.in_degrees(table):
                raise InputError(f"{key}={path} covers several images; name them with image=.")
    if crs is None and any(map(labels.in_degrees, tables.values())):
        crs = CRS.from_epsg(4326)
    if crs is None and config.pixel_size_m is None:
        warn(
            "neither file has a CRS, so their coordinates are taken as metres; or set pixel_size_m."
        )
    probe = Grid((1, 1), Affine.identity(), crs, config.pixel_size_m or 1)
    points = [
        labels.table_objects(tables[key], probe).centres
        if key in tables
        else read_features(path, key, probe).bounds.to_numpy().reshape(-1, 2)
        for key, path in files.items()
    ]
    points = [own[np.isfinite(own).all(1)] for own in points]
    if not sum(map(len, points)):
        raise InputError("neither the result nor the reference holds a tree; check the two files.")
    low, high = np.concatenate(points).min(0), np.concatenate(points).max(0)
    side = 1.04 * max((high - low).max(), 1e-4 if crs and crs.is_geographic else 10)
    if (
        all(map(len, points))
        and max(np.ptp(own, axis=0).max() for own in points) < side / 100
        and side > 1e3 * (1e-5 if crs and crs.is_geographic else 1)
    ):
        raise InputError(
            f"reference={config.reference} does not overlap the result; check its place and CRS."
        )
    (x, y), cell = (low + high) / 2, side / 1000
    return {
        result.stem: Grid(
            (1000, 1000), Affine(cell, 0, x - side / 2, 0, -cell, y + side / 2), crs, probe.unit_m
        )
    }

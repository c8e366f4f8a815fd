"""``treegpu demo``: draw a scene, save it as a user's files would be, and map those."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from treegpu import synthetic
from treegpu.config.commands import Demo, MapCommand, Srm
from treegpu.io.classmap import streamed_classes
from treegpu.io.geotiff import write_values
from treegpu.io.grid import Grid
from treegpu.jobs import srm
from treegpu.jobs.run import Outcome, Run
from treegpu.settings.srm import DEFAULT_SCALE

_PIXEL_M = 2.0


def run(config: Demo, job: Run) -> Outcome:
    """Map a drawn scene, and score the map and maximum likelihood against the truth."""
    scale = int(config.srm.scale or DEFAULT_SCALE)
    with job.stage("draw"):
        shape = (config.size_px, config.size_px)
        scene = synthetic.draw_scene(
            shape, scale=scale, seed=config.seed, pixel_size_m=_PIXEL_M / scale
        )
        files = write_scene(job.folder / "scene", scene)
    shared = {field.name: getattr(config, field.name) for field in fields(MapCommand)}
    outcome = srm.run(Srm(**shared, **files), job)
    drawn = len(scene.trees)
    headlines = [("Trees drawn", f"{drawn:,}"), *outcome.page.headlines]
    page = replace(outcome.page, title="Tree crowns in a drawn scene", headlines=headlines)
    return Outcome({**outcome.summary, "trees_drawn": drawn}, page)


def write_scene(folder: Path, scene: synthetic.Scene) -> dict[str, Any]:
    """Save a scene in UTM coordinates, and return the ``srm`` keys that name its files."""
    folder.mkdir(parents=True, exist_ok=True)
    size = scene.pixel_size_m
    fine = Grid(
        scene.truth.shape, Affine(size, 0, 500_000, 0, -size, 5_800_000), CRS.from_epsg(32631)
    )
    coarse = fine.derived(Affine.scale(scene.scale), scene.training.shape)
    names = {
        "image": "ms.tif",
        "pan": "pan.tif",
        "training": "training.gpkg",
        "reference": "truth.tif",
    }
    paths = {key: folder / name for key, name in names.items()}
    write_values(paths["image"], coarse, scene.image, synthetic.BANDS)
    write_values(paths["pan"], fine, scene.pan[None], ["pan"])
    with streamed_classes(paths["reference"], fine, synthetic.CLASSES) as write:
        write(fine.whole, scene.truth[None])

    row, col = np.nonzero(scene.training)
    order = np.argsort(scene.training[row, col], kind="stable")
    row, col = row[order], col[order]
    classes = np.take(synthetic.CLASSES, scene.training[row, col] - 1)
    points = shapely.points(*coarse.xy(row + 0.5, col + 0.5))
    gpd.GeoDataFrame({"class": classes}, geometry=points, crs=fine.crs).to_file(paths["training"])
    return {key: str(path) for key, path in paths.items()}

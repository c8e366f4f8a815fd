"""``treegpu assess``: the accuracy of a class map, or of trees."""

from dataclasses import dataclass

import numpy as np
import torch

from treegpu.config.commands import Assess
from treegpu.errors import InputError
from treegpu.io.classmap import ClassRaster
from treegpu.io.files import existing
from treegpu.io.objects import SUFFIXES, in_pixels
from treegpu.io.samples import mixed_classes
from treegpu.io.tables import write_csv
from treegpu.io.vector import is_vector, read_features
from treegpu.jobs import assess_trees
from treegpu.jobs.reference import Reference, read_reference
from treegpu.jobs.run import Outcome, Run
from treegpu.report import overview
from treegpu.report.accuracy import assess_page
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile


@dataclass(frozen=True)
class _Comparing:
    classes: ClassRaster
    reference: Reference

    def read(self, tile: Tile) -> np.ndarray:
        truth = self.reference.truth.on(self.classes.grid.window(tile.core))
        return np.stack([self.classes.read(tile.core), truth])

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        return {
            "table": self.reference.table(*data),
            "layers": overview.thinned(data, tile.core, self.classes.grid.shape),
        }


def run(config: Assess, job: Run) -> Outcome:
    """Score a class map by pixel, or trees one by one."""
    assert config.result is not None
    assert config.reference is not None
    path = existing(config.result, "result")
    if path.is_dir() and (path / "classes.tif").exists() and _holds_classes(config):
        path /= "classes.tif"
    elif (path / "trees.gpkg").exists():
        path /= "trees.gpkg"
    if path.is_dir() or path.suffix.lower() in SUFFIXES:
        return assess_trees.run(config, path, job)
    if config.regions or config.canopy:
        raise InputError("regions and canopy apply to trees; for a class map, crop the reference.")
    with job.stage("read"):
        classes = ClassRaster.open(path, "result")
        reference = read_reference(
            config.reference, classes.grid, classes.names, config.class_column, config.merge
        )
    view, tables = overview.Overview(classes.grid.shape, 2), []
    for tile, result in job.tiles(
        "Comparing", _Comparing(classes, reference), job.tiler.cut(classes.grid.shape, Needs(0, 60))
    ):
        tables.append(result["table"])
        view.add(tile.core, result["layers"])
    matrix = reference.matrix(np.sum(tables, 0))
    with job.stage("write"):
        rows = zip(matrix.names, matrix.counts.tolist(), strict=True)
        header = ["map \\ reference", *matrix.names]
        write_csv(job.folder / "error_matrix.csv", header, [[name, *row] for name, row in rows])
    with job.stage("report"):
        accuracy = matrix.to_dict()
        mapped, truth = view.values.astype(np.uint8)
        maps = (mapped, reference.names), (truth, reference.truth.names)
        page = assess_page(path.name, accuracy, *maps, reference.agreement(mapped, truth))
    return Outcome({"accuracy": accuracy}, page)


def _holds_classes(config: Assess) -> bool:
    """Whether the reference is a raster or has several classes, where a run has trees as well."""
    path = existing(config.reference or "", "reference")
    if not is_vector(path) or in_pixels(path, "reference"):
        return path.is_file() and path.suffix.lower() not in SUFFIXES
    return (
        bool(config.class_column or config.merge)
        or mixed_classes(read_features(path, "reference", None)) is not None
    )

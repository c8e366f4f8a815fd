"""``treegpu assess``: the accuracy of a class map, of a raster of values, or of trees."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
import torch

from treegpu.config.commands import Assess
from treegpu.errors import InputError, warn
from treegpu.io.areas import Regions
from treegpu.io.classmap import ClassRaster, class_name
from treegpu.io.files import existing
from treegpu.io.grid import Grid
from treegpu.io.objects import SUFFIXES, in_pixels
from treegpu.io.samples import mixed_classes
from treegpu.io.tables import write_csv
from treegpu.io.vector import is_vector, read_features
from treegpu.jobs import assess_trees, assess_values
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
    parts: Regions | None

    def read(self, tile: Tile) -> np.ndarray:
        truth = self.reference.truth.on(self.classes.grid.window(tile.core))
        return np.stack([self.classes.read(tile.core), truth])

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        result = {
            "table": self.reference.table(*data),
            "layers": overview.thinned(data, tile.core, self.classes.grid.shape),
        }
        if self.parts:
            rows, cols = result["table"].shape
            grid, pairs = self.classes.grid.window(tile.core), data[0].astype(int) * cols + data[1]
            result["parts"] = self.parts.tables(grid, pairs, rows * cols).reshape(-1, rows, cols)
        return result


def run(config: Assess, job: Run) -> Outcome:
    """Score a class map by pixel, or trees one by one."""
    assert config.result is not None
    assert config.reference is not None
    path = existing(config.result, "result")
    if (
        path.is_dir()
        and (path / "classes.tif").exists()
        and (not (path / "trees.gpkg").exists() or _holds_classes(config))
    ):
        path /= "classes.tif"
    elif (path / "trees.gpkg").exists():
        path /= "trees.gpkg"
    elif path.is_dir():
        path = assess_values.values_in(path)
    if path.is_dir() or path.suffix.lower() in SUFFIXES:
        return assess_trees.run(config, path, job)
    if config.canopy:
        raise InputError("canopy applies to trees; for a class map, leave it out.")
    if config.continuous or (config.continuous is None and assess_values.holds_values(path)):
        return assess_values.run(config, path, job)
    return _score_classes(config, path, job)


def _score_classes(config: Assess, path: Path, job: Run) -> Outcome:
    assert config.reference is not None
    with job.stage("read"):
        classes = ClassRaster.open(path, "result")
        grid = classes.grid
        reference = read_reference(
            config.reference, grid, classes.names, config.class_column, config.merge
        )
        parts = (
            Regions.read(config.regions, [grid])
            if config.regions
            else _windows(config.reference, grid)
        )
    view, sums = overview.Overview(grid.shape, 2), Arrays()
    task, tiles = _Comparing(classes, reference, parts), job.tiler.cut(grid.shape, Needs(0, 60))
    for tile, result in job.tiles("Comparing", task, tiles):
        view.add(tile.core, result.pop("layers"))
        sums = {key: sums.get(key, 0) + own for key, own in result.items()}
    summary = reference.scores(sums["parts"].sum(0) if config.regions else sums["table"])
    if parts and not config.regions and summary["accuracy"]["overall"] == 1:
        warn("the windows agree with the map everywhere; correct their column class first.")
    with job.stage("write"):
        names, counts = summary["accuracy"]["classes"], summary["accuracy"]["matrix"]
        rows = [[name, *row] for name, row in zip(names, counts, strict=True)]
        write_csv(job.folder / "error_matrix.csv", ["map \\ reference", *names], rows)
        if parts:
            pairs = zip(parts.names, sums["parts"], strict=True)
            summary["regions"] = [{"name": k, **reference.part_scores(own)} for k, own in pairs]
            rows = [
                [own["name"], name, *row]
                for own in summary["regions"]
                for name, row in zip(names, own["accuracy"]["matrix"], strict=True)
            ]
            write_csv(
                job.folder / "error_matrices.csv", ["region", "map \\ reference", *names], rows
            )
    with job.stage("report"):
        mapped, truth = view.values.astype(np.uint8)
        maps = (mapped, reference.names), (truth, reference.truth.names)
        page = assess_page(path.name, summary, *maps, reference.agreement(mapped, truth))
    return Outcome(summary, page)


def _windows(path: str, grid: Grid) -> Regions | None:
    """The windows of a reference that has a column ``window``, as validation windows do."""
    features = read_features(path, "reference", grid) if is_vector(path) else None
    if features is None or "window" not in features or features["window"].isna().all():
        return None
    own = {
        class_name(k): shapely.geometrycollections(v.geometry.to_numpy()).convex_hull
        for k, v in features.groupby("window")
    }
    return Regions([f"window {name}" for name in own], np.array(list(own.values())), grid)


def _holds_classes(config: Assess) -> bool:
    """Whether the reference is a raster or has several classes, where a run has trees as well."""
    path = existing(config.reference or "", "reference")
    if not is_vector(path) or in_pixels(path, "reference"):
        return path.is_file() and path.suffix.lower() not in SUFFIXES
    return (
        bool(config.class_column or config.merge)
        or mixed_classes(read_features(path, "reference", None)) is not None
    )

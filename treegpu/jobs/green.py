"""``treegpu green``: a city's green structure, from segments and fuzzy rules."""

import random
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import torch

from treegpu import green
from treegpu.config.commands import Green
from treegpu.errors import InputError, warn
from treegpu.green.calibration import credits
from treegpu.green.scene import Survey
from treegpu.green.structure import corridor_reach_px
from treegpu.io.areas import Regions
from treegpu.io.classmap import ClassRaster, class_name, streamed_classes
from treegpu.io.grid import mover
from treegpu.io.layers import LayerWriter
from treegpu.io.rule_files import read_rules, write_rules
from treegpu.io.samples import Samples, read_samples
from treegpu.jobs import green_validation
from treegpu.jobs.green_structure import Measuring, measure, open_earlier
from treegpu.jobs.green_tiles import Mapping, Sampling, Scene, Surveying, sampled
from treegpu.jobs.reference import read_reference
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.sources import SURVEY_PX
from treegpu.report import overview
from treegpu.report.green import green_page
from treegpu.tiling.seams import Seams
from treegpu.tiling.store import prefixed
from treegpu.tiling.windows import Needs, cut

_MAX_SAMPLED_TILES = 40


def run(config: Green, job: Run) -> Outcome:
    """Check every input, calibrate if there are samples, map, and measure the map."""
    green_validation.keep_edits(Path(config.out or ""))
    with job.stage("read"):
        rules, scene = read_rules(config.rules), Scene.open(config)
        grid = scene.grid
        corridor_reach_px(grid.pixel_size_m, config.corridor_gap_m)
        # One blank pixel shows whether the bands give all that the rules ask for.
        blank = torch.ones(len(scene.raster.roles), 1, 1)
        green.map_green(blank, 1, bands=scene.raster.roles, rules=rules)
        samples: Samples | None = None
        drawn: tuple[str, ...] = ()
        if config.training:
            samples = read_samples(config.training, "training", grid, config.class_column)
            samples, drawn = _renamed(samples, config, rules), samples.names
        regions = Regions.read(config.regions, [grid]) if config.regions else None
        earlier = open_earlier(config.earlier, grid) if config.earlier else None
        reference = None
        if config.reference:
            reference = read_reference(
                config.reference, grid, green.CLASSES, config.class_column, config.merge, drawn
            )
    tiles = cut(grid.shape, SURVEY_PX, Needs(0, 0))
    first, *rest = (
        Survey(**{name: torch.as_tensor(values) for name, values in own.items()})
        for _, own in job.tiles("Surveying", Surveying(scene), tiles, "read")
    )
    survey, start = sum(rest, first), rules
    summary: dict[str, Any] = {}
    if samples:
        sampling = Sampling(scene, rules, survey, samples)
        fitted = job.tiler.shrinking(lambda: _calibrated(sampling, job, config.seed))
        rules, summary["calibration"] = (
            fitted.rules,
            {"before": fitted.before, "after": fitted.after},
        )
    write_rules(job.folder / "rules.yaml", rules)
    job.tell_warnings()

    picture, count = job.tiler.shrinking(lambda: _map(Mapping(scene, rules, survey), job))
    codes = np.arange(1, len(green.CLASSES) + 1)
    classes = ClassRaster(job.folder.absolute() / "classes.tif", "out", grid, codes, green.CLASSES)
    measuring = Measuring(classes, config.corridor_gap_m, regions, earlier, reference)
    measured, view = job.tiler.shrinking(lambda: measure(measuring, job))
    summary = {"segments": count, **measured, **summary}
    if config.validation.windows:
        with job.stage("write"):
            windows = green_validation.draw_windows(
                grid, view, regions, config.validation, config.seed
            )
            summary["validation"] = green_validation.write_windows(job.folder, grid, windows)
    with job.stage("report"):
        insets = [
            (w, scene.colours(scene.read(w)), classes.read(w)) for w in overview.insets(grid.shape)
        ]
        page = green_page(
            scene.raster.path.name, summary, picture.values, view.values, insets, (start, rules)
        )
    return Outcome(summary, page)


def _renamed(samples: Samples, config: Green, rules: green.Rules) -> Samples:
    """The training samples, under the names that ``merge`` gives them."""
    group = {
        class_name(n): class_name(k) for k, names in (config.merge or {}).items() for n in names
    }
    own = (name if name in green.CLASSES else group.get(name, name) for name in samples.names)
    samples = replace(samples, names=tuple(own))
    if len(credits(rules, samples.names).unique(dim=0)) < 2:
        raise InputError(
            f"training={config.training} has only {', '.join(samples.names)}; sample two classes "
            "or more, best of all trees, grass and grey."
        )
    return samples


def _calibrated(task: Sampling, job: Run, seed: int) -> green.Calibration:
    grid, shapes = task.scene.grid, task.samples.shapes
    tiles = [
        tile
        for tile in job.tiler.cut(grid.shape, task.scene.needs(task.rules), side=SURVEY_PX)
        if shapely.intersects(shapes, grid.window(tile.core).footprint).any()
    ]
    if len(tiles) > _MAX_SAMPLED_TILES:
        warn(f"the samples lie on {len(tiles)} tiles, of which {_MAX_SAMPLED_TILES} are used.")
        tiles = random.Random(seed).sample(tiles, _MAX_SAMPLED_TILES)
    results = (
        sampled(own, job.device) for _, own in job.tiles("Sampling", task, tiles, "calibrate")
    )
    segments, counts = zip(*results, strict=True)
    with job.stage("calibrate"):
        joined = green.Segments.joined(segments)
        return green.calibrate(joined, torch.cat(counts), task.samples.names, task.rules)


def _map(task: Mapping, job: Run) -> tuple[overview.Overview, int]:
    """Write ``classes.tif`` and ``segments.gpkg``; return a view of the image, and the count."""
    grid, seams = task.scene.grid, Seams()
    view, pixel_m2 = overview.Overview(grid.shape), float(grid.pixel_area_m2())
    writer = LayerWriter(
        job.folder / "segments.gpkg", "segments", grid.crs, key="segment_id",
        style=green_validation.STYLE,
    )  # fmt: skip
    tiles = job.tiler.cut(grid.shape, task.scene.needs(task.rules))
    with streamed_classes(job.folder / "classes.tif", grid, green.CLASSES) as write:
        for tile, result in job.tiles("Mapping", task, tiles):
            with job.stage("write"):
                write(tile.core, result["classes"][None])
                for shapes, sums in seams.add(prefixed(result, "piece."), tile.core, grid.shape):
                    columns = _columns(result["columns"].tolist(), task.rules, sums[3:] / sums[0])
                    columns["area_m2"] = sums[0] * pixel_m2
                    writer.add(shapely.transform(shapes, mover(grid.transform)), columns)
            view.add(tile.core, result["overview"])
    with job.stage("write"):
        writer.close()
    return view, writer.written


def _columns(names: list[str], rules: green.Rules, means: np.ndarray) -> dict[str, Any]:
    """A segment that two tiles saw differently gets their mean, and the class of most of it."""
    values, leaves, classes = np.split(means, [len(names), -len(green.CLASSES)])
    return {
        "class": np.array(green.CLASSES, object)[classes.argmax(0)],
        "rule_class": np.array(rules.leaves, object)[leaves.argmax(0)],
        **dict(zip(names, values.astype(np.float32), strict=True)),
    }

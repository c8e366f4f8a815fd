"""``treegpu srm``: super-resolved classes and crowns."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from treegpu import srm
from treegpu.config.commands import Srm
from treegpu.io.classmap import ClassRaster, streamed_classes
from treegpu.io.files import write_json
from treegpu.io.geotiff import streamed_values
from treegpu.io.grid import Floats, mover
from treegpu.io.trees import TreeWriter
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.srm_inputs import Inputs, read_inputs
from treegpu.jobs.srm_scene import FineScene
from treegpu.jobs.srm_tiles import PIECE, Describing, Solving
from treegpu.report import overview
from treegpu.report.feature_space import feature_space
from treegpu.report.srm import LAYERS, srm_page
from treegpu.srm import storage
from treegpu.srm.annealing import Trace, expected_sweeps
from treegpu.tiling.seams import Regions, Seams
from treegpu.tiling.store import prefixed
from treegpu.tiling.windows import Tile, around


@dataclass
class _Totals:
    """What the tiles add up to."""

    view: overview.Overview
    counts: Any = 0
    energy: Any = 0.0
    tables: Any = 0
    crown_area_m2: Any = None


def run(config: Srm, job: Run) -> Outcome:
    """Map one scene."""
    inputs = read_inputs(config, partial(job.tiles, stage="read"))
    scene, settings = inputs.scene, config.srm
    if "auto" in (settings.lam, settings.lam_pan):
        with job.stage("tune"), job.progress("Choosing weights", "search") as tick:
            part = scene.part(inputs.richest).to(job.device)
            settings = srm.choose_weights(
                part.image,
                inputs.statistics,
                pan=part.pan,
                settings=settings,
                footprint=part.footprint,
                progress=tick,
            )
    solving = Solving(scene, inputs.statistics, settings, config.seed)
    trace = job.tiler.shrinking(lambda: _solve(solving, job))
    classes = ClassRaster.open(job.folder / "classes.tif", "out")
    describing = Describing(solving, classes, inputs.tree_labels, config.crowns, inputs.reference)
    totals = job.tiler.shrinking(lambda: _describe(describing, job))
    write_json(job.folder / "statistics.json", storage.to_document(inputs.statistics))
    with job.stage("report"):
        summary = _summary(inputs, settings, totals, trace)
        insets, close_up = {}, replace(describing, inset=True)
        for window in overview.insets(scene.fine.shape):
            tile = around(window, scene.fine.shape, close_up.needs)
            if result := close_up.compute(tile, close_up.read(tile), job.device):
                insets[f"From row {window.top}, column {window.left}"] = result["layers"]
        samples = {name: values.numpy() for name, values in inputs.samples.items()}
        page = srm_page(
            name=scene.raster.path.name,
            summary=summary,
            layers=totals.view.values,
            insets=insets,
            crown_area_m2=totals.crown_area_m2,
            trace=trace,
            features=feature_space(
                inputs.pixels.numpy(), scene.raster.roles, inputs.statistics, samples
            ),
        )
    if settings != config.srm:
        chosen = "lam={lam:g} lam_pan={lam_pan:g}".format(**summary)
        page = replace(page, headlines=[*page.headlines, ("Chosen weights", chosen)])
    return Outcome(summary, page)


def _solve(task: Solving, job: Run) -> Trace:
    """Write ``classes.tif``, and return the trace of the tile with the most data."""
    grid = task.scene.fine
    tiles, most, trace = job.tiler.cut(grid.shape, task.needs), -1, Trace(0)
    alone = len(tiles) == 1 and job.tiler.local
    with (
        job.progress(
            "Solving", "sweep", expected_sweeps(task.settings), warn_first=False, shown=alone
        ) as tick,
        streamed_classes(job.folder / "classes.tif", grid, task.statistics.names) as write,
    ):
        for tile, result in job.tiles(
            "Solving", replace(task, tick=tick if alone else None), tiles
        ):
            write(tile.core, result["labels"][None])
            if "trace" in result and np.count_nonzero(result["labels"]) > most:
                most = int(np.count_nonzero(result["labels"]))
                trace = Trace(int(result["passes"]), *result["trace"].tolist())
    return trace


def _describe(task: Describing, job: Run) -> _Totals:
    """Write ``probabilities.tif`` and ``trees.gpkg``."""
    scene, seams = task.solving.scene, Seams()
    grid, names = scene.fine, task.solving.statistics.names
    totals, areas = _Totals(overview.Overview(grid.shape, len(LAYERS))), [np.empty(0)]
    writer = TreeWriter(job.folder / "trees.gpkg", {scene.raster.path.stem: grid})
    tiles: list[Tile] = job.tiler.cut(grid.shape, task.needs)
    with streamed_values(job.folder / "probabilities.tif", grid, names) as write:
        for tile, result in job.tiles("Drawing crowns", task, tiles, stage="crowns"):
            with job.stage("write"):
                for regions in seams.add(prefixed(result, PIECE), tile.core, grid.shape):
                    areas.append(_write_crowns(regions, scene, writer))
                if not result:
                    continue
                write(tile.core, result["probabilities"])
            totals.view.add(tile.core, result["layers"])
            for key in ("counts", "energy", "tables"):
                setattr(totals, key, getattr(totals, key) + result.get(key, 0))
    with job.stage("write"):
        writer.close()
    return replace(totals, crown_area_m2=np.concatenate(areas))


def _write_crowns(regions: Regions, scene: FineScene, writer: TreeWriter) -> Floats:
    """Write whole crowns, and return their areas, each true at its own latitude."""
    grid, (shapes, (size, *sums)) = scene.fine, regions
    row, col, score = (own / size for own in sums)
    area_m2 = size * grid.pixel_area_m2(row, col)
    polygons, points = (
        shapely.transform(shapes, mover(grid.transform)),
        shapely.points(*grid.xy(row, col)),
    )
    # The centroid of a bent crown can lie outside it.
    astray = ~shapely.contains(polygons, points)
    points[astray] = shapely.point_on_surface(polygons[astray])
    columns = {
        "image": np.full(len(row), scene.raster.path.stem),
        "score": score.clip(0, 1),
        "diameter_m": 2 * np.sqrt(area_m2 / np.pi),
        "area_m2": area_m2,
    }
    writer.add(points, polygons, columns)
    return area_m2


def _summary(
    inputs: Inputs, settings: srm.SrmSettings, totals: _Totals, trace: Trace
) -> dict[str, Any]:
    scene, names, counts = inputs.scene, inputs.statistics.names, totals.counts.tolist()
    pixel_m2, trees = float(scene.fine.pixel_area_m2()), len(totals.crown_area_m2)
    area_m2 = sum(counts) * pixel_m2
    distances = srm.separability(inputs.statistics)
    summary = {
        "trees": trees,
        "area_m2": area_m2,
        "density_per_ha": trees / area_m2 * 1e4 if area_m2 else 0.0,
        "crown_area_m2": float(totals.crown_area_m2.sum()),
        "scale": round(scene.scale, 4),
        "pixel_size_m": pixel_m2**0.5,
        "lam": settings.lam,
        "lam_pan": 0.0 if scene.pan is None else settings.lam_pan,
        "energy": float(totals.energy) / max(1, sum(counts)),
        "sweeps": len(trace.energy),
        "classes": [
            {
                "name": name,
                "tree": label in inputs.tree_labels,
                "area_m2": count * pixel_m2,
                "samples": inputs.samples[name].shape[1] if name in inputs.samples else None,
            }
            for label, (name, count) in enumerate(zip(names, counts, strict=True), 1)
        ],
        "separability": {
            "jeffries_matusita": distances.jeffries_matusita.tolist(),
            "transformed_divergence": distances.transformed_divergence.tolist(),
        },
    }
    if inputs.reference is not None:
        ours, theirs = (inputs.reference.matrix(table).to_dict() for table in totals.tables)
        summary |= {"accuracy": ours, "maximum_likelihood_accuracy": theirs}
    return summary

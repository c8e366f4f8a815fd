"""``treegpu detect``: find, size and count trees."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from itertools import groupby

import numpy as np
import shapely
from torch import Tensor

from treegpu import detect
from treegpu.accuracy import Objects
from treegpu.config.commands import Detect
from treegpu.detect.stack import completed, visible_diameters
from treegpu.detect.storage import adjusted, with_weights
from treegpu.errors import warn
from treegpu.io.grid import Floats, Grid, reprojector
from treegpu.io.models import read_model
from treegpu.io.objects import read_objects
from treegpu.io.trees import TreeWriter
from treegpu.jobs.detect_tiles import TREE, Detection, needs_of, survey
from treegpu.jobs.imagery import detector_settings, open_sources
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.sources import Source
from treegpu.jobs.tally import MAPS, Tally
from treegpu.report import overview, pictures
from treegpu.report.page import Page, Section
from treegpu.report.trees import accuracy_headlines, count_headlines, method_name, size_plot
from treegpu.shapes import circle_radii, ray_polygons
from treegpu.tiling.store import Arrays, prefixed
from treegpu.tiling.windows import Tile

# What a user may still change in a fitted model.
_ADJUSTABLE = ("threshold", "min_distance_m", "tree_mask")


def run(config: Detect, job: Run) -> Outcome:
    """Detect trees tile by tile, and write them as they come."""
    sources = open_sources(config, job)
    with job.stage("read"):
        grids = {source.name: source.grid for source in sources}
        roles = set.intersection(*(set(source.raster.roles) for source in sources))
        shared = [role for role in sources[0].raster.roles if role in roles]
        model = with_weights(_model(config, sources[0].grid), shared)
        sources = [replace(own, by_ratio=model.network is not None) for own in sources]
        reference = (
            None if config.reference is None else read_objects(config.reference, "reference", grids)
        )
        tally = Tally(config, grids, reference, model.count_error)
    tiles = [
        tile
        for k, own in enumerate(sources)
        for tile in job.tiler.cut(own.grid.shape, needs_of(own, model), k)
    ]
    places = None
    if reference is not None:
        places = [
            np.column_stack(grids[name].position(*own.centres.T)) for name, own in reference.items()
        ]
    task = Detection(
        sources,
        model,
        survey(sources, model, tiles, job),
        config.outlines == "grown",
        tally.regions,
        places,
    )
    writer, sizes = TreeWriter(job.folder / "trees.gpkg", grids), []
    for index, results in groupby(job.tiles("Detecting", task, tiles), lambda pair: pair[0].image):
        sizes += _gather(sources[index], results, tally, writer, job)
    with job.stage("write"):
        writer.close()
    with job.stage("report"):
        counted, sections = tally.finish(job.folder)
        diameter_m = np.concatenate(sizes)
        area_m2, trees = sum(row["area_m2"] for row in tally.by_image), len(diameter_m)
        used = completed(model.settings, model.bands or sources[0].raster.roles)
        summary = {
            "trees": trees,
            **tally.interval(trees),
            "area_m2": area_m2,
            "density_per_ha": trees / area_m2 * 1e4 if area_m2 else 0.0,
            "crown_area_m2": float(np.pi * (diameter_m**2).sum() / 4),
            "images": len(sources),
            **{
                key: value
                for key, value in asdict(used).items()
                if key in ("method", "feature", "crown_diameter_m", "threshold")
            },
            **counted,
        }
        truth = np.concatenate([own.reference_diameter_m for own in tally.scores] or [np.empty(0)])
        sections.insert(1, Section("Crown sizes", figures=[size_plot(diameter_m, truth)]))
    title = (
        f"Trees in {sources[0].raster.path.name if len(sources) == 1 else f'{len(sources)} images'}"
    )
    return Outcome(
        summary,
        Page(
            title,
            [
                *count_headlines(summary),
                *accuracy_headlines(summary),
                ("Method", method_name(used.method, used.feature, model.bands)),
            ],
            sections,
        ),
    )


def _model(config: Detect, grid: Grid) -> detect.Model:
    if config.model is None:
        settings, allometry = detector_settings(config, grid)
        if allometry is None:
            return detect.Model(settings)
        unit = math.sqrt(grid.pixel_area_m2())
        drawn = detect.synthetic_templates(
            visible_diameters(settings, unit),
            unit,
            settings=settings.templates,
            allometry=allometry,
        )
        return detect.Model(settings, templates=tuple(drawn))
    model, usual = read_model(config.model), detect.DetectSettings()
    given = {own.name: getattr(config, own.name) for own in fields(usual)}
    views = config.learned.views if config.learned.views != usual.learned.views else None
    given["learned"] = replace(config.learned, views=usual.learned.views)
    given = {
        k: v for k, v in given.items() if v not in (getattr(usual, k), getattr(model.settings, k))
    }
    ignored = [key for key in given if key not in _ADJUSTABLE] + [
        key for key in ("time", "allometry") if getattr(config, key)
    ]
    if ignored:
        warn(f"the model fixes {', '.join(ignored)}, so the given values are not used.")
    learned = replace(model.settings.learned, views=views or model.settings.learned.views)
    return adjusted(model, learned=learned, **{k: v for k, v in given.items() if k in _ADJUSTABLE})


def _gather(
    source: Source,
    results: Iterable[tuple[Tile, Arrays]],
    tally: Tally,
    writer: TreeWriter,
    job: Run,
) -> list[Floats]:
    """Write and tally one image's tiles, and return its trees' diameters."""
    grid, shown = source.grid, len(tally.by_image) < MAPS
    to_first = reprojector(grid.crs, next(iter(tally.grids.values())).crs)
    view = overview.Overview(grid.shape) if shown else None
    windows = overview.insets(grid.shape) if shown else []
    parts, sizes, ground = [], [], []
    for tile, result in results:
        with job.stage("write"):
            trees = prefixed(result, TREE)
            kept = tally.count(source.name, np.column_stack(grid.xy(trees["row"], trees["col"])))
            trees = {name: column[kept] for name, column in trees.items()}
            found = as_objects(trees, grid)
            placed = found.moved(to_first)
            columns = {
                "image": np.full(len(found), source.name),
                **{name: trees[name] for name in ("score", "diameter_m")},
                "area_m2": np.pi * trees["diameter_m"] ** 2 / 4,
                **{k: v for k, v in trees.items() if k not in ("row", "col", "radii_m")},
            }
            writer.add(shapely.points(placed.centres), placed.shapes, columns)
            if "skipped" in result:
                skipped = shapely.from_wkb(result["skipped"].tobytes())
                writer.skip(source.name, shapely.transform(skipped, to_first))
        if windows and tally.reference is None:
            # Outlines are most of a tree's memory, and only the insets still need them.
            row, col = trees["row"], trees["col"]
            near = [
                (row >= w.top) & (row < w.top + w.rows) & (col >= w.left) & (col < w.left + w.cols)
                for w in windows
            ]
            found = replace(found, shapes=np.where(np.any(near, 0), found.shapes, np.array(None)))
        parts.append(found)
        sizes.append(trees["diameter_m"])
        ground.append(
            (result["area_m2"], result.get("region_areas_m2", 0), result.get("unseen", ()))
        )
        if view:
            view.add(tile.core, result["overview"])
    with job.stage("report"):
        areas, region_areas, unseen = zip(*ground, strict=True)
        roles = source.raster.roles
        tally.add(
            source.name,
            Objects.joined(parts),
            area_m2=float(sum(areas)),
            region_areas_m2=np.sum(region_areas, 0),
            unseen=np.concatenate(unseen),
            picture=pictures.stretch(view.values) if view else None,
            insets=[
                (w, picture_of(source.image(source.read(w), job.device), roles)) for w in windows
            ],
        )
    return sizes


def as_objects(trees: Arrays, grid: Grid) -> Objects:
    """Trees in map coordinates, with their grown outlines or else circles."""
    row, col = trees["row"], trees["col"]
    radii = trees["radii_m"] if "radii_m" in trees else circle_radii(trees["diameter_m"])
    crowns = ray_polygons(row, col, radii, grid.pixel_size_m, grid.transform)
    return Objects.of(crowns, trees["score"], np.column_stack(grid.xy(row, col)))


def picture_of(values: Tensor, roles: Sequence[str]) -> pictures.Picture:
    """An image in colour, thinned to a size that a report can show."""
    step = 1 + max(values.shape[1:]) // 2400
    return pictures.stretch(values[pictures.display_bands(roles), ::step, ::step].cpu().numpy())

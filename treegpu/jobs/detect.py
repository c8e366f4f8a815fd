"""``treegpu detect``: find, size and count trees."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from itertools import groupby

import numpy as np
import shapely
from torch import Tensor

from treegpu import detect
from treegpu.accuracy import Objects
from treegpu.config.commands import Detect
from treegpu.detect.base import visible_diameters
from treegpu.detect.finding import prepare_model
from treegpu.detect.model import apply_overrides
from treegpu.detect.registry import detector_class, detector_for
from treegpu.errors import warn
from treegpu.io.grid import Floats, Grid, reprojector
from treegpu.io.models import read_model
from treegpu.io.objects import read_objects
from treegpu.io.trees import TreeWriter
from treegpu.jobs.detect_tiles import TREE, Detection, needs_of, survey
from treegpu.jobs.imagery import detector_settings, open_sources
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.scenes import at_reading_size, choose_method, pixel_side_m, scene_of_sources
from treegpu.jobs.sources import Source
from treegpu.jobs.tally import MAPS, Tally
from treegpu.report import overview, pictures
from treegpu.report.page import Page, Section
from treegpu.report.trees import MAX_OUTLINES, accuracy_headlines, count_headlines, size_plot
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
        reference = (
            None if config.reference is None else read_objects(config.reference, "reference", grids)
        )
        model = _model(config, sources)
        method = model.settings.method
        sources = [replace(source, by_ratio=method == "learned") for source in sources]
        model = prepare_model(model, scene_of_sources(sources, job.device))
        sources = [at_reading_size(source, model) for source in sources]
        detector = detector_for(model)
        tally = Tally(config, grids, reference, model.count_error)
    tiles = [
        tile
        for k, own in enumerate(sources)
        for tile in job.tiler.cut(own.grid.shape, needs_of(own, model), k)
    ]
    with job.stage("read"):
        doubts = detector_class(method).doubts(model, scene_of_sources(sources, job.device))
    for doubt in doubts:
        warn(doubt)
    places = None
    if reference is not None:
        places = [
            np.column_stack(source.grid.position(*reference[source.name].centres.T))
            for source in sources
        ]
    moments = survey(sources, model, tiles, job)
    task = Detection(sources, model, moments, _grows(config, model), tally.regions, places)
    writer, sizes, canopy_m2 = TreeWriter(job.folder / "trees.gpkg", grids), [], 0.0
    for index, results in groupby(job.tiles("Detecting", task, tiles), lambda pair: pair[0].image):
        image_sizes, image_canopy_m2 = _gather(sources[index], results, tally, writer, job)
        sizes += image_sizes
        canopy_m2 += image_canopy_m2
    with job.stage("write"):
        writer.close()
    with job.stage("report"):
        counted, sections = tally.finish(job.folder)
        diameter_m = np.concatenate(sizes)
        area_m2, trees = sum(row["area_m2"] for row in tally.by_image), len(diameter_m)
        bands = model.bands or sources[0].raster.roles
        used = detector.fill_defaults(model.settings, bands)
        summary = {
            "trees": trees,
            **tally.interval(trees),
            "area_m2": area_m2,
            "density_per_ha": trees / area_m2 * 1e4 if area_m2 else 0.0,
            "crown_area_m2": float(np.pi * (diameter_m**2).sum() / 4),
            "canopy_cover": canopy_m2 / area_m2 if area_m2 else 0.0,
            "detector": detector.title(model, bands),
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
                ("Method", summary["detector"]),
            ],
            sections,
        ),
    )


def _grows(config: Detect, model: detect.Model) -> bool:
    """Whether crowns follow the image: unless circles, or a method that draws them, is named."""
    if config.outlines is not None:
        return config.outlines == "grown"
    by_default = config.model is None and config.asked_method in (None, "learned")
    return by_default or detector_for(model).traces_outlines


def _model(config: Detect, sources: Sequence[Source]) -> detect.Model:
    if config.model is not None:
        return _stored_model(config, config.model)
    settings, allometry = detector_settings(config, choose_method(config, sources), sources[0].grid)
    if allometry is None:
        return detect.Model(settings)
    pixel_m = pixel_side_m(sources[0])
    drawn = detect.synthetic_templates(
        visible_diameters(settings, pixel_m),
        pixel_m,
        settings=settings.templates,
        allometry=allometry,
    )
    return detect.Model(settings, templates=tuple(drawn))


def _stored_model(config: Detect, folder: str) -> detect.Model:
    model, usual = read_model(folder), detect.DetectSettings()
    given = vars(config.detector(config.method or usual.method))
    views = config.learned.views
    given["learned"] = replace(config.learned, views=usual.learned.views, network="auto")
    given = {
        k: v for k, v in given.items() if v not in (getattr(usual, k), getattr(model.settings, k))
    }
    ignored = [key for key in given if key not in _ADJUSTABLE] + [
        key for key in ("time", "allometry") if getattr(config, key)
    ]
    if ignored:
        warn(f"the model fixes {', '.join(ignored)}, so the given values are not used.")
    learned = replace(model.settings.learned, views=views or model.settings.learned.views)
    return apply_overrides(
        model, learned=learned, **{k: v for k, v in given.items() if k in _ADJUSTABLE}
    )


def _gather(
    source: Source,
    results: Iterable[tuple[Tile, Arrays]],
    tally: Tally,
    writer: TreeWriter,
    job: Run,
) -> tuple[list[Floats], float]:
    """Write and tally one image's tiles. Return its trees' diameters, and the area under them."""
    grid, shown = source.grid, len(tally.by_image) < MAPS
    to_first = reprojector(grid.crs, next(iter(tally.grids.values())).crs)
    view = overview.Overview(grid.shape) if shown else None
    windows = overview.insets(grid.shape) if shown else []
    parts: list[Objects] = []
    sizes, ground, canopy_m2 = [], [], 0.0
    for tile, result in results:
        with job.stage("write"):
            trees = prefixed(result, TREE)
            kept = tally.count(source.name, np.column_stack(grid.xy(trees["row"], trees["col"])))
            trees = {name: column[kept] for name, column in trees.items()}
            area_m2 = np.pi * trees["diameter_m"] ** 2 / 4
            # Tiles that an earlier release left lack the crowns' union.
            canopy_m2 += float(trees.pop("covered_m2", area_m2).sum())
            found = as_objects(trees, grid)
            placed = found.moved(to_first)
            columns = {
                "image": np.full(len(found), source.name),
                **{name: trees[name] for name in ("score", "diameter_m")},
                "area_m2": area_m2,
                **{k: v for k, v in trees.items() if k not in ("row", "col", "radii_m")},
            }
            writer.add(shapely.points(placed.centres), placed.shapes, columns)
            if "skipped" in result:
                skipped = shapely.from_wkb(result["skipped"].tobytes())
                writer.skip(source.name, shapely.transform(skipped, to_first))
        crowded = sum(map(len, parts)) + len(found) > MAX_OUTLINES
        if crowded and windows and tally.reference is None:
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
                (
                    grid.window(window),
                    picture_of(source.image(source.read(window), job.device), roles),
                )
                for window in windows
            ],
        )
    return sizes, canopy_m2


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

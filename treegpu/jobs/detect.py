"""``treegpu detect``: find, size and count trees."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import shapely
from torch import Tensor

from treegpu import detect
from treegpu.accuracy import Objects
from treegpu.config.commands import Detect
from treegpu.detect.detector import completed, visible_diameters
from treegpu.errors import warn
from treegpu.io.areas import burnt
from treegpu.io.grid import Grid, reprojector
from treegpu.io.models import read_model
from treegpu.io.objects import read_objects
from treegpu.io.trees import circles, rings, write_trees
from treegpu.jobs.imagery import Source, detector_settings, open_sources
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.tally import MAPS, Tally
from treegpu.report import pictures
from treegpu.report.page import Page, Section
from treegpu.report.trees import accuracy_headlines, count_headlines, size_plot

# What a user may still change in a fitted model.
_ADJUSTABLE = ("threshold", "min_distance_m", "tree_mask")


def run(config: Detect, job: Run) -> Outcome:
    """Detect trees in each image in turn."""
    with job.stage("read"):
        sources = open_sources(config)
        grids = {source.name: source.grid for source in sources}
        model = _model(config, sources[0].grid)
        reference = (
            None if config.reference is None else read_objects(config.reference, "reference", grids)
        )
        tally = Tally(config, grids, reference)
    tables = []
    with job.progress("Detecting", "image", len(sources), warn_first=False) as tick:
        for source in sources:
            tables.append(_one_image(source, model, config, tally, job))
            tick()
    with job.stage("write"):
        table = {key: np.concatenate([own[key] for own in tables]) for key in tables[0]}
        write_trees(job.folder / "trees.gpkg", grids, table.pop("point"), table.pop("crown"), table)
    with job.stage("report"):
        counted, sections = tally.finish(job.folder)
        area_m2, trees = sum(row["area_m2"] for row in tally.by_image), len(table["score"])
        used = completed(model.settings, model.bands or sources[0].raster.roles)
        summary = {
            "trees": trees,
            "area_m2": area_m2,
            "density_per_ha": trees / area_m2 * 1e4 if area_m2 else 0.0,
            "crown_area_m2": float(table["area_m2"].sum()),
            "images": len(sources),
            **{
                key: value
                for key, value in asdict(used).items()
                if key in ("method", "feature", "crown_diameter_m", "threshold")
            },
            **counted,
        }
        truth = np.concatenate([own.reference_diameter_m for own in tally.scores] or [np.empty(0)])
        sections.insert(1, Section("Crown sizes", figures=[size_plot(table["diameter_m"], truth)]))
    title = (
        f"Trees in {sources[0].raster.path.name if len(sources) == 1 else f'{len(sources)} images'}"
    )
    return Outcome(
        summary, Page(title, count_headlines(summary) + accuracy_headlines(summary), sections)
    )


def _model(config: Detect, grid: Grid) -> detect.Model:
    if config.model is None:
        settings, allometry = detector_settings(config, grid)
        if allometry is None:
            return detect.Model(settings)
        unit = math.sqrt(grid.pixel_area_m2())
        drawn = detect.synthetic_templates(
            visible_diameters(settings, unit), unit, settings.templates, allometry
        )
        return detect.Model(settings, templates=tuple(drawn))
    model, usual = read_model(config.model), detect.DetectSettings()
    given = {own.name: getattr(config, own.name) for own in fields(usual)}
    given = {
        k: v for k, v in given.items() if v not in (getattr(usual, k), getattr(model.settings, k))
    }
    ignored = [key for key in given if key not in _ADJUSTABLE] + [
        key for key in ("time", "allometry") if getattr(config, key)
    ]
    if ignored:
        warn(f"the model fixes {', '.join(ignored)}, so the given values are not used.")
    return replace(
        model,
        settings=replace(model.settings, **{k: v for k, v in given.items() if k in _ADJUSTABLE}),
    )


def _one_image(
    source: Source, model: detect.Model, config: Detect, tally: Tally, job: Run
) -> dict[str, Any]:
    """The columns of an image's trees, with shapes in the first image's CRS."""
    grid, roles = source.grid, source.raster.roles
    with job.stage("read"):
        values = source.read(job.device)
    with job.stage("solve"):
        trees = detect.find_trees(
            values, grid.pixel_size_m, bands=roles, model=model, grow=config.outlines == "grown"
        )
    with job.stage("write"):
        found = as_objects(trees, grid)
    with job.stage("report"):
        valid = values.isfinite().all(0).cpu().numpy()
        surveyed = valid & burnt(tally.regions.on(grid), grid) if tally.regions else valid
        picture = picture_of(values, roles) if len(tally.maps) < MAPS else None
        kept = tally.add(
            source.name, found, float(surveyed.sum() * grid.pixel_area_m2()), valid, picture
        )
    first = next(iter(tally.grids.values()))
    found = found.moved(reprojector(grid.crs, first.crs))
    diameter = trees.diameter_m.double().cpu().numpy()
    columns = {
        "point": shapely.points(found.centres),
        "crown": found.shapes,
        "image": np.full(len(found), source.name),
        "score": found.score,
        "diameter_m": diameter,
        "area_m2": np.pi * diameter**2 / 4,
        **{name: own.double().cpu().numpy() for name, own in trees.attributes.items()},
    }
    return {key: own[kept] for key, own in columns.items()}


def as_objects(trees: detect.Trees, grid: Grid) -> Objects:
    """Trees in map coordinates, with their grown outlines or else circles."""
    row, col, diameter, score = (
        v.double().cpu().numpy() for v in (trees.row, trees.col, trees.diameter_m, trees.score)
    )
    if trees.radii_m is None:
        crowns = circles(grid, row, col, diameter)
    else:
        crowns = rings(grid, row, col, trees.radii_m.double().cpu().numpy())
    return Objects.of(crowns, score, np.column_stack(grid.xy(row, col)))


def picture_of(values: Tensor, roles: Sequence[str]) -> pictures.Picture:
    """An image in colour, thinned to a size that a report can show."""
    step = 1 + max(values.shape[1:]) // 2400
    return pictures.stretch(values[pictures.display_bands(roles), ::step, ::step].cpu().numpy())

"""``treegpu fit``: tune a detector on labelled trees, and store it as a model."""

import math

import torch

from treegpu import detect
from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.config.commands import Fit
from treegpu.errors import InputError
from treegpu.io.areas import Regions, burnt
from treegpu.io.grid import mover
from treegpu.io.models import write_model
from treegpu.io.objects import read_objects
from treegpu.io.tables import write_csv
from treegpu.jobs.detect import as_objects, picture_of
from treegpu.jobs.detect_tiles import tree_arrays
from treegpu.jobs.imagery import detector_settings, open_sources
from treegpu.jobs.run import Outcome, Run, check_memory
from treegpu.jobs.sources import Source
from treegpu.report.fit import fit_page
from treegpu.report.page import Figure
from treegpu.report.trees import tree_map

_MAPS = 3


def run(config: Fit, job: Run) -> Outcome:
    """Fit on every image. One without labels counts as having no trees."""
    assert config.reference is not None
    with job.stage("read"):
        sources = open_sources(config, job)
        roles = sources[0].raster.roles
        for source in sources:
            if source.raster.roles != roles:
                raise InputError(
                    f"{source.name} has other bands than {sources[0].name}; set bands."
                )
        pixels = sum(math.prod(source.grid.shape) for source in sources)
        check_memory(
            pixels * (80 + 12 * len(roles)), f"image={config.image}", "crop it to the labelled area"
        )
        grids = {source.name: source.grid for source in sources}
        settings, allometry = detector_settings(config, sources[0].grid)
        truth = read_objects(config.reference, "reference", grids)
        regions = (
            None if config.regions is None else Regions.read(config.regions, list(grids.values()))
        )
        with job.progress("Reading", "image", len(sources), warn_first=False) as tick:
            examples = []
            for source in sources:
                examples.append(_example(source, truth[source.name], regions, job.device))
                tick()
    with job.stage("solve"), job.progress("Fitting", "trial", warn_first=False) as tick:
        fitted = detect.fit(
            examples,
            bands=roles,
            settings=settings,
            match_distance_m=config.match_distance_m,
            criterion=config.criterion,
            verify=config.verify,
            allometry=allometry,
            seed=config.seed,
            progress=tick,
        )
    with job.stage("write"):
        write_model(job.folder, fitted.model)
        write_csv(job.folder / "trials.csv", ["setting", "value", "f"], fitted.trials)
    with job.stage("report"):
        used = fitted.model.settings
        summary = {
            "images": len(sources),
            "labelled_trees": sum(map(len, truth.values())),
            "method": used.method,
            "feature": used.feature,
            "threshold": used.threshold,
            "verifier": fitted.model.verifier is not None,
            "accuracy": fitted.curve.at(used.threshold or 0),
            "f_unverified": fitted.f_unverified,
            "thresholds": {"f": fitted.curve.best("f"), "crossing": fitted.curve.best("crossing")},
        }
        shown = sorted(
            zip(sources, examples, strict=True), key=lambda pair: not len(pair[1].trees)
        )[:_MAPS]
        maps = [
            _map(source, own, truth[source.name], fitted.model, regions, config)
            for source, own in shown
        ]
        page = fit_page(summary, fitted, maps)
    return Outcome(summary, page)


def _example(
    source: Source, truth: Objects, regions: Regions | None, device: torch.device
) -> detect.Example:
    grid = source.grid
    return detect.Example(
        source.image(source.read(), device),
        grid.pixel_size_m,
        torch.from_numpy(mover(~grid.transform)(truth.centres)).flip(1),
        torch.from_numpy(truth.moved(mover(grid.to_metres)).diameter),
        torch.from_numpy(burnt(regions.on(grid), grid)) if regions else None,
    )


def _map(
    source: Source,
    example: detect.Example,
    truth: Objects,
    model: detect.Model,
    regions: Regions | None,
    config: Fit,
) -> Figure:
    grid, roles = source.grid, source.raster.roles
    found = as_objects(
        tree_arrays(
            detect.find_trees(example.image, example.pixel_size_m, bands=roles, model=model)
        ),
        grid,
    )
    if regions:
        found, truth = (own[regions.count(own.centres, grid)[0]] for own in (found, truth))
    metres = mover(grid.to_metres)
    score = ObjectAccuracy.of(
        found.moved(metres), truth.moved(metres), distance_m=config.match_distance_m
    )
    outlines = regions.on(grid) if regions else None
    return tree_map(
        source.name,
        grid,
        picture_of(example.image, roles),
        found,
        truth,
        score,
        outlines,
        large=False,
    )

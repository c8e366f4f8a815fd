"""``treegpu fit``: tune a detector on labelled trees, and store it as a model."""

import math
import random
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import shapely
import torch
from torch import Tensor

from treegpu import detect
from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.config.commands import Fit
from treegpu.detect.methods.learned.stages import STAGE_STEPS
from treegpu.detect.registry import detector_class, detector_for
from treegpu.errors import InputError, warn
from treegpu.io.areas import Regions, burnt
from treegpu.io.grid import mover
from treegpu.io.models import write_model
from treegpu.io.objects import read_objects
from treegpu.io.tables import write_csv
from treegpu.jobs.detect import as_objects, picture_of
from treegpu.jobs.detect_tiles import needs_of, tree_arrays
from treegpu.jobs.imagery import detector_settings, open_sources
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.scenes import at_reading_size, choose_method, scene_of_sources
from treegpu.jobs.sources import Source
from treegpu.report.fit import fit_page
from treegpu.report.page import Figure
from treegpu.report.trees import tree_map
from treegpu.tiling.store import Store
from treegpu.tiling.windows import Tile, cut

_MAPS = 3
_TILE_PX = 1024
# More labelled ground than this adds nothing but time and memory.
_MAX_PIXELS = 40_000_000


@dataclass
class _Checkpoints:
    """A network's training, kept with the run's tiles."""

    store: Store
    resumed: int = 0

    def load(self) -> dict[str, Tensor] | None:
        if not self.store.has("training"):
            return None
        state = {name: torch.as_tensor(own) for name, own in self.store.load("training").items()}
        self.resumed = STAGE_STEPS * len(state["losses"])
        return state

    def save(self, state: dict[str, Tensor]) -> None:
        self.store.save("training", {name: own.cpu().numpy() for name, own in state.items()})


def run(config: Fit, job: Run) -> Outcome:
    """Fit on every image. One without labels counts as having no trees."""
    assert config.reference is not None
    with job.stage("read"):
        sources = open_sources(config, job)
        method = choose_method(config, sources)
        sources = [replace(source, by_ratio=method == "learned") for source in sources]
        roles = sources[0].raster.roles
        for source in sources:
            if source.raster.roles != roles:
                raise InputError(
                    f"{source.name} has other bands than {sources[0].name}; set bands."
                )
        grids = {source.name: source.grid for source in sources}
        settings, allometry = detector_settings(config, method, sources[0].grid)
        truth = read_objects(config.reference, "reference", grids)
        regions = (
            None if config.regions is None else Regions.read(config.regions, list(grids.values()))
        )
        start = detector_class(method).prepare_fit(settings, scene_of_sources(sources, job.device))
        sources = [at_reading_size(source, start) for source in sources]
        tiles = _chosen_tiles(sources, truth, regions, start, config.seed)
        examples = []
        with job.progress("Reading", "tile", len(tiles), warn_first=False) as tick:
            for tile in tiles:
                source = sources[tile.image]
                examples.append(_example(source, tile, truth[source.name], regions, job.device))
                tick()
    checkpoints = _Checkpoints(job.tiler.store)
    title, unit = ("Training", "step") if settings.method == "learned" else ("Fitting", "trial")
    with job.stage("solve"), job.progress(title, unit, warn_first=False) as tick:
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
            checkpoints=checkpoints,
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
            "detector": detector_for(fitted.model).title(fitted.model, roles),
            "feature": used.feature,
            "threshold": used.threshold,
            "verifier": fitted.model.verifier is not None,
            "accuracy": fitted.curve.at(used.threshold or 0),
            "f_unverified": fitted.f_unverified,
            "thresholds": {"f": fitted.curve.best("f"), "crossing": fitted.curve.best("crossing")},
        }
        if fitted.model.network:
            steps = used.learned.steps or 0
            summary |= {
                "held_out_trees": fitted.held_out,
                "steps": steps,
                "resumed_steps": min(checkpoints.resumed, steps),
            }
        shown = sorted(zip(tiles, examples, strict=True), key=lambda pair: not len(pair[1].trees))
        maps = [
            _map(
                sources[tile.image],
                tile,
                own,
                truth[sources[tile.image].name],
                fitted.model,
                regions,
                config,
            )
            for tile, own in shown[:_MAPS]
        ]
        page = fit_page(summary, fitted, maps)
    return Outcome(summary, page)


def _chosen_tiles(
    sources: list[Source],
    truth: dict[str, Objects],
    regions: Regions | None,
    model: detect.Model,
    seed: int,
) -> list[Tile]:
    """The tiles within the regions. If they are too many, those with labels come first."""
    found = []
    for k, source in enumerate(sources):
        needs = needs_of(source, model)
        for tile in cut(source.grid.shape, _TILE_PX, needs, k):
            ground = source.grid.window(tile.core).footprint
            if regions is None or shapely.intersects(regions.on(source.grid), ground).any():
                found.append(
                    (shapely.intersects_xy(ground, *truth[source.name].centres.T).any(), tile)
                )
    if sum(math.prod(tile.padded.shape) for _, tile in found) <= _MAX_PIXELS:
        return [tile for _, tile in found]
    random.Random(seed).shuffle(found)
    tiles = [tile for _, tile in sorted(found, key=lambda pair: not pair[0])]
    pixels = accumulate(math.prod(tile.padded.shape) for tile in tiles)
    count = max(1, sum(total <= _MAX_PIXELS for total in pixels))
    warn(
        f"fit uses {count} of {len(tiles)} tiles, labelled ones first; "
        "bound the labelled area with regions."
    )
    return tiles[:count]


def _example(
    source: Source, tile: Tile, truth: Objects, regions: Regions | None, device: torch.device
) -> detect.Example:
    grid, labelled = source.grid.window(tile.padded), np.zeros(tile.padded.shape, bool)
    labelled[tile.inner] = True
    truth = truth[shapely.intersects_xy(grid.footprint, *truth.centres.T)]
    left, top, right, bottom = shapely.bounds(truth.moved(mover(~grid.transform)).shapes).T
    box_px = np.column_stack([bottom - top, right - left])
    box_px[~(box_px > 0).all(1)] = np.nan
    return detect.Example(
        source.image(source.read(tile.padded), device),
        source.grid.pixel_size_m,
        torch.from_numpy(mover(~grid.transform)(truth.centres)).flip(1),
        torch.from_numpy(truth.moved(mover(source.grid.to_metres)).diameter),
        torch.from_numpy(labelled & burnt(regions.on(grid), grid) if regions else labelled),
        torch.from_numpy(box_px),
    )


def _map(
    source: Source,
    tile: Tile,
    example: detect.Example,
    truth: Objects,
    model: detect.Model,
    regions: Regions | None,
    config: Fit,
) -> Figure:
    grid, roles = source.grid.window(tile.padded), source.raster.roles
    truth = truth[shapely.intersects_xy(grid.footprint, *truth.centres.T)]
    grow = detector_for(model).traces_outlines
    trees = detect.find_trees(
        example.image, example.pixel_size_m, bands=roles, model=model, grow=grow
    )
    found = as_objects(tree_arrays(trees), grid)
    if regions:
        found, truth = (own[regions.count(own.centres, grid)[0]] for own in (found, truth))
    metres = mover(grid.to_metres)
    score = ObjectAccuracy.of(
        found.moved(metres), truth.moved(metres), match_distance_m=config.match_distance_m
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

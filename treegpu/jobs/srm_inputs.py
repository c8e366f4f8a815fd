"""The first pass of a super-resolution run: its classes, and a check of all its inputs."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from treegpu.config.commands import Srm
from treegpu.errors import InputError, warn
from treegpu.io.grid import Window
from treegpu.io.raster import Raster
from treegpu.io.samples import Samples, read_samples
from treegpu.jobs import classes
from treegpu.jobs.reference import Reference, read_reference
from treegpu.jobs.sources import SURVEY_PX
from treegpu.jobs.srm_scene import FineScene, Part
from treegpu.srm import ClassStatistics, add_background, estimate_statistics
from treegpu.tiling.executors import Task
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile, cut

Mapper = Callable[[str, Task, Sequence[Tile]], Iterable[tuple[Tile, Arrays]]]

_SAMPLE_PIXELS = 200_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a run knows before it solves.

    Attributes:
        scene: The files and the fine grid.
        statistics: The classes.
        samples: ``(K, n)`` training pixels by class.
        pixels: ``(K, N)`` valid pixels from all over the image.
        richest: The window of the image that holds the most data.
        clustered: Whether some classes were found by clustering, and so depend on the seed.
        tree_labels: The classes that are canopy.
        reference: What to score against.
    """

    scene: FineScene
    statistics: ClassStatistics
    samples: dict[str, Tensor]
    pixels: Tensor
    richest: Window
    clustered: bool
    tree_labels: list[int]
    reference: Reference | None


@dataclass(frozen=True)
class _Sampling:
    scene: FineScene
    shapes: Samples | None
    pan_moments: bool

    def read(self, tile: Tile) -> Part:
        return self.scene.part(tile.core)

    def compute(self, tile: Tile, data: Part, device: torch.device) -> Arrays:
        image, pan, grid = data.image, data.pan, self.scene.raster.grid
        valid = image.isfinite().all(0)
        fine_valid = data.footprint.spread(valid)
        labels = valid * torch.from_numpy(
            self.shapes.on(grid.window(tile.core)) if self.shapes else np.zeros(valid.shape, "u1")
        )
        step = math.ceil(math.sqrt(math.prod(grid.shape) / _SAMPLE_PIXELS))
        chosen = torch.zeros_like(valid)
        chosen[-tile.core.top % step :: step, -tile.core.left % step :: step] = True
        chosen &= valid
        result = {
            "labels": labels[labels > 0],
            "samples": image[:, labels > 0],
            "pixels": image[:, chosen],
            "valid": fine_valid.sum()[None],
        }
        if pan is not None:
            fine = data.footprint.spread(labels)
            result |= {"pan_labels": fine[fine > 0], "pan_samples": pan[fine > 0]}
            result["covered"] = (fine_valid & pan.isfinite()).sum()[None]
            if self.pan_moments:
                result["moments"] = data.footprint.pool(torch.stack([pan, pan.double() ** 2]))[
                    :, chosen
                ]
        return {name: values.numpy() for name, values in result.items()}


def _directly(title: str, task: Task, tiles: Sequence[Tile]) -> Iterable[tuple[Tile, Arrays]]:
    return ((tile, task.compute(tile, task.read(tile), torch.device("cpu"))) for tile in tiles)


def read_inputs(config: Srm, mapper: Mapper = _directly) -> Inputs:
    """Read the files that ``config`` names. Headers and small files come before pixels."""
    scene, shapes = FineScene.open(config), None
    raster = scene.raster
    if config.statistics is not None:
        statistics = _stored_statistics(config.statistics, raster, scene.pan is not None)
        names = statistics.names
    else:
        assert config.training is not None
        shapes = read_samples(config.training, "training", raster.grid, config.class_column)
        names = shapes.names
    trees = classes.tree_labels(names, config.tree_classes)
    background = classes.background_count(config.background_classes, names, trees)

    tiles = cut(raster.grid.shape, math.ceil(SURVEY_PX / scene.scale), Needs(0, 0))
    parts = [own for _, own in mapper("Sampling", _Sampling(scene, shapes, background > 0), tiles)]
    found = {
        key: torch.from_numpy(np.concatenate([own[key] for own in parts], -1)) for key in parts[0]
    }
    if scene.pan and found["valid"].any():
        _check_cover(float(found["covered"].sum() / found["valid"].sum()), config)
    samples: dict[str, Tensor] = {}
    if shapes:
        numbered = list(enumerate(names, 1))
        samples = {name: found["samples"][:, found["labels"] == k] for k, name in numbered}
        pan = {
            name: found["pan_samples"][found["pan_labels"] == k]
            for k, name in numbered
            if scene.pan
        }
        statistics = estimate_statistics(samples, pan or None)
    elif len(names) > 1:
        classes.warn_of_mismatch(statistics, found["pixels"])
    if background:
        if scene.pan is None:
            statistics = replace(statistics, pan_mean=None, pan_var=None)
        statistics = add_background(
            statistics, found["pixels"], found.get("moments"), classes=background, seed=config.seed
        )
    statistics = classes.with_factors(statistics, config.covariance_factor or {})
    classes.warn_of_confusion(statistics)
    reference = None
    if config.reference is not None:
        reference = read_reference(
            config.reference, scene.fine, statistics.names, config.class_column, config.merge
        )
    fullest = (found["valid"] == found["valid"].max()).nonzero()[:, 0]
    richest = tiles[int(fullest[len(fullest) // 2])].core
    return Inputs(
        scene, statistics, samples, found["pixels"], richest, background > 0, trees, reference
    )


def _check_cover(share: float, config: Srm) -> None:
    if not share:
        raise InputError(f"pan={config.pan} does not overlap the image's data; leave pan out.")
    if share < 0.95:
        warn(f"pan covers {share:.0%} of the image; the rest is mapped without it.")


def _stored_statistics(path: str, raster: Raster, with_pan: bool) -> ClassStatistics:
    statistics = classes.read_statistics(path)
    if statistics.bands != len(raster.roles):
        raise InputError(
            f"statistics={path} has {statistics.bands} bands, but image={raster.path} has "
            f"{len(raster.roles)}; use statistics of the same bands, or give training."
        )
    if with_pan and statistics.pan_mean is None:
        raise InputError(f"statistics={path} has no pan_mean; leave pan out, or give training.")
    return statistics

"""Reading and checking all that a super-resolution run needs, before any long work."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from treegpu.config.commands import Srm
from treegpu.errors import InputError
from treegpu.io.grid import Grid
from treegpu.io.raster import Raster
from treegpu.io.samples import read_samples
from treegpu.jobs import classes
from treegpu.jobs.fine_grid import fine_grid, footprint_of, open_pan, pan_on
from treegpu.jobs.reference import Reference, read_reference
from treegpu.jobs.run import check_memory
from treegpu.srm import ClassStatistics, Footprint, add_background, estimate_statistics


@dataclass(frozen=True, eq=False)
class Inputs:
    """A scene on the run's device. ``pan`` is on the ``fine`` grid; ``samples`` stay on the CPU."""

    raster: Raster
    image: Tensor
    pan: Tensor | None
    fine: Grid
    footprint: Footprint
    statistics: ClassStatistics
    samples: dict[str, Tensor]
    clustered: bool
    tree_labels: list[int]
    reference: Reference | None


def read_inputs(config: Srm, device: torch.device) -> Inputs:
    """Read the files that ``config`` names. Headers and small files come before pixels."""
    assert config.image is not None
    raster = Raster.open(
        config.image, "image", bands=config.bands, pixel_size_m=config.pixel_size_m
    )
    raster.grid.pixel_area_m2()  # Crowns need metres, so an unknown pixel size is refused now.
    pan_raster = None if config.pan is None else open_pan(config.pan, raster)
    fine = fine_grid(raster.grid, pan_raster, config.srm)
    if config.statistics is not None:
        statistics = _stored_statistics(config.statistics, raster, pan_raster is not None)
        names = statistics.names
    else:
        assert config.training is not None
        shapes = read_samples(config.training, "training", raster.grid, config.class_column)
        names = shapes.names
    trees = classes.tree_labels(names, config.tree_classes)
    background = classes.background_count(config.background_classes, names, trees)
    _check_memory(fine, raster, len(names) + background)

    footprint = footprint_of(raster.grid, fine)
    image = torch.from_numpy(raster.read())
    valid = footprint.spread(image.isfinite().all(0))
    pan = None if pan_raster is None else torch.from_numpy(pan_on(fine, pan_raster, valid.numpy()))
    samples: dict[str, Tensor] = {}
    if config.statistics is None:
        samples, pan_samples = classes.sample_values(
            shapes.burn(raster.grid), image, pan, footprint
        )
        statistics = estimate_statistics(samples, pan_samples)
    if background:
        if pan is None:
            statistics = replace(statistics, pan_mean=None, pan_var=None)
        moments = None if pan is None else footprint.pool(torch.stack([pan, pan.double() ** 2]))
        statistics = add_background(
            statistics, image, moments, classes=background, seed=config.seed
        )
    statistics = classes.with_factors(statistics, config.covariance_factor or {})
    classes.warn_of_confusion(statistics)
    reference = None
    if config.reference is not None:
        reference = read_reference(
            config.reference, fine, statistics.names, valid, config.class_column, config.merge
        )
    pan = None if pan is None else pan.to(device)
    return Inputs(
        raster,
        image.to(device),
        pan,
        fine,
        footprint,
        statistics,
        samples,
        background > 0,
        trees,
        reference,
    )


def _stored_statistics(path: str, raster: Raster, with_pan: bool) -> ClassStatistics:
    statistics = classes.read_statistics(path)
    if statistics.bands != len(raster.indexes):
        raise InputError(
            f"statistics={path} has {statistics.bands} bands, but image={raster.path} has "
            f"{len(raster.indexes)}; use statistics of the same bands, or give training."
        )
    if with_pan and statistics.pan_mean is None:
        raise InputError(f"statistics={path} has no pan_mean; leave pan out, or give training.")
    return statistics


def _check_memory(fine: Grid, raster: Raster, classes: int) -> None:
    bands, sub_pixels = len(raster.indexes), math.prod(fine.shape)
    needed = sub_pixels * (120 + 32 * classes) + math.prod(raster.grid.shape) * 20 * bands * classes
    check_memory(needed, f"a map of {sub_pixels:,} sub-pixels", "crop the image or lower srm.scale")

"""Suiting a detector and its images to each other, before any tile is computed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from treegpu.config.commands import DetectorCommand
from treegpu.detect import Model
from treegpu.detect.features import band_positions
from treegpu.detect.methods.learned.general.weights import RGB
from treegpu.detect.registry import detector_for
from treegpu.detect.sampling import Sample, Scene, first_with_data, spread_over, spread_windows
from treegpu.errors import warn
from treegpu.io.grid import Window
from treegpu.io.reduced import reduced
from treegpu.jobs.sources import Source

# By default, no network is tried on coarser pixels.
_COARSEST_LEARNED_M = 1.5


def pixel_side_m(source: Source) -> float:
    """The side of a square as large as the image's pixel."""
    return math.sqrt(source.grid.pixel_area_m2())


def _shared_bands(sources: Sequence[Source]) -> tuple[str, ...]:
    first = sources[0].raster.roles
    if all(source.raster.roles == first for source in sources):
        return first
    return tuple(
        role for role in first if role and all(role in source.raster.roles for source in sources)
    )


def choose_method(config: DetectorCommand, sources: Sequence[Source]) -> str:
    """The method that the keys ask for; else ``learned`` where a built-in network can work."""
    if method := config.asked_method:
        return method
    coarsest_m = max(map(pixel_side_m, sources))
    if not set(RGB) <= set(_shared_bands(sources)):
        reason = "the built-in networks need red, green and blue"
    elif coarsest_m > _COARSEST_LEARNED_M:
        reason = f"pixels of {coarsest_m:.2g} m are too coarse for the built-in networks"
    else:
        return "learned"
    warn(f"{reason}, so blobs were used, which are less accurate; check the map.")
    return "blobs"


def scene_of_sources(sources: Sequence[Source], device: torch.device) -> Scene:
    """The images as a detector first sees them. Windows are read only when it asks for them."""
    bands = _shared_bands(sources)

    def read(source: Source, rows: slice, cols: slice) -> Sample:
        window = Window(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start)
        image = source.image(source.read(window), device)
        if source.raster.roles != bands:
            image = image[band_positions(bands, source.raster.roles)]
        return Sample(source.name, image, source.grid.pixel_size_m)

    def sample(side_m: float, count: int) -> list[Sample]:
        chosen, each = spread_over(len(sources), count)
        samples = []
        for source in (sources[index] for index in chosen):
            windows = spread_windows(source.grid.shape, source.grid.pixel_size_m, side_m)
            samples += first_with_data((read(source, *window) for window in windows), each)
        return samples

    return Scene(bands, min(map(pixel_side_m, sources)), sample)


def at_reading_size(source: Source, model: Model) -> Source:
    """The source, reduced as far as the model loses nothing by it."""
    if source.pan:
        return source
    pixel_m = pixel_side_m(source)
    most = detector_for(model).reading_pixel_m(model, pixel_m) / pixel_m
    return replace(source, raster=reduced(source.raster, most))

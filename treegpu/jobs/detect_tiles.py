"""Detection on one tile, and the first pass that makes its result that of the whole scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from treegpu import detect
from treegpu.detect.finding import scene_moments
from treegpu.detect.outlines import covered_m2
from treegpu.detect.registry import detector_for
from treegpu.io.areas import Regions, burnt
from treegpu.io.grid import Floats
from treegpu.jobs.run import Run
from treegpu.jobs.sources import SURVEY_PX, Data, Source, as_arrays, from_arrays
from treegpu.jobs.tally import MAPS
from treegpu.ops.arrays import as_numpy
from treegpu.ops.moments import Moments
from treegpu.report import overview, pictures
from treegpu.shapes import outlines
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile, cut, quartered

TREE = "tree."
_LEAST_TILE_PX = 64


def needs_of(source: Source, model: detect.Model) -> Needs:
    """The halo, alignment and memory of a model on an image."""
    needs = detector_for(model).tile_needs(model, source.grid.pixel_size_m, source.raster.roles)
    return Needs(needs.halo_px, needs.bytes_per_pixel, needs.align_px, needs.least_side_px)


@dataclass(frozen=True)
class _Survey:
    sources: Sequence[Source]
    model: detect.Model

    def read(self, tile: Tile) -> Data:
        return self.sources[tile.image].read(tile.core)

    def compute(self, tile: Tile, data: Data, device: torch.device) -> Arrays:
        source = self.sources[tile.image]
        return as_arrays(scene_moments(source.image(data, device), source.raster.roles, self.model))


def survey(
    sources: Sequence[Source], model: detect.Model, tiles: Sequence[Tile], job: Run
) -> dict[int, Moments]:
    """The statistics of each image that takes more than one tile, if the model reads them."""
    if not detector_for(model).uses_moments:
        return {}
    divided = dict.fromkeys(t.image for t in tiles if t.core != sources[t.image].grid.whole)
    own = [tile for k in divided for tile in cut(sources[k].grid.shape, SURVEY_PX, Needs(0, 0), k)]
    moments: dict[int, Moments] = {}
    for tile, result in job.tiles("Surveying", _Survey(sources, model), own, "read") if own else ():
        part = from_arrays(result)
        moments[tile.image] = moments[tile.image] + part if tile.image in moments else part
    return moments


@dataclass(frozen=True)
class Detection:
    """Finds the trees whose tops lie in a tile's core, and measures the ground surveyed.

    ``truth`` holds each image's reference trees as ``(N, 2)`` rows and columns.
    """

    sources: Sequence[Source]
    model: detect.Model
    moments: dict[int, Moments]
    grow: bool
    regions: Regions | None
    truth: Sequence[Floats] | None

    def read(self, tile: Tile) -> Data:
        return self.sources[tile.image].read(tile.padded)

    def compute(self, tile: Tile, data: Data, device: torch.device) -> Arrays:
        source, core = self.sources[tile.image], tile.core
        values = source.image(data, device)
        result = self._trees(tile, values)
        inner = values[:, *tile.inner]
        valid, grid = inner.sum(0).isfinite().cpu().numpy(), source.grid.window(core)
        surveyed = valid & burnt(self.regions.on(grid), grid) if self.regions else valid
        result["area_m2"] = np.array(surveyed.sum() * source.grid.pixel_area_m2())
        if not surveyed.all():
            result["skipped"] = np.frombuffer(outlines(~surveyed, grid.transform)[0].wkb, np.uint8)
        if self.regions:
            result["region_areas_m2"] = self.regions.areas_m2(grid, valid)
        if self.truth is not None:
            place = (
                self.truth[tile.image].clip(0, np.subtract(source.grid.shape, 1)).astype(int)
                - core[:2]
            )
            here = np.flatnonzero(((place >= 0) & (place < core.shape)).all(1))
            result["unseen"] = here[~valid[tuple(place[here].T)]]
        if tile.image < MAPS:
            shown = inner[pictures.display_bands(source.raster.roles)].cpu().numpy()
            result["overview"] = overview.thinned(shown, core, source.grid.shape)
        return result

    def _trees(self, tile: Tile, values: Tensor) -> Arrays:
        source, core, padded = self.sources[tile.image], tile.core, tile.padded
        moments = self.moments.get(tile.image)
        try:
            trees = detect.find_trees(
                values,
                source.grid.pixel_size_m,
                bands=source.raster.roles,
                model=self.model,
                grow=self.grow,
                moments=moments,
                origin=(padded.top, padded.left),
            )
        except torch.OutOfMemoryError:
            if max(core.shape) <= _LEAST_TILE_PX:
                raise
        else:
            arrays = tree_arrays(trees)
            covered = covered_m2(trees, source.grid.pixel_size_m, values.shape[1:])
            arrays["covered_m2"] = as_numpy(covered)
            arrays["row"] += padded.top
            arrays["col"] += padded.left
            # The nudge settles tops on a seam, which each side computes a hair differently.
            row, col = arrays["row"] + 1e-3 - core.top, arrays["col"] + 1e-3 - core.left
            own = (row >= 0) & (row < core.rows) & (col >= 0) & (col < core.cols)
            return {TREE + name: column[own] for name, column in arrays.items()}

        # This is past the except block, which would hold on to the failed attempt's memory.
        if moments is None:
            self.moments[tile.image] = scene_moments(values, source.raster.roles, self.model)
        parts = [
            self._trees(own, values[:, *Tile(0, own.padded, padded).inner])
            for own in quartered(tile, source.grid.shape, needs_of(source, self.model))
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def tree_arrays(trees: detect.Trees) -> Arrays:
    """Trees as float64 columns."""
    columns = {
        name: getattr(trees, name) for name in ("row", "col", "score", "diameter_m", "radii_m")
    }
    columns |= trees.attributes
    return {name: as_numpy(own).copy() for name, own in columns.items() if own is not None}

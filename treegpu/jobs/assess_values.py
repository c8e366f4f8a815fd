"""``treegpu assess`` for a raster of values, such as temperature, against another."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from treegpu.accuracy import Agreement
from treegpu.config.commands import Assess
from treegpu.errors import InputError, warn
from treegpu.io.classmap import MAX_CODES
from treegpu.io.geotiff import streamed_values
from treegpu.io.grid import Grid
from treegpu.io.raster import Raster, resample, strips
from treegpu.io.styles import write_ramp
from treegpu.io.values import Layer
from treegpu.io.vector import is_vector
from treegpu.jobs.fine_grid import placed_on
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.sources import as_arrays, from_arrays
from treegpu.report import overview
from treegpu.report.values import agreement_page, limits_of
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile

RESULTS = ("et.tif", "downscaled.tif")


def values_in(path: Path) -> Path:
    """The raster of values in a run's folder, or else the path itself."""
    return next((path / name for name in RESULTS if (path / name).exists()), path)


def holds_values(path: Path) -> bool:
    """Whether a raster has fractions, or more distinct numbers than a class map can."""
    layer, seen = Layer.bands(Raster.open(path, "result"))[0], np.empty(0)
    for window in strips(layer.grid):
        own = np.unique(layer.read(window))
        seen = np.union1d(seen, own[np.isfinite(own)])
        if len(seen) > MAX_CODES + 1 or (seen % 1).any():
            return True
    return False


def _whole_on(
    layer: Layer, grid: Grid, edge_px: int = 0, ends: tuple[float, ...] | None = None
) -> np.ndarray:
    """The layer on a grid, in the pixels that its data covers wholly."""
    window = layer.grid.window_over(grid, edge_px + 3)
    if window is None:
        return np.full(grid.shape, np.nan, np.float32)
    window = window.grown(1)
    values, own = layer.read(window), layer.grid.window(window)
    low, high = ends or (-np.inf, np.inf)
    seen = ndimage.minimum_filter(
        (values >= low) & (values <= high), 2 * edge_px + 1, mode="nearest"
    )
    method = "nearest" if own.nested_offset(grid) else layer.method_for(grid)
    both = resample(np.stack([np.where(seen, values, 0), seen.astype("f4")]), own, grid, method)
    return np.where(both[1] > 0.999, both[0] / both[1].clip(min=0.5), np.nan)


@dataclass(frozen=True)
class _Comparing:
    result: Layer
    reference: Layer
    grid: Grid
    config: Assess

    def read(self, tile: Tile) -> np.ndarray:
        grid = self.grid.window(tile.core)
        return np.stack(
            [
                _whole_on(self.result, grid),
                _whole_on(self.reference, grid, self.config.edge_px, self.config.valid_range),
            ]
        )

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        own = torch.from_numpy(data).to(device)
        return {"both": data, **as_arrays(Agreement.of(own[0], own[1]).moments)}


def run(config: Assess, path: Path, job: Run) -> Outcome:
    """Compare first bands on the result's grid, or on the reference's if that is coarser."""
    assert config.reference is not None
    if is_vector(config.reference) or config.regions or config.merge:
        raise InputError(
            f"result={path} holds values, not classes; give a raster as reference, without "
            "regions or merge."
        )
    with job.stage("read"):
        raster = Raster.open(path, "result")
        result = Layer.bands(raster)[0]
        reference = Layer.bands(
            placed_on(Raster.open(values_in(Path(config.reference)), "reference"), raster)
        )[0].rescaled(config.reference_scale)
        coarser = (
            result.grid.window_over(reference.grid) and result.grid.ratio_to(reference.grid) < 0.75
        )
        grid, other = (reference.grid, result.grid) if coarser else (result.grid, reference.grid)
        window = grid.window_over(other)
    apart = InputError(
        f"{reference.source} does not overlap the result's data; check both their places."
    )
    if window is None:
        raise apart
    grid, parts = grid.window(window), []
    view, needs = overview.Overview(grid.shape, 2), Needs(0, 60 * max(1, grid.ratio_to(other)) ** 2)
    with streamed_values(job.folder / "error.tif", grid, ["error"]) as write:
        for tile, own in job.tiles(
            "Comparing",
            _Comparing(result, reference, grid, config),
            job.tiler.cut(grid.shape, needs),
        ):
            write(tile.core, own["both"][:1] - own["both"][1:])
            view.add(tile.core, overview.thinned(own["both"], tile.core, grid.shape))
            parts.append(Agreement(from_arrays(own)))
    accuracy = sum(parts[1:], parts[0]).to_dict()
    if not accuracy["pixels"]:
        if config.valid_range:
            raise InputError(
                f"valid_range leaves no pixel to compare; with reference_scale, {reference.source} "
                f"has values near {reference.quantiles(0.5)[0]:.4g}."
            )
        raise apart
    mean, true = abs(accuracy["mean"]), abs(accuracy["reference_mean"])
    if max(mean, true) > 5 * min(mean, true) and abs(accuracy["bias"]) > 3 * accuracy["std"]:
        remedy = "convert one" if 250 < abs(accuracy["bias"]) < 300 else "set reference_scale"
        warn(f"the two average {mean:.4g} and {true:.4g}; if their units differ, {remedy}.")
    widest = max(map(abs, limits_of(view.values[0] - view.values[1])))
    write_ramp(job.folder / "error.tif", "RdBu_r", -widest, widest)
    with job.stage("report"):
        page = agreement_page(path.name, accuracy, *view.values)
    return Outcome({"accuracy": accuracy}, page)

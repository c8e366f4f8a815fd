"""Bringing a coarse layer onto a covariate's grid, tile by tile: by cokriging, or by fusion."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from affine import Affine

from treegpu.errors import InputError
from treegpu.io.geotiff import streamed_values
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import resample
from treegpu.io.values import Layer
from treegpu.jobs.run import Run
from treegpu.jobs.sources import SURVEY_PX, as_arrays, from_arrays
from treegpu.ops.moments import Moments
from treegpu.report import overview
from treegpu.settings.water import MAX_RATIO, KrigingSettings
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile, cut
from treegpu.water import Coregionalisation
from treegpu.water.cokriging import cokrige, reach_cells
from treegpu.water.variograms import COARSE_STEPS, Variograms, block_means

_MAX_SURVEYED = 48
# Rounds that restore the coarse means where the two grids do not nest. Spreading a residual and
# averaging it again keeps from a quarter to all of it, and Chebyshev's gains suit that range.
_CORRECTIONS = (1 / (0.625 + 0.375 * np.cos(np.pi * (np.arange(10) + 0.5) / 10))).tolist()


@dataclass(frozen=True)
class Pair:
    """A coarse grid, and the part of it that a finer layer covers."""

    coarse: Grid
    fine: Layer
    shared: Window

    @classmethod
    def of(cls, coarse: Grid, fine: Layer, most: float = MAX_RATIO) -> "Pair":
        shared, ratio = coarse.window_over(fine.grid), coarse.ratio_to(fine.grid)
        if shared is None:
            raise InputError(
                f"{fine.source} does not overlap the coarse image; check both their places."
            )
        if not 1.5 <= ratio <= most + 0.5:
            remedy = (
                "check that the two are not swapped"
                if ratio < 2
                else "average it to larger pixels, or in et use route=fusion"
            )
            raise InputError(
                f"{fine.source} has {ratio:.3g} pixels along a coarse one, not 2 to {MAX_RATIO}; "
                f"{remedy}."
            )
        return cls(coarse, fine, shared)

    @property
    def ratio(self) -> int:
        return round(self.coarse.ratio_to(self.fine.grid) + 1e-6)

    def nested(self, cells: Window) -> Grid:
        """The coarse pixels of a window, each cut into ``ratio`` by ``ratio``."""
        shape = self.ratio * cells.rows, self.ratio * cells.cols
        return self.coarse.window(cells).derived(Affine.scale(1 / self.ratio), shape)

    def survey_tiles(self, halo: int) -> list[Tile]:
        """Tiles of the shared coarse pixels, spread evenly if they are many."""
        tiles = cut(self.shared.shape, max(2 * SURVEY_PX // self.ratio, 8), Needs(halo, 0))
        return tiles[:: 1 + (len(tiles) - 1) // _MAX_SURVEYED]


@dataclass(frozen=True)
class _Surveying:
    pair: Pair
    layers: Sequence[Layer]

    def read(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        cells = tile.padded.within(self.pair.shared)
        return np.stack([own.read(cells) for own in self.layers]), self.pair.fine.on(
            self.pair.nested(cells)
        )

    def compute(self, tile: Tile, data: tuple[np.ndarray, ...], device: torch.device) -> Arrays:
        coarse, fine = (torch.from_numpy(own).to(device) for own in data)
        found = [Variograms.of(coarse[k], fine, tile.inner) for k in range(len(coarse))]
        return {"coarse": np.array([own.coarse for own in found]), "fine": found[0].fine}


def fit_models(
    pair: Pair, layers: Sequence[Layer], settings: KrigingSettings, job: Run
) -> list[tuple[Variograms, Coregionalisation]]:
    """Each layer's variograms with the covariate, and the model fitted to them."""
    tiles = pair.survey_tiles(max(COARSE_STEPS))
    results = [own for _, own in job.tiles("Variograms", _Surveying(pair, layers), tiles, "fit")]
    coarse, fine = (np.sum([own[key] for own in results], 0) for key in ("coarse", "fine"))
    with job.stage("fit"):
        observed = [Variograms(pair.ratio, own, fine) for own in coarse]
        return [(own, Coregionalisation.fit(own, settings)) for own in observed]


@dataclass(frozen=True)
class Cokriging:
    """Predicts on pixels that nest in the coarse ones, and resamples if the covariate's do not."""

    pair: Pair
    layers: Sequence[Layer]
    models: Sequence[Coregionalisation]
    window: int

    @property
    def needs(self) -> Needs:
        nests = self.pair.fine.grid.nested_offset(self.pair.nested(self.pair.shared))
        return Needs(
            0 if nests else (len(_CORRECTIONS) // 2 + 1) * self.pair.ratio, 100 * len(self.layers)
        )

    def _cells(self, tile: Tile) -> Window | None:
        return self.pair.coarse.window_over(
            self.pair.fine.grid.window(tile.padded), reach_cells(self.window)
        )

    def read(self, tile: Tile) -> tuple[np.ndarray, ...]:
        fine = self.pair.fine
        if (cells := self._cells(tile)) is None:
            return (fine.read(tile.padded),)
        return (
            fine.read(tile.padded),
            np.stack([own.read(cells) for own in self.layers]),
            fine.on(self.pair.nested(cells)),
        )

    def compute(self, tile: Tile, data: tuple[np.ndarray, ...], device: torch.device) -> Arrays:
        count, grid = len(self.layers), self.pair.fine.grid.window(tile.padded)
        found = np.full((2 * count, *grid.shape), np.nan, np.float32)
        if cells := self._cells(tile):
            coarse, fine = (torch.from_numpy(own).to(device) for own in data[1:])
            results = [
                cokrige(coarse[k], fine, model, self.window) for k, model in enumerate(self.models)
            ]
            both = (
                torch.stack([*(own.values for own in results), *(own.variance for own in results)])
                .cpu()
                .numpy()
            )
            nested, whole = self.pair.nested(cells), self.pair.coarse.window(cells)
            exact = nested.nested_offset(grid)
            found = resample(both, nested, grid, "nearest" if exact else "bilinear").copy()
            found[:, np.isnan(data[0])] = np.nan
            # A coarse pixel that the covariate covers only in part need not equal that part's mean.
            covered = block_means(fine, self.pair.ratio).isfinite().cpu().numpy()
            for gain in () if exact else _CORRECTIONS:
                residual = (data[1] - resample(found[:count], grid, whole, "average")) * covered
                spread = resample(np.nan_to_num(residual), whole, grid, "average")
                found[:count] += gain * np.nan_to_num(spread)
        return {"values": found[:count, *tile.inner], "variance": found[count:, *tile.inner]}


@dataclass(frozen=True)
class _Regressing:
    pair: Pair
    layer: Layer

    def read(self, tile: Tile) -> np.ndarray:
        cells = tile.core.within(self.pair.shared)
        return np.stack([self.layer.read(cells), self.pair.fine.on(self.pair.coarse.window(cells))])

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        return as_arrays(Moments.of(torch.from_numpy(data).to(device)))


def joint_moments(pair: Pair, layer: Layer, job: Run) -> Moments:
    """Of a coarse layer and the covariate's means on its pixels."""
    first, *rest = (
        from_arrays(own)
        for _, own in job.tiles("Regressing", _Regressing(pair, layer), pair.survey_tiles(0), "fit")
    )
    return sum(rest, first)


@dataclass(frozen=True)
class Fusing:
    """Gram-Schmidt with one band: the covariate's detail within coarse pixels, times a slope."""

    pair: Pair
    layer: Layer
    slope: float
    needs = Needs(0, 60)

    def read(self, tile: Tile) -> np.ndarray:
        coarse, fine = self.pair.coarse, self.pair.fine
        grid, detail = fine.grid.window(tile.core), fine.read(tile.core)
        if (cells := coarse.window_over(grid, 2)) is None:
            return np.full((3, *grid.shape), np.nan, np.float32)
        both = np.stack([self.layer.read(cells), fine.on(coarse.window(cells))])
        both[:, np.isnan(both).any(0)] = np.nan
        return np.concatenate(
            [resample(both, coarse.window(cells), grid, "bilinear"), detail[None]]
        )

    def compute(self, tile: Tile, data: np.ndarray, device: torch.device) -> Arrays:
        own = torch.from_numpy(data).to(device)
        return {"values": own[:1].add(own[2] - own[1], alpha=self.slope).cpu().numpy()}


def write_fine(
    task: Cokriging | Fusing, path: Path, names: Sequence[str], job: Run, least: float = -np.inf
) -> overview.Overview:
    """Write the values, and any ``variance.tif``. The view has each one's first band."""
    grid = task.pair.fine.grid
    files = {"values": path} | (
        {"variance": path.with_name("variance.tif")} if isinstance(task, Cokriging) else {}
    )
    view = overview.Overview(grid.shape, len(files))

    def work() -> None:
        with ExitStack() as stack:
            writers = {
                key: stack.enter_context(streamed_values(own, grid, names))
                for key, own in files.items()
            }
            for tile, result in job.tiles(
                "Downscaling", task, job.tiler.cut(grid.shape, task.needs)
            ):
                result["values"] = result["values"].clip(min=least)
                with job.stage("write"):
                    for key, write in writers.items():
                        write(tile.core, result[key])
                view.add(
                    tile.core,
                    np.stack(
                        [overview.thinned(result[key][0], tile.core, grid.shape) for key in files]
                    ),
                )
            with job.stage("write"):
                stack.close()

    job.tiler.shrinking(work)
    return view

"""The pass of ``et`` that solves the energy balance and writes its maps."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from treegpu import water
from treegpu.io.classmap import streamed_classes
from treegpu.io.geotiff import streamed_stack, streamed_values
from treegpu.io.values import Layer
from treegpu.jobs.et_sources import FromLandsat, ReadyMade
from treegpu.jobs.run import Run
from treegpu.jobs.sources import as_arrays, from_arrays
from treegpu.ops.moments import Moments
from treegpu.report import overview
from treegpu.tiling.store import Arrays, on_device, on_host
from treegpu.tiling.windows import Needs, Tile

BANDS = {
    "surface": ("temperature_k", "ndvi", "albedo", "emissivity", "cover", "leaf_area"),
    "fluxes": (
        "net_radiation",
        "soil_heat",
        "sensible_heat",
        "latent_heat",
        "evaporative_fraction",
    ),
}
# Beyond these, a temperature is fill, cloud or fire.
_COLDEST_K, _HOTTEST_K = 230, 360


@dataclass(frozen=True)
class Balancing:
    """``stand`` is coarser NDVI, for the roughness of pixels that are as small as crowns."""

    source: FromLandsat | ReadyMade
    weather: water.Weather
    settings: water.SebsSettings
    stand: Layer | None = None

    def read(self, tile: Tile) -> Arrays:
        grid = self.source.grid.window(tile.core)
        return self.source.read(tile.core) | ({"stand": self.stand.on(grid)} if self.stand else {})

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        own = on_device(data, device)
        maps = torch.stack(list(vars(self.source.surface(own, tile.core)).values()))
        seen = maps.sum(0).isfinite()
        maps.masked_fill_(
            ~seen | own["cloud"] | (maps[0] < _COLDEST_K) | (maps[0] > _HOTTEST_K), torch.nan
        )
        surface = water.Surface(maps[0], maps[1], maps[2], maps[3])
        found = water.energy_balance(
            surface, self.weather, settings=self.settings, stand_ndvi=own.get("stand")
        )
        fluxes, canopy = found.fluxes, found.canopy
        flag = fluxes.flag.masked_fill(own["cloud"] & seen, len(water.FLAGS))
        results = {
            "et": found.et_mm[None],
            "surface": torch.cat(
                [maps, *(torch.as_tensor(v)[None] for v in (canopy.cover, canopy.leaf_area))]
            ),
            "fluxes": torch.stack(
                [
                    found.net_radiation_w_m2,
                    found.soil_heat_w_m2,
                    fluxes.sensible_w_m2,
                    fluxes.latent_w_m2,
                    fluxes.evaporative_fraction,
                ]
            ),
            "flags": flag[None],
            "counts": flag.flatten().bincount(minlength=len(water.FLAGS) + 1),
        }
        return on_host(results) | as_arrays(Moments.of(torch.stack([found.et_mm, maps[1]])))


@dataclass(frozen=True, eq=False)
class Balanced:
    """A view of ET, temperature, NDVI and flags; pixels by flag; the moments of ET and NDVI."""

    view: overview.Overview
    counts: np.ndarray
    moments: Moments


def write_balance(task: Balancing, folder: Path, job: Run, title: str = "Balancing") -> Balanced:
    """Write ``et.tif``, ``surface.tif``, ``fluxes.tif`` and ``flags.tif``."""
    grid = task.source.grid
    folder.mkdir(exist_ok=True)

    def work() -> Balanced:
        view, counts, moments = overview.Overview(grid.shape, 4), [], []
        with ExitStack() as stack:
            files = {
                k: streamed_stack(folder / f"{k}.tif", grid, names) for k, names in BANDS.items()
            }
            files["et"] = streamed_values(folder / "et.tif", grid, ["et_mm"])
            files["flags"] = streamed_classes(folder / "flags.tif", grid, water.FLAGS)
            writers = {key: stack.enter_context(own) for key, own in files.items()}
            for tile, own in job.tiles(title, task, job.tiler.cut(grid.shape, Needs(0, 400))):
                with job.stage("write"):
                    for key, write in writers.items():
                        write(tile.core, own[key])
                shown = own["et"], own["surface"][:2], own["flags"]
                view.add(
                    tile.core,
                    np.concatenate([overview.thinned(v, tile.core, grid.shape) for v in shown]),
                )
                counts.append(own["counts"][1:])
                moments.append(from_arrays(own))
            with job.stage("write"):
                stack.close()
        return Balanced(view, np.sum(counts, 0), sum(moments[1:], moments[0]))

    return job.tiler.shrinking(work)

"""Super-resolution's two passes over tiles: solving, and describing the map that they make."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from treegpu import srm
from treegpu.io.classmap import ClassRaster
from treegpu.io.grid import Window
from treegpu.jobs.reference import Reference
from treegpu.jobs.srm_scene import FineScene, Part, moved_to
from treegpu.ops.devices import Progress
from treegpu.report import overview, pictures
from treegpu.srm.solver import posterior_and_energy
from treegpu.tiling.seams import pieces
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile

PIECE = "piece."


@dataclass(frozen=True)
class Solving:
    """Gives the labels of a tile's core. ``tick`` is for a single tile solved in this process."""

    scene: FineScene
    statistics: srm.ClassStatistics
    settings: srm.SrmSettings
    seed: int
    tick: Progress | None = None

    @property
    def needs(self) -> Needs:
        radius = 1 if self.settings.window == "four" else self.settings.window // 2
        classes, bands = self.statistics.mean.shape
        # A turned tile is solved on the upright pixels around it, and those on a turned grid again.
        turn = (1 + abs(math.sin(math.radians(2 * self.settings.rotation_deg)))) ** 2
        memory = (120 + 32 * classes + 20 * bands * classes / self.scene.scale**2) * turn
        return Needs(math.ceil(8 * (radius + self.scene.scale)), memory)

    def read(self, tile: Tile) -> Part | None:
        return self.scene.under(tile.padded)

    def compute(self, tile: Tile, data: Part | None, device: torch.device) -> Arrays:
        if data is None:
            return {"labels": np.zeros(tile.core.shape, np.uint8)}
        part = data.to(device)
        result = srm.super_resolve(
            part.image,
            self.statistics,
            pan=part.pan,
            settings=self.settings,
            seed=self.seed,
            footprint=part.footprint,
            progress=self.tick,
        )
        labels, trace = (
            moved_to(result.labels.cpu().numpy(), part.window, tile.core),
            result.traces[0],
        )
        return {
            "labels": labels,
            "trace": np.array([trace.temperature, trace.energy]),
            "passes": np.array(trace.mean_field_passes),
        }


@dataclass(frozen=True)
class Describing:
    """Gives a core's probabilities, crowns, sums and pictures, from the stitched map.

    With ``inset``, the pictures keep every sub-pixel instead of being thinned for the overview.
    """

    solving: Solving
    classes: ClassRaster
    tree_labels: list[int]
    crowns: srm.CrownSettings
    reference: Reference | None
    inset: bool = False

    @property
    def needs(self) -> Needs:
        own, side_m = self.solving.needs, min(self.solving.scene.fine.pixel_size_m)
        reach_m = max(
            6 * self.crowns.diameter_m * self.crowns.split,
            min(self.crowns.min_area_m2 / side_m, 256 * side_m),
        )
        return Needs(max(own.halo, math.ceil(reach_m / side_m)), own.bytes_a_pixel)

    def read(self, tile: Tile) -> tuple[Part, np.ndarray, np.ndarray | None] | None:
        scene = self.solving.scene
        part = scene.under(tile.padded)
        if part is None:
            return None
        truth = self.reference.truth.on(scene.fine.window(tile.core)) if self.reference else None
        return part, self.classes.read(part.window), truth

    def compute(self, tile: Tile, data: Any, device: torch.device) -> Arrays:
        if data is None:
            return {}
        part, core, own = data[0].to(device), tile.core, self.solving
        scene, spread = own.scene, part.footprint.spread
        labels = torch.from_numpy(data[1]).to(device) * spread(part.image.isfinite().all(0))
        problem = {"pan": part.pan, "settings": own.settings, "footprint": part.footprint}
        planes = posterior_and_energy(labels, part.image, own.statistics, **problem)
        probabilities = planes[:-1]
        trees = labels.new_tensor(self.tree_labels)
        canopy = probabilities[trees.long() - 1].sum(0).nan_to_num_()
        crowns = srm.find_crowns(
            torch.isin(labels, trees),
            scene.fine.pixel_size_m,
            settings=self.crowns,
            brightness=spread(part.image.mean(0)) if part.pan is None else part.pan,
            valid=labels > 0,
        )

        def kept(values: torch.Tensor, fill: float = 0, window: Window = core) -> np.ndarray:
            return moved_to(values.cpu().numpy(), part.window, window, fill)

        mapped, likeliest = (
            kept(labels),
            kept(spread(srm.maximum_likelihood(part.image, own.statistics))),
        )
        ringed = Window(core.top - 1, core.left - 1, core.rows + 2, core.cols + 2)
        cut = pieces(
            kept(crowns.ids, 0, ringed),
            core,
            scene.fine.shape,
            self.crowns.connectivity,
            kept(canopy),
        )
        result = {
            "probabilities": kept(probabilities, math.nan),
            "counts": np.bincount(mapped.ravel(), minlength=len(own.statistics.names) + 1)[1:],
            "energy": kept(planes[-1]).sum(dtype=float),
            **{PIECE + name: values for name, values in cut.items()},
        }
        if self.reference:
            result["tables"] = np.array(
                [self.reference.table(m, data[2]) for m in (mapped, likeliest)]
            )
        # A crown's centroid names it alike in every tile that sees it.
        names = (crowns.row + part.window.top).long() * 4099 + (
            crowns.col + part.window.left
        ).long()
        shown = [
            *kept(
                spread(part.image[pictures.display_bands(scene.raster.roles)], math.nan), math.nan
            ),
            kept(part.pan, math.nan) if part.pan is not None else np.full(core.shape, np.nan, "f4"),
            likeliest,
            mapped,
            np.take_along_axis(result["probabilities"], mapped[None].clip(1) - 1, 0)[0],
            kept(torch.nn.functional.pad(names % 2**23 + 1, (1, 0))[crowns.ids]),
        ]
        if not self.inset:
            shown = [overview.thinned(layer, core, scene.fine.shape) for layer in shown]
        return {**result, "layers": np.stack(shown, dtype="f4")}

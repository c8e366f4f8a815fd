"""The pass of ``green`` over its finished map: shares, corridors, change and accuracy."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import torch

from treegpu import green
from treegpu.errors import InputError, warn
from treegpu.green.names import final_class
from treegpu.green.rules import GREEN
from treegpu.green.structure import TREE_CODE, corridor_reach_px
from treegpu.io import styles
from treegpu.io.areas import Regions
from treegpu.io.classmap import ClassRaster, streamed_classes
from treegpu.io.files import existing
from treegpu.io.grid import Grid, mover
from treegpu.io.layers import LayerWriter
from treegpu.io.tables import write_csv
from treegpu.jobs.reference import Reference
from treegpu.jobs.run import Run
from treegpu.report import overview
from treegpu.tiling.seams import Seams, pieces
from treegpu.tiling.store import Arrays, prefixed
from treegpu.tiling.windows import Needs, Tile

_CODES = len(green.CLASSES) + 1


def open_earlier(path: str, grid: Grid) -> ClassRaster:
    """Another date's map, with the names of the five classes."""
    file = existing(path, "earlier")
    earlier = ClassRaster.open(file / "classes.tif" if file.is_dir() else file, "earlier")
    numbered = {str(k): name for k, name in enumerate(green.CLASSES, 1)}
    names = [numbered.get(name) or final_class(name) for name in earlier.names]
    if None in names:
        raise InputError(
            f"earlier={path} has the class {earlier.names[names.index(None)]}; give a map that "
            "green wrote, or one with its codes 1 to 5."
        )
    if earlier.grid.window_over(grid) is None:
        raise InputError(
            f"earlier={path} does not overlap the image; give a map of the same place."
        )
    return replace(earlier, names=tuple(map(str, names)))


@dataclass(frozen=True)
class Measuring:
    """Areas are tabled by the earlier map's code and this one's; 0 stands for no earlier map."""

    classes: ClassRaster
    gap_m: float
    regions: Regions | None
    earlier: ClassRaster | None
    reference: Reference | None

    def read(self, tile: Tile) -> Arrays:
        data, grid = (
            {"classes": self.classes.read(tile.padded)},
            self.classes.grid.window(tile.core),
        )
        if self.earlier:
            codes = [0, *(green.CLASSES.index(name) + 1 for name in self.earlier.names)]
            data["earlier"] = np.array(codes, np.uint8)[self.earlier.on(grid)]
        if self.reference:
            data["truth"] = self.reference.truth.on(grid)
        return data

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        scene, own = self.classes.grid, data["classes"][tile.inner]
        grid, before = scene.window(tile.core), data.get("earlier", np.zeros_like(own))
        ids = green.corridors(
            torch.from_numpy(data["classes"]).to(device), scene.pixel_size_m, self.gap_m
        )
        cut = pieces(
            tile.ringed(ids.int().cpu().numpy()), tile.core, scene.shape, 8, own == TREE_CODE
        )
        pairs, changes = (
            before * _CODES + own,
            green.change(*map(torch.from_numpy, (before, own))).numpy(),
        )
        counts = [np.bincount(pairs.ravel(), minlength=_CODES**2)[None]]
        counts += [self.regions.tables(grid, pairs, _CODES**2)] if self.regions else []
        layers = np.stack([own, changes, ids[tile.inner].cpu().numpy() > 0])
        result = {
            "areas_m2": np.concatenate(counts) * grid.pixel_area_m2(),
            "layers": overview.thinned(layers, tile.core, scene.shape),
            **{f"piece.{name}": part for name, part in cut.items()},
        }
        if self.earlier:
            result["change"] = changes[None]
        if self.reference:
            result["table"] = self.reference.table(own, data["truth"])
        return result


def measure(task: Measuring, job: Run) -> tuple[dict[str, Any], overview.Overview]:
    """Write the corridors, the change and the tables; return the summary's entries and a view."""
    grid, seams, canopies, sums = task.classes.grid, Seams(), [], Arrays()
    view, pixel_m2 = overview.Overview(grid.shape), float(grid.pixel_area_m2())
    writer = LayerWriter(
        job.folder / "corridors.gpkg", "corridors", grid.crs, key="corridor_id",
        style=styles.outline((230, 30, 160)),
    )  # fmt: skip
    tiles = job.tiler.cut(grid.shape, Needs(corridor_reach_px(grid.pixel_size_m, task.gap_m), 100))
    with ExitStack() as stack:
        if task.earlier:
            write = stack.enter_context(
                streamed_classes(job.folder / "change.tif", grid, green.CHANGES)
            )
        for tile, result in job.tiles("Measuring", task, tiles):
            with job.stage("write"):
                for shapes, totals in seams.add(prefixed(result, "piece."), tile.core, grid.shape):
                    placed = shapely.transform(shapes, mover(grid.transform))
                    hulls = shapely.transform(shapely.convex_hull(placed), mover(grid.to_metres))
                    canopies.append(totals[3] * pixel_m2)
                    columns = {
                        "canopy_m2": canopies[-1],
                        "area_m2": totals[0] * pixel_m2,
                        "length_m": 2 * shapely.minimum_bounding_radius(hulls),
                    }
                    writer.add(placed, columns)
                if task.earlier:
                    write(tile.core, result["change"])
            view.add(tile.core, result["layers"])
            for key in {"areas_m2", "table"} & set(result):
                sums[key] = sums.get(key, 0) + result[key]
    writer.close()
    areas, canopy = np.reshape(sums["areas_m2"], (-1, _CODES, _CODES)), np.concatenate(canopies)
    summary: dict[str, Any] = _shares(areas[0], task.earlier is not None)
    summary["corridors"] = {
        "gap_m": task.gap_m,
        "count": len(canopy),
        "largest_share": float(canopy.max() / canopy.sum()) if canopy.any() else math.nan,
    }
    if task.regions:
        summary["regions"] = rows = [
            {"name": name, **_shares(own, task.earlier is not None)}
            for name, own in zip(task.regions.names, areas[1:], strict=True)
        ]
        write_csv(job.folder / "regions.csv", list(rows[0]), [list(row.values()) for row in rows])
    if task.earlier:
        summary["change_m2"] = _write_change(job.folder, areas[0])
    if task.reference:
        summary |= task.reference.scores(np.asarray(sums["table"]))
    return summary, view


def _shares(areas: np.ndarray, changed: bool) -> dict[str, float]:
    """Areas and shares from a table by earlier and present code. Change counts where both see."""
    now, both = areas.sum(0)[1:], areas[1:, 1:]
    total = float(now.sum())
    found = {
        "area_m2": total,
        "green_share": float(now[: len(GREEN)].sum()) / total if total else math.nan,
        "canopy_share": float(now[TREE_CODE - 1]) / total if total else math.nan,
        **{f"{name}_m2": float(own) for name, own in zip(green.CLASSES, now, strict=True)},
    }
    if changed:
        net = both.sum(0) - both.sum(1)
        found["green_change_m2"] = float(net[: len(GREEN)].sum())
        found["canopy_change_m2"] = float(net[TREE_CODE - 1])
    return found


def _write_change(folder: Path, areas: np.ndarray) -> list[list[float]]:
    if areas[0, 1:].sum() > 0.05 * areas[:, 1:].sum():
        share = areas[1:, 1:].sum() / areas[:, 1:].sum()
        warn(f"the earlier map covers {share:.0%} of this one; change is measured there alone.")
    table = areas[1:, 1:].round(2).tolist()
    rows = [[name, *row] for name, row in zip(green.CLASSES, table, strict=True)]
    write_csv(folder / "change.csv", ["earlier \\ now, m2", *green.CLASSES], rows)
    return table

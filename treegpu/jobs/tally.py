"""Counting trees image by image: by region, and against a reference."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.config.commands import ScoreCommand
from treegpu.io.areas import Flags, Regions, in_mask
from treegpu.io.grid import Grid, mover
from treegpu.io.tables import write_csv
from treegpu.report.page import Figure, Section
from treegpu.report.pictures import Picture
from treegpu.report.trees import accuracy_section, count_table, tree_map

MAPS = 6


class Tally:
    """Gathers what ``detect`` and ``assess`` report of each image's trees."""

    def __init__(
        self,
        config: ScoreCommand,
        grids: Mapping[str, Grid],
        reference: Mapping[str, Objects] | None,
    ) -> None:
        self.config, self.grids, self.reference = config, grids, reference
        self.regions = (
            None if config.regions is None else Regions.read(config.regions, list(grids.values()))
        )
        self.by_region = np.zeros((3, len(self.regions.names) if self.regions else 0))
        self.by_image: list[dict[str, Any]] = []
        self.scores: list[ObjectAccuracy] = []
        self.maps: list[Figure] = []

    def add(
        self,
        name: str,
        found: Objects,
        area_m2: float = math.nan,
        valid: Flags | None = None,
        picture: Picture | None = None,
    ) -> Flags:
        """Take in one image's trees, and return which of them lie in the regions."""
        grid, config = self.grids[name], self.config
        truth = None if self.reference is None else self.reference[name]
        if truth is not None and valid is not None:
            row, col = (
                np.clip(v, 0, n - 1).astype(int)
                for v, n in zip(grid.position(*truth.centres.T), grid.shape, strict=True)
            )
            truth = truth[valid[row, col]]
        kept = np.ones(len(found), bool)
        if self.regions:
            kept, counts = self.regions.count(found.centres, grid)
            self.by_region[:2] += counts, self.regions.areas_m2(grid, valid)
            if truth is not None:
                inside, counts = self.regions.count(truth.centres, grid)
                truth = truth[inside]
                self.by_region[2] += counts
        found, score = found[kept], None
        if truth is not None:
            metres = mover(grid.to_metres)
            score = ObjectAccuracy.of(
                found.moved(metres),
                truth.moved(metres),
                rule=config.match,
                distance_m=config.match_distance_m,
                iou=config.match_iou,
                complete=not config.incomplete,
                doubtful=in_mask(config.canopy, "canopy", name, grid, found.centres)
                if config.canopy
                else None,
            )
            self.scores.append(score)
        self.by_image.append(
            _counts(name, len(found), area_m2, None if truth is None else len(truth))
        )
        if len(self.maps) < MAPS:
            outlines = self.regions.on(grid) if self.regions else None
            self.maps.append(
                tree_map(
                    name, grid, picture, found, truth, score, outlines, large=len(self.grids) == 1
                )
            )
        return kept

    def finish(self, folder: Path) -> tuple[dict[str, Any], list[Section]]:
        """Write the tables of counts; return the summary's entries and the report's sections."""
        summary: dict[str, Any] = {}
        note = f"The first {MAPS} of {len(self.grids)} images." if len(self.grids) > MAPS else ""
        sections = [Section("Trees", note, self.maps)]
        if self.scores:
            pooled = ObjectAccuracy.pooled(self.scores)
            summary["accuracy"] = pooled.to_dict()
            sections.append(accuracy_section(pooled))
        tables = {"images": self.by_image} if len(self.by_image) > 1 else {}
        if self.regions:
            tables["regions"] = summary["regions"] = [
                _counts(name, int(trees), area, int(true) if self.scores else None)
                for name, (trees, area, true) in zip(
                    self.regions.names, self.by_region.T.tolist(), strict=True
                )
            ]
        for kind, rows in tables.items():
            write_csv(folder / f"{kind}.csv", list(rows[0]), [list(row.values()) for row in rows])
            sections.append(Section(kind.capitalize(), tables=[count_table(rows, f"{kind}.csv")]))
        return summary, sections


def _counts(name: str, trees: int, area_m2: float, reference: int | None) -> dict[str, Any]:
    row = {
        "name": name,
        "trees": trees,
        "area_m2": area_m2,
        "density_per_ha": trees / area_m2 * 1e4 if area_m2 else math.nan,
    }
    if reference is None:
        return row
    return {
        **row,
        "reference": reference,
        "count_ratio": trees / reference if reference else math.nan,
    }

"""Counting trees image by image: by region, and against a reference."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from treegpu.accuracy import CountError, ObjectAccuracy, Objects
from treegpu.config.commands import ScoreCommand
from treegpu.io.areas import Flags, Mask, Regions
from treegpu.io.grid import Floats, Grid, mover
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
        error: CountError | None = None,
    ) -> None:
        self.config, self.grids, self.reference, self.error = config, grids, reference, error
        self.regions = (
            None if config.regions is None else Regions.read(config.regions, list(grids.values()))
        )
        self.by_region = np.zeros((3, len(self.regions.names) if self.regions else 0))
        self.by_image: list[dict[str, Any]] = []
        self.scores: list[ObjectAccuracy] = []
        self.maps: list[Figure] = []

    def count(self, name: str, centres: Floats) -> Flags:
        """Count some of an image's trees by region, and return which of them lie in one."""
        if not self.regions:
            return np.ones(len(centres), bool)
        kept, counts = self.regions.count(centres, self.grids[name])
        self.by_region[0] += counts
        return kept

    def add(
        self,
        name: str,
        found: Objects,
        *,
        area_m2: float = math.nan,
        region_areas_m2: Floats | None = None,
        unseen: Any = (),
        picture: Picture | None = None,
        insets: Sequence[tuple[Grid, Picture]] = (),
    ) -> None:
        """Score and draw an image's counted trees; ``unseen`` lists the reference's on nodata."""
        grid, config = self.grids[name], self.config
        truth, score = None, None
        if self.regions:
            self.by_region[1] += (
                self.regions.areas_m2(grid) if region_areas_m2 is None else region_areas_m2
            )
        if self.reference is not None:
            truth = self.reference[name]
            truth = truth[~np.isin(np.arange(len(truth)), unseen)]
            if self.regions:
                inside, counts = self.regions.count(truth.centres, grid)
                truth = truth[inside]
                self.by_region[2] += counts
            metres = mover(grid.to_metres)
            canopy = Mask.open(config.canopy, "canopy", name, grid) if config.canopy else None
            doubtful = canopy.holds(found.centres, grid) if canopy else None
            score = ObjectAccuracy.of(
                found.moved(metres),
                truth.moved(metres),
                rule=config.match,
                match_distance_m=config.match_distance_m,
                iou=config.match_iou,
                complete=not config.incomplete,
                doubtful=doubtful,
            )
            self.scores.append(score)
        self.by_image.append(
            self._counts(name, len(found), area_m2, None if truth is None else len(truth))
        )
        if len(self.by_image) <= MAPS:
            layers = found, truth, score, self.regions.on(grid) if self.regions else None
            self.maps.append(tree_map(name, grid, picture, *layers, large=len(self.grids) == 1))
            for inset, detail in insets:
                top, left = grid.position(*inset.xy(0, 0))
                caption = f"{name}, from row {abs(top):.0f}, column {abs(left):.0f}"
                self.maps.append(tree_map(caption, inset, detail, *layers, large=False))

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
                self._counts(name, int(trees), area, int(true) if self.scores else None)
                for name, (trees, area, true) in zip(
                    self.regions.names, self.by_region.T.tolist(), strict=True
                )
            ]
        for kind, rows in tables.items():
            write_csv(folder / f"{kind}.csv", list(rows[0]), [list(row.values()) for row in rows])
            sections.append(Section(kind.capitalize(), tables=[count_table(rows, f"{kind}.csv")]))
        return summary, sections

    def interval(self, trees: int) -> dict[str, int]:
        """The ends of a count's 95% interval, if the detector's error is known."""
        ends = self.error.interval(trees) if self.error else ()
        return dict(zip(("trees_low", "trees_high"), ends, strict=False))

    def _counts(self, name: str, trees: int, area_m2: float, true: int | None) -> dict[str, Any]:
        row = {
            "name": name,
            "trees": trees,
            **self.interval(trees),
            "area_m2": area_m2,
            "density_per_ha": trees / area_m2 * 1e4 if area_m2 else math.nan,
        }
        if true is None:
            return row
        return {**row, "reference": true, "count_ratio": trees / true if true else math.nan}

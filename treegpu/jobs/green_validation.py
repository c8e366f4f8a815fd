"""Random windows of the map, written out to be corrected (Trier 2009, section 4.1)."""

import hashlib
import json
import math
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from treegpu import green
from treegpu.errors import InputError, warn
from treegpu.io import styles
from treegpu.io.areas import Regions, burnt
from treegpu.io.classmap import class_colours
from treegpu.io.grid import Grid, Window
from treegpu.io.layers import LayerWriter
from treegpu.io.output import SUMMARY
from treegpu.report.overview import Overview, thinned_grid
from treegpu.settings.green import ValidationSettings

FILE = "validation.gpkg"
STYLE = styles.by_class(
    "class", dict(zip(green.CLASSES, class_colours(green.CLASSES), strict=True))
)
_TRIER_M = 600
_DRAWS = 2000


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def keep_edits(out: Path) -> None:
    """Refuse to replace a result whose windows have been worked on."""
    written = None
    with suppress(OSError, ValueError, KeyError, TypeError):
        written = json.loads((out / SUMMARY).read_bytes())["validation"]["sha256"]
    if written and (out / FILE).is_file() and _digest(out / FILE) != written:
        raise InputError(f"{out / FILE} has been edited; move it elsewhere, or choose another out.")


def draw_windows(
    grid: Grid, view: Overview, regions: Regions | None, settings: ValidationSettings, seed: int
) -> list[tuple[str, Window]]:
    """Windows that do not overlap, each centred on a random pixel of its stratum that has data."""
    sides, step = np.array(grid.pixel_size_m), view.step
    size_m = settings.size_m or min(_TRIER_M, min(sides * grid.shape) / 4)
    shape = np.clip(np.round(size_m / sides), 1, grid.shape).astype(int)
    valid = view.values[0] > 0
    coarse = thinned_grid(grid)
    strata = zip(regions.names, regions.on(grid), strict=True) if regions else [("all", None)]
    rng = np.random.default_rng(seed)
    found: list[tuple[str, Window]] = []
    for name, polygon in strata:
        places = np.argwhere(
            valid if polygon is None else valid & burnt(np.array([polygon]), coarse)
        )
        wanted = len(found) + settings.windows
        for place in rng.permutation(places)[:_DRAWS] * step:
            corner = np.clip(place - shape // 2, 0, grid.shape - shape)
            if len(found) < wanted and all(
                (abs(corner - own[:2]) >= shape).any() for _, own in found
            ):
                found.append((name, Window(*corner.tolist(), *shape.tolist())))
        if len(found) < wanted:
            warn("some validation windows found no room; lower validation.size_m.")
    return found


def write_windows(folder: Path, grid: Grid, windows: list[tuple[str, Window]]) -> dict[str, object]:
    """Write the segments within each window, and return the summary's entry."""
    writer = LayerWriter(folder / FILE, "validation", grid.crs, style=STYLE)
    for number, (stratum, window) in enumerate(windows, 1):
        ground = grid.window(window).footprint
        own = gpd.read_file(folder / "segments.gpkg", layer="segments", bbox=ground.bounds)
        parts, source = shapely.get_parts(own.intersection(ground).to_numpy(), return_index=True)
        kept = shapely.area(parts) > 1e-3 * ground.area / math.prod(window.shape)
        columns = {"window": number, "stratum": stratum}
        columns = {name: np.full(kept.sum(), value) for name, value in columns.items()}
        writer.add(parts[kept], {**columns, "class": own["class"].to_numpy()[source[kept]]})
    writer.close()
    return {"windows": len(windows), "sha256": _digest(folder / FILE) if windows else None}

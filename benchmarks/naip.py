"""The tiles of ``naip-trees``, labelled by Ventura et al. 2024 (CC BY 4.0)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import shapely

from benchmarks import shared
from treegpu.detect import DetectSettings, Example, LearnedSettings
from treegpu.io.raster import Raster
from treegpu.io.vector import read_features

BANDS = ("red", "green", "blue", "nir")
PIXEL_M = 0.6
TOWN = DetectSettings(method="learned", learned=LearnedSettings(network="town", views=1))


@dataclass(frozen=True, eq=False)
class Tile:
    """A ``(4, 256, 256)`` image, and the ``(T, 2)`` fractional rows and columns of its trees."""

    name: str
    image: np.ndarray
    trees: np.ndarray


@cache
def tiles(split: str) -> list[Tile]:
    """Every tile of ``train`` or ``val``."""
    found = []
    for path in sorted((shared.ROOT / "data/naip-trees" / split).glob("*.tif")):
        raster, labels = Raster.open(path, "image", bands=BANDS), path.with_suffix(".geojson")
        shapes = read_features(labels, "reference", raster.grid).geometry if labels.exists() else []
        trees = np.column_stack(raster.grid.position(*shapely.get_coordinates(shapes).T))
        found.append(Tile(path.stem, raster.read(), trees))
    return found


def examples(split: str) -> list[Example]:
    """The tiles as labelled examples."""
    return [Example(tile.image, PIXEL_M, tile.trees) for tile in tiles(split)]


def mosaic() -> np.ndarray:
    """``(4, 2048, 2048)``: every fifth tile of ``train``, eight by eight."""
    chosen = tiles("train")[::5]
    return np.block([[chosen[8 * row + col].image for col in range(8)] for row in range(8)])

"""What the default detector finds on real ground that is known to have no trees."""

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from scipy import ndimage

from benchmarks import crowns, naip, shared
from treegpu import detect
from treegpu.detect.sharpening import sharpen_by_ratio
from treegpu.detect.storage import built_in
from treegpu.io.areas import burnt
from treegpu.io.grid import Grid
from treegpu.io.raster import Raster
from treegpu.ops.arrays import as_float

# An image, its pixel size, and the mask of its treeless ground.
Case = tuple[np.ndarray, float, np.ndarray]
# A labelled tree's crown may reach this far from its point, or beyond its outline.
_FROM_POINT_M, _FROM_OUTLINE_M = 15, 5


def _away_from(trees: np.ndarray, distance_px: float) -> np.ndarray:
    return ndimage.distance_transform_edt(~trees) > distance_px if trees.any() else ~trees


def california() -> Iterator[Case]:
    for tile in naip.tiles("val"):
        trees = np.zeros(tile.image.shape[1:], bool)
        trees[tuple(tile.trees.clip(0, 255).astype(int).T)] = True
        yield tile.image, naip.PIXEL_M, _away_from(trees, _FROM_POINT_M / naip.PIXEL_M)


def empty_tiles() -> Iterator[Case]:
    for tile in naip.tiles("val"):
        if not len(tile.trees):
            yield tile.image, naip.PIXEL_M, np.ones(tile.image.shape[1:], bool)


def chesapeake() -> Iterator[Case]:
    folder = shared.ROOT / "data/chesapeake"
    image = Raster.open(folder / "image.tif", "image", bands=naip.BANDS).read()
    labels = Raster.open(folder / "labels.tif", "image").read()[0]
    yield image, 1.0, _away_from(labels == 1, _FROM_OUTLINE_M) & (labels > 1)


def rotterdam() -> Iterator[Case]:
    folder = shared.ROOT / "data/rotterdam"
    pan = Raster.open(folder / "pan.tif", "pan")
    bands = Raster.open(folder / "ms.tif", "image").read_on(pan.grid, "cubic")[[2, 1, 0, 3]]
    boxes = gpd.read_file(folder / "check.geojson").to_crs(pan.grid.crs)
    ground = burnt(boxes.geometry[boxes["class"] != "tree"].to_numpy(), pan.grid)
    yield sharpen_by_ratio(as_float(bands), as_float(pan.read()[0])).numpy(), 0.5, ground


def campo_grande() -> Iterator[Case]:
    for plot in crowns.plots("campo-grande"):
        near = shapely.buffer(plot.crowns, _FROM_OUTLINE_M / plot.pixel_m)
        yield plot.image, plot.pixel_m, ~burnt(near, Grid(plot.image.shape[1:], Affine.identity()))


CASES = {
    "Tiles of naip-trees/val without a tree": (empty_tiles, crowns.LEARNED),
    "Those tiles by the general network": (empty_tiles, built_in("general")),
    "Ground between the trees of naip-trees/val": (california, crowns.LEARNED),
    "Fields at 1 m, chesapeake": (chesapeake, crowns.LEARNED),
    "Lawns and paving at 0.5 m, rotterdam": (rotterdam, crowns.LEARNED),
    "Roofs, streets and yards at 0.1 m, campo-grande": (campo_grande, crowns.LEARNED),
}


def counts() -> Iterator[tuple[str, int, float]]:
    """Each kind of ground, the trees found on it, and its hectares."""
    for title, (cases, model) in CASES.items():
        count, hectares = 0, 0.0
        for image, pixel_m, ground in cases():
            trees = detect.find_trees(image, pixel_m, bands=naip.BANDS[: len(image)], model=model)
            count += int(ground[trees.row.long(), trees.col.long()].sum())
            hectares += ground.sum() * pixel_m**2 / 1e4
        yield title, count, hectares

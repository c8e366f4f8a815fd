"""The openly licensed sets as sheets. ``docs/model-card.md`` credits each."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image
from scipy.spatial import KDTree
from torch import Tensor

from treegpu.detect.methods.learned.general.crops import Sheet
from treegpu.detect.methods.learned.general.targets import Crowns
from treegpu.io.objects import read_objects
from treegpu.io.raster import Raster

PIXEL_M = 0.1
NAIP_PIXEL_M = 0.6
# A town tree's point gets a crown of this size, or less where its neighbours leave no room.
_TOWN_CROWN_M = (3.0, 6.5)
_BARE_NDVI = 0.0


def read_rgb(path: Path) -> Tensor:
    """``(3, H, W)`` bytes."""
    return torch.from_numpy(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)


def _spacing(points: np.ndarray, neighbours: int) -> np.ndarray:
    """Each point's mean distance to its nearest neighbours; infinite if it has too few."""
    return KDTree(points).query(points, neighbours + 1)[0][:, 1:].mean(1)


def _crowns(centre: np.ndarray, size: np.ndarray, measured: bool) -> Crowns:
    centre_px = torch.tensor(centre, dtype=torch.float32).reshape(-1, 2)
    size_px = torch.tensor(size, dtype=torch.float32).expand_as(centre_px)
    return Crowns(centre_px, size_px, torch.full((len(centre_px),), measured))


def _table_crowns(rows: pd.DataFrame) -> Crowns:
    if "xmin" in rows:
        low, high = rows[["ymin", "xmin"]].to_numpy(), rows[["ymax", "xmax"]].to_numpy()
        crowns = _crowns((low + high) / 2, high - low, True)
        return crowns[crowns.size.amin(1) > 1]
    # The points are of mature palms, whose crowns reach a little into their neighbours'.
    points = rows[["row", "col"]].to_numpy()
    return _crowns(points, np.full((1, 1), 1.1 * np.median(_spacing(points, 3))), True)


def read_set(folder: Path, images: str = ".") -> list[Sheet]:
    """The images that a folder's ``trees.csv`` names, with their boxes or points."""
    pixel_sizes = {}
    if (folder / "pixel_sizes.csv").exists():
        pixel_sizes = dict(pd.read_csv(folder / "pixel_sizes.csv").to_numpy())
    return [
        Sheet(read_rgb(folder / images / name), pixel_sizes.get(name, PIXEL_M), _table_crowns(rows))
        for name, rows in pd.read_csv(folder / "trees.csv").groupby("image_path")
    ]


def read_idtrees(folder: Path) -> list[Sheet]:
    """Not every crown is boxed there, so the ground between the boxes counts for little."""
    return [replace(sheet, background=0.3) for sheet in read_set(folder, "rgb")]


def read_naip(folder: Path) -> list[Sheet]:
    """Town tiles with a point on every tree. Their NIR tells where there is surely no canopy."""
    sheets = []
    for path in sorted(folder.glob("*.tif")):
        raster = Raster.open(path, "image", bands=("red", "green", "blue", "nir"))
        labels, points, size = path.with_suffix(".geojson"), np.empty((0, 2)), np.empty(0)
        if labels.exists():
            centres = read_objects(labels, "labels", {path.stem: raster.grid})[path.stem].centres
            points = np.column_stack(raster.grid.position(*centres.T))
            size = _spacing(points, 1).clip(*np.divide(_TOWN_CROWN_M, NAIP_PIXEL_M))
        image = torch.from_numpy(raster.read())
        ndvi = (image[3] - image[0]) / (image[3] + image[0])
        canopy = torch.where(ndvi < _BARE_NDVI, 0, math.nan).half()
        crowns = _crowns(points, size[:, None], False)
        sheets.append(Sheet(image[:3].half(), NAIP_PIXEL_M, crowns, canopy=canopy))
    return sheets

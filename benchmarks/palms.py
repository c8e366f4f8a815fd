"""The tiles of ``oil-palm``, labelled by the Roboflow user esqbs (CC BY 4.0)."""

import numpy as np
import shapely

from benchmarks import shared
from treegpu.detect import Example
from treegpu.io.labels import read_yolo
from treegpu.io.raster import Raster

BANDS = ("red", "green", "blue")
PIXEL_M = 0.15


def examples(split: str) -> list[Example]:
    """The 12 western tiles (``train``) or the 15 eastern ones, which do not overlap them."""
    found = []
    for path in sorted((shared.ROOT / "data/oil-palm/images").iterdir()):
        column = int(path.name.split("_")[0])
        if column < 1000 if split == "train" else column > 1500:
            raster = Raster.open(path, "image")
            boxes = read_yolo(
                path.parents[1] / "labels" / f"{path.stem}.txt", "reference", raster.grid
            )
            diameter = np.sqrt(shapely.area(boxes.shapes)) * PIXEL_M
            found.append(Example(raster.read(), PIXEL_M, boxes.centres[:, ::-1], diameter))
    return found

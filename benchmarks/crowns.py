"""The labelled crowns that the general network is scored on. The model card credits each set."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pycocotools.mask
import shapely
import torch
from affine import Affine

from benchmarks import shared
from treegpu import detect
from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.io.grid import mover
from treegpu.io.labels import read_yolo
from treegpu.io.objects import read_objects
from treegpu.io.raster import Raster
from treegpu.shapes import outlines

FOLDER = shared.ROOT / "data/crowns"
BANDS = ("red", "green", "blue", "nir")
LEARNED = detect.Model(detect.DetectSettings(method="learned"))


@dataclass(frozen=True, eq=False)
class Plot:
    """An image and its crowns, which are shapes in pixels with x as the column.

    ``unscored`` is canopy whose trees were not told apart, where no detection is counted.
    """

    name: str
    image: np.ndarray
    pixel_m: float
    crowns: np.ndarray
    unscored: shapely.Geometry | None = None

    @property
    def bands(self) -> tuple[str, ...]:
        return BANDS[: len(self.image)]

    def reduced(self, pixel_m: float) -> "Plot":
        """As a sensor with larger pixels would show it."""
        shape = np.array(self.image.shape[1:])
        new_shape = np.round(shape * self.pixel_m / pixel_m).astype(int)
        image = torch.nn.functional.adaptive_avg_pool2d(
            torch.from_numpy(np.nan_to_num(self.image)), new_shape.tolist()
        )
        crowns = shapely.transform(self.crowns, lambda points: points * (new_shape / shape)[::-1])
        return replace(self, image=image.numpy(), pixel_m=pixel_m, crowns=crowns)

    def example(self) -> detect.Example:
        """For ``fit``."""
        left, top, right, bottom = shapely.bounds(self.crowns).T
        centres = np.column_stack([top + bottom, left + right]) / 2
        box_px = np.column_stack([bottom - top, right - left])
        diameter_m = np.sqrt(box_px.prod(1)) * self.pixel_m
        return detect.Example(self.image, self.pixel_m, centres, diameter_m, box_px=box_px)

    def find(self, model: detect.Model = LEARNED) -> Objects:
        """The crowns that a model finds, as the command draws them."""
        trees = detect.find_trees(
            self.image, self.pixel_m, bands=self.bands, model=model, grow=True
        )
        found = Objects.of(trees.crowns_to_geodataframe(pixel_size_m=self.pixel_m))
        if self.unscored is None:
            return found
        return found[~shapely.intersects_xy(self.unscored, *found.centres.T)]

    def box_accuracy(self, found: Objects) -> ObjectAccuracy:
        """Of bounding boxes, matched one to one at an intersection over union of 0.4."""
        return ObjectAccuracy.of(found, Objects.of(shapely.envelope(self.crowns)), rule="iou")


def table_boxes(path: Path) -> dict[str, pd.DataFrame]:
    """Each image's rows of a table of boxes, with their shapes as ``box``."""
    table = pd.read_csv(path)
    table = table[(table.xmax > table.xmin) & (table.ymax > table.ymin)]
    table = table.assign(box=shapely.box(table.xmin, table.ymin, table.xmax, table.ymax))
    return dict(list(table.groupby("image_path")))


def _boxed(name: str, pixel_m: float = 0.1) -> list[Plot]:
    folder, pixel_sizes = FOLDER / name, {}
    if (folder / "pixel_sizes.csv").exists():
        pixel_sizes = dict(pd.read_csv(folder / "pixel_sizes.csv").to_numpy())
    plots = []
    for file, rows in table_boxes(folder / "trees.csv").items():
        image = Raster.open(folder / file, "image").read()
        plots.append(Plot(file, image, pixel_sizes.get(file, pixel_m), rows.box.to_numpy()))
    return plots


def _oil_palm() -> list[Plot]:
    plots = []
    for path in sorted((shared.ROOT / "data/oil-palm/images").iterdir()):
        raster = Raster.open(path, "image")
        boxes = read_yolo(path.parents[1] / f"labels/{path.stem}.txt", "reference", raster.grid)
        plots.append(Plot(path.name, raster.read(), 0.15, boxes.shapes))
    return plots


def _denmark() -> list[Plot]:
    raster = Raster.open(FOLDER / "check-only/denmark/image.tif", "image", bands=BANDS)
    labels = raster.path.with_name("crowns.geojson")
    crowns = read_objects(labels, "reference", {"image": raster.grid})["image"]
    return [
        Plot("image.tif", raster.read(), 0.2, crowns.moved(mover(~raster.grid.transform)).shapes)
    ]


def _coco_shape(label: dict) -> shapely.Geometry:
    segmentation = label["segmentation"]
    if isinstance(segmentation, dict):
        # In this file a mask covers its box alone.
        corner = Affine.translation(*label["bbox"][:2])
        return outlines(pycocotools.mask.decode(segmentation), corner)[0]
    rings = [shapely.Polygon(np.reshape(ring, (-1, 2))) for ring in segmentation]
    return shapely.union_all(shapely.make_valid(rings, method="structure"))


def _restor() -> list[Plot]:
    plots = []
    for path in sorted((FOLDER / "check-only/restor").glob("*.tif")):
        raster, coco = Raster.open(path, "image"), json.loads(path.with_suffix(".json").read_text())
        kinds = {category["id"]: category["name"] for category in coco["categories"]}
        shapes = {"tree": [], "canopy": []}
        for label in coco["annotations"]:
            shapes[kinds[label["category_id"]]].append(_coco_shape(label))
        pixel_m = float(np.sqrt(raster.grid.pixel_area_m2()))
        canopy = shapely.union_all(shapes["canopy"])
        plots.append(Plot(path.name, raster.read(), pixel_m, np.array(shapes["tree"]), canopy))
    return plots


_READERS: dict[str, Callable[[], list[Plot]]] = {
    "neon/val": partial(_boxed, "neon/val"),
    "larch/val": partial(_boxed, "larch/val"),
    "oil-palm": _oil_palm,
    "campo-grande": partial(_boxed, "check-only/campo-grande"),
    "olives": partial(_boxed, "check-only/olives"),
    "pines": partial(_boxed, "check-only/pines", 0.25),
    "denmark": _denmark,
    "restor": _restor,
}
VALIDATION, CHECK_ONLY = list(_READERS)[:3], list(_READERS)[3:]


@cache
def plots(name: str) -> list[Plot]:
    """Every image of a set."""
    return _READERS[name]()

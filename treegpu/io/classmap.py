"""Class maps: their names and colours, and their files."""

import colorsys
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from treegpu.errors import InputError
from treegpu.green import CHANGES, CLASSES
from treegpu.io.geotiff import Writer, drafted
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import grid_of, opened, resample, strips
from treegpu.io.styles import Colour
from treegpu.water import FLAGS

MAX_CODES = 255
_TREE_WORD = re.compile(r"(trees?|crowns?|canopy|forests?|woodlands?|woods|palms?|vines?)\d*")
_NOT_TREE_WORDS = {"no", "non", "not", "shadow", "shadows", "shade"}
_COLOURS: dict[str, Colour] = {
    "tree|forest|wood|canopy|crown|palm|vine": (24, 110, 52),
    "grass|lawn|meadow|pasture": (166, 214, 106),
    "shrub|bush": (122, 140, 56),
    "shadow|shade": (38, 38, 58),
    "water|river|lake": (58, 124, 198),
    "soil|bare|sand|dry": (205, 170, 115),
    "crop|field|cultivated": (236, 214, 98),
    "bright": (232, 226, 218),
    "dark|road|grey|gray|paved|impervious": (134, 134, 142),
    "roof|building|built|urban|village": (196, 88, 72),
}
# Trier's colours, those of the energy balance's flags, and those of a change in green.
_PALETTES: dict[tuple[str, ...], list[Colour]] = {
    CLASSES: [(96, 128, 0), (128, 96, 0), (192, 128, 0), (255, 251, 240), (0, 0, 0)],
    FLAGS: [
        (150, 200, 150),
        (214, 170, 110),
        (70, 130, 200),
        (220, 30, 30),
        (60, 60, 60),
        (200, 200, 210),
    ],
    CHANGES: [
        (200, 220, 190),
        (238, 238, 238),
        (30, 110, 220),
        (220, 40, 40),
        (20, 110, 50),
        (240, 160, 30),
    ],
}


def class_name(value: Any) -> str:
    """One spelling for a class: trimmed and in lower case, and ``2`` for the code 2.0."""
    text = "".join(filter(str.isprintable, " ".join(str(value).split())))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", unicodedata.normalize("NFC", text).lower())


def is_code(name: str) -> bool:
    """Whether a class is known only by its number."""
    return re.fullmatch(r"-?\d+", name) is not None


def is_tree(name: str) -> bool:
    """Whether a class's name speaks of trees."""
    words = set(re.split(r"[\W_]+", name))
    return any(map(_TREE_WORD.fullmatch, words)) and not words & _NOT_TREE_WORDS


def is_background(name: str) -> bool:
    """Whether a class was found by clustering."""
    return re.fullmatch(r"background_\d+", name) is not None


def in_order(names: Iterable[str]) -> tuple[str, ...]:
    """Distinct classes: codes in numerical order, and names in order of appearance."""
    distinct = tuple(dict.fromkeys(names))
    return tuple(sorted(distinct, key=int)) if all(map(is_code, distinct)) else distinct


def class_colours(names: Sequence[str]) -> list[Colour]:
    """A distinct colour for each class, the customary one where its name suggests it."""
    colours = [*next((own for k, own in _PALETTES.items() if tuple(names[: len(k)]) == k), ())]
    for index, name in list(enumerate(names))[len(colours) :]:
        usual = [c for words, c in _COLOURS.items() if re.search(f"(?<![a-z])({words})", name)]
        red, green, blue = colorsys.hsv_to_rgb(index * 0.382 % 1, 0.6, 230 - 45 * (index % 3))
        spare = (round(red), round(green), round(blue))
        if is_background(name):
            clusters = [own for own in names if is_background(own)]
            level = round(70 + 160 * clusters.index(name) / len(clusters))
            spare = (level + 14 * (index % 2), level, level + 14 * (1 - index % 2))
        colours.append(next((colour for colour in usual if colour not in colours), spare))
    return colours


@contextmanager
def streamed_classes(path: Path, grid: Grid, names: Sequence[str]) -> Iterator[Writer]:
    """Yield a writer of ``(1, rows, cols)`` labels. QGIS reads the names from a sidecar."""
    colours = {k: (*colour, 255) for k, colour in enumerate(class_colours(names), 1)}
    with drafted(path, grid, 1, "uint8", 0, resampling="nearest") as file:
        file.write_colormap(1, {0: (0, 0, 0, 0), **colours})
        file.update_tags(**{f"CLASS_{k}": name for k, name in enumerate(names, 1)})
        file.descriptions = ("class",)
        yield lambda window, labels: file.write(labels, window=window.ranges)
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    categories = ElementTree.SubElement(band, "CategoryNames")
    for name in ("", *names):
        ElementTree.SubElement(categories, "Category").text = name
    ElementTree.ElementTree(root).write(f"{path}.aux.xml", encoding="utf-8")


@dataclass(frozen=True, eq=False)
class ClassRaster:
    """A raster of class ``codes``, read as labels from 1 in the order of ``names``; 0 is nodata."""

    path: Path
    key: str
    grid: Grid
    codes: NDArray[Any]
    names: tuple[str, ...]

    @classmethod
    def open(cls, path: str | Path, key: str) -> "ClassRaster":
        """Scan a file for its classes. An unnamed one is named by its code."""
        with opened(path, key) as dataset:
            if dataset.count != 1:
                raise InputError(
                    f"{key}={path} has {dataset.count} bands; give one band of classes."
                )
            grid, tags = grid_of(dataset, key), dataset.tags()
            named = {
                int(k[6:]): class_name(v) for k, v in tags.items() if re.fullmatch(r"CLASS_\d+", k)
            }
            codes = np.array([0, *named])
            for window in strips(grid):
                codes = np.union1d(codes, np.unique(_codes(dataset, window)))
                if len(codes) > MAX_CODES + 1 or (codes % 1).any():
                    raise InputError(
                        f"{key}={path} holds {len(codes)} or more distinct values, so it is no "
                        f"class map; give up to {MAX_CODES} whole-numbered classes."
                    )
        codes = codes[codes != 0]
        names = tuple(named.get(int(code), str(int(code))) for code in codes)
        return cls(Path(path).absolute(), key, grid, codes, names)

    def read(self, window: Window | None = None) -> NDArray[np.uint8]:
        """The labels in a window."""
        with opened(self.path, self.key) as dataset:
            codes = _codes(dataset, window or self.grid.whole)
        return np.where(codes == 0, 0, np.searchsorted(self.codes, codes) + 1).astype(np.uint8)

    def on(self, grid: Grid) -> NDArray[np.uint8]:
        """The labels on another grid, by nearest neighbour."""
        window = self.grid.window_over(grid)
        if window is None:
            return np.zeros(grid.shape, np.uint8)
        values = resample(
            self.read(window)[None].astype("f4"), self.grid.window(window), grid, "nearest"
        )
        return np.nan_to_num(values[0]).astype(np.uint8)


def _codes(dataset: Any, window: Window) -> NDArray[Any]:
    return np.nan_to_num(dataset.read(1, window=window.ranges, masked=True).filled(0))

"""Labelled images, and how well a set of detections does on them."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from treegpu.accuracy.matching import Curve, Floats, Indices, hits_by_rank, pairs_within
from treegpu.accuracy.objects import match_distances
from treegpu.detect.sampling import Scene, scene_of
from treegpu.detect.trees import Trees
from treegpu.errors import InputError
from treegpu.ops.arrays import as_float, as_mask, as_numpy, on_grid
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.pixels import PixelSize, pixel_sides

# Images are laid this many metres apart, so that one search serves them all.
_APART_M = 1e7


@dataclass(frozen=True, eq=False)
class Example:
    """An image in which every tree is labelled.

    Attributes:
        image: ``(K, H, W)``, with NaN for nodata.
        pixel_size_m: One number, or a pixel's height and width.
        trees: ``(T, 2)`` rows and columns, in pixels from the top left corner.
        diameter_m: ``(T,)`` crown diameters, if they are known.
        labelled: ``(H, W)``, true where the labels are complete, if that is not everywhere.
        box_px: ``(T, 2)`` heights and widths of the crowns' bounding boxes, if they are known.
    """

    image: Tensor
    pixel_size_m: PixelSize
    trees: Tensor
    diameter_m: Tensor | None = None
    labelled: Tensor | None = None
    box_px: Tensor | None = None

    def as_tensors(self) -> "Example":
        """The example, checked, with every array as a tensor on the image's device."""
        image, trees = as_float(self.image), as_float(self.trees)
        image = image[None] if image.ndim == 2 else image
        trees = trees if trees.numel() else trees.reshape(0, 2)
        if image.ndim != 3 or not image.numel() or trees.shape[1:] != (2,):
            raise InputError(
                f"an example's image has shape {tuple(image.shape)} and its trees "
                f"{tuple(trees.shape)}; give (bands, rows, columns) and (trees, 2)."
            )
        trees, sizes, labelled = trees.to(image.device), self.diameter_m, self.labelled
        return Example(
            image,
            self.pixel_size_m,
            trees,
            None if sizes is None else on_grid(as_float(sizes), "diameter_m", trees[:, 0]),
            None if labelled is None else on_grid(as_mask(labelled), "labelled", image[0]),
            None if self.box_px is None else on_grid(as_float(self.box_px), "box_px", trees),
        )


@dataclass(frozen=True, eq=False)
class Part:
    """Examples of one shape and pixel size, stacked.

    The attributes ``height`` and ``width`` of ``truth`` are its boxes in pixels; NaN for points.
    """

    images: Tensor
    pixel_m: tuple[float, float]
    labelled: Tensor
    truth: Trees

    def metres(self, trees: Trees, number: int) -> Floats:
        """``(T, 2)`` positions in a plane shared by all parts; this one is ``number``."""
        image, row, col = map(as_numpy, (trees.image, trees.row, trees.col))
        return np.column_stack(
            [row * self.pixel_m[0] + image * _APART_M, col * self.pixel_m[1] + number * _APART_M]
        )


class Labels:
    """Examples ready for scoring."""

    def __init__(self, examples: Sequence[Example], match_distance_m: float | None) -> None:
        alike: dict[object, list[Example]] = {}
        examples = [example.as_tensors() for example in examples]
        for example in examples:
            if len(example.image) != len(examples[0].image):
                raise InputError("the examples differ in their bands; give each as (K, H, W).")
            sides = tuple(f"{side:.3g}" for side in pixel_sides(example.pixel_size_m))
            alike.setdefault((tuple(example.image.shape), sides), []).append(example)
        self.parts = []
        for group in alike.values():
            first = group[0].image
            size = max(1, chunk_numbers(first.device) // math.prod(first.shape[1:]))
            self.parts += [_stacked(group[own]) for own in chunks(len(group), size)]
        if not sum(len(part.truth) for part in self.parts):
            raise InputError("no labelled tree lies on the images' data; check the reference.")
        self.truth = self.metres([part.truth for part in self.parts])
        self.diameter_m = np.concatenate([as_numpy(part.truth.diameter_m) for part in self.parts])
        self.distance_m = match_distances(self.diameter_m, match_distance_m)

    def scene(self, bands: tuple[str, ...]) -> Scene:
        """The images as one scene."""
        return scene_of(
            [(image, part.pixel_m) for part in self.parts for image in part.images], bands
        )

    def of_bands(self, positions: list[int]) -> "Labels":
        """The same labels, on some of the images' bands."""
        labels = copy.copy(self)
        labels.parts = [replace(part, images=part.images[:, positions]) for part in self.parts]
        return labels

    def crown_range(self, least_share: float) -> tuple[float, float] | None:
        """From that share of the smaller labels to a little over the larger; None for points."""
        sizes = self.diameter_m[np.isfinite(self.diameter_m)]
        if not len(sizes):
            return None
        low, high = np.percentile(sizes, (5, 95)) * (least_share, 1.2)
        return float(f"{low:.3g}"), float(f"{high:.3g}")

    def metres(self, found: Sequence[Trees]) -> Floats:
        """The positions of each part's trees."""
        return np.concatenate([self.parts[k].metres(trees, k) for k, trees in enumerate(found)])

    def pairs(self, found: Sequence[Trees], share: float = 1) -> tuple[Indices, Indices, Floats]:
        """Detections and labels within ``share`` of the matching distance of each other."""
        return pairs_within(self.metres(found), self.truth, share * self.distance_m)

    def within(self, found: Sequence[Trees]) -> list[Trees]:
        """Each part's trees in its labelled area."""
        return [
            trees[trees.at(part.labelled)] for part, trees in zip(self.parts, found, strict=True)
        ]

    def folds(self, found: Sequence[Trees], count: int) -> Indices:
        """Equal runs of the trees in the order of image and row, which lie apart on the ground."""
        y, x = self.metres(found).T
        return np.lexsort((y, np.floor(x / _APART_M + 0.5))).argsort() * count // len(y)

    def curve(self, found: Sequence[Trees]) -> Curve:
        """Precision and recall of each part's trees, pooled, at every threshold."""
        found = self.within(found)
        score = as_numpy(torch.cat([trees.score for trees in found]))
        first, second, _ = self.pairs(found)
        return Curve.of(score, hits_by_rank(first, second, score), len(self.truth))


def _stacked(examples: Sequence[Example]) -> Part:
    images = torch.stack([example.image for example in examples])
    labelled = images.isfinite().all(1)
    parts = []
    for k, example in enumerate(examples):
        if example.labelled is not None:
            labelled[k] &= example.labelled
        row, col = example.trees.to(images).T
        size = (
            torch.full_like(row, math.nan)
            if example.diameter_m is None
            else example.diameter_m.to(images)
        )
        height, width = (size / side_m for side_m in pixel_sides(example.pixel_size_m))
        if example.box_px is not None:
            height, width = example.box_px.to(images).T
        index, box = torch.zeros_like(row, dtype=torch.int64), {"height": height, "width": width}
        trees = Trees(index, row, col, size, torch.ones_like(row), box)
        inside = (row >= 0) & (row <= images.shape[2]) & (col >= 0) & (col <= images.shape[3])
        parts.append(replace(trees, image=trees.image + k)[inside])
    truth = Trees.joined(parts)
    return Part(images, pixel_sides(examples[0].pixel_size_m), labelled, truth[truth.at(labelled)])

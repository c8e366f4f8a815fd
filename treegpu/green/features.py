"""What rules can ask of a segment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from affine import Affine
from torch import Tensor
from torch.nn import functional

from treegpu.errors import InputError
from treegpu.green.adjacency import Edges
from treegpu.green.segmentation import perimeters
from treegpu.ops.arrays import Array, as_float, as_labels, on_grid
from treegpu.ops.components import neighbour_pairs, region_sums
from treegpu.ops.indices import ndvi
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.shapes import polygon_frame

SHAPE = ("area_m2", "perimeter_m", "width_m", "compactness", "elongation")


@dataclass(frozen=True, eq=False)
class Segments:
    """``N`` segments: their features by name, their neighbours, and perimeters in pixel sides."""

    features: dict[str, Tensor]
    edges: Edges
    perimeter: Tensor
    ids: Tensor | None = None

    def __len__(self) -> int:
        return len(self.perimeter)

    def to_geodataframe(self, transform: Affine | None = None, crs: Any = None) -> Any:
        """The segments as polygons, given the image's rasterio transform and CRS."""
        if self.ids is None:
            raise InputError("joined segments have no outlines; convert each image's own.")
        columns = {name.replace(".", "_"): own for name, own in self.features.items()}
        return polygon_frame(self.ids, columns, transform, crs)

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        """Several tables as one, with no border between them."""
        starts = [sum(map(len, parts[:k])) for k in range(len(parts))]
        pairs = list(zip(starts, (own.edges for own in parts), strict=True))
        edges = Edges(
            torch.cat([start + own.first for start, own in pairs]),
            torch.cat([start + own.second for start, own in pairs]),
            torch.cat([own.length for _, own in pairs]),
        )
        features = {k: torch.cat([own.features[k] for own in parts]) for k in parts[0].features}
        return cls(features, edges, torch.cat([own.perimeter for own in parts]))

    def relative_border(self, members: Tensor) -> Tensor:
        """``(N,)`` shares of each perimeter that touch the segments marked in ``(N,)``."""
        first, second, length = self.edges.first, self.edges.second, self.edges.length
        shared = region_sums(first, length * members.take(second), len(self))
        return (
            shared + region_sums(second, length * members.take(first), len(self))
        ) / self.perimeter


def homogeneity(ids: Tensor, levels: Tensor, count: int) -> Tensor:
    """``(N,)`` means of ``1 / (1 + d²)`` over each segment's pairs of neighbouring grey levels.

    That is Haralick's homogeneity of the co-occurrence matrix summed over all eight directions.
    A single pixel has 1.
    """
    terms = levels.new_zeros(2, *ids.shape)
    views = (neighbour_pairs(own, 8) for own in (ids, levels, terms[0], terms[1]))
    for owners, (first, second), (alike, _), (pairs, _) in zip(*views, strict=True):
        inside = torch.eq(*owners)
        alike.add_(inside / (first - second).square_().add_(1))
        pairs.add_(inside)
    sums = region_sums(ids.flatten(), terms.flatten(1), count + 1)[:, 1:]
    return (sums[0] / sums[1]).nan_to_num_(1)


def describe(
    ids: Array,
    layers: Mapping[str, Array],
    pixel_size_m: PixelSize,
    *,
    grey_levels: Array | None = None,
    averaged: Mapping[str, Array] | None = None,
) -> Segments:
    """The features of the segments numbered from 1 in ``(H, W)``, where 0 is nodata.

    A layer's NaN pixels are left out of its statistics.

    Args:
        ids: As :func:`segment` gives them.
        layers: ``(H, W)`` bands by name. Each gives ``mean.NAME``, ``std.NAME``, ``min.NAME`` and
            ``max.NAME``; red and nir also give the ``ndvi`` of their means.
        pixel_size_m: One number, or a pixel's height and width.
        grey_levels: ``(H, W)`` whole numbers, which give ``homogeneity``.
        averaged: More layers, of which only the means are wanted, under these names.
    """
    numbers = as_labels(ids).long()
    if numbers.ndim != 2 or not numbers.numel():
        raise InputError(f"ids has shape {tuple(numbers.shape)}; give (rows, columns).")
    flat, count = numbers.flatten(), int(numbers.max())
    n = flat.bincount(minlength=count + 1)

    def pixels(layer: Array, name: str) -> tuple[Tensor, Tensor, Tensor]:
        """Finite values, their segments, and the segments' sizes. Gaps go to segment 0."""
        values = on_grid(as_float(layer), name, numbers).flatten()
        if values.sum().isfinite():
            return values, flat, n
        owner = flat * values.isfinite()
        return values.nan_to_num(0, 0, 0), owner, owner.bincount(minlength=count + 1)

    def mean(values: Tensor, owner: Tensor, sizes: Tensor) -> Tensor:
        return region_sums(owner, values, count + 1) / sizes

    found = {}
    for name, layer in layers.items():
        values, owner, sizes = pixels(layer, name)
        found[f"mean.{name}"] = centre = mean(values, owner, sizes)
        found[f"std.{name}"] = mean((values - centre.take(owner)).square_(), owner, sizes).sqrt_()
        for end in ("min", "max"):
            found[f"{end}.{name}"] = centre.scatter_reduce(0, owner, values, f"a{end}")
    if {"red", "nir"} <= set(layers):
        found["ndvi"] = ndvi(found["mean.red"], found["mean.nir"])
    found |= {name: mean(*pixels(layer, name)) for name, layer in (averaged or {}).items()}
    features = {name: values[1:] for name, values in found.items()}
    if grey_levels is not None:
        levels, owner, _ = pixels(grey_levels, "grey_levels")
        features["homogeneity"] = homogeneity(
            owner.view_as(numbers), levels.view_as(numbers), count
        )
    sides, perimeter = pixel_sides(pixel_size_m), perimeters(numbers, count)
    features |= _shape(numbers, n, perimeter, sides)
    return Segments(features, Edges.of(numbers, count), perimeter, numbers)


def _shape(ids: Tensor, n: Tensor, perimeter: Tensor, sides: Sequence[float]) -> dict[str, Tensor]:
    """A square has its side as width and a compactness of 1. Elongation goes by second moments."""
    (height, width), flat = sides, ids.flatten()
    starts = functional.pad(ids[:, 1:] != ids[:, :-1], (1, 0), value=True)
    upright = 2 * region_sums(flat, starts.flatten().int(), len(n))[1:]
    length, area = upright * height + (perimeter - upright) * width, n[1:] * height * width
    row, col = (torch.arange(side, device=ids.device) for side in ids.shape)
    terms = (row[:, None], col, row[:, None] ** 2, col**2, row[:, None] * col)
    y, x, yy, xx, xy = (
        (region_sums(flat, own.expand_as(ids).flatten(), len(n)).double() / n)[1:] for own in terms
    )
    # A pixel's own extent adds a twelfth.
    down, across = (yy - y**2 + 1 / 12) * height**2, (xx - x**2 + 1 / 12) * width**2
    half = torch.hypot((down - across) / 2, (xy - x * y) * math.prod(sides))
    elongation = (((down + across) / 2 + half) / ((down + across) / 2 - half)).sqrt().float()
    return dict(
        zip(
            SHAPE, (area, length, 4 * area / length, 16 * area / length**2, elongation), strict=True
        )
    )

"""What rules can ask of a segment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.green.adjacency import Edges
from treegpu.green.segmentation import perimeters
from treegpu.ops.components import neighbour_pairs, region_sums
from treegpu.ops.devices import as_float
from treegpu.ops.indices import ndvi
from treegpu.ops.pixels import PixelSize, pixel_sides

SHAPE = ("area_m2", "perimeter_m", "width_m", "compactness", "elongation")


@dataclass(frozen=True, eq=False)
class Segments:
    """``N`` segments: their features by name, their neighbours, and perimeters in pixel sides."""

    features: dict[str, Tensor]
    edges: Edges
    perimeter: Tensor

    def __len__(self) -> int:
        return len(self.perimeter)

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


def homogeneity(ids: Tensor, levels: Tensor) -> Tensor:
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
    sums = region_sums(ids.flatten(), terms.flatten(1).nan_to_num_(0), int(ids.max()) + 1)[:, 1:]
    return (sums[0] / sums[1]).nan_to_num_(1)


def describe(
    ids: Tensor,
    layers: Mapping[str, Tensor],
    pixel_size_m: PixelSize = 1.0,
    *,
    grey_levels: Tensor | None = None,
    averaged: Mapping[str, Tensor] | None = None,
) -> Segments:
    """The features of the segments numbered from 1 in ``(H, W)``, where 0 is nodata.

    Args:
        ids: As :func:`segment` gives them.
        layers: ``(H, W)`` bands by name. Each gives ``mean.NAME``, ``std.NAME``, ``min.NAME`` and
            ``max.NAME``; red and nir also give the ``ndvi`` of their means.
        pixel_size_m: One number, or a pixel's height and width.
        grey_levels: ``(H, W)`` whole numbers, which give ``homogeneity``.
        averaged: More layers, of which only the means are wanted, under these names.
    """
    ids = torch.as_tensor(ids).long()
    flat, count = ids.flatten(), int(ids.max())
    n = flat.bincount(minlength=count + 1)

    def mean(values: Tensor) -> Tensor:
        return region_sums(flat, values, count + 1) / n.clamp(min=1)

    def pixels(layer: Tensor) -> Tensor:
        return as_float(layer).to(ids.device).flatten().nan_to_num(0, 0, 0)

    found = {}
    for name, layer in layers.items():
        values = pixels(layer)
        found[f"mean.{name}"] = centre = mean(values)
        found[f"std.{name}"] = mean((values - centre.take(flat)).square_()).sqrt_()
        for end in ("min", "max"):
            found[f"{end}.{name}"] = centre.scatter_reduce(0, flat, values, f"a{end}")
    if {"red", "nir"} <= set(layers):
        found["ndvi"] = ndvi(found["mean.red"], found["mean.nir"])
    found |= {name: mean(pixels(layer)) for name, layer in (averaged or {}).items()}
    features = {name: values[1:] for name, values in found.items()}
    if grey_levels is not None:
        features["homogeneity"] = homogeneity(ids, pixels(grey_levels).view_as(ids))
    sides, perimeter = pixel_sides(pixel_size_m), perimeters(ids, count)
    return Segments(features | _shape(ids, n, perimeter, sides), Edges.of(ids, count), perimeter)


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

"""Detected trees, and the choice among those that stand too close together."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch
from affine import Affine
from torch import Tensor

from treegpu.ops.arrays import as_numpy
from treegpu.ops.neighbours import close_pairs, survivors
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.shapes import circle_radii, frame_of, point_frame, ray_polygons


@dataclass(frozen=True, eq=False)
class Trees:
    """``T`` trees, with one entry each in every tensor.

    Attributes:
        image: Which image of a batch holds the tree; 0 without a batch.
        row: Pixels from the top edge; the first pixel's centre is at 0.5.
        col: Pixels from the left edge.
        diameter_m: Crown diameter.
        score: What the threshold applies to.
        attributes: The method's own measures, by name.
        radii_m: For grown crowns, ``(T, 32)`` distances to the edge, clockwise from the right.
    """

    image: Tensor
    row: Tensor
    col: Tensor
    diameter_m: Tensor
    score: Tensor
    attributes: dict[str, Tensor] = field(default_factory=dict)
    radii_m: Tensor | None = None

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: Any) -> "Trees":
        """The trees that a mask, indices, one index or a slice select."""
        if isinstance(chosen, Integral):
            chosen = [int(chosen)]
        elif isinstance(chosen, Tensor) and not chosen.ndim:
            chosen = chosen[None]
        if isinstance(chosen, Tensor) and chosen.dtype == torch.bool:
            chosen = chosen.nonzero()[:, 0]
        columns = (self.image, self.row, self.col, self.diameter_m, self.score)
        image, row, col, diameter, score = (values[chosen] for values in columns)
        attributes = {name: values[chosen] for name, values in self.attributes.items()}
        radii = None if self.radii_m is None else self.radii_m[chosen]
        return Trees(image, row, col, diameter, score, attributes, radii)

    @classmethod
    def joined(cls, parts: Sequence["Trees"]) -> "Trees":
        """Several results as one."""
        names = ("image", "row", "col", "diameter_m", "score")
        columns = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        attributes = {k: torch.cat([p.attributes[k] for p in parts]) for k in parts[0].attributes}
        radii = [part.radii_m for part in parts if part.radii_m is not None]
        return cls(**columns, attributes=attributes, radii_m=torch.cat(radii) if radii else None)

    def to_geodataframe(self, transform: Affine | None = None, crs: Any = None) -> Any:
        """The trees as points, given the image's rasterio transform and CRS."""
        return point_frame(self.row, self.col, self._columns(), transform, crs)

    def crowns_to_geodataframe(
        self, transform: Affine | None = None, crs: Any = None, *, pixel_size_m: PixelSize
    ) -> Any:
        """The same rows as polygons: the crowns as they were grown, or else circles."""
        row, col, size = map(as_numpy, (self.row, self.col, self.diameter_m))
        radii = circle_radii(size) if self.radii_m is None else as_numpy(self.radii_m)
        crowns = ray_polygons(row, col, radii, pixel_sides(pixel_size_m), transform)
        return frame_of(crowns, self._columns(), crs)

    def _columns(self) -> dict[str, Tensor]:
        own = {name: getattr(self, name) for name in ("image", "score", "diameter_m")}
        return own | self.attributes

    def at(self, images: Tensor) -> Tensor:
        """The values of the ``(B, H, W)`` pixels that hold the trees."""
        _, rows, cols = images.shape
        return images[
            self.image, self.row.long().clamp(0, rows - 1), self.col.long().clamp(0, cols - 1)
        ]


def suppress_neighbours(
    trees: Trees, pixel_m: tuple[float, float], min_distance_m: float, separation: float = 0
) -> Tensor:
    """The mask of the trees that remain if, from the best score down, each removes its rivals.

    Rivals are closer than ``min_distance_m``, or than ``separation`` times their radii summed.
    """
    widest = float(trees.diameter_m.max()) * separation if separation and len(trees) else 0
    y, x = trees.row * pixel_m[0], trees.col * pixel_m[1]
    first, second, distance = close_pairs(trees.image, y, x, max(min_distance_m, widest))
    if separation:
        radii = (trees.diameter_m.take(first) + trees.diameter_m.take(second)) / 2
        rivals = (distance < (separation * radii).clamp_(min=min_distance_m)).nonzero()[:, 0]
        first, second = first.take(rivals), second.take(rivals)
    return survivors(trees.score, first, second)
